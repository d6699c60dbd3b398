//! A quota stops growth, names itself, and never stops a removal or a repair.

use holdproof_proto::v1::{self as pb, keys_client::KeysClient, storage_client::StorageClient};
use holdproof_records::{Deletion, FileId, Revocation, Signed};

use crate::harness::{Backends, Cloud, MIB, Owner, block_on, eventually, noise};

#[test]
fn a_quota_stops_growth_and_nothing_else() {
    let mut cloud =
        Cloud::start_with(Backends::from_environment(), |cloud| cloud.storage.set("quota", "5MiB"));
    let (owner, other) = (cloud.owner(), cloud.owner());
    let content = owner.store(4 * MIB, "");
    let objects = cloud.store.list().len();
    owner.write("large", &noise(1, 64 * MIB));
    owner.run("put large").expect(1).says("quota of 5.0 MiB");
    owner.file("rm large", 0);
    eventually("nothing of it is kept", || cloud.store.list().len() == objects);
    (0..30).for_each(|i| owner.write(&format!("d/{i}"), &noise(i, 100_000)));
    owner.run("put d").expect(1).says("quota");
    assert!(cloud.storage.database.number("SELECT charged FROM usage") <= 5 * MIB as i64);
    owner.files("rm d", 0);

    // A shared copy counts for each of its owners.
    other.write("g", &noise(2, 2 * MIB));
    other.file("put g --dedup", 0);
    owner.write("g", &noise(2, 2 * MIB));
    owner.run("put g --dedup").expect(1).says("quota");

    let charged =
        || cloud.storage.database.number("SELECT MAX(charged) FROM usage WHERE charged < 4000000");
    let before = charged();
    cloud.storage.database.run("UPDATE attachments SET content = digest");
    other.file("repair g", 0);
    assert_eq!(charged(), before);

    cloud.storage.set("quota", "1MiB");
    cloud.storage.set("quota-for", format!("{}=1GiB", other.identity().party()));
    cloud.storage.restart();
    other.store(6 * MIB, "");
    cloud.store.delete(&cloud.object(owner.rows()[0]));
    owner.file("repair f --from f", 0);
    owner.assert_holds("f", &content);
    owner.pipe("append f -", b"more").expect(1).says("quota");
    owner.files("rm f g", 0);
    owner.store(1000, "");
}

#[test]
fn an_owner_over_its_quota_repairs_a_collection_a_lost_row_and_a_lost_file() {
    let mut cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.grow(1, 4, 9 * MIB);
    let (snapshot, rows) = (owner.snapshot(""), owner.all_rows());
    let access =
        Some(pb::Access { receipt: Some(owner.version().receipt().to_wire()), grant: None });
    let content = owner.store(1000, "");
    // As an earlier repair would have left it, when there was little.
    cloud.storage.database.run("UPDATE usage SET before_repair = 1, quota_then = 1000000000");
    cloud.storage.set("quota", "1MiB");
    cloud.storage.restart();
    let database = &cloud.storage.database;

    // Asking is not enough: the server must see a loss.
    let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    let chunks = vec![rows[0].id.to_vec(), vec![0; 32]];
    block_on(storage.make_room(pb::MakeRoomRequest { access, chunks, done: false })).unwrap();
    assert_eq!(database.numbers("SELECT of_loss FROM repairs"), [0]);

    // That is more than any repair gets unseen.
    rows.iter()
        .filter(|row| row.len > 500_000)
        .for_each(|row| cloud.store.delete(&cloud.object(*row)));
    owner.file("repair t --from t", 0);
    owner.assert_restores(&snapshot, &owner.dir.join("t"));
    let all = [
        "chunks WHERE holder",
        "table_pages WHERE holder",
        "versions WHERE file",
        "files WHERE id",
    ];
    for lost in [&all[..1], &all] {
        let of_f = "IN (SELECT id FROM files WHERE charged < 100000)";
        lost.iter().for_each(|rows| database.run(&format!("DELETE FROM {rows} {of_f}")));
        owner.file("repair f --from f", 0);
        owner.assert_holds("f", &content);
    }
    owner.pipe("append f -", b"more").expect(1).says("quota of 1.0 MiB");
}

#[test]
fn a_quota_of_deleted_files_stops_new_ones_and_no_removal() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("deleted-quota", 2)
    });
    let (owner, other) = (cloud.owner(), cloud.owner());
    (0..10).for_each(|i| owner.write(&format!("d/{i}"), b"small"));
    owner.files("put d", 0);
    owner.store(1000, "");
    owner.files("rm d", 0);
    owner.write("empty", b"");
    for words in ["put f --name g", "put d", "put empty", "put f --name h --dedup --tokens 32"] {
        owner.run(words).expect(1).says("quota of 2 deleted files").says("`deleted-quota`");
    }
    owner.pipe("append f -", b"more").expect(0);
    owner.files("rm --all", 0);

    let (key, file) = (owner.identity().key, FileId::random());
    let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    let revocation = Some(Signed::new(Revocation { file, serial: 1 }, &key).to_wire());
    assert!(block_on(storage.revoke_grants(pb::RevokeGrantsRequest { revocation })).is_err());
    let deletion = Some(Signed::new(Deletion { file }, &key).to_wire());
    block_on(storage.delete(pb::DeleteRequest { deletion })).unwrap();
    let counts = ["SELECT COUNT(*) FROM files", "SELECT deleted FROM usage"];
    assert_eq!(counts.map(|it| cloud.storage.database.number(it)), [11, 11]);
    other.store(1000, "");
}

#[test]
fn a_quota_of_delegations_is_freed_by_a_removal_and_one_of_leases_stops_only_new_names() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.auditor.set("delegation-quota", 2);
        cloud.keys.set("lease-quota", 2);
    });
    let (owner, other) = (cloud.owner(), cloud.owner());
    ["a", "b", "c", "d"]
        .iter()
        .for_each(|name| _ = owner.pipe(&format!("put - --name {name}"), b"x").expect(0));
    owner.files("delegate a b", 0);
    owner.file("revoke b", 0);
    for name in ["c", "d"] {
        owner
            .run(&format!("delegate {name}"))
            .expect(1)
            .says("quota of 2 delegations")
            .says("`delegation-quota`");
    }
    owner.files("delegate a b --every 1h", 0);
    owner.file("revoke d", 0);
    owner.files("rm d a", 0);
    owner.file("delegate c", 0);
    let counts = ["SELECT COUNT(*) FROM delegations", "SELECT files FROM accounts"];
    assert_eq!(counts.map(|it| cloud.auditor.database.number(it)), [2, 2]);
    other.store(1000, "");
    other.file("delegate f", 0);

    let lease = |owner: &Owner, name: u8| {
        let mut keys = KeysClient::new(cloud.keys.link(&owner.identity()).transport());
        block_on(keys.lease(pb::LeaseRequest { name: vec![name; 32] }))
            .map(|it| it.into_inner().subset)
    };
    assert_eq!([1, 2, 1].map(|name| lease(&owner, name).unwrap()), [0, 0, 1]);
    assert!(lease(&owner, 3).unwrap_err().message().contains("`lease-quota`"));
    assert_eq!([lease(&other, 3).unwrap(), lease(&owner, 3).unwrap()], [0, 1]);
}
