//! From local content to encrypted, tagged chunks, a few at a time. Nothing here uses the network.

pub(crate) mod copy;
pub(crate) mod cut;
pub(crate) mod seal;

/// Chunks of one file that are worked on at once: enough for every core, within a bound on memory.
pub(crate) fn chunks_at_once() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from).min(16) + 2
}
