//! An owner's word that a file need not be audited for a while.

use std::time::Duration;

use holdproof_proto::v1 as pb;

use crate::{Error, FileId, Statement, Timestamp};

/// Owner: "do not audit this file for now". It is signed, so that no auditor can excuse itself.
#[derive(Clone, Copy, Debug)]
pub struct Pause {
    /// The file.
    pub file: FileId,
    /// When it was asked for.
    pub time: Timestamp,
    /// If this is not after `time`, it ends a pause.
    pub until: Timestamp,
}

impl Pause {
    /// A week.
    pub const LONGEST: Duration = Duration::from_secs(7 * 86_400);

    /// Zero if it ends a pause.
    pub fn length(&self) -> Duration {
        self.until.since(self.time)
    }
}

impl Statement for Pause {
    const NAME: &'static str = "pause";
    type Wire = pb::Pause;

    fn to_wire(&self) -> pb::Pause {
        pb::Pause { file: self.file.to_vec(), time: self.time.0, until: self.until.0 }
    }

    fn from_wire(wire: pb::Pause) -> Result<Self, Error> {
        let (time, until) = (Timestamp(wire.time), Timestamp(wire.until));
        let pause = Self { file: FileId::parse(&wire.file)?, time, until };
        if pause.length() <= Self::LONGEST { Ok(pause) } else { Err(Error::Malformed(Self::NAME)) }
    }
}
