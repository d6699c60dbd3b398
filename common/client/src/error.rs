//! What can go wrong.

use std::{
    io,
    path::{Path, PathBuf},
    process::ExitStatus,
    sync::Arc,
};

use holdproof_records::{self as records, FileId};
use holdproof_runtime::{
    ProviderName, db,
    text::{self, path as shown},
};

use crate::{
    damage::{Checked, Mismatch, Repaired},
    name::{InvalidName, Name, SnapshotId},
};

/// Why an operation did not succeed. [`Error::kind`] tells damage from an outage and from the rest.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option is outside the range that these words give. Nothing was done.
    #[error("{0}")]
    OutOfRange(&'static str),

    // The home.
    /// Nobody has enrolled in this home.
    #[error("{} has no keys", shown(.0))]
    NoKeys(PathBuf),
    /// Someone has, and keys are never overwritten.
    #[error("{} already has keys", shown(.0))]
    HasKeys(PathBuf),
    /// The home to recover into has another owner's keys.
    #[error("{} already has other keys", shown(.0))]
    HasOtherKeys(PathBuf),
    /// An invite, a certificate or another file of the home cannot be used.
    #[error(transparent)]
    Setup(holdproof_runtime::Error),
    /// The catalog cannot be read or written, or is damaged.
    #[error("the catalog: {0}")]
    Catalog(#[from] db::Error),
    /// There is a file where the recovery key was to go.
    #[error("{} exists, and `key export` never overwrites a file", shown(.0))]
    KeyExists(PathBuf),
    /// This file is no recovery key, for this reason.
    #[error("{}: {}", shown(.0), .1)]
    InvalidKey(PathBuf, String),
    /// The recovery key in this file does not open.
    #[error("{}: the passphrase is wrong, or the file is damaged", shown(.0))]
    WrongPassphrase(PathBuf),

    // Local files.
    /// A local file cannot be read or written.
    #[error("{}: {}", shown(.0), .1)]
    Io(PathBuf, #[source] io::Error),
    /// What a download was written into did not take it.
    #[error("the output: {0}")]
    Output(#[source] io::Error),
    /// Only a regular file can be read from.
    #[error("{} is not a regular file", shown(.0))]
    NotRegular(PathBuf),
    /// A link inside a folder is not followed.
    #[error("skipped: {} is a symbolic link", shown(.0))]
    SkippedLink(PathBuf),
    /// A pipe, a socket or a device is not stored.
    #[error("skipped: {} is not a regular file", shown(.0))]
    SkippedSpecial(PathBuf),
    /// It is the home in use, lies in it, or is a link to one of its files.
    #[error("{} is inside your Holdproof home, which is never stored or overwritten", shown(.0))]
    InHome(PathBuf),
    /// This program could not be run.
    #[error("cannot run {}: {}", shown(.0), .1)]
    NotStarted(PathBuf, #[source] io::Error),
    /// It ran, and ended like this.
    #[error("{} failed ({}), so its output was not stored", shown(.0), .1)]
    CommandFailed(PathBuf, ExitStatus),
    /// Another file of the same restore is at the target, as on a disk that ignores case.
    #[error(
        "{} was just restored under another name that this file system treats as the same",
        shown(.0)
    )]
    SamePlace(PathBuf),
    /// The target exists, and was not to be replaced.
    #[error("{} exists", shown(.0))]
    Exists(PathBuf),
    /// Something else is where a file must go.
    #[error("{} is there and is not a file", shown(.0))]
    NotAFile(PathBuf),
    /// Something else, such as a link, is where a folder must go.
    #[error("{} is there and is not a folder", shown(.0))]
    NotAFolder(PathBuf),
    /// The local file would not hold still.
    #[error("it changed while it was being read")]
    Changed,
    /// It has more chunks than a record table can hold.
    #[error("it is larger than the limit of about 2 TiB")]
    TooLarge,
    /// Its head, an index or one folder's listing would be more than a reader accepts.
    #[error(
        "it has too many snapshots or volumes, or a folder with too many entries; forget some, or split it"
    )]
    CollectionTooLarge,
    /// The copy that was given has other content than the stored file.
    #[error("the local file is not the stored one")]
    Differs,

    // Names.
    /// See [`Name`].
    #[error(transparent)]
    InvalidName(#[from] InvalidName),
    /// The catalog has nothing with the name.
    #[error("no stored file or folder has this name")]
    NotFound,
    /// The path has no last part to be stored under.
    #[error("it has no name")]
    Unnamed,
    /// Two paths would be stored under this name.
    #[error("an earlier path is also called {0}")]
    NamedTwice(Name),
    /// Storing never replaces; an update does.
    #[error("other content is stored under this name")]
    NameTaken,
    /// The name lies under this stored file, or this one under it.
    #[error("this name conflicts with the stored {0}: one name cannot be both a file and a folder")]
    NameClash(Name),
    /// Another process has signed a commit for the name.
    #[error("another command is storing this name")]
    NameBusy,
    /// A recovered file can have neither its name, nor that with its id added.
    #[error("its name is taken")]
    NoFreeName,

    // Schemes and their tokens.
    /// A scheme that was asked for is not in the registry.
    #[error(transparent)]
    UnknownScheme(holdproof_schemes::Error),
    /// The file's scheme cannot do its part.
    #[error(transparent)]
    Scheme(#[from] holdproof_schemes::Error),
    /// The server has enabled none of the schemes offered.
    #[error("no scheme in common: you offered {offered}, and the server has enabled {enabled}")]
    NoCommonScheme {
        /// Ours, as a list for people.
        offered: String,
        /// The server's.
        enabled: String,
    },
    /// Tokens were asked for, and no scheme offered has any.
    #[error("tokens are for schemes that count their audits")]
    TokensNotCounted,
    /// Parity was asked for under a scheme that shares its chunks.
    #[error("parity cannot go with deduplication, where the chunks are shared")]
    ParityWithDedup,
    /// This scheme has no audit of every block.
    #[error("`{0}` only samples")]
    OnlySamples(&'static str),
    /// This scheme has no updates.
    #[error("a file under `{0}` cannot change")]
    Immutable(&'static str),
    /// Only a file whose audits need no secret can be published.
    #[error("audits under `{scheme}` need a secret")]
    NotPublic {
        /// The file's.
        scheme: &'static str,
        /// Those that would do.
        public: Vec<&'static str>,
    },
    /// Every token has been used.
    #[error("its audit tokens are spent")]
    TokensSpent,
    /// There are tokens, but they sample fewer blocks than was asked.
    #[error("that needs {needed} blocks an audit, and its tokens were made for {have}")]
    TokensTooWeak {
        /// Blocks for the strength asked.
        needed: u64,
        /// Blocks in the strongest token.
        have: u64,
    },

    // Changes.
    /// A folder has no bytes to edit.
    #[error("it is a folder")]
    IsFolder,
    /// A stored folder can only be made equal to a folder, and this is none.
    #[error("that name is a stored folder, but {} is not a folder", shown(.0))]
    FolderExpected(PathBuf),
    /// A file cannot turn into an empty folder, nor the other way round.
    #[error("one is a file and the other a folder")]
    KindDiffers,
    /// The edit does not lie within the file, which has this size.
    #[error("that reaches past its end, at {0} bytes")]
    PastEnd(u64),
    /// Another process with this home is changing the file.
    #[error("conflict: another command is changing it")]
    Busy,
    /// The change built on a version that has been replaced since.
    #[error("conflict: another change was committed first")]
    LostRace,
    /// The version being read has been replaced, from another copy of this home.
    #[error("conflict: a newer version was committed meanwhile")]
    Superseded,
    /// The file has left the catalog since it was looked up.
    #[error("another command has just changed or removed it")]
    Gone,
    /// A removal reached the server, and was cut short.
    #[error("you have deleted it at the server")]
    HalfRemoved,

    // Collections.
    /// The name is that of a collection, and this is for files.
    #[error("it is a collection")]
    IsCollection,
    /// The other way round.
    #[error("it is not a collection")]
    NotACollection,
    /// The name lies in this collection, which can only be taken as a whole for this.
    #[error("it lies in the collection {0}")]
    InCollection(Name),
    /// Only a folder has snapshots.
    #[error("{} is not a folder", shown(.0))]
    FolderNeeded(PathBuf),
    /// Only a file's bytes can be written into something that is open.
    #[error("it is not a file")]
    FileNeeded,
    /// This scheme cannot keep a collection, for this reason.
    #[error("a collection cannot be kept under `{0}`: {1}")]
    UnfitScheme(&'static str, &'static str),
    /// A pattern is not one that `.gitignore` could have, as these words say.
    #[error("a pattern to exclude is not valid: {0}")]
    InvalidPattern(String),
    /// No snapshot answers to this.
    #[error("it has no snapshot `{0}`")]
    NoSuchSnapshot(String),
    /// Several do.
    #[error("several snapshots start with `{0}`")]
    AmbiguousSnapshot(String),
    /// The snapshot has nothing at the path.
    #[error("snapshot {0} has nothing at this path")]
    NotInSnapshot(SnapshotId),
    /// A collection always keeps one.
    #[error("that would leave no snapshot")]
    LastSnapshot,
    /// And a whole one, if it has any.
    #[error("that would leave only partial snapshots")]
    LastWholeSnapshot,
    /// The snapshot was forgotten while it was being read.
    #[error("conflict: the snapshot was forgotten meanwhile")]
    Forgotten,
    /// The home's cache of a collection cannot be used, as these words say. Nothing is only there.
    #[error("the cache of its listings: {0}")]
    Cache(String),
    /// Whoever asked for the work has stopped waiting for it.
    #[error("it was stopped")]
    Stopped,

    // Places, and checks of content.
    /// This is not done to an adopted collection, which has no history and whose files are only read.
    #[error("it is adopted in place")]
    IsAdopted,
    /// The name is that of something else than the adoption of this folder at this provider.
    #[error("that name is already used for something other than this folder at this provider")]
    OtherPlace,
    /// There is nothing that could be audited.
    #[error("there is no such folder in the place, or it has no file")]
    NothingToAdopt,
    /// It is past one of the limits that these words give.
    #[error(
        "a place may have up to 100 million entries, of up to 1 PiB each, and 100,000 that are skipped"
    )]
    PlaceTooLarge,
    /// The folder has none of the entries that were adopted at its top.
    #[error("its place has none of the adopted entries; is it mounted?")]
    Unmounted,
    /// A file or folder of a place could not be read, as these words say. That is no loss.
    #[error("{0}")]
    NotRead(String),
    /// The server of a place has lost what only an adoption can make again.
    #[error("adopted files cannot be repaired, because Holdproof never writes to a place")]
    PlaceNotHealed,
    /// It cannot be known whether the files of a place are the ones that were adopted.
    #[error("the server has lost some of the list of adopted files")]
    BaselineLost,
    /// These files fail a check, or differ between a place and its local copy.
    #[error("{} did not match, so nothing was committed", text::count(.0.len() as u64, "file"))]
    Mismatched(Vec<Mismatch>),
    /// This file is no list of checksums, for this reason.
    #[error("{}: {}", shown(.0), .1)]
    InvalidList(PathBuf, String),
    /// A list or a manifest is past the limits.
    #[error(
        "a list or a manifest has more than 256 MiB or 4 million files, or another tag file has more than 16 MiB"
    )]
    TooManyListed,
    /// A bag is only written into a new or empty folder.
    #[error("{} is not empty, and a bag needs a folder of its own", shown(.0))]
    NotEmpty(PathBuf),
    /// A bag's manifest cannot name this file.
    #[error("{} has a name that is not UTF-8, so no bag can list it", shown(.0))]
    NotUnicode(PathBuf),
    /// Only a delegation can be paused, or have its alerts tested.
    #[error("it is not delegated")]
    NotDelegated,

    // Copies.
    /// The key server lists none with this name.
    #[error("there is no provider `{0}`")]
    NoSuchProvider(ProviderName),
    /// The item is not kept there.
    #[error("it has no copy at `{0}`")]
    NoCopyAt(ProviderName),
    /// The copy at this provider lacks the newest version, or has none yet.
    #[error("its copy at `{0}` is behind")]
    Behind(ProviderName),
    /// Each of the copies at these providers has a change that the other lacks.
    #[error("conflict: its copies at `{0}` and `{1}` were changed independently, and have forked")]
    Forked(ProviderName, ProviderName),
    /// The server with this name is not the one that took the copy.
    #[error("`{0}` is now a server with other keys, which never had this copy")]
    ProviderReplaced(ProviderName),
    /// Dropping the copy could lose something, for this reason.
    #[error("no other copy is both up to date and intact: {0}")]
    CopyNeeded(String),
    /// Under this scheme an auditor cannot make tags.
    #[error("the auditor cannot heal a file under `{0}`")]
    CannotHeal(&'static str),
    /// The auditor has taken a delegation, and is too old to know of providers or of healing.
    #[error("the auditor is too old to support copies; it must be upgraded")]
    AuditorTooOld,
    /// It has taken a delegation, and knows of no destination but a webhook with the body `json`.
    #[error(
        "it is delegated, but the auditor must be upgraded to support webhook formats, email and heartbeats"
    )]
    AlertsUnknown,
    /// The delegation names nowhere to send a test to.
    #[error("it is delegated with no webhook, email address or heartbeat")]
    NoDestination,

    // The services.
    /// One did not answer, or could not.
    #[error("{0}")]
    Unreachable(String),
    /// One said no, in these words.
    #[error("{0}")]
    Refused(String),
    /// The storage server would not take a commit. Another attempt makes another.
    #[error("{0}")]
    CommitRefused(String),
    /// The storage server's receipt would not bind it.
    #[error("the storage server's receipt is not valid: {0}")]
    BadReceipt(records::Error),
    /// Its list of our files has something that we did not sign.
    #[error("the storage server's list is not valid: {0}")]
    BadList(records::Error),
    /// The key server did not use the key that the invite pinned.
    #[error("the key server cannot be trusted: {0}")]
    BadKeyServer(records::Error),
    /// The auditor claims another key than its certificate has.
    #[error("the auditor is not who its certificate says")]
    BadAuditor,
    /// The auditor's log does not check out.
    #[error("the auditor's log cannot be trusted: {0}")]
    FalseLog(String),
    /// It checks out, but lacks the entry with this number as we saw it before.
    #[error("the auditor's log cannot be trusted: it has changed since you saw entry {0}")]
    LogChanged(u64),
    /// The auditor did not say how a delegated file is.
    #[error("its health is not known: {0}")]
    HealthUnknown(Arc<Error>),
    /// A recovery brought back what the server lists, and could not ask the auditor.
    #[error("no file was cross-checked, and no delegation restored ({0})")]
    NotCrossChecked(Box<Error>),

    // Damage.
    /// The server has lost or changed something, as these words say.
    #[error("the stored copy is damaged: {0}")]
    Damaged(String),
    /// A download came to a damaged chunk that parity does not make up for.
    #[error("the stored copy is damaged: {0}")]
    ChunkLost(String),
    /// The copy that other owners share could not be mended.
    #[error(
        "the shared copy is still damaged after being sent again: it does not hash to what we have"
    )]
    SharedCopyDamaged,
    /// The server has lost the version with this number.
    #[error("the server has lost version {0}, and has gone back to an older one")]
    RolledBack(u64),
    /// The same, for a collection that was recovered after that.
    #[error(
        "the server has lost version {0} of one of its volumes, and has gone back to an older one"
    )]
    CollectionRolledBack(u64),
    /// Every change builds on the head, so none can be made from a home that knows a lost one.
    #[error(
        "the server has gone back to an older state of the collection, so this home cannot add to it"
    )]
    HeadLost,
    /// A recovery found this file listed, without what it takes to read it.
    #[error("the server has lost its manifest, and so its name and key")]
    ManifestLost(FileId),
    /// A recovery found this file at the auditor alone.
    #[error("the auditor has the server's receipt for it, and the server does not list it")]
    NotListed(FileId),
    /// The content was stored already, is not whole there, and sending it again did not help.
    #[error("the stored copy is still not whole after being sent again")]
    NotMended(Box<Repaired>),
    /// An update has made a new version, which is not whole and could not be mended.
    #[error("the new version is not whole")]
    NotWhole(Box<Checked>),

    // Publications and evidence.
    /// The file is not what publishing writes, or is not for this server.
    #[error("the publication is not valid: {0}")]
    InvalidPublication(records::Error),
    /// The logs would not pass an outsider's check.
    #[error("its logs make no valid evidence: {0}")]
    InvalidLogs(records::Error),
    /// A later release has written it, so nothing can be said of it here.
    #[error(transparent)]
    NewerFormat(records::Error),
    /// The bundle does not check out.
    #[error(transparent)]
    InvalidEvidence(records::Error),
    /// It does, but the party with this role has another key than was expected.
    #[error("its {0} is not the one that you expected")]
    UnexpectedSigner(&'static str),
}

/// What an [`Error`] means for the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The options are out of range, contradict each other, or name something unknown.
    Usage,
    /// The work was not done. That says nothing about what is stored.
    Failed,
    /// A service was away or could not be believed, or tokens are spent. That is not damage.
    CouldNotCheck,
    /// Something stored is damaged, or evidence is not valid.
    Damage,
}

impl Error {
    /// What it means for the caller.
    pub fn kind(&self) -> ErrorKind {
        use Error::*;
        let of = |checked: &Checked| match checked.verdict {
            records::Verdict::Failed => ErrorKind::Damage,
            _ => ErrorKind::CouldNotCheck,
        };
        match self {
            OutOfRange(_) | UnknownScheme(_) | TokensNotCounted | ParityWithDedup
            | UnfitScheme(..) | NoSuchProvider(_) | InvalidPattern(_) => ErrorKind::Usage,
            Unreachable(_) | FalseLog(_) | LogChanged(_) | HealthUnknown(_)
            | NotCrossChecked(_) | Behind(_) | ProviderReplaced(_) | TokensSpent | Unmounted
            | NotRead(_) => ErrorKind::CouldNotCheck,
            Damaged(_)
            | ChunkLost(_)
            | SharedCopyDamaged
            | RolledBack(_)
            | InvalidEvidence(_)
            | CollectionRolledBack(_)
            | HeadLost
            | PlaceNotHealed
            | BaselineLost
            | Mismatched(_)
            | UnexpectedSigner(_)
            | ManifestLost(_)
            | NotListed(_) => ErrorKind::Damage,
            NotMended(repaired) => of(&repaired.checked),
            NotWhole(checked) => of(checked),
            _ => ErrorKind::Failed,
        }
    }

    /// For `map_err`: says which file an I/O error is about.
    pub(crate) fn at(path: &Path) -> impl FnOnce(io::Error) -> Self + '_ {
        |source| Self::Io(path.into(), source)
    }

    /// Says what it means here that a local copy [differs](Self::Differs).
    pub(crate) fn if_differs(self, meant: Self) -> Self {
        if matches!(self, Self::Differs) { meant } else { self }
    }
}

/// For bytes that are what the owner stored, and make no sense. The server is not to blame.
pub(crate) fn malformed(what: &'static str) -> Error {
    db::Error::from(records::Error::Malformed(what)).into()
}

impl From<holdproof_runtime::Error> for Error {
    fn from(error: holdproof_runtime::Error) -> Self {
        match error {
            holdproof_runtime::Error::Unreachable(why) => Self::Unreachable(why),
            error => Self::Setup(error),
        }
    }
}

impl From<holdproof_verifier::Error> for Error {
    fn from(error: holdproof_verifier::Error) -> Self {
        use holdproof_verifier::Error::*;
        match error {
            TokensSpent => Self::TokensSpent,
            TokensTooWeak { needed, have } => Self::TokensTooWeak { needed, have },
            NoLease(_) => Self::Unreachable(error.to_string()),
            NotWatched => Self::Gone,
            Scheme(error) => error.into(),
            Database(error) => error.into(),
        }
    }
}
