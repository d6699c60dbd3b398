//! A bundle that shows an outsider what became of a file. Checking one takes no key and no network.

use std::{fmt, sync::Arc};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Digest, Error, FileId, Grant, PartyId, Seal, Signed, SigningKey, Statement, Table, Timestamp,
    Version,
};
use holdproof_schemes::{Layout, Registry};
use prost::Message;

use crate::{Coverage, coverage::Reader, framing::Kind, ruling::Facts};

const KIND: Kind = Kind { title: "evidence", magic: b"holdproof-evidence-v", format: b"1\n" };
/// For a bundle with a checkpoint, which a reader of the first would call invalid. A set of bundles has
/// the number between.
const FOLDED: Kind = Kind { format: b"3\n", ..KIND };
/// In each log.
pub const MAX_ENTRIES: usize = 10_000;
/// Six for each entry of both logs, the pages of the largest record table, and room to spare.
const MAX_FIELDS: usize = 12 * MAX_ENTRIES + 256;
/// The largest record table, two logs, and room to spare.
pub const MAX_LEN: u64 = 192 << 20;

/// What a valid bundle shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conclusion {
    /// The latest audit passed, it was strong enough, and no challenge is open.
    Intact,
    /// The server has signed for a loss.
    ServerAtFault,
    /// There is a failure or a silence that the server has not signed for, a loss in a place where others
    /// may write, or no pass that will do.
    Unproven,
}

/// A bundle that has been checked.
#[derive(Debug)]
pub struct Case {
    /// What it shows.
    pub conclusion: Conclusion,
    /// On what grounds, and on whose word.
    pub reason: String,
    /// The file.
    pub file: FileId,
    /// Its version.
    pub version: u64,
    /// Who signed the commit and the bundle.
    pub owner: PartyId,
    /// Who signed the receipt and the responses.
    pub server: PartyId,
    /// Whom the owner names as its auditor.
    pub auditor: Option<PartyId>,
    /// The log entries in it.
    pub entries: usize,
    /// When that was so: the time of the pass, of the failure or of the server's admission.
    pub time: Option<Timestamp>,
    /// How much was checked, if the finding is about a pass.
    pub coverage: Option<Coverage>,
    /// Whether all the proofs of that pass have been checked again here.
    pub rechecked: bool,
    /// Whether an audit of the default strength, made now, could show more.
    pub wants_audit: bool,
}

/// The bytes of the bundle, signed by the owner so that none can be changed.
pub fn seal(evidence: &pb::Evidence, owner: &SigningKey) -> Vec<u8> {
    let is_folded = evidence.auditor_log.iter().any(|record| record.checkpoint.is_some());
    let mut bytes = if is_folded { FOLDED } else { KIND }.wrap(&evidence.encode_to_vec());
    bytes.extend(Signed::new(Seal(Digest::of(&bytes)), owner).to_wire().signature);
    bytes
}

/// Checks a bundle. [`Error::NewerFormat`] says nothing of it, and any other error that it is invalid.
pub fn check(bytes: &[u8]) -> Result<Case, Error> {
    check_with(bytes, &Registry::standard())
}

/// The same, for a reader who knows these schemes.
pub fn check_with(bytes: &[u8], registry: &Registry) -> Result<Case, Error> {
    let (evidence, version) = unseal(bytes)?;
    let (commit, owner) = (version.commit(), version.commit().signer());
    let table = Table::from_pages(commit, evidence.pages)?;
    let grant =
        evidence.grant.map(|grant| Signed::<Grant>::verify_from(Some(grant), owner)).transpose()?;
    if grant.as_ref().is_some_and(|grant| grant.file != commit.file) {
        return Err(Error::Mismatch("its grant is for another file"));
    }
    let auditor = grant.and_then(|grant| grant.auditor);

    let scheme = registry.for_commit(commit).ok().map(|scheme| {
        let layout = Arc::new(Layout::new(scheme.profile().geometry, &table));
        // A second implementation shares no mistake with the one that made the proof.
        (Registry::second_opinion().for_commit(commit).unwrap_or(scheme), layout)
    });
    let read = |keeper: Option<PartyId>, records: Vec<pb::LogRecord>| {
        let known = scheme.as_ref().map(|(scheme, layout)| (scheme.profile(), layout.clone()));
        let (mut reader, mut audits) =
            (keeper.map(|it| Reader::new(&version, known, it)), Vec::new());
        for record in records {
            let reader = reader.as_mut().ok_or(Error::Mismatch("no grant names the auditor"))?;
            match &record.checkpoint {
                Some(checkpoint) => _ = reader.folded(checkpoint)?,
                None => audits.extend(reader.older(&record)?.1),
            }
        }
        audits.extend(reader.and_then(|mut reader| reader.cut_off()));
        Ok(audits)
    };
    let (auditors, owners) =
        (read(auditor, evidence.auditor_log)?, read(Some(owner), evidence.owner_log)?);
    let blank = Case {
        conclusion: Conclusion::Unproven,
        reason: String::new(),
        file: commit.file,
        version: commit.version,
        owner,
        server: version.receipt().signer(),
        auditor,
        entries: auditors.len() + owners.len(),
        time: None,
        coverage: None,
        rechecked: false,
        wants_audit: false,
    };
    let pb::Evidence { in_doubt, taken_over, lacks_auditors_log, .. } = evidence;
    let (version, table) = (&version, &table);
    Facts { version, table, scheme, auditors, owners, in_doubt, taken_over, lacks_auditors_log }
        .conclude(blank)
}

fn unseal(bytes: &[u8]) -> Result<(pb::Evidence, Version), Error> {
    const MALFORMED: Error = Error::Malformed(KIND.title);
    let (sealed, signature) = bytes.split_last_chunk::<64>().ok_or(MALFORMED)?;
    let body = FOLDED.body(sealed).or_else(|_| KIND.body(sealed))?;
    let mut evidence: pb::Evidence = holdproof_proto::decode(body, MAX_FIELDS).ok_or(MALFORMED)?;
    if evidence.auditor_log.len().max(evidence.owner_log.len()) > MAX_ENTRIES {
        return Err(Error::Mismatch("it has too many entries"));
    }
    let version = Version::from_wire(evidence.version.take())?;
    Signed::<Seal>::verify(Some(pb::Signed {
        body: Seal(Digest::of(sealed)).to_wire().encode_to_vec(),
        signer: version.commit().signer().to_vec(),
        signature: signature.into(),
    }))?;
    Ok((evidence, version))
}

impl fmt::Display for Conclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Intact => "intact",
            Self::ServerAtFault => "server_at_fault",
            Self::Unproven => "unproven",
        })
    }
}
