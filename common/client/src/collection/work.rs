//! Work on a tree is a long chain of small steps on local disks, so it has a thread to itself. From
//! there it waits for the network, and hands out what can be done beside it.

use std::{panic::resume_unwind, sync::Arc};

use holdproof_runtime::{blocking, telemetry::CurrentRequest};
use tokio::{
    runtime::Handle,
    sync::{Semaphore, mpsc},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::error::Error;

const QUEUED_RESULTS: usize = 256;
/// One thread cannot feed more at the usual level of compression, and at the highest each takes 30 MiB.
const MOST_COMPUTING: usize = 4;

#[derive(Clone)]
pub(super) struct Work {
    runtime: Handle,
    stop: CancellationToken,
    request: CurrentRequest,
    cores: Arc<Semaphore>,
}

/// Something that goes on beside the work. Dropping it ends it.
pub(super) struct Pending<T>(AbortOnDropHandle<Result<T, Error>>);

/// Passes on one of many results.
pub(super) type Emit<'a, T> = &'a (dyn Fn(T) -> Result<(), Error> + Sync);

impl Work {
    /// If the future is dropped, `job` fails at its next wait or check.
    pub(super) async fn run<T: Send + 'static>(
        job: impl FnOnce(Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (runtime, request) = (Handle::current(), CurrentRequest::get());
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        let cores = Semaphore::new(cores.min(MOST_COMPUTING)).into();
        let work = Self { runtime, stop: CancellationToken::new(), request, cores };
        let _stop = work.stop.clone().drop_guard();
        blocking(move || job(work)).await
    }

    /// The same, for a job with more results than memory should hold. `each` hears them in order.
    pub(super) async fn stream<T: Send + 'static, Item: Send + 'static>(
        mut each: impl FnMut(Item) + Send,
        job: impl FnOnce(Self, Emit<'_, Item>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, mut items) = mpsc::channel(QUEUED_RESULTS);
        let emit = move |item| sender.blocking_send(item).map_err(|_| Error::Stopped);
        let heard = async {
            while let Some(item) = items.recv().await {
                each(item);
            }
        };
        tokio::join!(Self::run(move |work| job(work, &emit)), heard).0
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if self.stop.is_cancelled() { Err(Error::Stopped) } else { Ok(()) }
    }

    pub(super) fn wait<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.check()?;
        let step = self.stop.run_until_cancelled(self.request.clone().scope(Box::pin(step)));
        self.runtime.block_on(step).unwrap_or(Err(Error::Stopped))
    }

    pub(super) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Pending<T> {
        Pending(AbortOnDropHandle::new(
            self.runtime.spawn(self.request.clone().scope(Box::pin(task))),
        ))
    }

    pub(super) fn compute<T: Send + 'static>(
        &self,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        let cores = self.cores.clone();
        self.spawn(async move {
            let _core = cores.acquire().await;
            Ok(blocking(task).await)
        })
    }

    pub(super) fn join<T>(&self, Pending(task): Pending<T>) -> Result<T, Error> {
        self.wait(async { Ok(task.await) })?.unwrap_or_else(|error| match error.try_into_panic() {
            Ok(panic) => resume_unwind(panic),
            Err(_) => Err(Error::Stopped),
        })
    }
}
