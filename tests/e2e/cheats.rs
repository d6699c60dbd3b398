//! What a lying server can and cannot get out of a verifier.

use std::time::Duration;

use holdproof_records::{
    Answer, Commit, Deletion, Digest, FileId, Receipt, Secret, Signed, SigningKey, Timestamp,
    Version,
};
use tonic::Status;

use crate::harness::{Cloud, MIB, Owner, cheat::Cheat, eventually};

fn set_up() -> (Cloud, Owner, Cheat) {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(4 * MIB, "");
    let cheat = Cheat::start(&cloud, &owner);
    (cloud, owner, cheat)
}

/// Version `number` of the file, as `owner` would sign it and `server` would receipt it.
fn version(of: &Version, number: u64, owner: &SigningKey, server: &SigningKey) -> Box<Version> {
    let old = of.commit();
    let parent = (number > 1).then(|| of.as_parent());
    let commit = Signed::new(Commit { version: number, parent, ..(**old).clone() }, owner);
    let (owner, statement) = (owner.party(), commit.digest());
    let receipt =
        Receipt { owner, file: old.file, version: number, statement, time: Timestamp::now() };
    Version::new(commit, Signed::new(receipt, server)).unwrap().into()
}

#[test]
fn replayed_cut_and_disowned_answers_fail() {
    let (_cloud, owner, cheat) = set_up();
    let audit = |code, words| drop(owner.run(&cheat.aimed("audit f")).expect(code).says(words));

    let mut first = None;
    cheat.lie(move |honest| Ok(first.get_or_insert(honest).clone()));
    audit(0, "passed");
    audit(3, "another challenge");

    let mut first = None;
    cheat.sign(move |said, proof| {
        *proof = first.get_or_insert(proof.clone()).clone();
        said.answer = Answer::Proof(Digest::of(proof));
    });
    audit(0, "passed");
    audit(3, "the proof is wrong");

    cheat.sign(|said, proof| {
        proof.pop();
        said.answer = Answer::Proof(Digest::of(proof));
    });
    audit(3, "wrong length");
    cheat.sign(|said, _| said.answer = Answer::Proof(Digest::of(b"another proof")));
    audit(3, "not the one that the server signed for");
    cheat.sign(|said, _| said.receipt = Digest::of(b"another receipt"));
    audit(3, "another file or version");

    let stranger = SigningKey::from_seed(&Secret::random());
    cheat.lie(move |mut honest| {
        let said = Signed::<holdproof_records::Response>::verify(honest.response).unwrap();
        honest.response = Some(Signed::new((*said).clone(), &stranger).to_wire());
        Ok(honest)
    });
    audit(3, "bad signature");
    cheat.lie(|_| Ok(Default::default()));
    audit(3, "not valid");
}

#[test]
fn only_the_owners_signature_supersedes() {
    let (_cloud, owner, cheat) = set_up();
    let (ours, key, file) = (owner.version(), owner.identity().key, owner.file_id());
    for (answer, code, words) in [
        (Answer::Deleted(Signed::new(Deletion { file }, &cheat.key)), 3, "did not sign"),
        (
            Answer::Deleted(Signed::new(Deletion { file: FileId::random() }, &key)),
            3,
            "did not sign",
        ),
        (Answer::Newer(version(&ours, 2, &cheat.key, &cheat.key)), 3, "did not sign"),
        (Answer::Newer(version(&ours, 1, &key, &cheat.key)), 3, "did not sign"),
        (Answer::Newer(version(&ours, 2, &key, &cheat.key)), 4, "more rows than its commit"),
        (Answer::Deleted(Signed::new(Deletion { file }, &key)), 1, "superseded"),
    ] {
        cheat.sign(move |said, _| said.answer = answer.clone());
        owner.run(&cheat.aimed("audit f")).expect(code).says(words);
    }
    assert_eq!(owner.status()["audits_passed"], 0);
}

#[test]
fn stalling_dodges_no_challenge_and_a_late_pass_dates_from_its_first_asking() {
    let (_cloud, owner, cheat) = set_up();
    cheat.lie(|_| Err(Status::not_found("\x1b[2Jnot now")));
    for _ in 0..2 {
        let output = owner.run(&cheat.aimed("audit f")).expect(4);
        assert!(!output.text().contains('\x1b'));
    }
    let between = Timestamp::now().to_string();
    cheat.lie(Ok);
    assert_eq!(owner.file(&cheat.aimed("audit f"), 0)["late"], false);
    let asked = cheat.asked();
    assert!(
        asked.len() == 4 && asked[0] == asked[1] && asked[1] == asked[2] && asked[2] != asked[3]
    );
    let late = owner.audits().into_iter().find(|it| it["verdict"] == "passed").unwrap();
    assert!(late["late"] == true && late["time"].as_str().unwrap() < between.as_str());
}

#[test]
fn killing_the_owner_mid_audit_dodges_nothing_either() {
    let (_cloud, owner, cheat) = set_up();
    let (release, held) = std::sync::mpsc::channel::<()>();
    cheat.lie(move |honest| {
        let _ = held.recv();
        Ok(honest)
    });
    let mut audit = owner.spawn(&cheat.aimed("audit f"));
    eventually("the server has the challenge", || cheat.asked().len() == 1);
    audit.kill().unwrap();
    audit.wait().unwrap();
    drop(release);
    owner.file(&cheat.aimed("audit f"), 0);
    assert_eq!(cheat.asked()[0], cheat.asked()[1]);
}

#[test]
fn a_clock_an_hour_off_is_skew_and_not_damage() {
    let (_cloud, owner, cheat) = set_up();
    cheat.sign(|said, _| said.time = said.time - Duration::from_secs(3600));
    owner.run(&cheat.aimed("audit f")).expect(0).says("clock skew").says("1h");
}

#[test]
fn a_download_that_ends_early_leaves_no_file() {
    let (_cloud, owner, cheat) = set_up();
    owner.run(&cheat.aimed("get f -o out")).expect(4).says("ended the download early");
    assert!(!owner.dir.join("out").exists());
}

#[test]
fn a_receipt_that_the_server_could_disown_is_refused() {
    let (_cloud, owner, cheat) = set_up();
    cheat.choose("algebraic");
    owner.run(&cheat.aimed("put f --name g")).expect(1).says("receipt is not valid");
    assert_eq!(owner.files("ls", 0).len(), 1);
    // The real server never got the chunks and refuses the kept commit, so the name starts anew.
    let signed = owner.catalog().blobs("SELECT id FROM files WHERE draft IS NOT NULL").remove(0);
    assert_ne!(owner.file("put f --name g", 0)["id"], hex::encode(signed));
}
