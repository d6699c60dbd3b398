//! A place on S3.

use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectStoreExt, aws::AmazonS3Builder, path::Path};

use super::named;
use crate::harness::{
    MIB, block_on, noise, provided,
    s3::{Reply, S3Relay},
};

#[test]
fn a_prefix_of_several_pages_is_adopted_and_only_a_missing_or_changed_object_is_a_loss() {
    let mut bucket = String::new();
    let (cloud, relay) = S3Relay::cloud(|cloud| {
        bucket = cloud.storage.env["HOLDPROOF_OBJECTS"].split('/').nth(2).unwrap().into();
        cloud.storage.set("in-place", format!("f=s3://{bucket}/old data/"));
        cloud.storage.set("in-place-for", "f=*");
        cloud.storage.set("store-timeout", "4s");
    });
    let store = AmazonS3Builder::new().with_endpoint(format!("http://{}", provided("TEST_S3")));
    let store = store.with_allow_http(true).with_bucket_name(bucket).with_skip_signature(false);
    let store = store.with_access_key_id("test").with_secret_access_key("test").build().unwrap();
    let key = |name: &str| Path::parse(format!("old data/{name}")).unwrap();
    let put = |name: &str, content: &[u8]| {
        _ = block_on(store.put(&key(name), content.to_vec().into())).unwrap()
    };
    // A page has 1,000 keys. The last of these is the only one that is read.
    let filler = |number| {
        let key = key(&format!("many/{number:04}.tmp"));
        let store = &store;
        async move { store.put(&key, Vec::new().into()).await.map(drop) }
    };
    block_on(stream::iter(0..1001).map(filler).buffered(8).try_collect::<()>()).unwrap();
    let (big, odd) = (noise(1, MIB + 5), "sub/50% é+#?");
    let files = [("big", &big[..]), ("empty", b""), ("many/last", b"after a page"), (odd, b"odd")];
    files.iter().for_each(|(name, content)| put(name, content));
    block_on(store.put(&Path::parse("old data2/outside").unwrap(), Vec::new().into())).unwrap();

    let owner = cloud.owner();
    assert_eq!(owner.file("adopt f --exclude *.tmp", 0)["entries"], 6);
    assert!(relay.seen().iter().any(|it| it.path.contains("continuation-token")));
    owner.file("get f -o out", 0);
    assert!(files.iter().all(|(name, content)| owner.read(&format!("out/{name}")) == *content));

    let mut flipped = big.clone();
    flipped[MIB] ^= 1;
    for (name, content) in [
        ("big", Some(&flipped[..])),
        ("big", Some(&big[..9])),
        (odd, Some(b"odd!")),
        ("empty", None),
    ] {
        content.map_or_else(|| block_on(store.delete(&key(name))).unwrap(), |it| put(name, it));
        assert_eq!(named(&owner.file("locate f", 3)), [name]);
        put(name, files.iter().find(|it| it.0 == name).unwrap().1);
    }
    owner.file("audit f --full", 0);
    assert!(
        relay
            .seen()
            .iter()
            .all(|it| !it.path.contains("/old") || ["GET", "HEAD"].contains(&&it.method[..]))
    );

    for (status, code, words) in [
        (403, "InvalidObjectState", "archived"),
        (403, "AccessDenied", "denied"),
        (503, "SlowDown", "throttling"),
    ] {
        relay.on(
            move |it| {
                if it.path.ends_with("/big") { Reply::Error(status, code) } else { Reply::Pass }
            },
        );
        let audit = owner.file("audit f --full", 4);
        assert!(
            audit["verdict"] == "unanswered" && audit["reason"].as_str().unwrap().contains(words),
            "{audit}"
        );
    }
}
