//! What gRPC handlers share.

use std::time::Duration;

use tonic::{Status, Streaming};

use crate::{db, within};

/// The largest message that a client accepts: the largest proof, and room to spare.
pub const MAX_REPLY: usize = 9 << 20;
/// The largest that a service accepts: the largest chunk, and room to spare.
pub const MAX_REQUEST: usize = 4 << 20;

/// HTTP/2's default window would throttle a transfer on any real network.
pub(crate) const STREAM_WINDOW: u32 = 8 << 20;
pub(crate) const CONNECTION_WINDOW: u32 = 16 << 20;
pub(crate) const FRAME: u32 = 256 << 10;

/// How long a client may leave its stream idle.
const IDLE: Duration = Duration::from_secs(600);

/// A failed call, as the caller will see it.
#[derive(Debug)]
pub struct RpcError(Status);

impl From<Status> for RpcError {
    fn from(status: Status) -> Self {
        Self(status)
    }
}

impl From<RpcError> for Status {
    fn from(error: RpcError) -> Self {
        error.0
    }
}

/// The details stay in our log.
impl From<db::Error> for RpcError {
    fn from(error: db::Error) -> Self {
        tracing::error!(%error, "a call failed in the database");
        Self(match error.is_full() {
            true => Status::resource_exhausted("its disk is full; tell its operator"),
            false => Status::unavailable("its database is not available"),
        })
    }
}

impl From<holdproof_records::Error> for RpcError {
    fn from(error: holdproof_records::Error) -> Self {
        Self(Status::invalid_argument(error.to_string()))
    }
}

/// The next message of a client's stream.
pub async fn next_message<T>(stream: &mut Streaming<T>) -> Result<Option<T>, Status> {
    within(IDLE, stream.message()).await
}

/// Runs work for the processor or the disk off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work)).await
}

/// Runs `work` to its end even if the caller stops polling. A stream is not polled while its reader
/// is slow, and must not hold a database connection meanwhile.
pub async fn detached<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    joined(tokio::spawn(tracing::Instrument::in_current_span(work))).await
}

async fn joined<T>(task: tokio::task::JoinHandle<T>) -> T {
    match task.await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
