//! Every scheme through the real binaries, how one is agreed on, and the planner.

use holdproof_schemes::Registry;
use serde_json::Value;

use crate::harness::{Backends, Cloud, MIB, Output, binary, cheat::Cheat, eventually};

#[test]
fn every_scheme_stores_audits_delegates_catches_damage_and_is_mended() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles() {
        let (owner, scheme) = (cloud.owner(), format!("--scheme {}", profile.name));
        let content = owner.store(2 * MIB + 1, &scheme);
        owner.pipe(&format!("put - --name empty {scheme}"), b"").expect(0);
        owner.assert_holds("empty", b"");
        for audit in owner.files("audit --all", 0) {
            let scope = holdproof_records::Scope::Sample(audit["blocks_checked"].as_u64().unwrap());
            assert_eq!(audit["proof_bytes"], (profile.proof_len)(&scope), "{scheme}");
        }
        owner.file("delegate f --every 1s", 0);
        owner.await_passes(2);

        cloud.store.damage(|object| object.fill(0x5A));
        owner.await_health("damaged");
        owner.file("audit f", 3);
        owner.file("revoke f", 0);
        assert_eq!(owner.file(&format!("put f {scheme}"), 0)["result"], "mended", "{scheme}");
        assert_eq!(owner.file("status f", 0)["health"], "intact");
        owner.assert_holds("f", &content);
        owner.files("rm --all", 0);
        eventually("its objects are gone", || cloud.store.list().is_empty());
    }
}

#[test]
fn capdp_finds_one_flipped_bit_with_any_sample_and_audits_in_full_in_ranges() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(20 * MIB, "--scheme capdp");
    let one_block = "audit f --damage 100%";
    let audit = owner.file(one_block, 0);
    assert_eq!((&audit["blocks_checked"], &audit["proof_bytes"]), (&1.into(), &768.into()));
    let guarantee = owner.file("audit f", 0)["guarantee"].clone();
    assert_eq!(
        guarantee,
        "finds any accidental damage; against a cheating server, finds 1% loss with 99% probability"
    );

    // A server that breaks off a full audit is asked for the same range again, not for the first.
    let (cheat, mut answered) = (Cheat::start(&cloud, &owner), 0);
    cheat.lie(move |honest| {
        answered += 1;
        if answered == 2 { Err(tonic::Status::unavailable("not now")) } else { Ok(honest) }
    });
    owner.file(&cheat.aimed("audit f --full"), 4);
    let full = owner.file(&cheat.aimed("audit f --full"), 0);
    assert_eq!(full["proof_bytes"], full["blocks_total"].as_u64().unwrap() * 384);
    let asked = cheat.asked();
    assert!(asked.len() == 7 && asked[1] == asked[2] && asked[0].seed != asked[1].seed);

    cloud.store.flip_a_bit();
    owner.run(one_block).expect(3).says("witness");
    for object in cloud.store.list() {
        let original = cloud.store.read(&object);
        cloud.store.write(&object, [&[!original[0]], &original[1..]].concat());
    }
    owner.run("audit f --full").expect(3).says("does not match its tag");
}

#[test]
fn the_server_picks_the_first_offered_scheme_that_it_has_enabled() {
    let mut cloud = Cloud::start_with(Backends::from_environment(), |_| {});
    let owner = cloud.owner();
    owner.store(1000, "--scheme capdp,sampling");
    cloud.storage.stop();
    cloud.storage.set("disable-schemes", "algebraic,capdp");
    cloud.storage.start();
    assert_eq!(
        owner.file("put f --name g --scheme capdp,sampling,algebraic", 0)["scheme"],
        "sampling"
    );
    let refusal = owner.run("put f --name h --scheme capdp,algebraic").expect(1);
    refusal.says("you offered capdp, algebraic").says("the server has enabled sampling");
    owner.run("put f --name h --scheme rot13").expect(2).says("algebraic, capdp, sampling");
    owner.run("put f --name h --tokens 5").expect(2).says("count their audits");
    assert_eq!(owner.file("ls f", 0)["scheme"], "capdp");
    owner.file("audit f", 0);
    owner.run("put f --scheme sampling").expect(0).says("keeps the scheme `capdp`");

    let cheat = Cheat::start(&cloud, &owner);
    cheat.choose("sampling");
    owner
        .run(&cheat.aimed("put f --name h --scheme algebraic"))
        .expect(1)
        .says("no scheme in common");
}

fn plan(words: &str, code: i32) -> Value {
    Output::of(binary("holdproof").args(["plan", "--json"]).args(words.split(' ')))
        .expect(code)
        .json()
}

#[test]
fn plan_sizes_a_sample_and_the_other_way_round() {
    assert_eq!(plan("--blocks 1000000", 0)["sample"], 459);
    assert_eq!(plan("--blocks 10000 --confidence 95%", 0)["sample"], 294);
    assert_eq!(plan("--blocks 10000 --damage 0.1% --audits 6", 0)["sample"], 739);
    let probability =
        |sample| plan(&format!("--blocks 10000 --sample {sample}"), 0)["probability"].as_f64();
    assert!(probability(447) < Some(0.99) && probability(448) >= Some(0.99));
    assert_eq!(probability(9901), Some(1.0));
    plan("--blocks 10 --sample 11", 2);
    plan("--size 15EiB", 2);
}

#[test]
fn plan_predicts_what_an_audit_then_does() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    for (scheme, size) in [("capdp", 400_000), ("sampling", 5 * MIB), ("algebraic", 1)] {
        owner.store(size, &format!("--scheme {scheme}"));
        let planned = plan(&format!("--size {size} --scheme {scheme} --damage 2%"), 0);
        let stored: usize =
            cloud.store.list().iter().map(|object| cloud.store.read(object).len()).sum();
        assert_eq!(planned["storage_overhead_bytes"], stored - size);
        let planned = plan(&format!("--size {size} --scheme {scheme}"), 0);
        let audit = owner.file("audit f", 0);
        for (predicted, measured) in [
            ("sample", "blocks_checked"),
            ("blocks", "blocks_total"),
            ("proof_bytes", "proof_bytes"),
        ] {
            assert_eq!(planned[predicted], audit[measured], "{scheme}");
        }
        owner.file("rm f", 0);
        eventually("its objects are gone", || cloud.store.list().is_empty());
    }
}
