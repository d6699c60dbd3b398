//! One question to the server, and what its answer comes to.

use std::{sync::Arc, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{Answer, Asked, Challenge, Digest, Scope, Token, Verdict};
use holdproof_runtime::{blocking, db::Db};
use holdproof_schemes::{Query, Registry};
use tonic::{Code, Status};
use zeroize::Zeroizing;

use crate::{
    Error, Finding, Refusal, Subject, Successor,
    judge::{Judgement, judge},
    outside::Outside,
};

/// How often a server that says "the file changed meanwhile" is asked again at once.
const RETRIES: u32 = 8;
/// Clocks further apart than this are worth a warning.
pub const SKEW: Duration = Duration::from_secs(300);

/// A ledger, and someone to ask.
pub(crate) struct Examiner<'a, O> {
    pub(crate) db: &'a Db,
    pub(crate) registry: &'a Registry,
    pub(crate) outside: &'a O,
}

/// A challenge, with what it takes to check the answer.
#[derive(Clone)]
pub(crate) struct Question {
    pub(crate) asked: Asked,
    /// Empty unless it is a token's.
    pub(crate) expected: Zeroizing<Vec<u8>>,
}

impl From<Token> for Question {
    fn from(Token { challenge, expected }: Token) -> Self {
        Self { asked: Asked::Drawn(challenge), expected }
    }
}

impl Question {
    pub(crate) fn query(&self, file: &Subject) -> Result<Query, Error> {
        Ok(Query::of(&self.asked, &*file.scheme, file.id(), file.layout.clone())?)
    }
}

impl<O: Outside> Examiner<'_, O> {
    /// A challenge that nobody has seen, and that needs no token.
    pub(crate) fn fresh(&self, scope: Scope) -> Token {
        Token { challenge: Challenge::new(self.outside.seed(), scope), expected: Vec::new().into() }
    }

    /// Asks, and leaves the verdict in `finding`. If there was no answer, gives the code for why.
    pub(crate) async fn decide(
        &self,
        file: &Arc<Subject>,
        question: &Question,
        finding: &mut Finding,
    ) -> Result<Option<Code>, Error> {
        let mut retries = 0..RETRIES;
        let (verdict, reason, code) = loop {
            let outcome = match self.ask(file, question, finding).await? {
                Ok(Judgement::Passed) => Ok((Verdict::Passed, String::new())),
                Ok(Judgement::Refused(refusal)) => self.follow(file, refusal, finding).await,
                Err(status) => Err(status),
            };
            match outcome {
                Ok((verdict, reason)) => break (verdict, reason, None),
                Err(status) if status.code() == Code::Aborted && retries.next().is_some() => {}
                Err(status) => {
                    break (
                        Verdict::Unanswered,
                        self.outside.explain(&status),
                        Some(status.code()),
                    );
                }
            }
        };
        finding.conclude(verdict, reason, self.db.now());
        match verdict {
            Verdict::Failed => self.inquire(file, &question.query(file)?, finding).await,
            Verdict::Unanswered | Verdict::Superseded => finding.proof.clear(),
            Verdict::Passed => {}
        }
        Ok(code)
    }

    /// Asks once. The inner error means that the server did not answer.
    pub(crate) async fn ask(
        &self,
        file: &Arc<Subject>,
        question: &Question,
        finding: &mut Finding,
    ) -> Result<Result<Judgement, Status>, Error> {
        let (file, query, question) = (file.clone(), question.query(file)?, question.clone());
        let request = pb::ProveRequest {
            access: Some(file.access(&file.version)),
            challenge: Some(question.asked.to_wire()),
        };
        let pb::ProveResponse { response, proof } = match self.outside.prove(request, &query).await
        {
            Ok(reply) => reply,
            Err(status) => return Ok(Err(status)),
        };
        finding.entry.proof_bytes += proof.len() as u64;
        let now = self.db.now();
        let proof_len = (file.scheme.profile().proof_len)(&query.challenge().scope);
        let judged =
            move || judge(&file, &question, &query, response, &proof).map(|it| (it, proof));
        let ((judgement, response), proof) = blocking(judged).await?;
        // Without its challenge, as when that was a list, nobody could check a proof again.
        let signed_for = response.as_ref().filter(|it| it.challenge.is_some()).is_some_and(
            |it| matches!(it.answer, Answer::Proof(digest) if digest == Digest::of(&proof)),
        );
        finding.proof =
            if signed_for && proof.len() as u64 == proof_len { proof } else { Vec::new() };
        let apart = response.as_ref().map(|it| it.time.distance(now));
        (finding.skew, finding.response) = (apart.filter(|apart| *apart > SKEW), response);
        Ok(Ok(judgement))
    }

    async fn follow(
        &self,
        file: &Subject,
        refusal: Refusal,
        finding: &mut Finding,
    ) -> Result<(Verdict, String), Status> {
        let (reason, successor) = match refusal {
            Refusal::Failed(reason) => return Ok((Verdict::Failed, reason)),
            Refusal::Deleted => ("the owner has deleted the file".into(), Successor::Deleted),
            Refusal::Newer(newer) => {
                let table = self.outside.table(file.access(&newer), &newer).await?;
                (
                    format!("the owner has committed version {}", newer.commit().version),
                    Successor::Version(newer, table),
                )
            }
        };
        finding.successor = Some(successor);
        Ok((Verdict::Superseded, reason))
    }
}
