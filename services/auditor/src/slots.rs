//! How many more audits may start.
//!
//! A server can stall on some files, and each of those audits then waits out its deadline. They
//! must not keep the others from starting.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use tokio::task::{Id, JoinError, JoinSet};

/// An audit that has run for this long gives up its slot, and goes on beside the others.
pub(crate) const SLOW: Duration = Duration::from_secs(2);
/// All audits together, as a multiple of the slots.
const CEILING: usize = 4;
/// How long a free slot waits for others, so that one statement can lease audits for them all.
const LINGER: Duration = Duration::from_millis(10);

pub(crate) struct Slots {
    size: usize,
    tasks: JoinSet<()>,
    /// When each began, and whether its file was slow the time before.
    running: HashMap<Id, (Instant, bool)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Room {
    pub(crate) audits: usize,
    /// Whether files that were slow last time may be among them. Those never fill the ceiling.
    pub(crate) slow: bool,
}

impl Slots {
    pub(crate) fn new(size: usize) -> Self {
        Self { size, tasks: JoinSet::new(), running: HashMap::new() }
    }

    pub(crate) fn room(&mut self) -> Room {
        while let Some(ended) = self.tasks.try_join_next_with_id() {
            self.free(ended);
        }
        let recent = self.running.values().filter(|(began, _)| began.elapsed() < SLOW).count();
        let slow = self.running.values().filter(|(_, slow)| *slow).count();
        let audits = (self.size - recent).min(CEILING * self.size - self.running.len());
        Room { audits, slow: slow < self.size }
    }

    pub(crate) fn start(
        &mut self,
        was_slow: bool,
        audit: impl Future<Output = ()> + Send + 'static,
    ) {
        self.running.insert(self.tasks.spawn(audit).id(), (Instant::now(), was_slow));
    }

    /// Waits for an audit to end, and a moment for more if most slots are taken. `None` if there is none.
    pub(crate) async fn some_end(&mut self) -> Option<()> {
        self.one_ends().await?;
        let more = async {
            while self.running.len() > self.size / 2 {
                self.one_ends().await;
            }
        };
        let _ = tokio::time::timeout(LINGER, more).await;
        Some(())
    }

    async fn one_ends(&mut self) -> Option<()> {
        let ended = self.tasks.join_next_with_id().await?;
        self.free(ended);
        Some(())
    }

    fn free(&mut self, ended: Result<(Id, ()), JoinError>) {
        self.running.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
    }
}
