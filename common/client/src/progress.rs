//! What a caller is told while work goes on.

use std::{path::PathBuf, time::Duration};

use holdproof_records::FileId;
use holdproof_runtime::{ProviderName, text};

use crate::error::Error;

/// Hears what came of each of several files, in order. One that could not be given a name comes
/// under its path.
pub type EachFile<'a, T> = &'a mut (dyn FnMut(&[u8], Result<T, Error>) + Send);

/// Hears of work under way. Bytes are those of files, whether read, sent or received. `()` ignores
/// it all.
pub trait Progress: Send + Sync {
    /// A transfer begins, of so many bytes if that is known.
    fn begin(&self, _total: Option<u64>) {}

    /// This many more have to be done than was thought.
    fn grow(&self, _bytes: u64) {}

    /// This many more are done.
    fn advance(&self, _bytes: u64) {}

    /// Something is amiss that stops nothing, and belongs to no one result.
    fn notice(&self, _notice: Notice) {}
}

impl Progress for () {}

/// See [`Progress::notice`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Notice {
    /// Our certificate is due for renewal. The old one works until it expires.
    #[error("your certificate could not be renewed: {0}")]
    CertificateNotRenewed(Error),
    /// Damage was found and is being reported, but is not in the log.
    #[error("the damage could not be logged: {0}")]
    DamageNotLogged(Error),
    /// The auditor's latest pass rests on its word. A new pass may just have replaced its proof.
    #[error("the auditor sent no proof of its latest pass; if it does so again, distrust it")]
    NoProofOfLatestPass,
    /// This home remembers only the head of the auditor's log, as 0.1.0 did.
    #[error(
        "the auditor has folded audits that you last read with 0.1.0, so it is its word that none of them failed"
    )]
    FoldedUnchecked,
    /// The auditor's clock is this far from ours.
    #[error("clock skew: the auditor's is {} from ours", text::period(*.0))]
    AuditorClockSkew(Duration),
    /// A batch of small files was not stored, so each of them is tried alone.
    #[error("a batch of small files was not stored, so they are sent one by one: {0}")]
    BatchFailed(Error),
    /// A folder that is being stored has the home in use, or one of its files, at this path.
    #[error("left out {}, which belongs to the home in use", text::path(.0))]
    HomeLeftOut(PathBuf),
    /// A download broke off. The next of the same file to the same place carries on from this.
    #[error("what was downloaded is kept in {}, to carry on from", text::path(.0))]
    PartKept(PathBuf),
    /// A delegated collection has a volume that the auditor has yet to take on. The next snapshot, or
    /// look at its status, hands it over.
    #[error("a new volume is not delegated yet; the next `snapshot` or `status` does that: {0}")]
    VolumeNotDelegated(Error),
    /// A delegated item has a copy that the auditor has yet to take on. The next change, or look at
    /// its status, hands it over.
    #[error("the copy at `{0}` is not delegated yet; the next `status` does that: {1}")]
    CopyNotDelegated(ProviderName, Error),
    /// This provider has shown our deletion of its copy of the item with this id. The others stay.
    #[error(
        "another of your homes has removed the copy at `{0}` of the file with the id {1}; its other copies stay"
    )]
    CopyRemoved(ProviderName, FileId),
    /// A copy was removed while its provider was away, and turns out to have been changed by another
    /// home. It is no longer in this one's catalog, and a recovery finds it.
    #[error(
        "the copy {1} at `{0}` was not deleted, since another home has changed it; a recovery brings it back"
    )]
    CopyKept(ProviderName, FileId),
    /// The key server did not answer, so what is said of providers is from when it last did.
    #[error("the list of providers may be out of date: {0}")]
    ProvidersNotListed(Error),
    /// An adoption is committed, and could not go on to free space or to deal with damaged chunks.
    #[error("the baseline is committed, but tidying up after it failed, so adopt again: {0}")]
    AdoptionNotTidied(Error),
    /// An adoption is done, and the auditor has not heard that any pause is over.
    #[error("the auditor was not told, so any pause goes on until its end: {0}")]
    PauseNotEnded(Error),
    /// A published collection has a new volume, which its publication does not cover.
    #[error("the collection has a new volume; publish it again, so that others audit that too")]
    VolumeNotPublished,
}
