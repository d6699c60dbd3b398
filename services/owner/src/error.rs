//! What can go wrong, and the exit code that each gives.

use std::{io, path::Path};

use holdproof_runtime::{Link, db};
use tonic::{Code, Status};

use crate::name::shown;

/// How a command ends. A later one outranks an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exit {
    #[default]
    Done,
    Error,
    CouldNotCheck,
    Damage,
    Usage,
    Interrupted,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Usage(String),
    /// The request cannot be met. The text says why, and what to do.
    #[error("{0}")]
    Refused(String),
    #[error("{path}: {source}")]
    File { path: String, source: io::Error },
    #[error("{0}; try again when it is back")]
    Unreachable(String),
    #[error("its health is not known: {0}")]
    Unchecked(String),
    #[error("the auditor's log cannot be trusted: {0}; take this up with its operator")]
    FalseLog(String),
    #[error("its audit tokens are spent; make more with `holdproof renew NAME`")]
    TokensSpent,
    #[error("the stored copy is damaged: {0}")]
    Damaged(String),
    #[error(
        "the shared copy is still damaged after being sent again: {0}; tell the server's operator"
    )]
    StillDamaged(String),
    #[error("the server has lost version {0}, and has gone back to an older one")]
    RolledBack(u64),
    #[error("it changed while it was being read; try again when nothing writes to it")]
    Changed,
    #[error("it is larger than the limit of about 2 TiB; split it")]
    TooLarge,
    #[error("the local file is not the stored one")]
    Differs,
    #[error("conflict: {0}; look at the file as it is now, and then try again")]
    Conflict(&'static str),
    /// The version being read has been replaced, from another copy of this home.
    #[error("conflict: a newer version was committed meanwhile; run the command again")]
    Superseded,
    #[error("the catalog: {0}")]
    Catalog(#[from] db::Error),
    #[error(transparent)]
    Scheme(#[from] holdproof_schemes::Error),
    #[error("interrupted; the same command carries on from here")]
    Interrupted,
}

impl Exit {
    pub(crate) fn code(self) -> u8 {
        match self {
            Self::Done => 0,
            Self::Error => 1,
            Self::Usage => 2,
            Self::Damage => 3,
            Self::CouldNotCheck => 4,
            Self::Interrupted => 130,
        }
    }
}

impl Error {
    pub(crate) fn exit(&self) -> Exit {
        match self {
            Self::Usage(_) => Exit::Usage,
            Self::Unreachable(_) | Self::Unchecked(_) | Self::FalseLog(_) | Self::TokensSpent => {
                Exit::CouldNotCheck
            }
            Self::Damaged(_) | Self::StillDamaged(_) | Self::RolledBack(_) => Exit::Damage,
            Self::Interrupted => Exit::Interrupted,
            _ => Exit::Error,
        }
    }

    /// The command to run next, if that is not a repair.
    pub(crate) fn next(&self) -> Option<&'static str> {
        matches!(self, Self::RolledBack(_)).then_some("holdproof update NAME NEWEST-COPY")
    }

    /// For `map_err`: says which file an I/O error is about.
    pub(crate) fn at(path: &Path) -> impl FnOnce(io::Error) -> Self + use<> {
        let path = shown(path);
        |source| Self::File { path, source }
    }

    /// For `map_err`: tells a service that said no from one that did not answer.
    pub(crate) fn from_call(link: &Link) -> impl Fn(Status) -> Self + Copy + '_ {
        |status| match status.code() {
            Code::InvalidArgument
            | Code::NotFound
            | Code::PermissionDenied
            | Code::FailedPrecondition
            | Code::ResourceExhausted
            | Code::Unimplemented => Self::Refused(link.explain(&status)),
            _ => Self::Unreachable(link.explain(&status)),
        }
    }
}

impl From<holdproof_runtime::Error> for Error {
    fn from(error: holdproof_runtime::Error) -> Self {
        match error {
            holdproof_runtime::Error::Unreachable(why) => Self::Unreachable(why),
            error => Self::Refused(error.to_string()),
        }
    }
}

impl From<holdproof_verifier::Error> for Error {
    fn from(error: holdproof_verifier::Error) -> Self {
        use holdproof_verifier::Error::*;
        match error {
            TokensSpent => Self::TokensSpent,
            TokensTooWeak { .. } => Self::Refused(format!(
                "{error}; make stronger ones with `holdproof renew NAME --confidence` (100% is every block)"
            )),
            NoLease(_) => Self::Unreachable(error.to_string()),
            NotWatched => Self::Refused("another command has just changed or removed it".into()),
            Scheme(error) => error.into(),
            Database(error) => error.into(),
        }
    }
}
