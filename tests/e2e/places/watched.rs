//! A place under the auditor: alerts, evidence, copies, and pauses.

use std::{fs, process::Command};

use super::{assert_restores, flip, named, plant, set_up};
use crate::{
    dashboard::log_in,
    harness::{Output, Owner, eventually, provided, web},
};

fn page(owner: &Owner, path: &str) -> String {
    let (site, cookie) = log_in(owner);
    web::get(&format!("{site}{path}"), &cookie).body
}

#[test]
fn a_loss_is_reported_never_blamed_and_never_healed_and_a_copy_gives_it_back() {
    let (cloud, owner) = set_up();
    let (second, hook) = (cloud.provider("b"), web::Receiver::start());
    plant(&owner);
    owner.file("adopt f", 0);
    let id = owner.file_id();
    owner.file("copy f --to b", 0);
    owner.shell("echo later > place/new; cp -a place/ good");
    owner.file("adopt f", 0);
    owner.file(&format!("delegate f --every 1s --full-every 1s --heal --webhook {}", hook.url), 0);
    owner.await_health("intact");
    assert_eq!(owner.file("evidence export f -o whole --provider storage", 0)["finding"], "intact");

    // The place is a source for healing, like any copy.
    second.lose(owner.rows_at("b").into_iter().max_by_key(|row| row.len).unwrap());
    eventually("the copy is healed", || hook.events().contains(&"healed".into()));

    owner.shell("rm place/a");
    flip(&owner.dir.join("place/big/one"), 1 << 20);
    eventually("the owner hears of it", || hook.events().contains(&"damaged".into()));
    assert!(owner.file("status f", 3)["next"].as_str().unwrap().contains("holdproof adopt f"));
    assert!(page(&owner, &format!("/files/{id}")).contains("Nothing writes to a place"));
    owner.file("evidence export f -o lost", 0);
    let found = owner.run("evidence verify lost --json").expect(4).says("That is a loss").json();
    assert!(
        found["finding"] == "unproven" && owner.read("lost").starts_with(b"holdproof-evidence-v2")
    );

    assert_restores(&owner, "", "good");
    assert_restores(&owner, "--provider b", "good");
    assert_eq!(named(&owner.file("repair f", 3)), ["a", "big/one"]);
    owner.file("copy f --to storage,b", 3);
    owner.file("audit f --full --provider storage", 3);
    assert_eq!(cloud.auditor.database.number("SELECT COUNT(*) FROM healings"), 0);

    owner.shell("cp -r good/. place");
    owner.file("adopt f", 0);
    owner.await_health("intact");
}

#[test]
fn a_pause_is_logged_and_shown_and_is_ended_by_adopting() {
    let (cloud, owner) = set_up();
    plant(&owner);
    owner.file("adopt f", 0);
    owner.run("pause f --for 1h").expect(1).says("not delegated");
    owner.file("delegate f --every 1h --full-every 1h", 0);
    eventually("it is audited", || owner.status()["audits_passed"] == 2);
    owner.run("pause f --for 8d").expect(2).says("at most a week");
    let until = owner.file("pause f --for 1h", 0)["paused_until"].clone();
    owner.shell("rm place/a");
    // New terms do not end it.
    owner.file("delegate f --every 1s --full-every 1s", 0);

    let status = owner.file("status f", 0);
    assert_eq!((&status["health"], &status["paused_until"]), (&"intact".into(), &until));
    assert_eq!(owner.audits().pop().unwrap()["paused_until"], until);
    assert!(page(&owner, "/").contains(">paused<"));
    let held_off =
        "SELECT COUNT(*) FROM delegations WHERE due_at >= paused_until AND paused_until > 0";
    assert_eq!(cloud.auditor.database.number(held_off), 1);

    owner.file("adopt f --accept", 0);
    assert!(owner.status()["paused_until"].is_null());
    owner.await_passes(2);
    assert!(!owner.verdicts().contains(&"failed".into()));

    // One that runs out needs no adoption, and is no open challenge.
    owner.file("pause f --for 2s", 0);
    assert_eq!(owner.file("evidence export f -o paused", 0)["finding"], "intact");
    owner.await_passes(1);
}

#[test]
fn restic_backs_up_and_prunes_with_no_false_alarm_and_a_damaged_pack_is_caught() {
    let (_cloud, owner) = set_up();
    let restic = |words: &str| {
        let mut command = Command::new("restic");
        command
            .args(["--no-cache", "-q", "-r", "place/repo"])
            .args(words.split(' '))
            .current_dir(&owner.dir);
        Output::of(
            command.env_clear().env("PATH", provided("PATH")).env("RESTIC_PASSWORD", "test"),
        )
        .expect(0);
    };
    let adopt = |flags: &str, code| {
        owner.file(&format!("adopt f/repo --name f --check restic {flags}"), code)
    };
    restic("init");
    owner.grow(1, 4, 200_000);
    restic("backup t");
    owner.write("place/repo/locks/held", b"");
    adopt("", 0);
    owner.shell("rm place/repo/locks/held");
    owner.file("delegate f --every 1s --full-every 1s", 0);
    owner.grow(2, 2, 200_000);
    restic("backup t");
    assert!(adopt("", 0)["added"].as_u64() >= Some(3));

    owner.file("pause f --for 1h", 0);
    restic("forget --keep-last 1 --prune --max-unused 0");
    assert!(adopt("--accept", 0)["accepted_files"].as_array().unwrap().len() >= 3);
    owner.await_passes(2);
    assert_eq!(owner.status()["audits_failed"], 0);

    let packs = crate::harness::files_under(&owner.dir.join("place/repo/data"));
    fs::set_permissions(&packs[0], std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    flip(&packs[0], 10);
    owner.await_health("damaged");
    let pack = packs[0].strip_prefix(owner.dir.join("place/repo")).unwrap().to_str().unwrap();
    assert_eq!(named(&adopt("--accept", 3)), [pack]);
    assert_eq!(named(&owner.file("locate f", 3)), [pack]);
}
