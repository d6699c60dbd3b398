//! An update of a file that the server has lost some of, when no audit has found that yet.

use holdproof_proto::v1 as pb;
use holdproof_runtime::Role;
use prost::Message;

use crate::harness::{
    Cloud, MIB, Owner,
    relay::{self, Relay},
};

fn lose_a_chunk(cloud: &Cloud, owner: &Owner) {
    cloud.store.delete(&cloud.object(owner.rows()[0]));
}

/// Has the server give this one message for each call of `method`, or else no answer.
fn answer(relay: &Relay, method: &'static str, message: Option<Vec<u8>>) {
    relay.on(move |call| {
        let message = message.clone();
        async move {
            match call.method == method {
                true => message.map_or_else(relay::lost, relay::reply_once),
                false => call.pass().await,
            }
        }
    });
}

#[test]
fn an_update_with_the_same_content_mends_it_under_every_scheme() {
    let cloud = Cloud::start();
    for profile in holdproof_schemes::Registry::standard().profiles() {
        let owner = cloud.owner();
        let content = owner.store(5000, &format!("--scheme {}", profile.name));
        assert_eq!(owner.file("update f f", 0)["result"], "unchanged");
        lose_a_chunk(&cloud, &owner);
        let mended = owner.file("update f f", 0);
        assert_eq!((&mended["result"], &mended["version"]), (&"mended".into(), &1.into()));
        owner.assert_holds("f", &content);
        let status = owner.status();
        assert!(status["health"] == "intact" && status["audits_failed"] != 0, "{status}");
    }
}

#[test]
fn either_the_servers_list_or_a_sample_is_enough() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    let mut content = owner.store(12 * MIB, "");
    // A sample finds one flipped bit about one time in seven.
    for _ in 0..3 {
        cloud.store.flip_a_bit();
        assert_eq!(owner.file("update f f", 0)["result"], "mended");
    }
    lose_a_chunk(&cloud, &owner);
    content.push(1);
    owner.write("f", &content);
    let updated = owner.run("update f f --json").expect(0).says("had lost some of it").json();
    assert!(updated["files"][0]["bytes_sent"].as_u64().unwrap() < 5 * MIB as u64);
    owner.file("verify f", 0);

    let relay = Relay::start(&cloud.storage, &[owner.identity()]);
    owner.redirect(Role::Storage, &relay.url);
    let chunks = owner.rows().iter().map(|row| row.id.to_vec()).collect();
    answer(&relay, "ListChunks", Some(pb::ListChunksResponse { chunks }.encode_to_vec()));
    lose_a_chunk(&cloud, &owner);
    assert_eq!(owner.file("update f f", 0)["result"], "mended");
}

#[test]
fn what_cannot_be_mended_or_checked_is_not_called_unchanged() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    owner.store(5000, "");
    let relay = Relay::start(&cloud.storage, &[owner.identity()]);
    owner.redirect(Role::Storage, &relay.url);
    answer(&relay, "Prove", None);
    owner.run("update f f").expect(4);
    owner.write("f", b"new content");
    owner.run("update f f").expect(0).says("updated").says("were not checked");

    lose_a_chunk(&cloud, &owner);
    // It takes the chunk, and keeps nothing.
    relay.on(|mut call| async move {
        if call.method != "Upload" {
            return call.pass().await;
        }
        call.message::<pb::UploadRequest>().await;
        relay::reply_once(Vec::new())
    });
    assert_eq!(owner.file("update f f", 3)["verdict"], "failed");
}
