//! Local files: finding them, reading them and writing them.

pub(crate) mod source;
pub(crate) mod target;
pub(crate) mod walk;
