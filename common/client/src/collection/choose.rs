//! Which snapshot a word stands for, and which of them some rules keep. Days are those of UTC.

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, Utc};

use super::Snapshot;
use crate::error::Error;

/// Rules for keeping snapshots. One that any rule keeps is kept, and so are the newest, and the
/// newest that is not partial.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Keep {
    /// The newest ones, this many.
    pub last: Option<u32>,
    /// The newest of each day, for this many days that have any.
    pub daily: Option<u32>,
    /// The same for weeks, which begin on Monday.
    pub weekly: Option<u32>,
    /// The same for months.
    pub monthly: Option<u32>,
    /// The same for years.
    pub yearly: Option<u32>,
}

/// The place in `all` of the snapshot that `word` stands for.
pub(super) fn choose(all: &[Snapshot], word: &str) -> Result<usize, Error> {
    let found = if word == "latest" {
        all.len().checked_sub(1)
    } else if let Some(time) = moment(word) {
        (0..all.len()).filter(|at| all[*at].time.0 <= time).max_by_key(|at| all[*at].time)
    } else {
        let start = word.to_ascii_lowercase();
        let fits = |at: &usize| !word.is_empty() && all[*at].id.to_string().starts_with(&start);
        match Vec::from_iter((0..all.len()).filter(fits))[..] {
            [_, _, ..] => return Err(Error::AmbiguousSnapshot(word.into())),
            [one] => Some(one),
            [] => None,
        }
    };
    found.ok_or_else(|| Error::NoSuchSnapshot(word.into()))
}

/// The last millisecond of the day, minute or second that `word` names.
fn moment(word: &str) -> Option<i64> {
    let fill =
        |time: DateTime<Utc>| time.timestamp_millis() + if word.contains('.') { 0 } else { 999 };
    if let Ok(time) = DateTime::parse_from_rfc3339(word) {
        return Some(fill(time.into()));
    }
    let bare = word.strip_suffix('Z').unwrap_or(word).replace(' ', "T");
    let parse = |text: &str| NaiveDateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f").ok();
    let day = || NaiveDate::parse_from_str(&bare, "%Y-%m-%d").ok()?.and_hms_opt(23, 59, 59);
    parse(&bare).or_else(|| parse(&format!("{bare}:59"))).or_else(day).map(|it| fill(it.and_utc()))
}

/// Those of `all` that are `named`, or that `keep` does not keep.
pub(super) fn forgotten(
    all: &[Snapshot],
    named: &[Snapshot],
    keep: &Keep,
) -> Result<Vec<Snapshot>, Error> {
    let kept = keep.of(&Vec::from_iter(all.iter().filter(|it| !named.contains(it)).copied()));
    if kept.is_empty() && !all.is_empty() {
        return Err(Error::LastSnapshot);
    } else if kept.iter().all(|it| it.partial) && all.iter().any(|it| !it.partial) {
        return Err(Error::LastWholeSnapshot);
    }
    Ok(all.iter().filter(|it| !kept.contains(it)).copied().collect())
}

impl Keep {
    fn of(&self, all: &[Snapshot]) -> Vec<Snapshot> {
        type Period = fn(DateTime<Utc>) -> (i32, u32);
        let rules: [(Option<u32>, Period); 4] = [
            (self.daily, |time| (time.year(), time.ordinal())),
            (self.weekly, |time| (time.iso_week().year(), time.iso_week().week())),
            (self.monthly, |time| (time.year(), time.month())),
            (self.yearly, |time| (time.year(), 0)),
        ];
        if *self == Self::default() {
            return all.into();
        }
        let newest_first = || all.iter().rev().copied();
        let mut kept = Vec::from_iter(newest_first().take(self.last.unwrap_or(0).max(1) as usize));
        kept.extend(newest_first().find(|it| !it.partial));
        for (count, period) in rules {
            let period = |it: &Snapshot| DateTime::from_timestamp_millis(it.time.0).map(period);
            let mut by_time = Vec::from_iter(newest_first());
            by_time.sort_by_key(|it| std::cmp::Reverse(it.time));
            // A whole snapshot stands for its period better than a later, partial one.
            let periods = by_time.chunk_by(|one, other| period(one) == period(other));
            let best = periods.map(|all| *all.iter().find(|it| !it.partial).unwrap_or(&all[0]));
            kept.extend(best.take(count.unwrap_or(0) as usize));
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use holdproof_records::Timestamp;

    use super::*;
    use crate::name::SnapshotId;

    /// One that ends in `!` is partial. Their ids begin 00, 01 and so on.
    fn taken(times: &[&str]) -> Vec<Snapshot> {
        let snapshot = |(number, time): (u8, &&str)| Snapshot {
            id: SnapshotId([number; 8]),
            time: Timestamp(moment(time.trim_end_matches('!')).unwrap()),
            entries: 0,
            size: 0,
            partial: time.ends_with('!'),
        };
        (0..).zip(times).map(snapshot).collect()
    }

    fn gone(all: &[Snapshot], named: &[&str], keep: Keep) -> Result<Vec<u8>, Error> {
        let named = Vec::from_iter(named.iter().map(|word| all[choose(all, word).unwrap()]));
        Ok(forgotten(all, &named, &keep)?.iter().map(|it| it.id.0[0]).collect())
    }

    #[test]
    fn a_word_is_an_id_a_start_of_one_or_a_time() {
        let all = taken(&["2026-01-01T08:00:00.5Z", "2026-01-01T20:00:00.0Z", "2026-01-03"]);
        for (word, at) in [
            ("latest", 2),
            ("01", 1),
            ("0202020202020202", 2),
            ("2026-01-01", 1),
            ("2026-01-02", 1),
            ("2026-01-01 08:00", 0),
            ("2026-01-01T08:00:00Z", 0),
            ("2026-01-01T20:30:00+01:00", 0),
        ] {
            assert_eq!(choose(&all, word).unwrap(), at, "{word}");
        }
        for word in ["", "2025-12-31", "2026-01-01T08:00:00.4Z", "03", "2026-13-01", "newest"] {
            assert!(matches!(choose(&all, word), Err(Error::NoSuchSnapshot(_))), "{word}");
        }
        assert!(matches!(choose(&all, "0"), Err(Error::AmbiguousSnapshot(_))));
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_periods() {
        let all = taken(&[
            "2025-06-01",
            "2025-12-28",
            "2025-12-29",
            "2026-01-02",
            "2026-02-01 08:00",
            "2026-02-01 09:00",
        ]);
        let none = Keep::default();
        for (keep, expected) in [
            (none, &[][..]),
            (Keep { last: Some(0), ..none }, &[0, 1, 2, 3, 4]),
            (Keep { last: Some(2), ..none }, &[0, 1, 2, 3]),
            (Keep { daily: Some(2), ..none }, &[0, 1, 2, 4]),
            (Keep { weekly: Some(3), ..none }, &[0, 2, 4]),
            (Keep { monthly: Some(3), ..none }, &[0, 1, 4]),
            (Keep { yearly: Some(9), last: Some(2), ..none }, &[0, 1, 3]),
        ] {
            assert_eq!(gone(&all, &[], keep).unwrap(), expected, "{keep:?}");
        }
    }

    #[test]
    fn the_last_snapshot_stays_and_so_does_the_last_whole_one() {
        let (all, none) = (taken(&["2026-01-01", "2026-01-02", "2026-01-03!"]), Keep::default());
        assert_eq!(gone(&all, &[], Keep { last: Some(1), ..none }).unwrap(), [0]);
        assert_eq!(gone(&all, &["01"], Keep { last: Some(1), ..none }).unwrap(), [1]);
        assert!(matches!(gone(&all, &["00", "01"], none), Err(Error::LastWholeSnapshot)));
        assert!(matches!(gone(&all, &["00", "01", "02"], none), Err(Error::LastSnapshot)));
    }
}
