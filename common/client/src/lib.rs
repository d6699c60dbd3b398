//! The owner of files, as a library: it encrypts, tags, stores, audits, delegates and repairs.
//!
//! Open an [`Owner`], [`put`](Owner::put) something or take a [`snapshot`](Owner::snapshot) of a
//! folder, and work on it as a [`File`] or a [`Collection`].
//! `examples/round_trip.rs` does that from start to end. Nothing here prints: an operation gives a
//! typed result or an [`Error`], and tells its [`Progress`] what happens on the way. It runs on
//! `tokio`.
#![deny(clippy::print_stdout, clippy::print_stderr)]

// Each module uses only those above it.

mod name;

mod damage;

mod error;

mod progress;

mod config;

mod catalog;

mod disk;

mod fixity;

mod recovery_key;

mod chunks;

mod remote;

mod home;

mod volume;

mod collection;

mod file;

mod providers;

mod recover;

mod owner;

pub use holdproof_records::{Counts, FileId, Health, PartyId, Share, Timestamp, Verdict};
pub use holdproof_runtime::{Clock, ProviderName, ServiceUrl, WebhookFormat};
pub use holdproof_schemes::{Registry, plan::Strength};
pub use holdproof_verifier::evidence::{Case, Conclusion};

pub use crate::{
    collection::{
        Collection, EntryKind, Listed, Snapshot,
        adopt::{AdoptOptions, Adopted},
        choose::Keep,
        forget::{ForgetOptions, Forgot},
        restore::Restored,
        snapshot::{SnapshotOptions, Taken},
        take::Skipped,
        walk::Change,
    },
    config::{Config, Upkeep},
    damage::{Checked, DamagedFile, Mismatch, Repaired},
    disk::{
        source::Input,
        target::{GetOptions, Target},
    },
    error::{Error, ErrorKind},
    file::{
        FILES_AT_ONCE, File, FileInfo,
        copies::{Copied, Removed},
        edit::Edit,
        get::{Downloaded, EachDownload},
        put::PutOptions,
        written::{Outcome, Warning, Written},
    },
    fixity::{Check, write::NewBag},
    name::{InvalidName, Name, SnapshotId},
    owner::Owner,
    progress::{EachFile, Notice, Progress},
    providers::ProviderInfo,
    recover::Recovered,
    recovery_key::RecoveryKey,
    remote::{
        alerts::Destination,
        auditor::{DashboardLink, Runway},
    },
    volume::{
        audit::{Audit, Audited},
        copies::{CopyState, Lag},
        delegate::{Delegated, Terms},
        evidence::{Exported, Signers, check_evidence},
        logs::{Folded, History, Keeper, Logged},
        publish::PublicAudit,
        status::{Auditing, Overdue, Status},
        tokens::{Renewed, Tokens},
    },
};

/// The harness of `tests/fuzz`. It is no part of the library.
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz {
    pub use super::{
        collection::fuzz::*,
        fixity::fuzz::{bag, bag_seeds, list, list_seeds},
    };
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    #[test]
    fn each_module_uses_only_those_above_it() {
        let declared = include_str!("lib.rs").lines().filter_map(|it| it.strip_prefix("mod "));
        let layers: Vec<&str> = declared.filter_map(|it| it.strip_suffix(';')).collect();
        let (root, mut imports) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), 0);
        for entry in walkdir::WalkDir::new(&root).into_iter().map(Result::unwrap) {
            let top = entry.path().strip_prefix(&root).unwrap().iter().next().unwrap_or_default();
            let layer =
                layers.iter().position(|it| Some(it.as_ref()) == Path::new(top).file_stem());
            let Some(layer) = layer.filter(|_| entry.file_type().is_file()) else { continue };
            let text = fs::read_to_string(entry.path()).unwrap();
            let code: String = text.lines().filter(|it| !it.trim().starts_with("//")).collect();
            for used in code.split("crate::").skip(1).flat_map(first_words) {
                assert!(layers[..=layer].contains(&used), "{:?} uses {used}", entry.path());
                imports += 1;
            }
        }
        assert!(imports > 100, "only {imports} were found");
    }

    /// `a` and `c`, of `{a::{B, b}, c};`.
    fn first_words(tree: &str) -> Vec<&str> {
        fn word(text: &str) -> &str {
            text.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
        }
        let Some(list) = tree.strip_prefix('{') else { return vec![word(tree)] };
        let mut depth = 0;
        let items = list.split(';').next().unwrap().split(|c| {
            depth += i32::from(c == '{') - i32::from(c == '}');
            c == ',' && depth == 0
        });
        items.map(word).filter(|it| !it.is_empty()).collect()
    }
}
