//! Seeded histories of one file, against the real ledger, judge, log check, health and evidence.
//!
//! An owner and an auditor each have a ledger in SQLite, and ask a server that is a struct. The clock
//! moves only when a history says so. `MODEL_SEEDS=17..18` runs one history again.

mod auditor;
mod file;
mod folding;
mod invariants;
mod owner;
mod scheme;
mod server;
mod world;

use std::{
    ops::Range,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use self::world::{PERIOD, STRENGTHS, Stage, World};

const SEEDS: Range<u64> = 0..1000;
const STEPS: usize = 16;

#[derive(Clone, Copy, Debug)]
enum Step {
    ScheduledAudit,
    OwnAudit,
    Update,
    Delegate,
    Revoke,
    ServerComesOrGoes,
    AuditorComesOrGoes,
    Lose,
    Mend,
    Verify,
    Wait,
    Status,
    History,
    Export,
    Fold,
}

const WEIGHTS: [(Step, usize); 15] = [
    (Step::ScheduledAudit, 10),
    (Step::OwnAudit, 4),
    (Step::Update, 6),
    (Step::Delegate, 2),
    (Step::Revoke, 2),
    (Step::ServerComesOrGoes, 2),
    (Step::AuditorComesOrGoes, 1),
    (Step::Lose, 5),
    (Step::Mend, 1),
    (Step::Verify, 1),
    (Step::Wait, 2),
    (Step::Status, 3),
    (Step::History, 1),
    (Step::Export, 1),
    (Step::Fold, 3),
];

impl World<'_> {
    async fn play(&self) {
        let steps: Vec<Step> = WEIGHTS.iter().flat_map(|(it, n)| vec![*it; *n]).collect();
        if self.one_in(3) {
            self.take(Step::Lose).await;
        }
        if !self.one_in(4) {
            self.take(Step::Delegate).await;
        }
        for _ in 0..STEPS {
            self.take(self.pick(&steps)).await;
        }
        // Whatever is open has now had its three periods, and a new draw has every chance to hide it.
        self.take(Step::Wait).await;
        self.server().is_away = false;
        self.desk().is_away = false;
        for step in [Step::Update, Step::ScheduledAudit, Step::Status, Step::Export, Step::History]
        {
            self.take(step).await;
        }
        self.check_recovery().await;
    }

    async fn take(&self, step: Step) {
        self.note(format_args!("{step:?}"));
        self.pass(PERIOD / 100);
        match step {
            Step::ScheduledAudit => {
                self.pass(PERIOD / 2);
                self.scheduled_audit().await
            }
            Step::OwnAudit => self.own_audit(self.pick(&STRENGTHS)).await,
            Step::Update => self.update().await,
            Step::Delegate => self.delegate().await,
            Step::Revoke => self.revoke().await,
            Step::ServerComesOrGoes => self.server().is_away ^= true,
            Step::AuditorComesOrGoes => self.desk().is_away ^= true,
            Step::Lose => self.lose(),
            Step::Mend => self.mend().await,
            Step::Verify => self.verify().await,
            Step::Wait => self.pass(PERIOD * 3),
            Step::Status => self.check_health(self.health().await),
            Step::History => self.history().await,
            Step::Export => _ = self.export().await,
            Step::Fold => self.fold(self.pick(&[PERIOD, PERIOD / 1000])).await,
        }
    }
}

#[test]
fn no_history_blames_an_honest_server_hides_a_loss_or_overstates_a_pass() {
    let seeds = std::env::var("MODEL_SEEDS").map_or(SEEDS, |range| {
        let (start, end) = range.split_once("..").expect("MODEL_SEEDS is START..END");
        start.parse().unwrap()..end.parse().unwrap()
    });
    let seeds = Vec::from_iter(seeds);
    let (next, tally) = (AtomicUsize::new(0), invariants::Tally::default());
    let work = async || {
        let stage = Stage::new().await;
        while let Some(seed) = seeds.get(next.fetch_add(1, Relaxed)) {
            World::new(&stage, &tally, *seed).await.play().await;
        }
    };
    // A ledger's statements run on a thread of SQLite's, so one history at a time leaves a core idle.
    let threads = std::thread::available_parallelism().map_or(2, |cores| 2 * cores.get().min(4));
    std::thread::scope(|scope| {
        for _ in 0..threads {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            scope.spawn(move || runtime.block_on(work()));
        }
    });
    tally.check(seeds.len() as u64);
}
