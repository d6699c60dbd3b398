//! Named providers.

use holdproof_proto::v1::{ListDelegationsRequest, auditor_client::AuditorClient};

use super::{BOTH, set_up};
use crate::harness::block_on;

#[test]
fn they_are_listed_by_name_and_none_can_stand_in_for_another() {
    let (mut cloud, mut b, owner) = set_up();
    let list = owner.run("providers --json").expect(0).json()["providers"].clone();
    for (at, name, service) in [(0, "b", &b.service), (1, "storage", &cloud.storage)] {
        assert!(
            list[at]["name"] == name
                && list[at]["url"] == service.url()
                && list[at]["reachable"] == true
        );
        assert_eq!(list[at]["key"], service.identity().party().to_string());
    }
    cloud.operate("parties").expect(0).says("[b]");
    cloud.operate("invite --role storage --name c").expect(1).says("--url");
    cloud.operate("invite --role owner --name c").expect(1).says("--role storage");

    owner.store(1000, BOTH);
    owner.run("put f --name g --to storage,c").expect(2).says("no provider `c`");
    owner.run("put f --name g --to ../b").expect(2);
    owner.run("get f --provider c -o -").expect(1).says("no copy at `c`");
    assert_eq!(owner.files("ls", 0).len(), 1);
    let swapped =
        format!("--provider-url b={} --storage-url {}", cloud.storage.url(), b.service.url());
    let said = owner.run(&format!("audit f {swapped}")).expect(4);
    said.says("the peer is `storage`, not `b`").says("the peer is `b`, not `storage`");

    // A 0.1.0 recovery would take a copy elsewhere for one that `storage` has lost.
    owner.file("delegate f", 0);
    let mut auditor = AuditorClient::new(cloud.auditor.link(&owner.identity()).transport());
    let listed = block_on(auditor.list_delegations(ListDelegationsRequest::default())).unwrap();
    assert_eq!(listed.get_ref().entries.len(), 1);

    // The list is kept, so no audit needs the key server.
    cloud.keys.stop();
    owner.file("audit f", 0);
    b.service.stop();
    let list = owner.run("providers --json").expect(0).says("may be out of date").json();
    assert!(
        list["providers"][0]["reachable"] == false && list["providers"][1]["reachable"] == true
    );
}

#[test]
fn one_that_is_gone_for_good_is_replaced() {
    let (mut cloud, b, owner) = set_up();
    let content = owner.store(1_500_000, BOTH);
    owner.file("delegate f --every 1s", 0);
    cloud.storage.kill();

    // The only copy that is left must be whole before the other is given up.
    let (object, bytes) = b.store.flip_a_bit();
    owner
        .run("rm f --provider storage")
        .expect(1)
        .says("no other copy is both up to date and intact");
    b.store.write(&object, bytes);
    let _c = cloud.provider("c");
    owner.run("copy f --to c").expect(4).says("at storage, b, c");
    owner.run("rm f --provider storage").expect(0).says("will tell it to delete its copy");
    crate::harness::eventually("both pass the auditor's audits", || {
        let status = owner.run("status f --json");
        status.code == Some(0)
            && super::of_each(&status.json()["files"][0], "delegated") == [true, true]
    });
    owner.file("rm f --provider b", 0);
    owner.run("rm f --provider c").expect(1).says("this is the only one");
    owner.assert_holds("f", &content);
    owner.write("f", b"changed");
    owner.file("update f f", 0);

    cloud.storage.start();
    owner.file("audit f", 0);
    assert_eq!(cloud.storage.database.numbers("SELECT charged FROM usage"), [0]);
    let (heir, found) = super::recover(&cloud, &owner, 0);
    assert_eq!(super::of_each(&found[0], "provider"), ["c"]);
    heir.assert_holds("f", b"changed");
}
