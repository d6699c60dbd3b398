//! Local files: finding them, reading them and writing them.

mod command;
pub(crate) mod fence;
pub(crate) mod partial;
mod placed;
pub(crate) mod plant;
pub(crate) mod restore;
pub(crate) mod scan;
pub(crate) mod source;
pub(crate) mod target;
pub(crate) mod walk;
