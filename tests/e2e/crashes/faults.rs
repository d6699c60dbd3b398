//! A cloud in which one thing at a time goes wrong, at a chosen step of a command's calls.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{body::Body, response::Response};
use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, PartyId, Receipt, Signed};
use holdproof_runtime::Role;
use http_body_util::BodyExt;

use crate::harness::{
    Backends, Cloud, Dice, Output, Owner, Provider, eventually,
    postgres::Postgres,
    relay::{Call, Relay, lost},
};

const FAULTS_IN_A_ROW: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillOwner,
    KillKeys,
    KillStorage,
    KillSecond,
    KillAuditor,
    KillPostgres,
    DropRequest,
    DropReply,
}

/// What the relays watch for. Each call has two steps: its request, and its reply.
#[derive(Default)]
struct Watch {
    /// Whose steps count.
    caller: Option<PartyId>,
    steps: usize,
    /// The fault, and the first step at which it may be injected.
    armed: Option<(Fault, usize)>,
    fired: bool,
    challenges: Vec<(PartyId, FileId, [u8; 32])>,
}

pub(super) struct Stage {
    pub(super) owner: Owner,
    _relays: [Relay; 3],
    pub(super) second: Provider,
    pub(super) cloud: Cloud,
    postgres: Option<Postgres>,
    watch: Arc<Mutex<Watch>>,
    dice: Dice,
    /// About how many steps each kind of command takes, when it is first run and when it is run again.
    lengths: HashMap<(&'static str, bool), usize>,
    injected: Vec<(&'static str, Fault)>,
}

impl Stage {
    pub(super) fn new(seed: u64) -> Self {
        let postgres = Backends::from_environment().postgres.then(Postgres::new);
        let mut cloud = Cloud::start_with(Backends { postgres: false, s3: false }, |cloud| {
            cloud.storage.set("collect-after", "8s");
            std::fs::create_dir(cloud.path("place")).unwrap();
            cloud.storage.set("in-place", format!("p={}", cloud.path("place").display()));
            cloud.storage.set("in-place-for", "p=*");
            for service in cloud.services() {
                postgres.iter().for_each(|postgres| postgres.host(service));
            }
        });
        let second = cloud.provider_with("b", Backends { postgres: false, s3: false }, |service| {
            service.set("collect-after", "8s");
            postgres.iter().for_each(|postgres| postgres.host(service));
        });
        let (mut owner, watch) = (cloud.owner(), Arc::<Mutex<Watch>>::default());
        std::os::unix::fs::symlink(cloud.path("place"), owner.dir.join("place")).unwrap();
        let _relays = [&cloud.storage, &cloud.auditor, &second.service].map(|service| {
            let (relay, watch) = (
                Relay::start(service, &[owner.identity(), cloud.auditor.identity()]),
                watch.clone(),
            );
            relay.on(move |call| carry(watch.clone(), call));
            relay
        });
        let providers = format!("storage={},b={}", _relays[0].url, _relays[2].url);
        owner.redirect(Role::Auditor, &_relays[1].url);
        owner.env.insert("HOLDPROOF_PROVIDER_URL".into(), providers.clone());
        cloud.auditor.set("provider-url", providers);
        cloud.auditor.restart();
        Self {
            owner,
            _relays,
            second,
            cloud,
            postgres,
            watch,
            dice: Dice::new(seed),
            lengths: HashMap::new(),
            injected: Vec::new(),
        }
    }

    /// Runs a command under a fault, which may come too late to count. Says if it was acknowledged.
    #[track_caller]
    pub(super) fn inject(&mut self, kind: &'static str, words: &str, codes: &[i32]) -> bool {
        self.attempt(kind, false, words, codes)
    }

    #[track_caller]
    fn attempt(&mut self, kind: &'static str, again: bool, words: &str, codes: &[i32]) -> bool {
        let length = *self.lengths.get(&(kind, again)).unwrap_or(&2);
        let fault = self.arm(self.owner.identity().party(), length, true);
        let mut command = self.owner.spawn(words);
        while command.try_wait().unwrap().is_none() && !self.watch.lock().unwrap().fired {
            std::thread::sleep(Duration::from_micros(200));
        }
        let fired = self.disarm();
        if fired {
            self.inflict(kind, fault, || command.kill().unwrap());
        }
        let output = Output::wait(command);
        // A fault can cut a command short, or send it a longer way round.
        let steps = self.watch.lock().unwrap().steps;
        self.lengths.insert((kind, again), steps.max(if fired { length } else { 2 }));
        let expected = output.code.map_or(fault == Fault::KillOwner, |code| codes.contains(&code));
        assert!(
            expected,
            "`{words}` under {fault:?}: {:?} {}{}",
            output.code,
            output.text(),
            output.stderr
        );
        output.code == Some(0)
    }

    /// Runs a command until it succeeds, at first under faults, so that some hit it while it recovers from
    /// another. Says how often it ran.
    #[track_caller]
    pub(super) fn finish(&mut self, kind: &'static str, words: &str, codes: &[i32]) -> usize {
        let acknowledged =
            (1..=FAULTS_IN_A_ROW).find(|run| self.attempt(kind, *run > 1, words, codes));
        acknowledged.unwrap_or_else(|| FAULTS_IN_A_ROW + self.repeat(words, 0).1)
    }

    /// Has the auditor audit at once, with the command `words`, and injects a fault into the first
    /// `steps` of that work.
    pub(super) fn inject_into_the_auditors(
        &mut self,
        work: &'static str,
        steps: usize,
        words: &str,
    ) {
        let fault = self.arm(self.cloud.auditor.identity().party(), steps, false);
        let command = self.owner.spawn(words);
        for _ in 0..25_000 {
            if !self.watch.lock().unwrap().fired {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        if self.disarm() {
            self.inflict(work, fault, || unreachable!());
        }
        if Output::wait(command).code != Some(0) {
            self.calmly(words);
        }
    }

    /// Runs a command with no fault. Connections may take a moment to come back, and nothing else may
    /// go wrong.
    #[track_caller]
    pub(super) fn calmly(&self, words: &str) -> Output {
        self.calmly_with(words, 0)
    }

    /// The same, for one that must exit with `code`.
    #[track_caller]
    pub(super) fn calmly_with(&self, words: &str, code: i32) -> Output {
        self.repeat(words, code).0
    }

    /// The same, with how often it ran.
    #[track_caller]
    fn repeat(&self, words: &str, code: i32) -> (Output, usize) {
        let (mut output, mut runs) = (None, 0);
        eventually(words, || {
            runs += 1;
            output.insert(self.owner.run(words)).code != Some(4)
        });
        (output.unwrap().expect(code), runs)
    }

    pub(super) fn challenges(&self) -> Vec<(PartyId, FileId, [u8; 32])> {
        self.watch.lock().unwrap().challenges.clone()
    }

    pub(super) fn injected(&self) -> usize {
        self.injected.len()
    }

    /// In lines that `scripts/faults` adds up.
    pub(super) fn tally(&self) -> String {
        let mut counts = BTreeMap::<String, u32>::new();
        for (kind, fault) in &self.injected {
            for what in ["all".into(), format!("in {kind}"), format!("of the kind {fault:?}")] {
                *counts.entry(what).or_default() += 1;
            }
        }
        counts.iter().map(|(what, count)| format!("\nfaults\t{what}\t{count}")).collect()
    }

    fn arm(&mut self, caller: PartyId, steps: usize, has_owner: bool) -> Fault {
        use Fault::*;
        let mut faults =
            vec![KillKeys, KillStorage, KillSecond, KillAuditor, DropRequest, DropReply];
        faults.extend(
            has_owner
                .then_some(KillOwner)
                .into_iter()
                .chain(self.postgres.as_ref().map(|_| KillPostgres)),
        );
        let (fault, mut watch) = (self.dice.pick(&faults), self.watch.lock().unwrap());
        (watch.caller, watch.steps, watch.fired) = (Some(caller), 0, false);
        watch.armed = Some((fault, self.dice.below(steps)));
        fault
    }

    /// Says if it had fired.
    fn disarm(&self) -> bool {
        self.watch.lock().unwrap().armed.take().is_none()
    }

    /// What is killed is then started again.
    fn inflict(&mut self, kind: &'static str, fault: Fault, kill_owner: impl FnOnce()) {
        self.injected.push((kind, fault));
        std::thread::sleep(Duration::from_micros(1 << self.dice.below(16)));
        let service = match fault {
            Fault::KillKeys => &mut self.cloud.keys,
            Fault::KillStorage => &mut self.cloud.storage,
            Fault::KillSecond => &mut self.second.service,
            Fault::KillAuditor => &mut self.cloud.auditor,
            Fault::KillOwner => return kill_owner(),
            Fault::KillPostgres => {
                return self.postgres.iter().for_each(|postgres| {
                    postgres.crash().expect(0);
                    postgres.start();
                });
            }
            Fault::DropRequest | Fault::DropReply => return,
        };
        service.kill();
        service.start();
    }
}

impl Watch {
    /// Counts a step, and says if it is lost.
    fn loses(&mut self, caller: PartyId, loss: Fault) -> bool {
        if self.caller != Some(caller) {
            return false;
        }
        self.steps += 1;
        let fits = |fault| fault == loss || !matches!(fault, Fault::DropRequest | Fault::DropReply);
        let fired = self.armed.take_if(|(fault, step)| *step < self.steps && fits(*fault));
        self.fired |= fired.is_some();
        fired.is_some_and(|(fault, _)| fault == loss)
    }
}

async fn carry(watch: Arc<Mutex<Watch>>, mut call: Call) -> Response {
    let caller = call.caller;
    if call.method == "Prove"
        && let Some(pb::ProveRequest { access, challenge }) = call.message().await
    {
        let file = Signed::<Receipt>::verify(access.unwrap().receipt).unwrap().file;
        watch.lock().unwrap().challenges.push((
            caller,
            file,
            challenge.unwrap().seed.try_into().unwrap(),
        ));
    }
    if watch.lock().unwrap().loses(caller, Fault::DropRequest) {
        return lost();
    }
    let (head, body) = call.pass().await.into_parts();
    match body.collect().await {
        Ok(body) if !watch.lock().unwrap().loses(caller, Fault::DropReply) => {
            Response::from_parts(head, Body::new(body))
        }
        _ => lost(),
    }
}
