//! The command line, as users type it.

mod alerts;
mod collection;
mod copies;
mod files;
mod help;
mod place;
mod plan;

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use holdproof_client::PartyId;
use holdproof_runtime::{
    ProviderName, ServiceUrl, manual::Manual, parse_provider_url, text::parse_period,
};

pub(crate) use self::{
    alerts::Alerts,
    collection::{Diff, Forget, Snapshot},
    copies::{Copy, Rm},
    files::{Audit, Delegate, Edit, Export, Get, History, Ls, Put, Renew, Repair, Update},
    place::{Adopt, Pause},
    plan::Plan,
};
use self::{
    copies::{At, Copies},
    files::{Any, Chosen},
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
    /// How long a service has to answer, plus extra time for the data that it must read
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
    /// Join again with a new invite, after being revoked, keeping your keys and files
    Rejoin {
        /// The invite; - for standard input
        #[arg(long, value_name = "FILE")]
        invite: PathBuf,
    },
    /// Save your recovery key
    #[command(subcommand)]
    Key(Key),
    #[command(flatten)]
    Files(FileCommand),
    /// Export or check signed evidence that a file is lost or intact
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
    /// Audit a folder where a provider already has it, or take in its new files
    #[command(
        after_help = "Examples:\n  holdproof adopt nas/scans --check bagit\n  holdproof adopt backups --check restic --accept\n\nThe provider's operator offers the place. That provider sees the plaintext."
    )]
    Adopt(Adopt),
    /// Pause scheduled audits during planned changes; the next `adopt` resumes them
    Pause(Pause),
    /// Store files or standard input, each by itself and with no history
    #[command(
        after_help = "Examples:\n  holdproof put scans/ report.pdf\n  tar -c scans | holdproof put - --name scans.tar\n  holdproof put --name db.sql --exec -- pg_dump db"
    )]
    Put(Put),
    /// Restore or download: every byte is checked and decrypted
    #[command(
        after_help = "Examples:\n  holdproof get report.pdf -o copy.pdf\n  holdproof get scans/2026 --snapshot 2026-06-30 -o june\n  holdproof get --all -o restored/"
    )]
    Get(Get),
    /// List stored files and collections, or what is in a collection
    Ls(Ls),
    /// Copy stored data to another provider, and bring all copies up to date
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
    /// Test the destinations of alerts
    #[command(subcommand)]
    Alerts(Alerts),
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

impl Cli {
    pub(crate) fn read(arguments: Vec<OsString>) -> Result<Self, clap::Error> {
        let cli = Self::from_arg_matches(
            &help::by_task(Self::command()).try_get_matches_from(&arguments)?,
        )?;
        // Without it, a flag of the command could be taken for one of ours.
        if arguments.contains(&"--exec".into()) && !arguments.contains(&"--".into()) {
            let words = "--exec needs `--` before the command\n";
            return Err(clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, words));
        }
        Ok(cli)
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
