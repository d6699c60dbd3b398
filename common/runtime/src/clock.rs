//! The time that schedules, logs and signed statements go by.

use std::{fmt, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use holdproof_records::Timestamp;

/// Where a party gets the time. Its [database](crate::db::Db::with_clock) carries it to all that
/// needs it, so a test can pass a clock of its own and let a month go by at once.
///
/// Certificates go by the machine's clock whatever this says, since TLS does.
pub trait Clock: fmt::Debug + Send + Sync {
    /// The time.
    fn now(&self) -> Timestamp;

    /// Waits between two looks for work that is due. It may end early.
    fn pause(&self, duration: Duration) -> BoxFuture<'static, ()> {
        tokio::time::sleep(duration).boxed()
    }
}

/// The machine's clock.
#[derive(Clone, Copy, Debug)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }
}
