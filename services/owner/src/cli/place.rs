//! The arguments of the commands for data that is audited where it lies.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::Args;
use holdproof_client::Check;
use holdproof_runtime::{
    ProviderName,
    text::{parse_period, parse_size},
};

use super::files::Chosen;

#[derive(Args)]
pub(crate) struct Adopt {
    /// What the provider's operator calls the place, and perhaps a folder in it
    #[arg(value_name = "PLACE[/PATH]")]
    pub(crate) place: OsString,
    /// The collection's name [default: the last part of that]
    #[arg(long)]
    pub(crate) name: Option<OsString>,
    /// Who offers the place [default: unchanged, or storage for a new one]
    #[arg(long, value_name = "A")]
    pub(crate) provider: Option<ProviderName>,
    /// Read from this copy of the folder, and download nothing
    #[arg(long, value_name = "PATH")]
    pub(crate) from: Option<PathBuf>,
    /// Leave out what matches this, as in .gitignore [default: as before]
    #[arg(long, value_name = "PATTERN")]
    pub(crate) exclude: Vec<String>,
    #[command(flatten)]
    pub(crate) check: Fixity,
    /// Take files that have changed or gone as the new baseline
    #[arg(long)]
    pub(crate) accept: bool,
    /// For a new collection: `algebraic`, `zss` or `bls`, in order of preference [default: algebraic]
    #[arg(long, value_name = "A[,B]", value_delimiter = ',')]
    pub(crate) scheme: Vec<String>,
    /// When a volume is full and the next begins [default: unchanged, or 256GiB for a new one]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) volume_size: Option<u64>,
}

#[derive(Args)]
pub(crate) struct Fixity {
    /// Check the files against a bag's manifests, restic's SHA-256 file names, or a checksum list. On any
    /// mismatch, nothing is committed
    #[arg(long, value_name = "bagit|restic|FILE")]
    check: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Pause {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// How long, up to a week
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_pause)]
    pub(crate) length: Duration,
}

impl From<Fixity> for Option<Check> {
    fn from(Fixity { check }: Fixity) -> Self {
        check.map(|what| match what.to_str() {
            Some("bagit") => Check::BagIt,
            Some("restic") => Check::Restic,
            Some("-") => Check::List("/dev/stdin".into()),
            _ => Check::List(what),
        })
    }
}

fn parse_pause(text: &str) -> Result<Duration, String> {
    let length = Some(parse_period(text)?).filter(|it| *it <= holdproof_records::Pause::LONGEST);
    length.ok_or_else(|| "a pause lasts at most a week".into())
}
