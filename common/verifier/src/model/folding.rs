//! Logs that are folded, honestly and not.

use std::{ops::RangeInclusive, time::Duration};

use holdproof_records::{Checkpoint, Health, LogEntry, Signed, Verdict};
use holdproof_runtime::sql;
use holdproof_schemes::plan::Strength;

use super::{
    invariants::Tally,
    world::{Conduct, FILE, PERIOD, STRENGTHS, Stage, World},
};
use crate::{
    Finding,
    evidence::Conclusion,
    ledger,
    walk::{Distrust, Log},
};

const DAY: Duration = Duration::from_secs(86_400);
const SAMPLE: Strength = STRENGTHS[1];

impl<'a> World<'a> {
    pub(super) async fn fold(&self, keep: Duration) {
        let (db, key) = (&self.auditor.db, &self.auditor.key);
        ledger::fold(db, key, FILE, db.now() - keep).await.unwrap();
    }

    /// A delegated file to which nothing happens by chance.
    async fn calm(stage: &'a Stage, tally: &'a Tally) -> Self {
        for seed in 0.. {
            let world = World::new(stage, tally, seed).await;
            let cast = world.cast;
            if (cast.server, cast.server_is_old, cast.auditor_lies, cast.skews)
                == (Conduct::Honest, false, false, [0, 0])
                && !world.scheme.profile().counted()
            {
                world.home().is_calm = true;
                world.delegate().await;
                return world;
            }
        }
        unreachable!()
    }

    async fn pass_after(&self, time: Duration, strength: Strength) {
        self.pass(time);
        assert_eq!(
            self.audit(&self.auditor, true, strength).await.unwrap().verdict,
            Verdict::Passed
        );
    }

    async fn log_a_failure(&self) {
        self.pass(PERIOD);
        let (version, _) = self.server().newest();
        let mut tx = self.auditor.db.write().await.unwrap();
        let failure = Finding::damage_at(&version, "a wrong proof".into(), tx.now());
        ledger::record(&mut tx, &self.auditor.key, &failure).await.unwrap();
        tx.commit().await.unwrap();
    }

    async fn read_all(&self) -> Result<Log, Distrust> {
        self.auditors_log(usize::MAX, false).await.unwrap()
    }

    async fn number(&self, query: &'static str) -> u64 {
        sql!(query).one(&mut self.auditor.db.read().await.unwrap()).await.unwrap()
    }

    /// Folds these entries whatever they are, into a checkpoint that `lie` may change.
    async fn fold_by_force(&self, entries: RangeInclusive<u64>, lie: fn(&mut Checkpoint)) {
        let (db, (first, last)) = (&self.auditor.db, entries.into_inner());
        let take = sql!(
            "DELETE FROM audit_log WHERE number BETWEEN $1 AND $2 RETURNING entry",
            first,
            last
        );
        let mut taken: Vec<Signed<LogEntry>> = db.run_returning(take).await.unwrap();
        taken.sort_by_key(|it| it.audit.number);
        let mut all =
            taken.iter().map(Checkpoint::of).reduce(|old, new| new.joined(&old).unwrap()).unwrap();
        lie(&mut all);
        let signed = Signed::new(all, &self.auditor.key);
        db.run(sql!(
            "INSERT INTO audit_log VALUES ($1, $2, 0, 5, $3, $4)",
            FILE,
            last,
            first,
            &signed
        ))
        .await
        .unwrap();
    }
}

/// `FOLD_PERIOD_HOURS=6` gives the size in `docs/evidence.md`.
#[tokio::test]
async fn ten_years_leave_a_log_hardly_longer_than_two_did() {
    let hours: u32 = std::env::var("FOLD_PERIOD_HOURS").map_or(120, |it| it.parse().unwrap());
    let (stage, tally, period) = (Stage::new().await, Tally::default(), DAY / 24 * hours);
    let (world, mut sizes) = (World::calm(&stage, &tally).await, Vec::new());
    let every = |days: u32, step: u32| step.is_multiple_of(days * 24 / hours);
    for step in 1..=3650 * 24 / hours {
        if every(1000, step) {
            world.log_a_failure().await;
        }
        world.pass_after(period, if every(30, step) { Strength::FULL } else { SAMPLE }).await;
        if every(25, step) {
            world.fold(DAY * 400).await;
        }
        // The owner is away for longer than the log is kept.
        if every(730, step) {
            world.read_all().await.unwrap();
            sizes.push(world.number("SELECT SUM(length(entry)) FROM audit_log").await);
        }
    }
    world.scheduled_audit().await;
    let log = world.read_all().await.unwrap();
    world.check_counts(&log).await;
    let repairs = log.audits.iter().filter(|it| it.entry.audit.ends_damage).count();
    let entries = world.number("SELECT entries FROM watched").await;
    let rows = world.number("SELECT COUNT(*) FROM audit_log").await;
    println!(
        "{entries} entries are in {rows} rows, {} of them checkpoints; bytes: {sizes:?}",
        log.checkpoints.len()
    );
    assert!(
        repairs == 3 && (9..20).contains(&log.checkpoints.len()),
        "{repairs} {:?}",
        log.checkpoints
    );
    assert!(sizes[4] < sizes[0] * 5 / 4 && rows < entries / 6, "{sizes:?}");
    assert_eq!(
        (world.health().await, world.export().await.conclusion),
        (Some(Health::Intact), Conclusion::Intact)
    );
}

#[tokio::test]
async fn a_checkpoint_cannot_hide_or_change_what_the_owner_has_seen() {
    type Case = (RangeInclusive<u64>, fn(&mut Checkpoint), &'static str);
    const CHANGED: &str = "changed since you saw entry 6";
    let cases: [Case; 10] = [
        (1..=2, |_| (), ""),
        (4..=7, |_| (), ""),
        (2..=4, |_| (), CHANGED),
        (3..=7, |it| it.counts.passed += 1, CHANGED),
        (1..=2, |it| it.counts.passed -= 1, CHANGED),
        (4..=7, |it| (it.counts.passed, it.counts.unanswered) = (2, 2), CHANGED),
        (4..=5, |it| it.counts.full += 1, CHANGED),
        (4..=5, |it| it.counts.passed += 1, "checkpoint"),
        (4..=5, |it| it.head = it.previous.unwrap(), "not of the entries before"),
        (7..=8, |_| (), "hides the newest audit"),
    ];
    let (stage, tally) = (Stage::new().await, Tally::default());
    for (entries, lie, words) in cases {
        let mut world = World::calm(&stage, &tally).await;
        for number in 1..=8 {
            match number {
                3 => world.log_a_failure().await,
                _ => world.pass_after(PERIOD, SAMPLE).await,
            }
            if number == 6 {
                world.read_all().await.unwrap();
            }
        }
        world.fold_by_force(entries.clone(), lie).await;
        world.cast.auditor_lies = true;
        // A reader who wants only the news is held to all of it, if it gets as far as the checkpoint.
        let most = if *entries.end() >= 6 { 0 } else { usize::MAX };
        let refusal =
            world.auditors_log(most, false).await.unwrap().err().map(|why| why.to_string());
        let is_right = |why: &String| !words.is_empty() && why.contains(words);
        assert!(refusal.as_ref().map_or(words.is_empty(), is_right), "{entries:?}: {refusal:?}");
    }
}

#[tokio::test]
async fn a_reader_is_told_when_the_log_has_been_folded_under_it() {
    let (stage, tally) = (Stage::new().await, Tally::default());
    let world = World::calm(&stage, &tally).await;
    for _ in 0..5 {
        world.pass_after(PERIOD, SAMPLE).await;
    }
    world.fold(Duration::ZERO).await;
    let mut across = Vec::new();
    for number in 1..=5 {
        across.push(ledger::is_folded_across(&world.auditor.db, FILE, number).await.unwrap());
    }
    assert_eq!(across, [false, true, true, true, false]);
}

#[tokio::test]
async fn an_entry_that_is_not_in_the_chain_is_not_signed_into_a_checkpoint() {
    let (stage, tally) = (Stage::new().await, Tally::default());
    let world = World::calm(&stage, &tally).await;
    world.log_a_failure().await;
    for _ in 0..2 {
        world.pass_after(PERIOD, SAMPLE).await;
    }
    // As a mix of two backups could leave it.
    let (db, select) = (&world.auditor.db, sql!("SELECT entry FROM audit_log WHERE number = 1"));
    let mut entry =
        (*select.one::<Signed<LogEntry>>(&mut db.read().await.unwrap()).await.unwrap()).clone();
    entry.verdict = Verdict::Unanswered;
    entry.audit.set_verdict(entry.verdict.to_wire());
    let other = Signed::new(entry, &world.auditor.key);
    db.run(sql!("UPDATE audit_log SET entry = $1 WHERE number = 1", &other)).await.unwrap();
    world.fold(Duration::ZERO).await;
    assert_eq!(world.number("SELECT MIN(number) FROM audit_log WHERE verdict = 5").await, 2);
    assert_eq!(world.number("SELECT COUNT(*) FROM audit_log").await, 3);
}

#[tokio::test]
async fn a_home_that_remembers_only_the_head_is_told_once_that_it_cannot_check_a_checkpoint() {
    let (stage, tally) = (Stage::new().await, Tally::default());
    let world = World::calm(&stage, &tally).await;
    world.pass_after(PERIOD, SAMPLE).await;
    world.read_all().await.unwrap();
    world.home().seen.log = None;
    world.pass_after(PERIOD, SAMPLE).await;
    world.fold(Duration::ZERO).await;
    assert!(world.read_all().await.unwrap().is_folded_unchecked);
    assert!(!world.read_all().await.unwrap().is_folded_unchecked);
}
