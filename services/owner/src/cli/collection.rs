//! The arguments of the commands for collections.

use std::{ffi::OsString, path::PathBuf};

use clap::Args;
use holdproof_client::Share;
use holdproof_runtime::text::parse_size;

use super::{
    copies::{At, To},
    place::Fixity,
};

pub(super) const WHICH: &str = "Which snapshot of a collection: an id or its start, `latest`, or a date \
                                or time in UTC for the newest by then [default: latest]";

#[derive(Args)]
pub(crate) struct Snapshot {
    /// The folder
    pub(crate) path: PathBuf,
    /// The collection's name [default: the last part of the path]
    #[arg(long)]
    pub(crate) name: Option<OsString>,
    #[command(flatten)]
    pub(crate) to: To,
    /// Leave out what matches this, as in .gitignore
    #[arg(long, value_name = "PATTERN")]
    pub(crate) exclude: Vec<String>,
    /// Read such patterns from a file, one on each line; - for standard input
    #[arg(long, value_name = "FILE")]
    pub(crate) exclude_from: Vec<PathBuf>,
    /// Do not go into other file systems that are mounted in the folder
    #[arg(long)]
    pub(crate) one_file_system: bool,
    /// Read files even if they look unchanged
    #[arg(long)]
    pub(crate) reread: bool,
    #[command(flatten)]
    pub(crate) check: Fixity,
    /// The zstd level, from now on [default: unchanged, or 3 for a new one]
    #[arg(long, value_name = "off|1..19", value_parser = parse_level)]
    pub(crate) compression: Option<u32>,
    /// For a new collection: `algebraic`, `zss` or `bls`, in order of preference [default: algebraic]
    #[arg(long, value_name = "A[,B]", value_delimiter = ',')]
    pub(crate) scheme: Vec<String>,
    /// For a new collection: store this much more, from which `repair` can rebuild what is lost
    #[arg(long, value_name = "SHARE")]
    pub(crate) parity: Option<Share>,
    /// When a volume is full and the next begins [default: unchanged, or 256GiB for a new one]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) volume_size: Option<u64>,
    /// Count what has changed, and store nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
}

#[derive(Args)]
pub(crate) struct Diff {
    /// A collection
    pub(crate) name: OsString,
    /// The earlier snapshot: an id or its start, `latest`, or a date or time in UTC
    #[arg(value_name = "S1")]
    pub(crate) old: String,
    /// The later one
    #[arg(value_name = "S2")]
    pub(crate) new: String,
    #[command(flatten)]
    pub(super) at: At,
}

#[derive(Args)]
pub(crate) struct Forget {
    /// A collection
    pub(crate) name: OsString,
    /// Snapshots to drop: each an id or its start, `latest`, or a date or time in UTC
    #[arg(value_name = "S")]
    pub(crate) snapshots: Vec<String>,
    /// Keep the newest N, and drop all that no rule keeps
    #[arg(long, value_name = "N")]
    pub(crate) keep_last: Option<u32>,
    /// Keep the newest of each of the last N days that have any, in UTC
    #[arg(long, value_name = "N")]
    pub(crate) keep_daily: Option<u32>,
    /// The same for weeks
    #[arg(long, value_name = "N")]
    pub(crate) keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N")]
    pub(crate) keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N")]
    pub(crate) keep_yearly: Option<u32>,
    /// Say what would go, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
}

fn parse_level(text: &str) -> Result<u32, &'static str> {
    let level = text.parse().ok().filter(|level| (1..=19).contains(level));
    level.or((text == "off").then_some(0)).ok_or("write `off`, or a level from 1 to 19")
}
