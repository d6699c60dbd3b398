//! Moving files between the disk and the server, a few chunks at a time.

pub(crate) mod commit;
pub(crate) mod copy;
mod cut;
pub(crate) mod download;
pub(crate) mod rebuild;
pub(crate) mod seal;
pub(crate) mod source;
pub(crate) mod splice;
pub(crate) mod target;
pub(crate) mod upload;
pub(crate) mod walk;

/// Chunks of one file that are worked on at once: enough for every core, within a bound on memory.
fn chunks_at_once() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from).min(16) + 2
}
