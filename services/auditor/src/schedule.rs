//! When a file is next audited, and when it becomes overdue.

use std::{ops::Range, time::Duration};

use holdproof_records::{Timestamp, Verdict, random};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::health::PERIODS_OF_GRACE;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// What the owner asked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub(crate) every: Duration,
    pub(crate) full_every: Option<Duration>,
    pub(crate) strength: Strength,
}

/// Where a delegation stands in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Schedule {
    pub(crate) due: Timestamp,
    pub(crate) full_due: Option<Timestamp>,
    pub(crate) overdue: Timestamp,
    /// Unanswered in a row.
    pub(crate) attempts: u32,
}

/// What the schedule needs to know of an audit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    pub(crate) verdict: Verdict,
    /// When it was first asked, if it passed.
    pub(crate) time: Timestamp,
    pub(crate) full: bool,
    pub(crate) wants_another: bool,
}

impl Terms {
    /// The first audit is due at once, and is a sample; the first full one comes a period later.
    pub(crate) fn start(&self, now: Timestamp) -> Schedule {
        let full_due = self.full_every.map(|every| now + every);
        Schedule { due: now, full_due, overdue: now + self.every * PERIODS_OF_GRACE, attempts: 0 }
    }

    /// The strength of the strongest audit that these terms call for.
    pub(crate) fn strongest(&self) -> Strength {
        if self.full_every.is_some() { Strength::FULL } else { self.strength }
    }

    /// The strength of an audit that begins now.
    pub(crate) fn strength_at(&self, schedule: &Schedule, now: Timestamp) -> Strength {
        if schedule.full_due.is_some_and(|due| due <= now) { Strength::FULL } else { self.strength }
    }

    /// The schedule after an audit that ran at this time. `None` stands for one that could not run.
    pub(crate) fn after(
        &self,
        was: Schedule,
        Range { start: began, end: ended }: Range<Timestamp>,
        outcome: Option<Outcome>,
    ) -> Schedule {
        let answered = outcome.filter(|outcome| outcome.verdict != Verdict::Unanswered);
        let Some(outcome) = answered else {
            let due = began.max(ended) + jitter(back_off(was.attempts).min(self.every));
            return Schedule { due, attempts: was.attempts.saturating_add(1), ..was };
        };
        let mut next = Schedule { attempts: 0, ..was };
        // A file that has failed is damaged until a later check of every byte passes, which may be the owner's.
        if matches!(outcome.verdict, Verdict::Passed | Verdict::Failed) {
            next.overdue = was.overdue.max(outcome.time + self.every * PERIODS_OF_GRACE);
        }
        if outcome.full && outcome.verdict != Verdict::Superseded {
            next.full_due = self.full_every.map(|every| outcome.time + jitter(every));
        }
        next.due = if outcome.wants_another { began } else { began + jitter(self.every) };
        next.due = next.due.min(next.full_due.unwrap_or(next.due));
        next
    }
}

/// The wait before the next try, when this many have failed before the one that just did.
pub(crate) fn back_off(attempts: u32) -> Duration {
    LONGEST_RETRY.min(FIRST_RETRY * 2u32.pow(attempts.min(16)))
}

/// Up to a tenth less, so that files delegated together drift apart, and never wait longer than
/// their owner was told.
fn jitter(period: Duration) -> Duration {
    period.mul_f64(1.0 - 0.1 * f64::from(u16::from_le_bytes(random())) / f64::from(u16::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const TERMS: Terms = Terms {
        every: HOUR,
        full_every: Some(HOUR.saturating_mul(24)),
        strength: Strength { damage: None, confidence: None },
    };

    fn outcome(verdict: Verdict, time: Timestamp) -> Outcome {
        Outcome { verdict, time, full: false, wants_another: false }
    }

    #[test]
    fn audits_come_a_little_early_and_never_late() {
        let now = Timestamp(0);
        let passed = Some(outcome(Verdict::Passed, now));
        let waits: Vec<Duration> = (0..50)
            .map(|_| TERMS.after(TERMS.start(now), now..now, passed).due.since(now))
            .collect();
        assert!(waits.iter().all(|wait| (HOUR * 9 / 10..=HOUR).contains(wait)));
        assert!(waits.iter().any(|wait| *wait != waits[0]));
    }

    #[test]
    fn retries_back_off_to_a_ceiling() {
        let now = Timestamp(0);
        let mut schedule = TERMS.start(now);
        for seconds in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
            schedule =
                TERMS.after(schedule, now - HOUR..now, Some(outcome(Verdict::Unanswered, now)));
            let longest = Duration::from_secs(seconds);
            assert!((longest * 9 / 10..=longest).contains(&schedule.due.since(now)));
        }
        assert_eq!(schedule.overdue, now + HOUR * 3);
    }

    #[test]
    fn only_a_verdict_on_the_data_puts_off_overdue_and_a_late_pass_counts_from_its_first_asking() {
        let (start, hour) = (Timestamp(0), |n| Timestamp(0) + HOUR * n);
        for (verdict, overdue) in [(Verdict::Failed, 5), (Verdict::Superseded, 3)] {
            let next =
                TERMS.after(TERMS.start(start), hour(2)..hour(2), Some(outcome(verdict, hour(2))));
            assert_eq!(next.overdue, hour(overdue));
        }
        let late = Outcome { wants_another: true, ..outcome(Verdict::Passed, hour(1)) };
        let next = TERMS.after(TERMS.start(start), hour(10)..hour(10), Some(late));
        assert_eq!((next.overdue, next.due), (hour(4), hour(10)));
    }

    #[test]
    fn a_full_audit_stays_due_until_one_is_answered() {
        let (schedule, day) = (TERMS.start(Timestamp(0)), Timestamp(0) + HOUR * 24);
        assert_eq!(TERMS.strength_at(&schedule, day - HOUR), TERMS.strength);
        let sample = outcome(Verdict::Passed, day);
        let schedule = TERMS.after(schedule, day..day, Some(sample));
        assert_eq!(TERMS.strength_at(&schedule, day), Strength::FULL);
        let schedule = TERMS.after(schedule, day..day, Some(Outcome { full: true, ..sample }));
        assert_eq!(TERMS.strength_at(&schedule, day + HOUR), TERMS.strength);
    }
}
