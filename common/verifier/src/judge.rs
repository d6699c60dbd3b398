//! From the server's reply to a verdict. There is no I/O here, and one way to reach `Passed`.

use holdproof_proto::v1 as pb;
use holdproof_records::{Answer, Asked, Digest, Response, Signed, Version};
use holdproof_schemes::{Claim, Query};

use crate::{Error, Subject, exchange::Question};

/// What one reply shows.
#[derive(Debug)]
pub(crate) enum Judgement {
    /// The proof checks out.
    Passed,
    /// There is no such proof.
    Refused(Refusal),
}

/// What a server that does not deliver has shown instead.
#[derive(Debug)]
pub enum Refusal {
    /// That it is at fault, for this reason.
    Failed(String),
    /// The owner's signature on a later version.
    Newer(Box<Version>),
    /// The owner's signature on a deletion.
    Deleted,
}

/// Judges the reply to `question`. Also gives the server's signed response, if it has one.
pub(crate) fn judge(
    file: &Subject,
    question: &Question,
    query: &Query,
    response: Option<pb::Signed>,
    proof: &[u8],
) -> Result<(Judgement, Option<Signed<Response>>), Error> {
    let failed = |reason: String| Judgement::Refused(Refusal::Failed(reason));
    let response = match authentic(&file.version, response) {
        Ok(response) => response,
        Err(reason) => return Ok((failed(reason), None)),
    };
    let (said, extent) = (response.extent(), query.extent());
    let is_ours = match &question.asked {
        Asked::Drawn(challenge) => response.challenge.as_ref() == Some(challenge),
        Asked::Listed(listing) => said.listed == Some(listing.digest()),
    };
    // Readers of the log go by the extent, so a false one would make a true entry look false.
    let is_true = said.blocks_total.is_none_or(|it| Some(it) == extent.blocks_total)
        && said.chunks.is_none_or(|it| Some(it) == extent.chunks);
    let judgement = match &response.answer {
        _ if !is_ours => failed("the server answered another challenge".into()),
        _ if !is_true => failed("the server misstates what it was asked".into()),
        Answer::Proof(digest) if *digest == Digest::of(proof) => {
            let claim = Claim {
                params: &file.version.commit().params,
                audit_key: &file.audit_key,
                expected: &question.expected,
                query,
            };
            match file.scheme.verify(&claim, proof)? {
                Ok(()) => Judgement::Passed,
                Err(rejected) => failed(rejected.to_string()),
            }
        }
        answer => Judgement::Refused(refusal(&file.version, answer)),
    };
    Ok((judgement, Some(response)))
}

/// Judges a response that came in place of data from `version`.
pub fn read_refusal(version: &Version, response: pb::Signed) -> Refusal {
    authentic(version, Some(response))
        .map_or_else(Refusal::Failed, |response| refusal(version, &response.answer))
}

pub(crate) fn authentic(
    version: &Version,
    response: Option<pb::Signed>,
) -> Result<Signed<Response>, String> {
    let response = Signed::<Response>::verify_from(response, version.receipt().signer())
        .map_err(|error| format!("the server's reply is not valid: {error}"))?;
    let receipt = version.receipt();
    if (response.receipt, response.file, response.version)
        != (receipt.digest(), receipt.file, receipt.version)
    {
        return Err("the server answered for another file or version".into());
    }
    Ok(response)
}

/// Only the owner's own signature excuses a server.
fn refusal(ours: &Version, answer: &Answer) -> Refusal {
    let commit = ours.commit();
    Refusal::Failed(match answer {
        Answer::Proof(_) => "the proof is not the one that the server signed for".into(),
        Answer::LacksChunk(chunk) => format!("the server says that it lacks chunk {chunk}"),
        Answer::LacksAttachment(hash) => format!("the server says that it lacks attachment {hash}"),
        Answer::LacksTable => "the server says that it lacks the record table".into(),
        Answer::Holds(..) => "the server answered another question".into(),
        Answer::HasVersion(0) => "the server says that it does not have the file".into(),
        Answer::HasVersion(older) => {
            format!("the server offers version {older}, having receipted {}", commit.version)
        }
        Answer::Deleted(by) if by.signer() == commit.signer() && by.file == commit.file => {
            return Refusal::Deleted;
        }
        Answer::Deleted(_) => "the server claims a deletion that the owner did not sign".into(),
        Answer::Newer(newer) if newer.follows(ours) => return Refusal::Newer(newer.clone()),
        Answer::Newer(_) => "the server claims a newer version that the owner did not sign".into(),
    })
}
