//! Schedules of hours and months, with a clock that the tests set.

use std::{fs, os::unix::fs::symlink, time::Duration};

use holdproof_client::{
    Auditing, Clock, File, Health, Overdue, Owner, Registry, Status, Terms, Timestamp, Verdict,
};

use crate::harness::{
    MIB, block_on,
    embedded::{Embedded, status},
    eventually, noise,
};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

struct Delegated {
    owner: Owner,
    file: File,
    cloud: Embedded,
}

impl Delegated {
    /// Once its first audit has passed.
    fn new(terms: &Terms) -> Self {
        let cloud = Embedded::start(Registry::standard());
        let owner = cloud.enrol(&cloud.config(Registry::standard()));
        let file = cloud.put(&owner, "f", &noise(1, 2 * MIB), "algebraic").unwrap();
        block_on(file.delegate(terms)).unwrap();
        let this = Self { owner, file, cloud };
        eventually("the first audit passes", || this.status().passed > 0);
        this
    }

    fn status(&self) -> Status {
        status(&self.owner, &self.file)
    }

    fn audits(&self) -> Vec<holdproof_client::Audit> {
        block_on(self.file.history(1000)).unwrap().audits.into_iter().map(|it| it.audit).collect()
    }

    /// A link to itself cannot be read, and is no loss.
    fn make_unreadable(&self) {
        for object in self.cloud.objects() {
            fs::remove_file(&object).unwrap();
            symlink(&object, &object).unwrap();
        }
    }

    /// Sets the clock to when the next audit is due, waits until it is logged, and gives that time.
    fn next_audit(&self) -> Timestamp {
        let Auditing::Scheduled { next, .. } = self.status().auditing else {
            panic!("none is due")
        };
        self.cloud.clock.set(next);
        eventually("it is audited", || self.audits().last().is_some_and(|it| it.time >= next));
        next
    }
}

#[test]
fn a_week_has_an_audit_in_each_period_and_none_between() {
    let it = Delegated::new(&Terms::every(6 * HOUR));
    let mut times = vec![it.cloud.clock.now()];
    times.extend((0..28).map(|_| it.next_audit()));
    assert_eq!(it.audits().iter().map(|audit| audit.time).collect::<Vec<_>>(), times);
    for gap in times.windows(2).map(|pair| pair[1].since(pair[0])) {
        assert!((5 * HOUR..=6 * HOUR).contains(&gap), "{gap:?}");
    }
    let status = it.status();
    assert_eq!(
        (status.health, status.passed, status.last_passed),
        (Health::Intact, 29, times.pop())
    );
}

#[test]
fn a_monthly_full_audit_comes_when_the_month_is_over() {
    let mut terms = Terms::every(7 * DAY);
    terms.full_every = Some(30 * DAY);
    let it = Delegated::new(&terms);
    let full = || {
        Vec::from_iter(it.audits().into_iter().filter(|it| it.blocks_checked == it.blocks_total))
    };
    while full().len() < 3 {
        it.next_audit();
        assert!(it.audits().len() < 20);
    }
    for gap in full().windows(2).map(|pair| pair[1].time.since(pair[0].time)) {
        assert!((27 * DAY..=30 * DAY).contains(&gap), "{gap:?}");
    }
}

#[test]
fn a_file_is_overdue_after_three_periods_without_an_answer_and_not_before() {
    let it = Delegated::new(&Terms::every(6 * HOUR));
    let began = it.cloud.clock.now();
    it.make_unreadable();
    it.next_audit();
    assert_eq!(it.audits().last().unwrap().verdict, Verdict::Unanswered);
    it.cloud.clock.set(began + 18 * HOUR);
    assert_eq!(it.status().health, Health::Intact);
    it.cloud.clock.set(began + 18 * HOUR + Duration::from_secs(1));
    let status = it.status();
    assert_eq!(
        (status.health, status.overdue, status.failed),
        (Health::Overdue, Some(Overdue::Late), 0)
    );
}

#[test]
fn a_repair_after_many_failed_audits_is_neither_overdue_nor_owed_an_answer() {
    let it = Delegated::new(&Terms::every(6 * HOUR));
    let objects = it.cloud.objects().into_iter();
    let objects = Vec::from_iter(objects.map(|path| (fs::read(&path).unwrap(), path)));
    objects.iter().for_each(|(_, path)| fs::remove_file(path).unwrap());
    (0..4).for_each(|_| _ = it.next_audit());
    let failed = it.next_audit();
    assert_eq!(it.status().health, Health::Damaged);

    objects.iter().for_each(|(content, path)| fs::write(path, content).unwrap());
    it.cloud.clock.set(failed + HOUR);
    assert_eq!(block_on(it.file.verify()).unwrap().verdict, Verdict::Passed);
    assert_eq!(it.status().health, Health::Intact);
    // By its place among the kinds of health, worst first.
    assert_eq!(it.cloud.auditors_database().number("SELECT health FROM delegations"), 3);
    block_on(it.file.revoke()).unwrap();
    assert_eq!(it.status().health, Health::Intact);
}

#[test]
fn a_pause_holds_off_audits_and_stops_the_clock_without_setting_it_back() {
    let it = Delegated::new(&Terms::every(6 * HOUR));
    let (clock, began) = (&it.cloud.clock, it.cloud.clock.now());
    it.make_unreadable();
    clock.set(began + 4 * HOUR);
    for length in [7 * DAY, DAY] {
        block_on(it.file.pause(length)).unwrap();
    }
    clock.set(began + 27 * HOUR);
    assert_eq!(it.status().health, Health::Intact);
    assert_eq!(it.next_audit(), began + 28 * HOUR);
    assert_eq!(it.audits().iter().filter(|it| it.verdict == Verdict::Unanswered).count(), 1);
    clock.set(began + 42 * HOUR);
    assert_eq!(it.status().health, Health::Intact);
    clock.set(began + 43 * HOUR);
    block_on(it.file.pause(DAY)).unwrap();
    assert_eq!(it.status().health, Health::Overdue);
}
