//! Audits that need no secret.

use holdproof_proto::v1 as pb;
use holdproof_records::Signed;
use prost::Message;

use crate::harness::{Cloud, MIB, eventually};

#[test]
fn anyone_enrolled_audits_a_published_file_until_it_is_revoked() {
    for scheme in ["zss", "bls"] {
        let cloud = Cloud::start();
        let (owner, reader) = (cloud.owner(), cloud.owner());
        owner.store(16 * MIB, &format!("--scheme {scheme}"));
        owner.file("publish f -o f.public", 0);
        owner.run("publish f -o f.public").expect(1).says("--force");
        let publication = owner.read("f.public");
        reader.write("p", &publication);

        let audit = reader.file("audit --public p", 0);
        assert_eq!(audit["guarantee"], "finds 1% loss with 99% probability");
        assert_eq!(audit["owner"], owner.identity().party().to_string());
        assert!(reader.files("ls", 0).is_empty());
        for at in (0..publication.len()).step_by(97) {
            let mut changed = publication.clone();
            changed[at] ^= 0x40;
            reader.write("changed", &changed);
            reader.run("audit --public changed").expect(1).says("not a valid file");
        }

        let (object, original) = cloud.store.flip_a_bit();
        reader.run("audit --public p --full").expect(3).says("tell its owner");
        cloud.store.write(&object, original);
        assert_eq!(reader.file("audit --public p --full", 0)["guarantee"], "every byte");

        owner.run("revoke f").expect(0).says("revoked");
        reader.run("audit --public p").expect(4).says("revoked");
        owner.file("publish f -o again", 0);
        reader.file("audit --public p", 4);
        reader.write("p", &owner.read("again"));
        reader.file("audit --public p", 0);
        owner.file("rm f", 0);
        assert_eq!(reader.file("audit --public p", 1)["verdict"], "superseded");
    }
}

#[test]
fn the_auditor_gets_no_secret_and_the_powers_are_stored_once() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "--scheme zss");
    assert!(owner.file("put f --name g --scheme zss", 0)["bytes_sent"].as_u64() < Some(2000));
    owner.files("delegate --all", 0);
    owner.await_health("intact");
    assert_eq!(cloud.storage.database.number("SELECT COUNT(*) FROM attachments"), 1);
    assert_eq!(cloud.auditor.database.number("SELECT MAX(length(audit_key)) FROM watched"), 0);
    let secrets = owner.catalog().blobs("SELECT substr(content, 1, 64) FROM owner_keys").remove(0);
    let held = [cloud.auditor.database.dump(), cloud.storage.database.dump()].concat();
    assert!(secrets.chunks(32).all(|secret| !held.windows(32).any(|bytes| bytes == secret)));

    cloud.storage.database.run("UPDATE attachments SET content = digest");
    owner.file("audit g", 3);
    assert_eq!(owner.file("put f", 0)["result"], "mended");
    owner.file("audit g", 0);
    eventually("the auditor agrees", || owner.status()["health"] == "intact");
}

#[test]
fn a_private_scheme_cannot_be_published() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.run("publish f -o p").expect(1).says("--scheme zss or bls");
    assert!(!owner.dir.join("p").exists());
}

#[test]
fn a_publication_with_anothers_receipt_cannot_blame_the_server() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.store(1000, "--scheme bls");
    owner.file("publish f -o p", 0);
    let (file, version) = (owner.read("p"), owner.version());
    let (head, body) = file.split_at("holdproof-public-v1\n".len());
    let mut publication = pb::Publication::decode(body).unwrap();
    let receipt = Signed::new((**version.receipt()).clone(), &owner.identity().key);
    publication.version.as_mut().unwrap().receipt = Some(receipt.to_wire());
    owner.write("p", &[head, &publication.encode_to_vec()].concat());
    owner.run("audit --public p").expect(1).says("not this storage server's");
}
