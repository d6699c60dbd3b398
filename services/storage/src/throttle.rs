//! The rate at which a caller may ask about one file.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use holdproof_records::{FileId, PartyId};
use tonic::Status;

/// Spaces out each caller's calls on each file.
pub(crate) struct Throttle {
    per_second: NonZeroU32,
    /// When each caller's next call on each file would be on schedule.
    next: Mutex<HashMap<(PartyId, FileId), Instant>>,
}

impl Throttle {
    /// How far ahead of its schedule a caller may run, and how long it may then be made to wait.
    const SLACK: Duration = Duration::from_secs(2);

    pub(crate) fn new(per_second: NonZeroU32) -> Self {
        Self { per_second, next: Mutex::default() }
    }

    /// Waits for the caller's turn, unless that is too far off.
    pub(crate) async fn pass(&self, caller: PartyId, file: FileId) -> Result<(), Status> {
        let delay = self.delay(caller, file, Instant::now())?;
        // Even a sleep of no time lasts until the timer's next tick.
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        Ok(())
    }

    fn delay(&self, caller: PartyId, file: FileId, now: Instant) -> Result<Duration, Status> {
        let mut schedule = self.next.lock().unwrap_or_else(PoisonError::into_inner);
        if schedule.len() == schedule.capacity() {
            schedule.retain(|_, next| *next > now);
        }
        let next = schedule.entry((caller, file)).or_insert(now);
        let delay = next.saturating_duration_since(now + Self::SLACK);
        if delay > Self::SLACK {
            return Err(Status::resource_exhausted(format!(
                "too many calls about this file; the limit is {} a second",
                self.per_second
            )));
        }
        *next = now.max(*next) + Duration::from_secs(1) / self.per_second.get();
        Ok(delay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_gets_a_burst_then_waits_then_is_refused() {
        let throttle = Throttle::new(NonZeroU32::MIN);
        let (caller, file, now) = (PartyId([1; 32]), FileId::random(), Instant::now());
        let delays: Vec<Option<u64>> =
            (0..6).map(|_| throttle.delay(caller, file, now).ok().map(|d| d.as_secs())).collect();
        assert_eq!(delays, [Some(0), Some(0), Some(0), Some(1), Some(2), None]);
        assert_eq!(throttle.delay(caller, FileId::random(), now).unwrap(), Duration::ZERO);
        assert!(throttle.delay(caller, file, now + Duration::from_secs(1)).is_ok());
    }
}
