//! The command line, as users type it.

mod collection;
mod copies;
mod plan;

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand, value_parser};
use holdproof_client::{self as client, PartyId, Share, Target};
use holdproof_runtime::{
    ProviderName, ServiceUrl,
    manual::Manual,
    parse_provider_url,
    text::{parse_period, parse_size},
};
use holdproof_schemes::plan::Strength;

use self::{
    collection::WHICH,
    copies::{At, Copies, To},
};
pub(crate) use self::{
    collection::{Diff, Forget, Snapshot},
    copies::{Copy, Rm},
    plan::Plan,
};

const GLOBAL: &str = "Options for every command";
const EPILOGUE: &str = "\
Example:
  holdproof init --invite invite.txt
  holdproof snapshot scans/
  holdproof delegate scans --every 6h
  holdproof status

Exit codes: 0 all is well, 1 an error, 2 wrong usage, 3 damage found, 4 could not check.";

/// Keep files with a provider you don't trust, and prove that they are still there.
#[derive(Parser)]
#[command(name = "holdproof", version, after_help = EPILOGUE)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Print one JSON document
    #[arg(long, global = true, help_heading = GLOBAL)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) options: Options,
}

#[derive(Args)]
#[command(next_help_heading = GLOBAL)]
pub(crate) struct Options {
    /// The folder with your keys and catalog [default: holdproof, in the platform's data folder]
    #[arg(long, global = true, value_name = "DIR", env = "HOLDPROOF_HOME")]
    pub(crate) home: Option<PathBuf>,
    /// How long a service has to answer, before the allowance for what it must read
    #[arg(long, global = true, value_name = "DURATION", env = "HOLDPROOF_TIMEOUT")]
    #[arg(default_value = "30s", value_parser = parse_period)]
    pub(crate) timeout: Duration,
    /// Where the key server is, if not where the invite said
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "HOLDPROOF_KEYS_URL",
        hide_short_help = true
    )]
    pub(crate) keys_url: Option<ServiceUrl>,
    /// Where the storage server is, if not where the invite said
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "HOLDPROOF_STORAGE_URL",
        hide_short_help = true
    )]
    pub(crate) storage_url: Option<ServiceUrl>,
    /// Where further providers are, if not where the key server says
    #[arg(long, global = true, value_name = "NAME=URL,...", env = "HOLDPROOF_PROVIDER_URL")]
    #[arg(value_delimiter = ',', value_parser = parse_provider_url, hide_short_help = true)]
    pub(crate) provider_url: Vec<(ProviderName, ServiceUrl)>,
    /// Where the auditor is, if not where the invite said
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "HOLDPROOF_AUDITOR_URL",
        hide_short_help = true
    )]
    pub(crate) auditor_url: Option<ServiceUrl>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make your keys, and join with an invite
    Init {
        /// The invite; - for standard input
        #[arg(long, value_name = "FILE")]
        invite: PathBuf,
        /// Take the keys from `holdproof key export`, and bring back your files' names and delegations
        #[arg(long, value_name = "KEYFILE")]
        recover: Option<PathBuf>,
        /// A file with that key's passphrase, if it has one [default: ask]
        #[arg(long, value_name = "FILE", requires = "recover")]
        passphrase_file: Option<PathBuf>,
    },
    /// Join again with a new invite, after being revoked. Your keys and files stay as they are
    Rejoin {
        /// The invite; - for standard input
        #[arg(long, value_name = "FILE")]
        invite: PathBuf,
    },
    /// Keep a copy of your key
    #[command(subcommand)]
    Key(Key),
    #[command(flatten)]
    Files(FileCommand),
    /// Show an outsider what became of a file
    #[command(subcommand)]
    Evidence(Evidence),
    /// List the storage providers, and whether each answers
    Providers,
    /// Size the sample of an audit, and show what it costs
    Plan(Plan),
    /// Show what each audit scheme offers, and which to pick
    Schemes,
    #[command(flatten)]
    Manual(Manual),
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Write the recovery key. With it and an invite, `init --recover` brings everything back
    Export {
        /// Where; a file that exists is never replaced
        #[arg(short, long, value_name = "KEYFILE")]
        output: PathBuf,
        /// Seal it with a passphrase, which is asked for
        #[arg(long)]
        passphrase: bool,
        /// Seal it with the passphrase in this file
        #[arg(long, value_name = "FILE", conflicts_with = "passphrase")]
        passphrase_file: Option<PathBuf>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Evidence {
    /// Write a file's receipt, its logs and what the server has signed
    Export(Export),
    /// Check such a bundle, with no home, no keys and no network
    Verify(Check),
}

#[derive(Args)]
pub(crate) struct Check {
    /// What `holdproof evidence export` wrote
    pub(crate) file: PathBuf,
    /// The key that the owner must have
    #[arg(long, value_name = "KEY")]
    pub(crate) owner: Option<PartyId>,
    /// The key that the storage server must have
    #[arg(long, value_name = "KEY")]
    pub(crate) server: Option<PartyId>,
    /// The key that the auditor must have
    #[arg(long, value_name = "KEY")]
    pub(crate) auditor: Option<PartyId>,
}

/// The commands that act on stored files.
#[derive(Subcommand)]
pub(crate) enum FileCommand {
    /// Store a folder as a collection, or add a snapshot to it
    #[command(
        after_help = "Examples:\n  holdproof snapshot scans/ --parity 10%\n  holdproof snapshot /srv --name server --exclude '*.tmp' --one-file-system"
    )]
    Snapshot(Snapshot),
    /// List a collection's snapshots, oldest first
    Snapshots {
        /// A collection
        name: OsString,
        #[command(flatten)]
        at: At,
    },
    /// List the paths that differ between two snapshots
    Diff(Diff),
    /// Drop snapshots, never the last one, and free their space
    #[command(
        after_help = "Example:\n  holdproof forget scans --keep-daily 7 --keep-monthly 12\n\nWith no snapshot and no rule, it only frees what an interrupted command has left."
    )]
    Forget(Forget),
    /// Store files or standard input, each by itself and with no history
    #[command(
        after_help = "Examples:\n  holdproof put scans/ report.pdf\n  tar -c scans | holdproof put - --name scans.tar\n  holdproof put --name db.sql --exec -- pg_dump db"
    )]
    Put(Put),
    /// Download, check and decrypt
    #[command(
        after_help = "Examples:\n  holdproof get report.pdf -o copy.pdf\n  holdproof get scans/2026 --snapshot 2026-06-30 -o june\n  holdproof get --all -o restored/"
    )]
    Get(Get),
    /// List stored files and collections, or what is in a collection
    Ls(Ls),
    /// Add a copy at another provider, from those that there are, and bring all copies up to date
    #[command(
        after_help = "Example, to move from one provider to another:\n  holdproof copy --all --to vault\n  holdproof rm --all --provider storage"
    )]
    Copy(Copy),
    /// Remove stored files for good, or one copy of each
    Rm(Rm),
    /// Have the server prove now that it holds the files
    Audit(Audit),
    /// Hand audits to the auditor
    Delegate(Delegate),
    /// End a delegation and any publication, at the auditor and at the server
    Revoke(Chosen),
    /// Show each file's health, from the auditor's audits and your own
    Status(Copies<Any>),
    /// Show a file's audit log
    History(History),
    /// Download and check every chunk and tag, keeping nothing
    Verify(Copies<Chosen>),
    /// Name the damaged files and byte ranges, without downloading where the scheme allows
    Locate(Copies<Chosen>),
    /// Restore damaged chunks, from other providers, from parity or from a local copy
    Repair(Repair),
    /// Make a stored file or folder equal to a local one, sending only what changed
    #[command(
        after_help = "Examples:\n  holdproof update scans scans/\n  holdproof update db.sql --exec -- pg_dump db"
    )]
    Update(Update),
    /// Add to the end of a stored file
    Append(Update),
    /// Change, insert or delete bytes of a stored file, with no local copy
    #[command(
        after_help = "Example:\n  printf 2027 | holdproof edit ledger.csv --at 4096 --remove 4 --insert -"
    )]
    Edit(Edit),
    /// Make more tokens, for a scheme that counts its audits
    Renew(Renew),
    /// Let any enrolled party audit a file whose scheme needs no secret
    Publish(Export),
    /// Print a short-lived link to the auditor's dashboard
    Dashboard {
        /// Open this file's page
        name: Option<OsString>,
    },
    #[command(skip)]
    ExportEvidence(Export),
}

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
    at: At,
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
    /// How surely each of them finds 1% loss; 100% is every block [default: 99%]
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
    #[arg(long, value_name = "S", help = WHICH)]
    pub(crate) snapshot: Option<String>,
    #[command(flatten)]
    at: At,
}

#[derive(Args)]
pub(crate) struct Repair {
    #[command(flatten)]
    pub(crate) files: Chosen,
    /// A local copy of the file or folder
    #[arg(long, value_name = "PATH")]
    pub(crate) from: Option<PathBuf>,
    #[command(flatten)]
    at: At,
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
    at: At,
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
    /// Post a signed alert here when a file is damaged, overdue or low on tokens, and when it recovers
    #[arg(long, value_name = "URL", env = "HOLDPROOF_WEBHOOK", hide_env_values = true)]
    pub(crate) webhook: Option<String>,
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
    /// Take the auditor's log as it is now, though it differs from what you saw before
    #[arg(long)]
    pub(crate) accept: bool,
    #[command(flatten)]
    at: At,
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
    at: At,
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

impl Cli {
    pub(crate) fn read(arguments: Vec<OsString>) -> Result<Self, clap::Error> {
        let cli = Self::try_parse_from(&arguments)?;
        // Without it, a flag of the command could be taken for one of ours.
        if arguments.contains(&"--exec".into()) && !arguments.contains(&"--".into()) {
            let words = "--exec needs `--` before the command\n";
            return Err(clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, words));
        }
        Ok(cli)
    }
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

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
