//! The programs of 0.1.0, built from their commit, beside today's. `scripts/test-older` builds them.

use holdproof_runtime::Role;

use crate::harness::{
    Backends, Cloud, MIB, Output, Owner, Service, eventually, noise, provided, under,
};

const SCHEMES: [&str; 6] = ["algebraic", "bls", "capdp", "sampling", "secdpos", "zss"];

/// Runs the program of 0.1.0 in place of the one that is named after it.
fn older() -> Vec<String> {
    let script =
        format!(r#"program=${{1##*/}}; shift; exec "{}/$program" "$@""#, provided("TEST_OLDER"));
    ["sh", "-c", &script, "sh"].map(String::from).into()
}

#[track_caller]
fn run_older(owner: &Owner, words: &str, code: i32) -> Output {
    Output::of(&mut under(&older(), &owner.command(words))).expect(code)
}

/// All that an owner could do with 0.1.0, by `run`, which must exit with the code that it is given.
fn use_everything(cloud: &Cloud, owner: &Owner, run: &dyn Fn(&str, i32) -> Output) {
    let (small, large) = (noise(1, 40_000), noise(2, 3 * MIB));
    owner.write("small", &small);
    owner.write("large", &large);
    run(&format!("init --invite {}", cloud.invite(Role::Owner).display()), 0);
    run("put large --name lost", 0);
    let lost = owner.rows()[0];
    for scheme in SCHEMES {
        run(&format!("put small --name d/{scheme} --scheme {scheme}"), 0);
    }
    run("delegate d lost --every 1s", 0);
    run("update d/algebraic large", 0);
    run("append d/capdp small", 0);
    for words in [
        "audit d",
        "audit d/algebraic d/zss --full",
        "verify d",
        "publish d/bls -o public",
        "audit --public public",
    ] {
        run(words, 0);
    }
    let files = |words: &str, code| {
        run(&format!("{words} --json"), code).json()["files"].as_array().unwrap().clone()
    };
    eventually("each has passed twice", || {
        files("history d", 0).iter().all(|it| {
            it["audits"].as_array().unwrap().iter().filter(|it| it["by"] == "auditor").count() >= 2
        })
    });
    assert!(
        files("status d", 0).iter().all(|it| it["health"] == "intact" && it["audits_failed"] == 0)
    );

    cloud.store.delete(&cloud.object(lost));
    for words in ["audit lost --full", "locate lost", "status lost"] {
        run(words, 3);
    }
    run("evidence export lost -o evidence", 0);
    run("evidence verify evidence", 3).says("server_at_fault");
    run("revoke lost", 0);
    run("repair lost --from large", 0);
    run("key export -o key", 0);
    run(
        &format!(
            "init --invite {} --recover key --home second",
            cloud.invite(Role::Owner).display()
        ),
        0,
    );
    for (name, content) in [("lost", &large), ("d/algebraic", &large), ("d/secdpos", &small)] {
        assert!(run(&format!("get {name} -o - --home second"), 0).stdout == *content, "{name}");
    }
    run("rm lost", 0);
}

fn assert_carries_on(owner: &Owner) {
    assert!(owner.files("audit d", 0).iter().all(|it| it["verdict"] == "passed"));
    owner.files("verify d", 0);
    owner.run("append d/algebraic small").expect(0);
    owner.assert_holds("d/algebraic", &[owner.read("large"), owner.read("small")].concat());
    assert!(owner.files("status d", 0).iter().all(|it| it["audits_failed"] == 0));
}

fn start(old: &[Role]) -> Cloud {
    let backends = Backends { s3: false, ..Backends::from_environment() };
    let is_old = |service: &&mut Service| old.contains(&service.role);
    Cloud::start_with(backends, |cloud| {
        cloud.services().into_iter().filter(is_old).for_each(|it| it.wrapper = older())
    })
}

#[test]
#[ignore = "scripts/test-older runs it"]
fn an_older_owner_works_with_todays_services_and_is_then_upgraded() {
    for old in [&[][..], &[Role::Auditor], &[Role::Storage]] {
        let cloud = start(old);
        let owner = cloud.newcomer();
        run_older(&owner, "--version", 0).says("holdproof 0.1.0");
        use_everything(&cloud, &owner, &|words, code| run_older(&owner, words, code));
        assert_carries_on(&owner);
    }
}

#[test]
#[ignore = "scripts/test-older runs it"]
fn todays_owner_works_with_older_services_while_each_is_upgraded() {
    let mut cloud = start(&[Role::Storage, Role::Auditor]);
    let owner = cloud.newcomer();
    use_everything(&cloud, &owner, &|words, code| owner.run(words).expect(code));
    for service in [&mut cloud.storage, &mut cloud.auditor] {
        service.wrapper.clear();
        service.restart();
        eventually("all pass", || owner.run("audit d").code == Some(0));
    }
    eventually("all are intact", || owner.run("status d").code == Some(0));
    assert_carries_on(&owner);
}
