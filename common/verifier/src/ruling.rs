//! What the logs in a bundle of evidence add up to. `docs/evidence.md` gives the same steps.

use std::sync::Arc;

use holdproof_records::{Error, Share, Standing, Table, Timestamp, Verdict, Version};
use holdproof_schemes::{Layout, Plugin, plan};

use crate::{
    Logged,
    coverage::Rechecked,
    evidence::{Case, Conclusion},
    inquiry::admission,
};

const OWNER: &str = "owner";
const AUDITOR: &str = "auditor";
const IN_PLACE: &str = ". That is a loss, but it is in a place where others may write, so whose fault it is cannot be shown";
/// A pass shows nothing unless it finds this loss with this probability.
const WEAKEST: (Share, Share) = (Share::percent(10), Share::percent(90));

/// A bundle whose signatures and links have been checked.
pub(crate) struct Facts<'a> {
    pub(crate) version: &'a Version,
    pub(crate) table: &'a Table,
    /// Absent if it is not known here.
    pub(crate) scheme: Option<(Arc<dyn Plugin>, Arc<Layout>)>,
    /// Each log is newest first.
    pub(crate) auditors: Vec<Logged>,
    pub(crate) owners: Vec<Logged>,
    /// These three are the owner's word, as in `evidence.proto`.
    pub(crate) in_doubt: bool,
    pub(crate) taken_over: bool,
    pub(crate) lacks_auditors_log: bool,
}

impl Facts<'_> {
    /// Fills in the finding of `case`, which starts out unproven.
    pub(crate) fn conclude(&self, case: Case) -> Result<Case, Error> {
        if let Some((time, admitted)) = self.admission() {
            let (conclusion, but) = match self.version.commit().is_in_place() {
                false => (Conclusion::ServerAtFault, ""),
                true => (Conclusion::Unproven, IN_PLACE),
            };
            let reason = format!("at {time} the server signed that {admitted}{but}");
            return Ok(Case { conclusion, reason, time: Some(time), ..case });
        }
        if let Some((time, reason)) = self.failure().or_else(|| self.open_challenge()) {
            return Ok(Case { reason, time: Some(time), ..case });
        }
        let number = self.version.commit().version;
        let passes = self
            .all()
            .rev()
            .filter(|(_, it)| it.coverage.is_some() && it.entry.audit.version == number);
        // The server's clock is the one that both logs share.
        match passes.max_by_key(|(_, it)| {
            it.entry.responses().map(|it| it.time).max().unwrap_or(it.mark().time)
        }) {
            Some((by, pass)) => self.weigh(by, pass.clone(), case),
            None => Ok(Case { reason: "this version has not been audited".into(), ..case }),
        }
    }

    /// Only the owner's own check of every byte lets the server off.
    fn admission(&self) -> Option<(Timestamp, String)> {
        let cleared = clears(self.owners.iter());
        let mut responses =
            self.all().filter(|(_, it)| !cleared(it)).flat_map(|(_, it)| it.entry.responses());
        responses.find_map(|it| Some((it.time, admission(self.version, self.table.rows(), it)?)))
    }

    fn failure(&self) -> Option<(Timestamp, String)> {
        let (by, failed) = self
            .uncleared(|it| it.entry.verdict == Verdict::Failed, [&self.auditors, &self.owners])?;
        let time = failed.entry.mark().time;
        Some((
            time,
            format!("the {by} logged a failure at {time}, and the server has signed for no loss"),
        ))
    }

    /// A verifier logs no pass while it is owed an answer, so only its newest audit matters.
    fn open_challenge(&self) -> Option<(Timestamp, String)> {
        let newest = |log: &'_ [Logged], counts: bool| {
            let pauses = log.iter().take_while(|it| it.entry.audit.pause.is_some()).count();
            pauses..log.len().min(pauses + usize::from(counts))
        };
        let logs = [
            &self.auditors[newest(&self.auditors, !self.taken_over)],
            &self.owners[newest(&self.owners, true)],
        ];
        let (by, open) = self.uncleared(
            |it| matches!(it.entry.verdict, Verdict::Unanswered | Verdict::Superseded),
            logs,
        )?;
        let (time, verdict) = (open.mark().time, open.entry.verdict);
        Some((
            time,
            format!(
                "the {by}'s latest audit, at {time}, is logged as {verdict}, and its challenge is open"
            ),
        ))
    }

    /// The first such audit in these parts of the two logs that no later full pass has cleared. The
    /// auditor's bare word clears only what is in its own log.
    fn uncleared<'a>(
        &self,
        is_such: fn(&Logged) -> bool,
        [auditors, owners]: [&'a [Logged]; 2],
    ) -> Option<(&'static str, &'a Logged)> {
        let derived =
            self.auditors.iter().filter(|it| it.coverage.as_ref().is_some_and(|it| !it.on_word));
        let (by_any, by_proof) =
            (clears(self.all().map(|(_, it)| it)), clears(derived.chain(&self.owners)));
        let theirs = auditors.iter().find(|it| is_such(it) && !by_any(it)).map(|it| (AUDITOR, it));
        theirs
            .or_else(|| owners.iter().find(|it| is_such(it) && !by_proof(it)).map(|it| (OWNER, it)))
    }

    /// Whether the latest pass is enough.
    fn weigh(&self, by: &str, mut pass: Logged, case: Case) -> Result<Case, Error> {
        // A scheme or a format that is not known here may be one whose proof ought to be checked.
        let (scheme, layout) = self.scheme.as_ref().ok_or(Error::NewerFormat("scheme"))?;
        let (profile, time) = (scheme.profile(), pass.mark().time);
        let Some(coverage) = pass.coverage.clone() else { return Ok(case) };
        let finds = |(damage, confidence): (Share, Share)| {
            let found =
                profile.detection(coverage.blocks_total, damage, coverage.blocks_checked, 1);
            coverage.is_full() || found + 1e-9 >= confidence.fraction()
        };
        let rechecked = match profile.public {
            true => Some(pass.recheck(&**scheme, (self.version, layout), &[])),
            false => None,
        };
        let (intact, grounds) = match rechecked {
            Some(Rechecked::Wrong) => {
                return Err(Error::Mismatch("the proof of the latest pass is wrong"));
            }
            _ if self.in_doubt => {
                (false, ", but the owner knows of damage or of an open challenge".into())
            }
            _ if self.lacks_auditors_log && !coverage.is_full() => {
                (false, ", but it was a sample, and the auditor's log is left out".into())
            }
            _ if !finds(WEAKEST) => (
                false,
                format!(", but would not find {} loss with {} probability", WEAKEST.0, WEAKEST.1),
            ),
            Some(Rechecked::Not) => (false, ", but has no proof to check".into()),
            Some(Rechecked::InPart) => {
                (true, "; the proof of its last range has been checked again here".into())
            }
            Some(Rechecked::Wholly) => (true, "; its proof has been checked again here".into()),
            None => {
                (true, format!("; that is the {by}'s signed word, since its scheme needs a secret"))
            }
        };
        let word = if coverage.on_word {
            format!(". How much it checked is the {by}'s word")
        } else {
            String::new()
        };
        Ok(Case {
            conclusion: if intact { Conclusion::Intact } else { Conclusion::Unproven },
            reason: format!("the {by}'s latest audit, at {time}, passed{grounds}{word}"),
            time: Some(time),
            rechecked: rechecked == Some(Rechecked::Wholly),
            wants_audit: !finds((plan::DEFAULT_DAMAGE, plan::DEFAULT_CONFIDENCE))
                || (by == AUDITOR && coverage.on_word),
            coverage: Some(coverage),
            ..case
        })
    }

    fn all(&self) -> impl DoubleEndedIterator<Item = (&'static str, &Logged)> {
        self.auditors.iter().map(|it| (AUDITOR, it)).chain(self.owners.iter().map(|it| (OWNER, it)))
    }
}

/// Whether one of these audits is a full pass that clears a given one.
fn clears<'a>(audits: impl Iterator<Item = &'a Logged>) -> impl Fn(&Logged) -> bool {
    let last_cleared = audits.filter(|it| it.is_full_pass()).map(Logged::mark).max();
    move |it| {
        !Standing { last_failed: Some(it.mark()), last_cleared, ..Standing::default() }.is_damaged()
    }
}
