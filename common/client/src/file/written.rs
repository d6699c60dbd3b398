//! What came of storing or changing a file.

use super::FileInfo;
use crate::{
    collection::spread::Spread,
    error::Error,
    name::Name,
    volume::{Volume, copies::CopyState, splice::Spliced},
};

/// A file that has been stored, changed, or left as it was.
#[derive(Debug)]
#[non_exhaustive]
pub struct Written {
    /// As it is now.
    pub file: FileInfo,
    /// What was done.
    pub outcome: Outcome,
    /// Of chunks, tags and attachments.
    pub bytes_sent: u64,
    /// What the caller may not expect.
    pub warnings: Vec<Warning>,
    /// Where each copy stands. Of several, any but one may be behind or in trouble.
    pub copies: Vec<CopyState>,
}

/// See [`Written`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is new, and was uploaded.
    Stored,
    /// It is new, and shares the chunks of an earlier owner.
    Linked,
    /// It had this content already.
    Unchanged,
    /// It had this content already, and was damaged. It is whole again.
    Mended,
    /// It has a new version, with other content or attributes.
    Updated,
    /// The folder that was updated from no longer has it. It stays stored.
    Gone,
    /// The same, but some of that folder could not be listed, so it may be there still.
    NotSeen,
}

/// See [`Written`].
#[derive(Debug)]
pub enum Warning {
    /// An interrupted run had made this very edit, so it was not made again.
    AlreadyMade,
    /// The auditor will hear of this version when the home is next opened.
    AuditorNotTold(Error),
    /// The version before was damaged or lost, so the whole file was uploaded again and checked.
    UploadedAgain,
    /// It is new in a folder whose other files are delegated, and it is not.
    NotDelegated,
    /// It was stored before, under another scheme than was asked for now.
    KeepsScheme,
    /// It was stored before, with other parity than was asked for now.
    KeepsParity,
    /// It, or a folder that it is in, keeps another mode or time than the local one has. Only an
    /// update changes those, under a scheme that has updates.
    KeepsAttributes,
    /// The input had no bytes, as from a pipe whose writer failed.
    EmptyInput {
        /// The bytes that it has taken the place of.
        replaced: u64,
    },
    /// The new version lacked chunks that it shares with the old. They were sent again.
    Mended,
    /// The new version is stored, but whether the server still has its older chunks is not known.
    NotChecked(Error),
}

impl Written {
    pub(super) fn new(
        name: &Name,
        volume: &Volume,
        outcome: Outcome,
        bytes_sent: u64,
    ) -> Result<Self, Error> {
        let file = FileInfo::new(name.clone(), volume)?;
        let copies = vec![CopyState::of(volume)];
        Ok(Self { file, outcome, bytes_sent, warnings: Vec::new(), copies })
    }

    /// The same, of all copies.
    pub(super) fn spread(Spread { done, copies, bytes_sent }: Spread<Self>) -> Self {
        Self { bytes_sent: done.bytes_sent + bytes_sent, copies: copies.into_states(), ..done }
    }

    /// What a splice of `volume` came to.
    pub(super) fn spliced(
        name: &Name,
        volume: &Volume,
        spliced: Option<Spliced>,
    ) -> Result<Self, Error> {
        let Some(Spliced { volume, bytes_sent, untold }) = spliced else {
            return Self::new(name, volume, Outcome::Unchanged, 0);
        };
        let written = Self::new(name, &volume, Outcome::Updated, bytes_sent)?;
        Ok(written.warning(untold.map(Warning::AuditorNotTold)))
    }

    /// Takes in what it took to make some copy whole.
    pub(super) fn add_mending(&mut self, other: &Self) {
        self.bytes_sent += other.bytes_sent;
        match (self.outcome, other.outcome) {
            (Outcome::Unchanged, Outcome::Mended) => self.outcome = Outcome::Mended,
            (Outcome::Updated, Outcome::Mended)
                if !self.warnings.iter().any(|it| matches!(it, Warning::Mended)) =>
            {
                self.warnings.push(Warning::Mended)
            }
            _ => {}
        }
    }

    pub(super) fn warning(mut self, warning: Option<Warning>) -> Self {
        self.warnings.extend(warning);
        self
    }
}
