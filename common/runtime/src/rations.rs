//! Sharing out what a service has, so that no party can use up another's part.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError, Weak},
};

use holdproof_records::PartyId;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// So many units for each party.
pub struct Rations {
    size: u32,
    in_use: Mutex<HashMap<PartyId, Weak<Semaphore>>>,
}

/// Some of a party's units, until it is dropped.
#[must_use]
pub struct Ration {
    _units: Option<OwnedSemaphorePermit>,
}

/// The memory that the calls on one account may hold. Past that, they wait their turn.
pub struct Memory(Rations);

impl Rations {
    /// Gives each party `size` units.
    pub fn new(size: u32) -> Self {
        Self { size, in_use: Mutex::default() }
    }

    /// The units that each party has.
    pub fn size(&self) -> u32 {
        self.size
    }

    /// One unit, if the party has one left.
    pub fn take_one(&self, party: PartyId) -> Option<Ration> {
        self.of(party).try_acquire_owned().ok().map(|unit| Ration { _units: Some(unit) })
    }

    fn of(&self, party: PartyId) -> Arc<Semaphore> {
        let mut in_use = self.in_use.lock().unwrap_or_else(PoisonError::into_inner);
        in_use.get(&party).and_then(Weak::upgrade).unwrap_or_else(|| {
            if in_use.len() == in_use.capacity() {
                in_use.retain(|_, units| units.strong_count() > 0);
            }
            let units = Arc::new(Semaphore::new(self.size as usize));
            in_use.insert(party, Arc::downgrade(&units));
            units
        })
    }
}

impl Memory {
    const MIB_EACH: u32 = 512;
    /// What any call is taken to hold, for its messages and its reads.
    const MIB_PER_CALL: u64 = 6;
    /// A row of a record table, or a block of a sample, with what is worked out from it.
    const BYTES_PER_ITEM: u64 = 128;

    /// Waits for room for a call that works on so many rows and sampled blocks.
    pub async fn take(&self, account: PartyId, items: u64) -> Ration {
        let mib = Self::MIB_PER_CALL + (items.saturating_mul(Self::BYTES_PER_ITEM) >> 20);
        let units = self.0.of(account).acquire_many_owned(mib.min(self.0.size.into()) as u32);
        Ration { _units: units.await.ok() }
    }
}

impl Default for Memory {
    fn default() -> Self {
        Self(Rations::new(Self::MIB_EACH))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const PARTIES: [PartyId; 2] = [PartyId([1; 32]), PartyId([2; 32])];

    #[test]
    fn a_party_uses_up_only_its_own_and_gets_it_back() {
        let rations = Rations::new(1);
        let first = rations.take_one(PARTIES[0]).unwrap();
        let others: Vec<_> = (2..99).map(|n| rations.take_one(PartyId([n; 32])).unwrap()).collect();
        assert!(rations.take_one(PARTIES[0]).is_none());
        drop((first, others));
        assert!(rations.take_one(PARTIES[0]).is_some());
    }

    #[test]
    fn a_call_of_any_size_gets_its_turn_alone() {
        let memory = Memory::default();
        let huge = memory.take(PARTIES[0], u64::MAX).now_or_never().unwrap();
        let ready = || PARTIES.map(|owner| memory.take(owner, 1).now_or_never().is_some());
        assert_eq!(ready(), [false, true]);
        drop(huge);
        assert_eq!(ready(), [true, true]);
    }
}
