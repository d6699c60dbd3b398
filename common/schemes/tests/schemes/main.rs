//! The conformance suite that every registered scheme must pass, and the attacks on the papers.
#![allow(clippy::unwrap_used)]

mod algebraic_attacks;
mod bench;
mod capdp_attacks;
mod conformance;
mod public_attacks;
mod sampling_attacks;
mod secdpos_attacks;
