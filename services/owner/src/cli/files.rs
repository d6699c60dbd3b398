//! The arguments of the commands that act on stored files.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{Args, value_parser};
use holdproof_client::{self as client, Share, Target};
use holdproof_runtime::text::{parse_period, parse_size};
use holdproof_schemes::plan::Strength;

use super::{
    collection::WHICH,
    copies::{At, To},
};

/// Files that must be named.
#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Chosen {
    /// Stored names; a folder's name means all files under it
    #[arg(value_name = "NAME")]
    pub(crate) names: Vec<OsString>,
    /// Every stored file
    #[arg(long)]
    all: bool,
}

/// Files that may be named; all of them otherwise.
#[derive(Args)]
#[group(multiple = false)]
pub(crate) struct Any {
    /// Stored names; a folder's name means all files under it [default: every file]
    #[arg(value_name = "NAME")]
    pub(crate) names: Vec<OsString>,
    /// Every stored file
    #[arg(long)]
    all: bool,
}

#[derive(Args)]
pub(crate) struct Ls {
    #[command(flatten)]
    pub(crate) files: Any,
    #[arg(long, value_name = "S", help = WHICH)]
    pub(crate) snapshot: Option<String>,
    #[command(flatten)]
    pub(super) at: At,
}

#[derive(Args)]
pub(crate) struct Put {
    /// Files or folders, each stored under the last part of its path; - for standard input
    #[arg(value_name = "PATH", required = true)]
    pub(crate) paths: Vec<OsString>,
    /// Run the words after -- as a command, and store its output only if it exits with 0
    #[arg(long, requires = "name")]
    pub(crate) exec: bool,
    /// Store the one path under this name instead
    #[arg(long)]
    pub(crate) name: Option<OsString>,
    #[command(flatten)]
    pub(crate) to: To,
    /// Audit schemes in order of preference; see `holdproof schemes` [default: the first there]
    #[arg(long, value_name = "A[,B]", value_delimiter = ',')]
    pub(crate) scheme: Vec<String>,
    /// Share one stored copy with other owners of the same file; this shows that they exist
    #[arg(long, conflicts_with = "scheme")]
    pub(crate) dedup: bool,
    /// Store this much more, from which `repair` can rebuild lost chunks with no local copy
    #[arg(long, value_name = "SHARE", conflicts_with = "dedup")]
    pub(crate) parity: Option<Share>,
    #[command(flatten)]
    pub(crate) tokens: Tokens,
}

/// What to make, for a scheme that counts its audits.
#[derive(Args, Clone, Copy)]
pub(crate) struct Tokens {
    /// How many audits to prepare, where the scheme counts them [default: about 1000]
    #[arg(long = "tokens", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(holdproof_client::Tokens::MOST)))]
    count: Option<u32>,
    /// The probability that each such audit finds 1% loss; 100% is every block [default: 99%]
    #[arg(long, value_name = "SHARE")]
    confidence: Option<Share>,
}

#[derive(Args)]
pub(crate) struct Get {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// A file or folder, as for `cp -r`; - for standard output
    #[arg(short, long, value_name = "PATH")]
    pub(crate) output: PathBuf,
    /// Replace files that exist
    #[arg(long)]
    pub(crate) force: bool,
    /// Write what survives of a damaged file, with zeros in the holes
    #[arg(long)]
    pub(crate) salvage: bool,
    /// Make PATH a BagIt bag, with the files in PATH/data
    #[arg(long, conflicts_with_all = ["force", "salvage"])]
    pub(crate) bag: bool,
    #[arg(long, value_name = "S", help = WHICH)]
    pub(crate) snapshot: Option<String>,
    #[command(flatten)]
    pub(super) at: At,
}

#[derive(Args)]
pub(crate) struct Repair {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// A local copy of the file or folder
    #[arg(long, value_name = "PATH")]
    pub(crate) from: Option<PathBuf>,
    #[command(flatten)]
    pub(super) at: At,
}

#[derive(Args, Clone, Copy)]
pub(crate) struct Sample {
    /// The loss that a sample should find [default: 1%]
    #[arg(long, value_name = "SHARE")]
    damage: Option<Share>,
    /// How surely it should find it [default: 99%]
    #[arg(long, value_name = "SHARE")]
    confidence: Option<Share>,
}

#[derive(Args)]
#[command(mut_group("Chosen", |group| group.arg("public")))]
pub(crate) struct Audit {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// Audit someone else's file, given what their `holdproof publish` wrote
    #[arg(long, value_name = "FILE", conflicts_with = "provider")]
    pub(crate) public: Option<PathBuf>,
    /// Check every byte, not a sample
    #[arg(long, conflicts_with_all = ["damage", "confidence"])]
    pub(crate) full: bool,
    #[command(flatten)]
    pub(crate) sample: Sample,
    #[command(flatten)]
    pub(super) at: At,
}

#[derive(Args)]
pub(crate) struct Delegate {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// How often to audit a sample
    #[arg(long, value_name = "DURATION", default_value = "6h", value_parser = parse_period)]
    pub(crate) every: Duration,
    /// How often to audit every byte [default: never]
    #[arg(long, value_name = "DURATION", value_parser = parse_period)]
    pub(crate) full_every: Option<Duration>,
    #[command(flatten)]
    pub(crate) sample: Sample,
    /// Let the auditor mend a damaged copy from another. It still cannot decrypt them
    #[arg(long)]
    pub(crate) heal: bool,
    /// Let the auditor know the files' names
    #[arg(long)]
    pub(crate) share_names: bool,
    #[command(flatten)]
    pub(crate) destinations: super::alerts::Destinations,
}

#[derive(Args)]
pub(crate) struct History {
    /// A stored name
    pub(crate) name: OsString,
    /// Show only the newest N audits
    #[arg(long, value_name = "N", default_value = "1000", value_parser = value_parser!(u32).range(1..))]
    pub(crate) limit: u32,
    /// Print CSV
    #[arg(long)]
    pub(crate) csv: bool,
    /// Print PREMIS 3 events, as XML
    #[arg(long, conflicts_with = "csv")]
    pub(crate) premis: bool,
    /// Take the auditor's log as it is now, though it differs from what you saw before
    #[arg(long)]
    pub(crate) accept: bool,
    #[command(flatten)]
    pub(super) at: At,
}

#[derive(Args)]
pub(crate) struct Update {
    /// The stored name
    pub(crate) name: OsString,
    /// The local content; - for standard input
    #[arg(required = true)]
    pub(crate) path: Vec<OsString>,
    /// Run the words after -- as a command, and take its output only if it exits with 0
    #[arg(long)]
    pub(crate) exec: bool,
}

#[derive(Args)]
#[command(group(clap::ArgGroup::new("change").args(["remove", "insert"]).required(true).multiple(true)))]
pub(crate) struct Edit {
    /// A stored file
    pub(crate) name: OsString,
    /// Where the change begins, in bytes from the start
    #[arg(long, value_name = "OFFSET", value_parser = parse_size)]
    pub(crate) at: u64,
    /// How many bytes to delete there
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) remove: Option<u64>,
    /// What to put there; - for standard input
    #[arg(long, value_name = "PATH")]
    pub(crate) insert: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Export {
    /// A stored file
    pub(crate) name: OsString,
    /// Where to write it. It holds no secret, and no name
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: PathBuf,
    /// Replace that file if it exists
    #[arg(long)]
    pub(crate) force: bool,
    #[command(flatten)]
    pub(super) at: At,
}

#[derive(Args)]
pub(crate) struct Renew {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// A local copy of the file or folder, to save the download
    #[arg(long, value_name = "PATH")]
    pub(crate) from: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) tokens: Tokens,
}

impl From<Sample> for Strength {
    fn from(Sample { damage, confidence }: Sample) -> Self {
        Self { damage, confidence }
    }
}

impl From<Tokens> for client::Tokens {
    fn from(Tokens { count, confidence }: Tokens) -> Self {
        Self { count, confidence }
    }
}

impl Export {
    pub(crate) fn target(&self) -> Target {
        Target::new(&self.output).replacing(self.force)
    }
}
