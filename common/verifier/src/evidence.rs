//! A bundle that shows an outsider what became of a file. Checking one takes no key and no network.

use std::fmt;

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Digest, Error, FileId, Grant, LogEntry, Mark, PartyId, Seal, Signed, SigningKey, Standing,
    Statement, Table, Timestamp, Verdict, Version,
};
use holdproof_schemes::Registry;
use prost::Message;

use crate::{Chain, framing::Kind, inquiry::admission};

const KIND: Kind = Kind { title: "evidence", magic: b"holdproof-evidence-v", format: b"1\n" };
const OWNER: &str = "owner";
/// In each log.
pub const MAX_ENTRIES: usize = 10_000;
/// Six for each entry of both logs, the pages of the largest record table, and room to spare.
const MAX_FIELDS: usize = 12 * MAX_ENTRIES + 256;
/// The largest record table, two logs, and room to spare.
pub const MAX_LEN: u64 = 192 << 20;

/// What a valid bundle shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conclusion {
    /// The latest audit passed.
    Intact,
    /// The server has signed for a loss.
    ServerAtFault,
    /// There is a failure or a silence that the server has not signed for.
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
}

/// An entry, with its keeper's role and any proof.
struct Logged<'a> {
    by: &'static str,
    entry: Signed<LogEntry>,
    proof: &'a [u8],
}

/// The bytes of the bundle, signed by the owner so that none can be changed.
pub fn seal(evidence: &pb::Evidence, owner: &SigningKey) -> Vec<u8> {
    let mut bytes = KIND.wrap(&evidence.encode_to_vec());
    bytes.extend(Signed::new(Seal(Digest::of(&bytes)), owner).to_wire().signature);
    bytes
}

/// Checks a bundle. An error means that it is invalid.
pub fn check(bytes: &[u8]) -> Result<Case, Error> {
    let (evidence, version) = unseal(bytes)?;
    let (commit, owner) = (version.commit(), version.commit().signer());
    let table = Table::from_pages(commit, evidence.pages)?;
    let grant =
        evidence.grant.map(|grant| Signed::<Grant>::verify_from(Some(grant), owner)).transpose()?;
    if grant.as_ref().is_some_and(|grant| grant.file != commit.file) {
        return Err(Error::Mismatch("its grant is for another file"));
    }
    let auditor = grant.and_then(|grant| grant.auditor);

    let mut log = Vec::new();
    for (by, keeper, records) in
        [("auditor", auditor, &evidence.auditor_log), (OWNER, Some(owner), &evidence.owner_log)]
    {
        let mut chain = keeper.map(|keeper| Chain::new(&version, keeper));
        for record in records {
            let chain = chain.as_mut().ok_or(Error::Mismatch("no grant names the auditor"))?;
            log.push(Logged { by, entry: chain.older(record)?, proof: &record.proof });
        }
    }
    let (conclusion, reason) = conclude(&version, &table, &log)?;
    let (file, server) = (commit.file, version.receipt().signer());
    Ok(Case {
        conclusion,
        reason,
        file,
        version: commit.version,
        owner,
        server,
        auditor,
        entries: log.len(),
    })
}

fn unseal(bytes: &[u8]) -> Result<(pb::Evidence, Version), Error> {
    const MALFORMED: Error = Error::Malformed(KIND.title);
    let (sealed, signature) = bytes.split_last_chunk::<64>().ok_or(MALFORMED)?;
    let body = KIND.body(sealed)?;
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

fn conclude(
    version: &Version,
    table: &Table,
    log: &[Logged<'_>],
) -> Result<(Conclusion, String), Error> {
    let open = |clears: fn(&&Logged<'_>) -> bool| {
        let last_cleared =
            log.iter().filter(|it| it.is_full_pass()).filter(clears).map(Logged::mark).max();
        log.iter().filter(move |it| {
            Standing { last_failed: Some(it.mark()), last_cleared, ..Standing::default() }
                .is_damaged()
        })
    };
    // That a pass was of every block is its keeper's word, and only the owner's lets the server off.
    let mut responses = open(|it| it.by == OWNER).flat_map(|it| it.entry.responses());
    if let Some((time, admitted)) =
        responses.find_map(|it| Some((it.time, admission(version, table, it)?)))
    {
        return Ok((
            Conclusion::ServerAtFault,
            format!("at {time} the server signed that {admitted}"),
        ));
    }
    let unproven = |why: String| Ok((Conclusion::Unproven, why));
    if let Some(Logged { by, entry, .. }) =
        open(|_| true).find(|it| it.entry.verdict == Verdict::Failed)
    {
        let time = entry.mark().time;
        return unproven(format!(
            "the {by} logged a failure at {time}, and the server has signed for no loss"
        ));
    }

    let of_this_version =
        log.iter().rev().filter(|it| it.entry.audit.version == version.commit().version);
    let Some(latest @ Logged { by, entry, proof }) =
        of_this_version.max_by_key(|it| it.entry.audit.time)
    else {
        return unproven("this version has not been audited".into());
    };
    let what = format!("the {by}'s latest audit, at {}", latest.mark().time);
    if entry.verdict != Verdict::Passed {
        return unproven(format!("{what}, is logged as {}", entry.verdict));
    }
    // A scheme or a format that is not known here may be one whose proof ought to be checked.
    Registry::standard().for_commit(version.commit()).map_err(|_| Error::NewerFormat("scheme"))?;
    let Ok(scheme) = Registry::second_opinion().for_commit(version.commit()) else {
        return Ok((
            Conclusion::Intact,
            format!(
                "{what}, passed; that is the {by}'s signed word, since its scheme needs a secret"
            ),
        ));
    };
    match Chain::recheck(&*scheme, (version, table), &[], entry, proof) {
        Some(true) => Ok((
            Conclusion::Intact,
            format!("{what}, passed; its proof has been checked again here"),
        )),
        Some(false) => Err(Error::Mismatch("the proof of the latest pass is wrong")),
        None => unproven(format!("{what}, passed, but has no proof to check")),
    }
}

impl Logged<'_> {
    fn is_full_pass(&self) -> bool {
        let audit = &self.entry.audit;
        self.entry.verdict == Verdict::Passed && audit.blocks_checked == audit.blocks_total
    }

    /// Of the keeper's time and the server's, the one that favours damage. So no one clock can make a
    /// pass seem later than a loss.
    fn mark(&self) -> Mark {
        let Mark { version, time } = self.entry.mark();
        let pick =
            if self.entry.verdict == Verdict::Passed { Timestamp::min } else { Timestamp::max };
        Mark { version, time: self.entry.responses().map(|it| it.time).fold(time, pick) }
    }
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
