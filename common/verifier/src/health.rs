//! A file's health as its owner sees it: its own ledger, and what the auditor says as far as the
//! auditor's log bears that out.

use std::{ops::Range, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{Health, Mark, Standing, Timestamp};

use crate::{SKEW, ledger::Silence};

/// A file is overdue after this many periods with no pass or failure, or this many audits with no answer.
pub const PERIODS_OF_GRACE: u32 = 3;
/// The period for an owner's own challenges, which follow no schedule.
const OWN_PERIOD: Duration = Duration::from_secs(6 * 3600);

/// What the auditor says of a file, and when it was asked. It read its clock at some point of that call.
#[derive(Clone, Debug)]
pub struct Report {
    /// On its clock.
    pub status: pb::FileStatus,
    /// On ours.
    pub call: Range<Timestamp>,
}

/// All that an owner knows of a file.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Assessment {
    /// The audits of both verifiers.
    pub standing: Standing,
    /// Whether the auditor has had no pass or failure for three periods.
    pub late: bool,
    /// The owner's open challenge, if that has waited too long.
    pub silence: Option<Silence>,
}

impl Report {
    /// How far the auditor's clock is from ours, if that is worth a warning.
    pub fn skew(&self) -> Option<Duration> {
        Some(self.call.end.distance(Timestamp(self.status.now))).filter(|skew| *skew > SKEW)
    }

    /// Whether the auditor has a challenge open, and has had no pass or failure for three periods.
    pub fn is_kept_waiting(&self) -> bool {
        self.status.open_since.is_some() && self.status.now > self.status.overdue_at
    }

    /// Whether its latest full pass, if true, would clear damage that we found or answer what we asked.
    pub fn would_help(&self, ours: Standing, silence: Option<Silence>) -> bool {
        let last_cleared = standing(&self.on_our_clock()).last_cleared;
        let clears = ours.is_damaged()
            && !ours.merge(Standing { last_cleared, ..Standing::default() }).is_damaged();
        clears || silence.zip(last_cleared).is_some_and(|(silence, pass)| silence.since < pass.time)
    }

    /// When a pass in its log began, on our clock: by its word or the server's, whichever is earlier.
    pub fn date(&self, (logged, answered): (Mark, Timestamp)) -> Option<Mark> {
        let time = self.moved(logged.time.0, self.call.start).min(answered);
        (logged.time.0 <= self.status.now).then_some(Mark { time, ..logged })
    }

    /// Takes back what its log does not bear out. That was read after the call. `delegated` is when it
    /// last accepted the file, on its clock, if that is known.
    ///
    /// `ours` is our own standing: a check that we have reported to it clears a failure with no entry.
    /// Such a failure is then struck from `log`, so that no later drift of a clock brings it back.
    pub fn hold_to(&mut self, log: &mut pb::SeenLog, ours: Standing, delegated: Option<Timestamp>) {
        let failed = log
            .last_failed
            .map(|it| Mark { time: self.moved(it.time, self.call.start), ..Mark::from_wire(it) });
        let status = &mut self.status;
        status.paused_until = status.paused_until.and(log.paused_until);
        if status.last_passed > log.last_passed || delegated.is_some() {
            status.last_passed = status.last_passed.min(log.last_passed);
            let grace = Duration::from_millis(status.every_ms).saturating_mul(PERIODS_OF_GRACE);
            // Failures put that off too. Where we have cleared them, our own check is later than they are.
            let checked =
                ours.last_cleared.map(|it| Timestamp(status.now) - self.call.end.since(it.time));
            let since = log.last_passed.max(log.paused_until).map(Timestamp).max(delegated);
            let due = since.max(checked).map(|time| time + grace);
            status.overdue_at = status.overdue_at.min(due.map_or(i64::MIN, |time| time.0));
        }
        if standing(status).is_damaged() {
            return;
        }
        if (Standing { last_failed: failed, ..ours }).is_damaged() {
            (status.last_failed, status.last_cleared) = (log.last_failed, None);
        } else {
            log.last_failed = None;
            status
                .last_cleared
                .take_if(|_| log.last_passed.is_none() && status.last_failed.is_none());
        }
    }

    /// The status, with the times that decide between damaged and cleared moved to our clock. Each is
    /// moved by the end of the call that favours damage.
    pub fn on_our_clock(&self) -> pb::FileStatus {
        let (mut status, Range { start, end }) = (self.status.clone(), self.call.clone());
        let damaged = standing(&status).is_damaged();
        if self.skew().is_some() {
            status.last_passed = status.last_passed.map(|time| self.moved(time, start).0);
        }
        let mark = |mark: pb::Mark, ours| pb::Mark { time: self.moved(mark.time, ours).0, ..mark };
        // A check from before its clock was set back cannot be placed.
        status.last_cleared =
            status.last_cleared.filter(|it| it.time <= status.now).map(|it| mark(it, start));
        status.last_failed = status.last_failed.filter(|_| damaged).map(|it| mark(it, end));
        status
    }

    fn moved(&self, time: i64, ours: Timestamp) -> Timestamp {
        ours - Timestamp(self.status.now).since(Timestamp(time))
    }
}

impl Assessment {
    /// `theirs` is the auditor's latest status, [on our clock](Report::on_our_clock).
    pub fn new(
        ours: Standing,
        silence: Option<Silence>,
        theirs: Option<&pb::FileStatus>,
        now: Timestamp,
    ) -> Self {
        let mut said = theirs.map(standing).unwrap_or_default();
        if ours.is_damaged() {
            // The auditor's word does not clear what we have seen for ourselves.
            said.last_cleared = None;
        }
        let is_too_long = |silence: &Silence| {
            let inherited =
                theirs.filter(|_| silence.inherited).map(|it| Duration::from_millis(it.every_ms));
            let grace = inherited.unwrap_or(OWN_PERIOD).saturating_mul(PERIODS_OF_GRACE);
            silence.unanswered >= PERIODS_OF_GRACE || now > silence.since + grace
        };
        Self {
            standing: ours.merge(said),
            late: theirs.is_some_and(|it| it.delegated && it.now > it.overdue_at),
            silence: silence.filter(is_too_long),
        }
    }

    /// `otherwise_overdue` is for the caller's own reasons.
    pub fn health(&self, otherwise_overdue: bool) -> Health {
        self.standing.health(otherwise_overdue || self.late || self.silence.is_some())
    }
}

/// The tally in a status.
pub fn standing(status: &pb::FileStatus) -> Standing {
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
        let now = Timestamp(0) + HOUR * 24;
        let last_cleared = Some(mark(now + HOUR).to_wire());
        let status = pb::FileStatus { now: now.0, last_cleared, ..Default::default() };
        let ours = Standing { last_failed: Some(mark(now - MINUTE)), ..Standing::default() };
        assert!(
            ours.merge(standing(&Report { status, call: now..now }.on_our_clock())).is_damaged()
        );
    }

    #[test]
    fn an_auditor_an_hour_ahead_cannot_clear_damage_that_we_found_later() {
        let now = Timestamp(0) + HOUR * 24;
        let last_cleared = Some(mark(now + HOUR - MINUTE * 2).to_wire());
        let status = pb::FileStatus { now: (now + HOUR).0, last_cleared, ..Default::default() };
        let ours = Standing { last_failed: Some(mark(now - MINUTE)), ..Standing::default() };
        assert!(
            ours.merge(standing(&Report { status, call: now..now }.on_our_clock())).is_damaged()
        );
    }

    #[test]
    fn we_cannot_clear_damage_that_an_auditor_an_hour_behind_found_later() {
        let now = Timestamp(0) + HOUR * 24;
        let last_failed = Some(mark(now - HOUR - MINUTE).to_wire());
        let status = pb::FileStatus { now: (now - HOUR).0, last_failed, ..Default::default() };
        let ours = Standing { last_cleared: Some(mark(now - MINUTE * 2)), ..Standing::default() };
        assert!(
            ours.merge(standing(&Report { status, call: now..now }.on_our_clock())).is_damaged()
        );
    }

    #[test]
    fn an_auditor_that_audits_nothing_can_neither_put_off_overdue_nor_claim_a_check() {
        let (delegated, now) = (Timestamp(0), Timestamp(0) + HOUR * 4);
        let status = pb::FileStatus {
            delegated: true,
            now: now.0,
            every_ms: HOUR.as_millis() as u64,
            overdue_at: (now + HOUR).0,
            last_cleared: Some(mark(now).to_wire()),
            ..Default::default()
        };
        let (mut report, ours) = (Report { status, call: now..now }, Standing::default());
        report.hold_to(&mut pb::SeenLog::default(), ours, Some(delegated));
        let assessed = Assessment::new(ours, None, Some(&report.on_our_clock()), now);
        assert!(assessed.late && assessed.standing.last_cleared.is_none());
    }

    #[test]
    fn our_own_check_lets_an_auditor_put_off_overdue_for_three_periods_and_no_more() {
        let (delegated, now) = (Timestamp(0), Timestamp(0) + HOUR * 24);
        for (age, late) in [(HOUR * 3, false), (HOUR * 3 + MINUTE, true)] {
            let status = pb::FileStatus {
                delegated: true,
                now: (now + HOUR * 9).0,
                every_ms: HOUR.as_millis() as u64,
                overdue_at: i64::MAX,
                ..Default::default()
            };
            let ours = Standing { last_cleared: Some(mark(now - age)), ..Standing::default() };
            let mut report = Report { status, call: now..now };
            report.hold_to(&mut pb::SeenLog::default(), ours, Some(delegated));
            assert_eq!(Assessment::new(ours, None, Some(&report.on_our_clock()), now).late, late);
        }
    }

    #[test]
    fn a_failure_that_we_have_cleared_stays_cleared_when_our_clock_is_put_forward() {
        let (failed, now) = (Timestamp(0), Timestamp(0) + HOUR);
        let ours = Standing { last_cleared: Some(mark(failed + MINUTE)), ..Standing::default() };
        let mut log =
            pb::SeenLog { last_failed: Some(mark(failed).to_wire()), ..Default::default() };
        for our_time in [now, now + MINUTE * 2] {
            let status = pb::FileStatus { now: now.0, ..Default::default() };
            let mut report = Report { status, call: our_time..our_time };
            report.hold_to(&mut log, ours, None);
            assert!(!ours.merge(standing(&report.on_our_clock())).is_damaged());
        }
    }
}
