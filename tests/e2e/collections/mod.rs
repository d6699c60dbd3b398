//! Collections: a tree with its history, under one audit.

mod audits;
mod damage;
pub(crate) mod faithful;
mod history;
mod races;
mod random;
mod rollbacks;

/// So that a few megabytes fill several volumes.
const SMALL: &str = "--volume-size 1MiB";
