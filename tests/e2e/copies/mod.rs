//! Copies at several providers: `storage` and `b`.

mod collections;
mod distinct;
mod files;
mod healing;
mod losses;
mod providers;

use serde_json::Value;

use crate::harness::{Backends, Cloud, Owner, Provider};

const BOTH: &str = "--to storage,b";

fn set_up() -> (Cloud, Provider, Owner) {
    let backends = Backends { s3: false, ..Backends::from_environment() };
    let cloud = Cloud::start_with(backends, |cloud| {
        cloud.auditor.set("webhook-hosts", "127.0.0.1");
        cloud.auditor.set("alert-delay", "1s");
    });
    let (second, owner) = (cloud.provider_with("b", backends, |_| {}), cloud.owner());
    (cloud, second, owner)
}

/// One field of each of an entry's copies.
fn of_each(entry: &Value, key: &str) -> Vec<Value> {
    entry["copies"].as_array().unwrap().iter().map(|copy| copy[key].clone()).collect()
}

/// Another home with the same keys, and the entries of its recovery.
#[track_caller]
fn recover(cloud: &Cloud, owner: &Owner, code: i32) -> (Owner, Vec<Value>) {
    let (key, heir) = (cloud.path(&crate::harness::unique()), cloud.newcomer());
    owner.run(&format!("key export -o {}", key.display())).expect(0);
    let invite = cloud.invite(holdproof_runtime::Role::Owner);
    let entries = heir
        .files(&format!("init --invite {} --recover {}", invite.display(), key.display()), code);
    (heir, entries)
}

/// Each copy gives this content by itself, and every byte and tag of it is right.
#[track_caller]
fn assert_both_hold(owner: &Owner, name: &str, content: &[u8]) {
    for provider in ["storage", "b"] {
        owner.assert_holds(&format!("{name} --provider {provider}"), content);
    }
    assert_eq!(of_each(&owner.file(&format!("verify {name}"), 0), "verdict"), ["passed", "passed"]);
}
