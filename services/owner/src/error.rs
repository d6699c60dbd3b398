//! What can go wrong, what to do about it, and the exit code that each gives.

use holdproof_client::{self as client, ErrorKind, ProviderName};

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
    #[error("{}", explain(.0))]
    Client(#[from] client::Error),
    #[error("{0}")]
    Usage(String),
    #[error("nothing has a copy at `{0}`; see `holdproof ls`")]
    NothingAt(ProviderName),
    #[error("the two passphrases differ")]
    PassphrasesDiffer,
    #[error("the passphrase is empty")]
    EmptyPassphrase,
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

impl From<ErrorKind> for Exit {
    fn from(kind: ErrorKind) -> Self {
        match kind {
            ErrorKind::Usage => Self::Usage,
            ErrorKind::Failed => Self::Error,
            ErrorKind::CouldNotCheck => Self::CouldNotCheck,
            ErrorKind::Damage => Self::Damage,
        }
    }
}

impl Error {
    pub(crate) fn exit(&self) -> Exit {
        match self {
            Self::Client(error) => error.kind().into(),
            Self::Usage(_) => Exit::Usage,
            Self::NothingAt(_) | Self::PassphrasesDiffer | Self::EmptyPassphrase => Exit::Error,
            Self::Interrupted => Exit::Interrupted,
        }
    }

    /// The command to run next, if that is not a repair.
    pub(crate) fn next(&self) -> Option<&'static str> {
        match self {
            Self::Client(client::Error::RolledBack(_)) => Some(after_roll_back(false)),
            Self::Client(client::Error::CollectionRolledBack(_)) => Some(after_roll_back(true)),
            Self::Client(client::Error::HeadLost) => Some(
                "holdproof --home NEW init --invite FILE --recover KEYFILE, and take a snapshot there",
            ),
            Self::Client(client::Error::BaselineLost) => Some(
                "holdproof repair NAME, if there is another copy; or else adopt it with --accept, and with --check if you can",
            ),
            _ => None,
        }
    }
}

impl From<holdproof_runtime::Error> for Error {
    fn from(error: holdproof_runtime::Error) -> Self {
        Self::Client(error.into())
    }
}

pub(crate) const AFTER_FORK: &str = "`holdproof get NAME --provider A` gives either side, and \
                                     `holdproof rm NAME --provider A --drop-changes` gives one up";

pub(crate) fn after_roll_back(is_collection: bool) -> &'static str {
    match is_collection {
        true => "holdproof snapshot NEWEST-COPY --name NAME",
        false => "holdproof update NAME NEWEST-COPY",
    }
}

/// The library says what is wrong. This adds what to type.
pub(crate) fn explain(error: &client::Error) -> String {
    use client::Error::*;
    let advice = match error {
        NoKeys(_) => "run `holdproof init --invite FILE`",
        HasKeys(_) => "for a second owner, use another --home",
        HasOtherKeys(_) => "recover into another --home",
        Exists(_) => "pass --force to replace it",
        InHome(_) => "use a path outside it",
        SamePlace(_) => "`holdproof get` this one by itself, to another path",
        Changed => "try again when nothing writes to it",
        TooLarge => "split it",
        NotFound => "see `holdproof ls`",
        Unnamed | NameClash(_) => "use --name",
        NamedTwice(_) => "use --name for this one",
        NameTaken => "use `holdproof update` to change it, or --name",
        NameBusy => "run this one again",
        NoCommonScheme { .. } => "choose with --scheme",
        OnlySamples(_) => "to check every byte, run `holdproof verify`",
        Immutable(_) => {
            "`holdproof put` the new content under another --name, or `holdproof rm` this one first"
        }
        NotPublic { public, .. } => {
            &format!("to publish, store the file with --scheme {}", public.join(" or "))
        }
        TokensSpent => "make more with `holdproof renew NAME`",
        TokensTooWeak { .. } => {
            "make stronger ones with `holdproof renew NAME --confidence` (100% is every block)"
        }
        IsCollection => "`holdproof snapshot` adds to it; for a file, use another --name",
        NotACollection => "`holdproof snapshot FOLDER` makes one, under a --name that is free",
        InCollection(_) => "this command takes that name alone",
        FolderNeeded(_) => "a collection is made from a folder, and `holdproof put` stores a file",
        FileNeeded => "`-o -` takes one file",
        UnfitScheme(..) => "use `algebraic`, `zss` or `bls`",
        NoSuchSnapshot(_) | AmbiguousSnapshot(_) | Forgotten => "see `holdproof snapshots NAME`",
        NotInSnapshot(_) => "`holdproof ls NAME` lists what it has, and --snapshot chooses another",
        LastSnapshot => "`holdproof rm` removes the whole collection",
        LastWholeSnapshot => "take a whole one first",
        IsAdopted => "it has no history, and `holdproof adopt` takes in what is new",
        OtherPlace => "see `holdproof ls`, and use another --name",
        NotDelegated => "see `holdproof status`",
        NoDestination => "run `holdproof delegate` again with --webhook, --email or --heartbeat",
        NotEmpty(_) => "give a new one",
        NotUnicode(_) => "rename it, or get it without --bag",
        KindDiffers => "`holdproof rm` it first",
        Busy | LostRace => "look at the file as it is now, and then try again",
        Superseded | CommitRefused(_) => "run the command again",
        HalfRemoved => "finish with `holdproof rm`",
        NoSuchProvider(_) => "see `holdproof providers`",
        NoCopyAt(_) => "`holdproof status NAME` shows its copies",
        Behind(_) => "`holdproof repair NAME` catches it up",
        Forked(..) => AFTER_FORK,
        ProviderReplaced(_) => {
            "`holdproof rm NAME --provider` it, and `holdproof copy` there again"
        }
        CopyNeeded(_) => "`holdproof copy` or `holdproof repair` first",
        CannotHeal(_) => {
            "delegate it without --heal, and after damage run `holdproof repair`, which uses the other copies"
        }
        Unreachable(_) => "try again when it is back",
        BadReceipt(_) | BadList(_) => "tell its operator",
        FalseLog(_) => "take this up with its operator",
        ChunkLost(_) => "--salvage writes what survives",
        SharedCopyDamaged => "tell the server's operator",
        _ => return reworded(error),
    };
    format!("{error}; {advice}")
}

/// Where the cause itself is best put in the terms of the command line.
fn reworded(error: &client::Error) -> String {
    use client::Error::*;
    match error {
        Output(cause) => format!("standard output: {cause}"),
        Differs => "the --from file is not the stored one; nothing was changed".into(),
        TokensNotCounted => "--tokens and --confidence are for schemes that count their audits; \
                             see `holdproof schemes`"
            .into(),
        ParityWithDedup => format!("--{error}"),
        LogChanged(_) => format!(
            "{error} (after a restore from a backup, `holdproof history --accept` takes it as it \
             is); take this up with its operator"
        ),
        HealthUnknown(cause) => format!("its health is not known: {}", explain(cause)),
        NotCrossChecked(cause) => format!(
            "its health is not known: no file was cross-checked, and no delegation restored ({}); \
             run this again",
            explain(cause)
        ),
        InvalidPublication(cause) => format!("not a valid file from `holdproof publish`: {cause}"),
        _ => error.to_string(),
    }
}
