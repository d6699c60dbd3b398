//! Checking someone's log.

use std::{collections::HashSet, sync::Arc};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Answer, Checkpoint, Digest, Error, FileId, LogEntry, PartyId, Response, Signed, Table, Verdict,
    Version,
};
use holdproof_schemes::{Claim, Layout, Plugin};

const MAX_KEEPERS: usize = 16;

/// Walks a file's log from its newest entry back. The newest one's signature then covers them all.
pub struct Chain {
    file: FileId,
    owner: PartyId,
    server: PartyId,
    keeper: PartyId,
    /// The number and digest that the next entry must have; `None` at the start.
    next: Option<(u64, Option<Digest>)>,
    /// The challenges that have been counted as passes.
    passed: HashSet<[u8; 32]>,
    /// Who may have signed a checkpoint: the keeper, and any key that it had before, as an entry that
    /// has been read shows. Empty until an audit has been read, since the newest is never folded.
    keepers: HashSet<PartyId>,
}

impl Chain {
    /// For the log that `keeper` has of the file that `version` is of.
    pub fn new(version: &Version, keeper: PartyId) -> Self {
        let (commit, server) = (version.commit(), version.receipt().signer());
        Self {
            file: commit.file,
            owner: commit.signer(),
            server,
            keeper,
            next: None,
            passed: HashSet::new(),
            keepers: HashSet::new(),
        }
    }

    /// Checks the next older record.
    pub fn older(&mut self, record: &pb::LogRecord) -> Result<Signed<LogEntry>, Error> {
        let entry = match self.next {
            None => Signed::<LogEntry>::verify_from(record.entry.clone(), self.keeper)?,
            Some(_) => Signed::verify(record.entry.clone())?,
        };
        let check =
            |holds: bool, otherwise| if holds { Ok(()) } else { Err(Error::Mismatch(otherwise)) };
        let linked =
            self.next.is_none_or(|next| next == (entry.audit.number, Some(entry.digest())));
        check(linked && entry.file == self.file, "an entry is not the one before")?;
        let about = (self.server, self.file, entry.audit.version);
        let theirs = entry.responses().all(|it| (it.signer(), it.file, it.version) == about);
        check(theirs, "an entry has a response from another server, or about another version")?;

        let is_owners = entry.pause().is_some_and(|pause| pause.signer() == self.owner);
        check(entry.audit.pause.is_none() || is_owners, "a pause is not the owner's")?;

        let proved = entry.response.as_ref().and_then(|it| match (&it.answer, &it.challenge) {
            (Answer::Proof(digest), Some(challenge)) => Some((*digest, challenge.seed)),
            _ => None,
        });
        let signed_for = proved.is_some_and(|(digest, _)| digest == Digest::of(&record.proof));
        check(
            record.proof.is_empty() || signed_for,
            "a proof is not the one that the server signed for",
        )?;
        // Only the owner has other ways to check a file, such as by downloading it.
        if entry.verdict == Verdict::Passed
            && (self.keeper != self.owner || entry.response.is_some())
        {
            let fresh = proved.is_some_and(|(_, seed)| self.passed.insert(seed));
            check(fresh, "a pass has no answer of its own from the server")?;
        }
        if entry.audit.pause.is_none() && self.keepers.len() < MAX_KEEPERS {
            self.keepers.extend([self.keeper, entry.signer()]);
        }
        self.next = Some((entry.audit.number - 1, entry.previous));
        Ok(entry)
    }

    /// Checks the next older record, where that is a checkpoint.
    pub(crate) fn folded(&mut self, signed: &pb::Signed) -> Result<Checkpoint, Error> {
        let checkpoint = Signed::<Checkpoint>::verify(Some(signed.clone()))?;
        if !self.keepers.contains(&checkpoint.signer()) {
            return Err(Error::Mismatch("a checkpoint is another's, or hides the newest audit"));
        }
        let (first, last) = checkpoint.entries.clone().into_inner();
        if self.next != Some((last, Some(checkpoint.head))) || checkpoint.file != self.file {
            return Err(Error::Mismatch("a checkpoint is not of the entries before"));
        }
        self.next = Some((first - 1, checkpoint.previous));
        Ok((*checkpoint).clone())
    }

    /// Checks the proof of a pass again. `None` if that cannot be done: the pass is of another version,
    /// its proof is not here, or it took a token.
    pub fn recheck(
        scheme: &dyn Plugin,
        (version, table): (&Version, &Table),
        audit_key: &[u8],
        entry: &LogEntry,
        proof: &[u8],
    ) -> Option<bool> {
        let response = entry.response.as_ref()?;
        let layout = Arc::new(Layout::new(scheme.profile().geometry, table));
        recheck(scheme, (version, &layout), audit_key, response, proof)
    }
}

pub(crate) fn recheck(
    scheme: &dyn Plugin,
    (version, layout): (&Version, &Arc<Layout>),
    audit_key: &[u8],
    response: &Response,
    proof: &[u8],
) -> Option<bool> {
    if response.receipt != version.receipt().digest()
        || proof.is_empty()
        || scheme.profile().counted()
    {
        return None;
    }
    let Ok(query) = scheme.query(response.file, layout.clone(), response.challenge.clone()?) else {
        return Some(false);
    };
    let claim = Claim { params: &version.commit().params, audit_key, expected: &[], query: &query };
    Some(matches!(scheme.verify(&claim, proof), Ok(Ok(()))))
}
