//! Services that answer with anything at all. `cheats.rs` has the lies that are meant to be believed.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::response::Response;
use futures::{StreamExt, future::pending, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{Receipt, Signed, Timestamp};
use holdproof_runtime::Role;

use crate::harness::{
    Backends, Cloud, Dice, MIB, eventually, noise,
    relay::{Call, Relay, lost, reply, reply_once},
};

const CAP: usize = 200 * MIB;

#[derive(Clone, Copy, Debug)]
enum Lie {
    Noise,
    /// The honest answer, with a byte changed.
    Bent,
    TooLong,
    /// Millions of empty entries, in a message of a size that is allowed.
    Swarm,
    /// The honest answer, again and again.
    Endless,
    Silence,
}

const LIES: [Lie; 6] =
    [Lie::Noise, Lie::Bent, Lie::TooLong, Lie::Swarm, Lie::Endless, Lie::Silence];

/// Each call that an owner makes, and a command that makes it. `#` stands for something new each time.
const CALLS: &[(Role, &str, &str)] = &[
    (Role::Storage, "Negotiate", "put f --name n#"),
    (Role::Storage, "Upload", "put f --name n#"),
    (Role::Storage, "CommitVersion", "put f --name n#"),
    (Role::Storage, "StoreSmall", "put d --name n#"),
    (Role::Storage, "Attach", "put f --name n# --dedup --tokens 32"),
    (Role::Storage, "Claim", "put shared --name n# --dedup --tokens 32"),
    (Role::Storage, "ProveOwnership", "put shared --name n# --dedup --tokens 32"),
    (Role::Storage, "CheckCopy", "put shared --name n# --dedup --tokens 32"),
    (Role::Storage, "ListChunks", "locate f"),
    (Role::Storage, "GetVersion", "get f -o out#"),
    (Role::Storage, "Fetch", "get f -o out#"),
    (Role::Storage, "GetTable", "verify f"),
    (Role::Storage, "Exhibit", "verify f"),
    (Role::Storage, "Prove", "audit f"),
    (Role::Storage, "ListFiles", "init --invite invite --recover key"),
    (Role::Storage, "RevokeGrants", "delegate f; revoke f"),
    (Role::Storage, "Delete", "put f --name n#; rm n#"),
    (Role::Storage, "ListPlace", "adopt place --name n#"),
    (Role::Storage, "ReadPlace", "adopt place --name n#"),
    (Role::Auditor, "Pause", "pause f --for 1s"),
    (Role::Auditor, "TestAlerts", "alerts test f"),
    (Role::Auditor, "Identify", "delegate f"),
    (Role::Auditor, "Delegate", "delegate f"),
    (Role::Auditor, "Advance", "append f f"),
    (Role::Auditor, "GetStatus", "status"),
    (Role::Auditor, "GetHistory", "history f"),
    (Role::Auditor, "ListDelegations", "init --invite invite --recover key"),
    (Role::Auditor, "Revoke", "delegate f; revoke f"),
    (Role::Keys, "ListProviders", "providers"),
    (Role::Keys, "Evaluate", "put f --name n# --dedup --tokens 32"),
    (Role::Keys, "Lease", "put f --name n# --dedup --tokens 32"),
];

async fn tell(lie: Lie, seed: u64, call: Call) -> Response {
    match lie {
        Lie::Noise => reply_once(noise(seed, 300)),
        Lie::TooLong => reply_once(vec![0; 10 * MIB]),
        Lie::Swarm => reply_once([0x0A, 0].repeat(4 * MIB)),
        Lie::Silence => reply(stream::pending()),
        Lie::Bent => {
            let (mut answer, mut dice) = (call.honest_answer().await, Dice::new(seed));
            let at = dice.below(answer.len() + 1);
            answer.splice(at..answer.len().min(at + 1), [dice.below(256) as u8]);
            reply_once(answer)
        }
        Lie::Endless => reply(stream::repeat(call.honest_answer().await).then(async |answer| {
            tokio::time::sleep(Duration::from_millis(20)).await;
            answer
        })),
    }
}

#[test]
fn no_answer_makes_the_owner_panic_hang_or_swell() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        std::fs::create_dir(cloud.path("place")).unwrap();
        ["a", "b", "c"]
            .iter()
            .for_each(|it| std::fs::write(cloud.path("place").join(it), it).unwrap());
        cloud.storage.set("in-place", format!("place={}", cloud.path("place").display()));
        cloud.storage.set("in-place-for", "place=*");
    });
    let first = cloud.owner();
    let shared = first.store(3000, "--dedup --tokens 32");
    let probe = |seed: u64, (role, method, commands): (Role, &'static str, &str)| {
        let (mut owner, content) = (cloud.owner(), noise(seed, 5000));
        (0..8).for_each(|i| owner.write(&format!("d/{i}"), b"small"));
        owner.write("shared", &shared);
        owner.write("f", &content);
        for words in ["put f", "delegate f", "key export -o key"] {
            owner.run(words).expect(0);
        }
        let service =
            [&cloud.keys, &cloud.storage, &cloud.auditor].into_iter().find(|it| it.role == role);
        let relay = Relay::start(service.unwrap(), &[owner.identity()]);
        owner.redirect(role, &relay.url);
        let mut runs = 0;
        for lie in LIES {
            let told = Arc::new(AtomicBool::new(false));
            let flag = told.clone();
            relay.on(move |call| {
                let lying = call.method == method && !flag.swap(true, SeqCst);
                async move { if lying { tell(lie, seed, call).await } else { call.pass().await } }
            });
            // On a busy machine, an honest call before it may run out of time.
            while !told.load(SeqCst) {
                runs += 1;
                assert!(runs < 40, "`{commands}` does not call {method}");
                for words in commands.replace('#', &runs.to_string()).split(';') {
                    let (output, peak) = owner.run_measured(&format!("{words} --timeout 1s"));
                    assert!(
                        matches!(output.code, Some(0 | 1 | 3 | 4)),
                        "{method}, {lie:?}: {}",
                        output.stderr
                    );
                    assert!(peak < CAP, "{method}, {lie:?}: {peak} bytes");
                }
                let got = std::fs::read(owner.dir.join(format!("out{runs}")));
                assert!(got.ok().is_none_or(|got| got == content), "{method}, {lie:?}");
            }
        }
    };
    let calls = Mutex::new((0..).zip(CALLS));
    let next = || calls.lock().unwrap().next();
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| std::iter::from_fn(next).for_each(|(seed, call)| probe(seed, *call)));
        }
    });
}

#[test]
fn lies_and_stalls_about_some_files_starve_no_other_audit() {
    let mut cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.auditor.set("concurrency", 2);
        cloud.auditor.set("deadline", "1h");
    });
    let owner = cloud.owner();
    owner.store(1000, "");
    (0..16).for_each(|i| owner.write(&format!("d/{i}"), b"content"));
    let stored = owner.files("put d", 0);
    let ids = stored.iter().map(|file| file["id"].as_str().unwrap().to_owned());
    let asked: Arc<HashMap<String, (usize, AtomicU32)>> =
        Arc::new(ids.zip((0..).map(|i| (i, 0.into()))).collect());

    // Two files are stalled on from the start, and two get huge answers. The rest fail once, and stall then.
    let (relay, counts) =
        (Relay::start(&cloud.storage, &[cloud.auditor.identity()]), asked.clone());
    relay.on(move |mut call| {
        let counts = counts.clone();
        async move {
            let request = call.message::<pb::ExhibitRequest>().await.unwrap();
            let file = Signed::<Receipt>::verify(request.access.unwrap().receipt).unwrap().file;
            match counts
                .get(&file.to_string())
                .map(|(number, count)| (number, count.fetch_add(1, SeqCst)))
            {
                None => call.pass().await,
                Some((2, _)) => tell(Lie::Swarm, 0, call).await,
                Some((3, _)) => tell(Lie::TooLong, 0, call).await,
                Some((4.., 0)) => lost(),
                Some(_) => pending().await,
            }
        }
    });
    cloud.auditor.set("storage-url", &relay.url);
    cloud.auditor.restart();
    owner.files("delegate --all --every 1s", 0);
    eventually("all have been asked about", || {
        asked.values().all(|(_, count)| count.load(SeqCst) > 0)
    });
    owner.await_passes(10);
    assert!(cloud.auditor.peak_memory() < CAP);
    assert!(owner.files("status d", 4).iter().all(|file| file["audits_passed"] == 0));
}

#[test]
fn files_that_pass_slowly_starve_no_other_audit() {
    let mut cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.auditor.set("concurrency", 1);
        cloud.auditor.set("deadline", "1h");
    });
    let owner = cloud.owner();
    (0..4).for_each(|i| owner.write(&format!("d/{i}"), b"content"));
    owner.files("put d", 0);

    // Each of the four passes slowly once, and then takes as long as it is allowed.
    let relay = Relay::start(&cloud.storage, &[cloud.auditor.identity()]);
    let seen = Arc::new(Mutex::new(HashSet::new()));
    relay.on(move |mut call| {
        let seen = seen.clone();
        async move {
            let request = call.message::<pb::ExhibitRequest>().await.unwrap();
            let file = Signed::<Receipt>::verify(request.access.unwrap().receipt).unwrap().file;
            let first = seen.lock().unwrap().insert(file);
            tokio::time::sleep(Duration::from_secs(if first { 2 } else { 3000 })).await;
            call.pass().await
        }
    });
    cloud.auditor.set("storage-url", &relay.url);
    cloud.auditor.restart();
    owner.files("delegate --all --every 1s", 0);
    let passed = || cloud.auditor.database.number("SELECT COUNT(last_passed) FROM delegations");
    eventually("all have passed", || passed() == 4);
    eventually("all are due again, and so come before a fifth", || {
        let due = format!("lease IS NOT NULL OR due_at < {}", Timestamp::now().0);
        cloud.auditor.database.number(&format!("SELECT COUNT(*) FROM delegations WHERE {due}")) == 4
    });
    owner.store(1000, "");
    owner.file("delegate f", 0);
    eventually("a fifth has its turn", || passed() == 5);
}
