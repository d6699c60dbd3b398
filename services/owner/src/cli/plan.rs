//! The arguments of `plan`.

use std::time::Duration;

use clap::{Args, value_parser};
use holdproof_runtime::text::{parse_period, parse_size};
use holdproof_schemes::plan::MAX_BLOCKS;

use super::files::Sample;

#[derive(Args)]
#[command(
    after_help = "Examples:\n  holdproof plan --size 1TiB --scheme capdp\n  holdproof plan --blocks 10000 --damage 0.1% --audits 6\n  holdproof plan --blocks 10000 --sample 300"
)]
pub(crate) struct Plan {
    /// The blocks in the file
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_BLOCKS))]
    #[arg(required_unless_present = "size", conflicts_with = "size")]
    pub(crate) blocks: Option<u64>,
    /// The size of the file
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) size: Option<u64>,
    /// The scheme whose costs to show
    #[arg(long)]
    pub(crate) scheme: Option<String>,
    #[command(flatten)]
    pub(crate) strength: Sample,
    /// The audits in a period, which together should reach the confidence
    #[arg(long, value_name = "K", default_value = "1", value_parser = value_parser!(u32).range(1..))]
    pub(crate) audits: u32,
    /// Give the sample's size, and get its probability of finding the loss
    #[arg(long, value_name = "N", conflicts_with = "confidence", value_parser = value_parser!(u64).range(1..))]
    pub(crate) sample: Option<u64>,
    /// Count a month's requests for an audit this often [default: 6h]
    #[arg(long, value_name = "DURATION", value_parser = parse_period)]
    pub(crate) every: Option<Duration>,
    /// And for one of every byte this often [default: never]
    #[arg(long, value_name = "DURATION", value_parser = parse_period)]
    pub(crate) full_every: Option<Duration>,
}
