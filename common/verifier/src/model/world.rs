//! What the parties of one history share: the file, the time, and chance.

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use holdproof_records::{FileId, Secret, Share, SigningKey, Timestamp};
use holdproof_runtime::{
    Clock,
    db::{Db, Schema},
    sql,
};
use holdproof_schemes::{Plugin, Registry, plan::Strength};
use tempfile::TempDir;

use super::{auditor::Desk, invariants::Tally, owner::Home, scheme, server::Server};
use crate::ledger;

/// The auditor's. It is also the one that an owner's own challenges are given.
pub(super) const PERIOD: Duration = Duration::from_secs(6 * 3600);
pub(super) const FILE: FileId = FileId([1; _]);
pub(super) const ONE_BLOCK: Strength = strength(100, 1);
pub(super) const STRENGTHS: [Strength; 6] = [
    ONE_BLOCK,
    strength(10, 90),
    strength(10, 90),
    strength(1, 99),
    strength(1, 99),
    Strength::FULL,
];
const START: Timestamp = Timestamp(4_000_000_000_000);

const fn strength(damage: u32, confidence: u32) -> Strength {
    Strength { damage: Some(Share::percent(damage)), confidence: Some(Share::percent(confidence)) }
}

/// Two ledgers, for one history after another.
pub(super) struct Stage {
    ledgers: [Db; 2],
    pub(super) registry: Registry,
    _dir: TempDir,
}

pub(super) struct Party {
    pub(super) db: Db,
    pub(super) key: SigningKey,
}

pub(super) struct World<'a> {
    pub(super) stage: &'a Stage,
    pub(super) tally: &'a Tally,
    pub(super) cast: Cast,
    pub(super) scheme: Arc<dyn Plugin>,
    pub(super) owner: Party,
    pub(super) auditor: Party,
    seed: u64,
    time: Arc<Mutex<Timestamp>>,
    dice: Mutex<blake3::OutputReader>,
    notes: Mutex<Vec<String>>,
    server: Mutex<Server>,
    desk: Mutex<Desk>,
    home: Mutex<Home>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Cast {
    pub(super) server: Conduct,
    /// It knows no lists, and signs no extent, as in 0.1.0.
    pub(super) server_is_old: bool,
    pub(super) auditor_lies: bool,
    /// How far the server's clock and the auditor's are ahead, in minutes.
    pub(super) skews: [i64; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Conduct {
    /// It loses nothing.
    Honest,
    /// It never answers about a chunk that it has lost.
    Stalls,
    /// It tries anything.
    Lies,
}

#[derive(Debug)]
struct Dial(Arc<Mutex<Timestamp>>, i64);

impl Clock for Dial {
    fn now(&self) -> Timestamp {
        Timestamp(self.0.lock().unwrap().0 + self.1 * 60_000)
    }
}

impl Stage {
    pub(super) async fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let open = async |name| {
            let schema = Schema {
                name,
                migrations: &[ledger::MIGRATION_1, ledger::MIGRATION_3, ledger::MIGRATION_OUTLINES],
            };
            let db = Db::sqlite(&dir.path().join(name), &schema).await.unwrap();
            db.run(sql!("PRAGMA synchronous = OFF")).await.unwrap();
            db
        };
        let ledgers = [open("owner").await, open("auditor").await];
        Self { ledgers, registry: scheme::registry(), _dir: dir }
    }
}

impl<'a> World<'a> {
    pub(super) async fn new(stage: &'a Stage, tally: &'a Tally, seed: u64) -> Self {
        let mut dice = blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof();
        let mut rolls = [0; 6];
        dice.fill(&mut rolls);
        let roll = |i: usize, sides: usize| usize::from(rolls[i]) % sides;
        let cast = Cast {
            server: [Conduct::Honest, Conduct::Stalls, Conduct::Lies][roll(0, 3)],
            server_is_old: roll(1, 5) == 0,
            auditor_lies: roll(2, 3) == 0,
            skews: [3, 4].map(|i| [0, 0, 0, 0, 90, -90][roll(i, 6)]),
        };
        let time = Arc::new(Mutex::new(START));
        let key = |byte| SigningKey::from_seed(&Secret::parse(&[byte; 32]).unwrap());
        let party = async |i: usize, ahead| {
            let db = stage.ledgers[i].clone().with_clock(Arc::new(Dial(time.clone(), ahead)));
            ledger::forget(&mut db.read().await.unwrap(), FILE).await.unwrap();
            Party { db, key: key(i as u8) }
        };
        let world = Self {
            stage,
            tally,
            cast,
            scheme: stage.registry.get(scheme::NAMES[[0, 0, 1, 1, 2][roll(5, 5)]]).unwrap(),
            owner: party(0, 0).await,
            auditor: party(1, cast.skews[1]).await,
            seed,
            server: Server::new(key(2), Arc::new(Dial(time.clone(), cast.skews[0]))).into(),
            time,
            dice: dice.into(),
            notes: Mutex::default(),
            desk: Mutex::default(),
            home: Mutex::default(),
        };
        world.put().await;
        world
    }

    pub(super) fn server(&self) -> MutexGuard<'_, Server> {
        self.server.lock().unwrap()
    }

    pub(super) fn desk(&self) -> MutexGuard<'_, Desk> {
        self.desk.lock().unwrap()
    }

    pub(super) fn home(&self) -> MutexGuard<'_, Home> {
        self.home.lock().unwrap()
    }

    pub(super) fn now(&self) -> Timestamp {
        *self.time.lock().unwrap()
    }

    pub(super) fn pass(&self, time: Duration) {
        let later = self.now() + time;
        *self.time.lock().unwrap() = later;
    }

    pub(super) fn bytes<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.dice.lock().unwrap().fill(&mut bytes);
        bytes
    }

    pub(super) fn below(&self, bound: usize) -> usize {
        u32::from_le_bytes(self.bytes()) as usize % bound
    }

    pub(super) fn one_in(&self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub(super) fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub(super) fn note(&self, what: fmt::Arguments<'_>) {
        let minutes = self.now().since(START).as_secs() / 60;
        self.notes.lock().unwrap().push(format!("{minutes:6} {what}"));
    }
}

/// A history that fails tells its story.
impl Drop for World<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let story = self.notes.lock().map(|notes| notes.join("\n")).unwrap_or_default();
            eprintln!(
                "seed {}, {}, {:?}\n{story}",
                self.seed,
                self.scheme.profile().name,
                self.cast
            );
        }
    }
}
