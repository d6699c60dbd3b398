//! `status`: what the auditor knows and what the owner knows, put together.

use std::{collections::HashMap, ffi::OsString, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{Health, Mark, Standing, Timestamp};
use holdproof_runtime::text;
use holdproof_verifier::{
    SKEW,
    ledger::{
        self,
        tokens::{self, SHORT_RUNWAY, Stock},
    },
};
use serde_json::json;

use super::audit::FEW_TOKENS;
use crate::{
    catalog::{Delegation, Entry},
    console::Report,
    error::{Error, Exit},
    session::Session,
};

const FILES_PER_CALL: usize = 256;
const DAY: Duration = Duration::from_secs(86_400);

/// How long the auditor's tokens will last at its schedule.
pub(super) struct Runway {
    tokens: u64,
    time: Duration,
}

impl Session<'_> {
    pub(super) async fn status(&self, names: &[OsString]) -> Result<(), Error> {
        // Once the auditor has failed to answer, it is not waited for again.
        let mut theirs = Ok(HashMap::new());
        for entries in self.select(names).await?.chunks(FILES_PER_CALL) {
            if theirs.is_ok() {
                theirs = self.auditors_view(entries).await.map_err(|error| error.to_string());
            }
            for entry in entries {
                let view = match &theirs {
                    _ if !entry.delegation.is_open() => Ok(None),
                    Ok(statuses) => Ok(statuses.get(&entry.id.to_vec())),
                    Err(why) => Err(why.as_str()),
                };
                self.console.file(entry.name.bytes(), self.status_one(entry, view).await);
            }
        }
        Ok(())
    }

    async fn auditors_view(
        &self,
        entries: &[Entry],
    ) -> Result<HashMap<Vec<u8>, pb::FileStatus>, Error> {
        let delegated = entries.iter().filter(|entry| entry.delegation.is_open());
        let files: Vec<Vec<u8>> = delegated.map(|entry| entry.id.to_vec()).collect();
        if files.is_empty() {
            return Ok(HashMap::new());
        }
        let asked = Timestamp::now();
        let statuses = self
            .ask_auditor(self.auditor().get_status(pb::GetStatusRequest { files }))
            .await?
            .files;
        if let Some(skew) = statuses.first().map(skew).filter(|skew| *skew > SKEW) {
            self.console.warn(format_args!(
                "clock skew: the auditor's is {} from ours",
                text::period(skew)
            ));
        }
        Ok(statuses
            .into_iter()
            .map(|status| (status.file.clone(), on_our_clock(status, asked)))
            .collect())
    }

    async fn status_one(
        &self,
        entry: &Entry,
        view: Result<Option<&pb::FileStatus>, &str>,
    ) -> Result<Report, Error> {
        let mut conn = self.db().read().await?;
        let ours = ledger::standing(&mut conn, entry.id).await?;
        let counted = self.verifier.registry.get(&entry.scheme)?.profile().counted();
        let stock = if counted { Some(tokens::stock(&mut conn, entry.id).await?) } else { None };
        drop(conn);
        let our_tokens = stock.map(|stock| stock.left);

        let live = view.ok().flatten();
        let theirs = live.or(entry.last_word.as_ref()).map(standing).unwrap_or_default();
        let all = ours.merge(theirs);
        if let (Err(why), false) = (view, all.is_damaged()) {
            return Err(Error::Unchecked(why.into()));
        }
        if let (Some(_), true, false, Some(began)) =
            (live, theirs.is_damaged(), all.is_damaged(), ours.last_cleared)
        {
            self.report_intact(entry.id, began).await;
        }
        let auditing = live.filter(|status| status.delegated);
        // An auditor that was restored from a backup has to be told again.
        if auditing.is_some_and(|status| status.version < entry.version) {
            self.tell_auditor(entry.id, None).await?;
        }
        let dropped =
            view.is_ok() && auditing.is_none() && entry.delegation == Delegation::Accepted;
        let spent = auditing.map_or(our_tokens, |status| status.tokens_left) == Some(0);
        let late = auditing.is_some_and(|status| status.now > status.overdue_at);
        let health = all.health(dropped || spent || late);

        let (exit, advice) = match health {
            Health::Damaged => (Exit::Damage, String::new()),
            Health::Overdue if dropped => (
                Exit::CouldNotCheck,
                ". The auditor no longer audits it; `holdproof delegate` or `revoke` it".into(),
            ),
            Health::Overdue if spent => {
                (Exit::CouldNotCheck, ". Its tokens are spent; run `holdproof renew NAME`".into())
            }
            Health::Overdue => (Exit::CouldNotCheck, ". `holdproof history NAME` says why".into()),
            Health::Intact | Health::Unchecked => (Exit::Done, String::new()),
        };
        let last = all
            .last_passed
            .map(|time| format!(", last {} ago", text::period(Timestamp::now().since(time))));
        let schedule = match auditing {
            Some(status) => {
                format!("audited every {}", text::period(Duration::from_millis(status.every_ms)))
            }
            None if view.is_err() => {
                "the auditor did not answer, so those are only your own audits".into()
            }
            None => "not delegated".into(),
        };
        let Standing { passed, failed, .. } = all;
        let text = format!(
            "{health:<9}  {}  {passed} passed{}; {failed} failed; {schedule}",
            entry.name,
            last.unwrap_or_default()
        );
        let tokens_left = stock.map(|ours| all_tokens(ours, auditing));
        let fields = json!({
            "health": health.to_string(),
            "delegated": auditing.is_some() || view.is_err(),
            "audits_passed": passed,
            "audits_failed": failed,
            "last_passed": all.last_passed.map(|time| time.to_string()),
            "next_audit": auditing.map(|status| Timestamp(status.next_audit).to_string()),
            "tokens_left": tokens_left,
        });
        let mut report = Report { exit, ..Report::new(text, fields) };
        if let Some(runway) = auditing.and_then(Runway::of) {
            report = runway.add_to(report);
        } else if let Some(left) = our_tokens {
            report.text += &format!("; {} left", text::count(left, "token"));
            if (1..=FEW_TOKENS).contains(&left) {
                report.warnings.push(
                    "its tokens are running low; make more with `holdproof renew NAME`".into(),
                );
            }
        }
        report.text += &advice;
        Ok(if all.is_damaged() {
            report.despite(self.check_not_rolled_back(entry).await)
        } else {
            report
        })
    }
}

impl Runway {
    pub(super) fn of(status: &pb::FileStatus) -> Option<Self> {
        Some(Self { tokens: status.tokens_left?, time: tokens::runway(status)? })
    }

    pub(super) fn add_to(&self, mut report: Report) -> Report {
        let days = (self.time.div_duration_f64(DAY) * 10.0).floor() / 10.0;
        report.text +=
            &format!("; the auditor has {} for {days} days", text::count(self.tokens, "token"));
        if self.time < SHORT_RUNWAY && self.tokens > 0 {
            let time =
                if days < 1.0 { format!(" ({})", text::period(self.time)) } else { String::new() };
            report.warnings.push(format!(
                "at this schedule its tokens run out in {days} days{time}; make more with `holdproof renew NAME`"
            ));
        }
        report.with("auditor_tokens_left", self.tokens).with("days_left", days)
    }
}

/// The owner's tokens and the auditor's. Those that either could lease are counted once.
pub(super) fn all_tokens(ours: Stock, auditor: Option<&pb::FileStatus>) -> u64 {
    auditor.map_or(ours.left, |theirs| ours.in_hand.saturating_add(theirs.tokens_left()))
}

fn skew(status: &pb::FileStatus) -> Duration {
    Timestamp::now().distance(Timestamp(status.now))
}

/// Moves the times that decide between damaged and cleared to our clock. The auditor read its own
/// at some point since `asked`; each time is moved by the end of that span that favours damage.
pub(super) fn on_our_clock(mut status: pb::FileStatus, asked: Timestamp) -> pb::FileStatus {
    let (damaged, theirs) = (standing(&status).is_damaged(), Timestamp(status.now));
    let moved = |time: i64, ours: Timestamp| (ours - theirs.since(Timestamp(time))).0;
    if skew(&status) > SKEW {
        status.last_passed = status.last_passed.map(|time| moved(time, asked));
    }
    let mark = |mark: pb::Mark, ours| pb::Mark { time: moved(mark.time, ours), ..mark };
    // A check from before its clock was set back cannot be placed.
    status.last_cleared =
        status.last_cleared.filter(|it| it.time <= theirs.0).map(|it| mark(it, asked));
    status.last_failed =
        status.last_failed.filter(|_| damaged).map(|it| mark(it, Timestamp::now()));
    status
}

fn standing(status: &pb::FileStatus) -> Standing {
    Standing {
        passed: status.audits_passed,
        failed: status.audits_failed,
        last_passed: status.last_passed.map(Timestamp),
        last_failed: status.last_failed.map(Mark::from_wire),
        last_cleared: status.last_cleared.map(Mark::from_wire),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const MINUTE: Duration = Duration::from_secs(60);

    fn mark(time: Timestamp) -> Mark {
        Mark { version: 1, time }
    }

    #[test]
    fn a_check_from_the_auditors_future_clears_nothing() {
        let now = Timestamp::now();
        let last_cleared = Some(mark(now + HOUR).to_wire());
        let status = pb::FileStatus { now: now.0, last_cleared, ..Default::default() };
        let ours = Standing { last_failed: Some(mark(now - MINUTE)), ..Standing::default() };
        assert!(ours.merge(standing(&on_our_clock(status, now))).is_damaged());
    }

    #[test]
    fn an_auditor_an_hour_ahead_cannot_clear_damage_that_we_found_later() {
        let now = Timestamp::now();
        let last_cleared = Some(mark(now + HOUR - MINUTE * 2).to_wire());
        let status = pb::FileStatus { now: (now + HOUR).0, last_cleared, ..Default::default() };
        let ours = Standing { last_failed: Some(mark(now - MINUTE)), ..Standing::default() };
        assert!(ours.merge(standing(&on_our_clock(status, now))).is_damaged());
    }

    #[test]
    fn we_cannot_clear_damage_that_an_auditor_an_hour_behind_found_later() {
        let now = Timestamp::now();
        let last_failed = Some(mark(now - HOUR - MINUTE).to_wire());
        let status = pb::FileStatus { now: (now - HOUR).0, last_failed, ..Default::default() };
        let ours = Standing { last_cleared: Some(mark(now - MINUTE * 2)), ..Standing::default() };
        assert!(ours.merge(standing(&on_our_clock(status, now))).is_damaged());
    }
}
