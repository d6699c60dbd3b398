//! What is particular to S3.

use std::{
    sync::{
        Arc, OnceLock, RwLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Instant,
};

use crate::harness::{
    Cloud, MIB, Output, Port, eventually, noise,
    s3::{Reply, Request, S3Relay},
    web,
};

/// Hundreds of reads at once hold moto up for seconds, so they are kept apart from short timeouts.
static MOTO: RwLock<()> = RwLock::new(());

fn set_up() -> (Cloud, Arc<S3Relay>) {
    S3Relay::cloud(|_| {})
}

/// Faults that last are waited out for this long.
fn with_timeout(seconds: u32) -> (Cloud, Arc<S3Relay>) {
    S3Relay::cloud(|cloud| cloud.storage.set("store-timeout", format!("{seconds}s")))
}

/// A rule that answers like this when `applies`, and passes the rest on.
fn only(reply: Reply, applies: impl Fn(&Request) -> bool) -> impl Fn(&Request) -> Reply {
    move |request| if applies(request) { reply } else { Reply::Pass }
}

#[test]
fn only_a_missing_object_fails() {
    let (mut cloud, relay) = set_up();
    let owner = cloud.owner();
    owner.store(1000, "");
    cloud.storage.set("store-timeout", "1s");
    cloud.storage.restart();
    for fault in [
        Reply::Error(503, "SlowDown"),
        Reply::Error(429, "TooManyRequests"),
        Reply::Error(500, "InternalError"),
        Reply::Error(502, "BadGateway"),
        Reply::Error(403, "AccessDenied"),
        Reply::Error(404, "NoSuchBucket"),
        Reply::Error(416, "InvalidRange"),
        Reply::Error(400, "NoSuchKey"),
        Reply::Never,
    ] {
        // The marker still reads, so nothing else stands between the fault and a signed loss.
        relay.on(only(fault, |request| request.range().is_some()));
        assert_eq!(owner.file("audit f", 4)["verdict"], "unanswered", "{fault:?}");
    }
    relay.on(|_| Reply::Pass);
    cloud.storage.set("store-timeout", "20s");
    cloud.storage.restart();
    owner.file("audit f", 0);
    assert_eq!(owner.status()["audits_failed"], 0);
    cloud.store.delete(&cloud.store.list()[0]);
    owner.run("audit f").expect(3).says("lacks chunk");
    assert!(!cloud.storage.log().contains("s3-secret-for-tests"));
}

fn one_bad_object_is_worked_around_and_mended(fault: Reply) {
    let _calm = MOTO.read();
    let (cloud, relay) = with_timeout(8);
    let owner = cloud.owner();
    let content = owner.store(4 * MIB, "--parity 20%");
    let spoil = || {
        let object = cloud.object(owner.rows()[1]).to_string();
        relay.on(only(fault, move |request| request.path.ends_with(&object)));
    };
    spoil();
    owner.run("get f -o out").expect(0).says("1 chunk came from parity");
    assert!(owner.read("out") == content);
    assert_eq!(owner.file("get f -o saved --salvage", 0)["damaged"], serde_json::json!([]));
    let located = owner.file("locate f", 4);
    assert_eq!(
        (&located["verdict"], &located["damaged_chunks"]),
        (&"unanswered".into(), &1.into())
    );
    assert_eq!(owner.file("repair f", 0)["repaired_chunks"], 1);
    spoil();
    assert_eq!(owner.file("put f", 0)["result"], "mended");
    owner.file("audit f --full", 0);
    assert_eq!(owner.status()["audits_failed"], 0);
}

#[test]
fn an_archived_object_is_worked_around_and_mended() {
    one_bad_object_is_worked_around_and_mended(Reply::Error(403, "InvalidObjectState"));
}

#[test]
fn an_object_that_always_gives_503_is_worked_around_and_mended() {
    one_bad_object_is_worked_around_and_mended(Reply::Error(503, "ServiceUnavailable"));
}

#[test]
fn a_store_that_fails_as_a_whole_is_not_salvaged_as_zeros() {
    let _calm = MOTO.read();
    let (cloud, relay) = with_timeout(8);
    let owner = cloud.owner();
    owner.store(1000, "");
    // The marker lies outside the prefix that is throttled.
    relay.on(only(Reply::Error(503, "SlowDown"), |request| request.path.contains("/v1/")));
    owner.run("get f -o out --salvage").expect(4).says("it is throttling");
    eventually("it is not healthy", || !cloud.storage.is_healthy());
    relay.on(only(Reply::Error(403, "InvalidObjectState"), |request| request.range().is_some()));
    owner.run("get f -o out").expect(4).says("an object is archived");
    relay.on(|_| Reply::Error(400, "ExpiredToken"));
    owner.run("get f -o out --salvage").expect(4).says("token has expired");
    assert!(!owner.dir.join("out").exists());
}

#[test]
fn throttling_is_waited_out_and_a_stalled_request_is_sent_again() {
    let _calm = MOTO.read();
    let (cloud, relay) = with_timeout(12);
    let (owner, content) = (cloud.owner(), noise(1, 2 * MIB));
    owner.write("f", &content);
    owner.write("g", &noise(2, 1000));
    for words in ["put f", "get f -o out", "audit f"] {
        let began = OnceLock::new();
        let lasts = move |_: &Request| began.get_or_init(Instant::now).elapsed().as_millis() < 1500;
        relay.on(only(Reply::Error(503, "SlowDown"), lasts));
        owner.file(words, 0);
        assert!(relay.seen().len() < 100, "it did not back off");
    }
    assert!(owner.read("out") == content);
    for (words, method) in [("put g", "PUT"), ("get g -o again", "GET")] {
        let stalled = AtomicBool::new(false);
        let first = move |it: &Request| it.method == method && !stalled.swap(true, SeqCst);
        relay.on(only(Reply::Never, first));
        owner.file(words, 0);
    }
    assert!(owner.read("again") == owner.read("g"));
}

#[test]
fn objects_are_deleted_one_by_one_and_those_that_stay_are_counted() {
    let port = Port::any();
    let (mut cloud, relay) = set_up();
    let owner = cloud.owner();
    owner.store(4 * MIB, "");
    // The names that the upload took and did not use.
    cloud.storage.database.run("DELETE FROM garbage");
    cloud.storage.set("metrics-listen", format!("127.0.0.1:{port}"));
    cloud.storage.set("collect-after", "1s");
    cloud.storage.restart();
    let (locked, is_locked) = (cloud.store.list().remove(0), Arc::new(AtomicBool::new(true)));
    let (name, lock) = (locked.to_string(), is_locked.clone());
    relay.on(move |request| match &*request.method {
        "POST" => Reply::Error(501, "NotImplemented"),
        "DELETE" if request.path.ends_with(&name) && lock.load(SeqCst) => {
            Reply::Error(403, "AccessDenied")
        }
        _ => Reply::Pass,
    });
    owner.file("rm f", 0);
    let metric = "holdproof_storage_objects_to_delete";
    let counts = |number: u32| {
        let metrics = web::get(&format!("http://127.0.0.1:{port}/metrics"), "").body;
        metrics.contains(&format!("{metric} {number}\n"))
    };
    eventually("one is left", || cloud.store.list() == [locked.clone()] && counts(1));
    assert!(cloud.storage.log().contains("failed to delete"));
    assert!(include_str!("../../deploy/prometheus/alerts.yml").contains(metric));
    is_locked.store(false, SeqCst);
    eventually("none is left", || cloud.store.list().is_empty() && counts(0));
}

#[test]
fn a_store_that_refuses_makes_health_fail_with_the_cause_and_no_secret() {
    let token = "session-token-for-tests";
    let (mut cloud, relay) =
        S3Relay::cloud(|it| _ = it.storage.env.insert("AWS_SESSION_TOKEN".into(), token.into()));
    let health = |cloud: &Cloud| Output::of(&mut cloud.storage.command("health"));
    for (fault, cause, fix) in [
        (Reply::Error(301, "PermanentRedirect"), "in another region", "set `s3-region`"),
        (Reply::Error(400, "AuthorizationHeaderMalformed"), "in another region", "set `s3-region`"),
        (Reply::Error(400, "ExpiredToken"), "token has expired", "renew AWS_SESSION_TOKEN"),
    ] {
        relay.on(move |_| fault);
        let before = cloud.storage.log().len();
        cloud.storage.restart();
        assert!(cloud.storage.log()[before..].contains(fix));
        health(&cloud).expect(1).says(cause);
    }
    relay.on(|_| Reply::Pass);
    eventually("it is healthy", || health(&cloud).code == Some(0));
    relay.on(|_| Reply::Error(403, "InvalidAccessKeyId"));
    eventually("it says why not", || health(&cloud).stderr.contains("accept the credentials"));
    assert!(!cloud.storage.log().contains(token));
}

#[test]
fn a_store_that_serves_no_ranges_takes_no_upload() {
    let relay = S3Relay::start();
    let of_marker = |request: &Request| request.path.contains("/store-");
    relay.on(only(Reply::Text("all"), move |request| {
        of_marker(request) && request.range().is_some()
    }));
    let (cloud, _) = S3Relay::cloud(|cloud| cloud.storage.set("s3-endpoint", &relay.url));
    let owner = cloud.owner();
    owner.write("f", b"content");
    owner.run("put f").expect(4).says("does not answer a ranged read");
    assert!(cloud.store.list().is_empty() && !cloud.storage.is_healthy());
}

#[test]
fn a_setting_beats_amazons_variable() {
    let other = S3Relay::start();
    other.on(|request| match request.path.ends_with("/the-role") {
        true => Reply::Text(
            r#"{"AccessKeyId": "of-the-role", "SecretAccessKey": "x", "Token": "x",
                "Expiration": "2999-01-01T00:00:00Z"}"#,
        ),
        false => Reply::Text("the-role"),
    });
    let (cloud, relay) = S3Relay::cloud(|cloud| {
        for variable in ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_METADATA_ENDPOINT"] {
            cloud.storage.env.insert(variable.into(), other.url.clone());
        }
        cloud.storage.set("s3-use-role", true);
    });
    assert!(other.seen().iter().all(|request| request.path.starts_with("/latest/")));
    cloud.owner().store(1000, "");
    let put = relay.seen().into_iter().rfind(|request| request.method == "PUT").unwrap();
    assert!(put.header("authorization").unwrap().contains("of-the-role"));
}

#[test]
fn a_sample_is_read_in_small_ranges_many_at_once_and_as_plan_says() {
    let _alone = MOTO.write();
    let (cloud, relay) = with_timeout(600);
    let owner = cloud.owner();
    owner.store(24 * MIB, "");
    let arrived = AtomicUsize::new(0);
    relay.on(move |_| {
        arrived.fetch_add(1, SeqCst);
        eventually("many arrive together", || arrived.load(SeqCst) >= 16);
        Reply::Pass
    });
    let blocks = owner.file("audit f --damage 10%", 0)["blocks_checked"].as_u64().unwrap();
    let bytes: u64 = relay.ranges().iter().sum();
    assert_eq!(relay.ranges().len(), relay.seen().len(), "a read of a whole object");
    assert!((blocks * 3000..blocks * 10_000).contains(&bytes), "{bytes} bytes for {blocks} blocks");

    let plan = owner.run("plan --size 24MiB --json").expect(0).json();
    relay.on(|_| Reply::Pass);
    owner.file("audit f", 0);
    // Seven standard deviations.
    assert!(plan["requests"].as_u64().unwrap().abs_diff(relay.seen().len() as u64) < 60, "{plan}");
    relay.on(|_| Reply::Pass);
    owner.file("audit f --full", 0);
    assert_eq!((relay.seen().len(), &plan["requests_full"]), (owner.rows().len(), &24.into()));
}

#[test]
fn a_wrong_bucket_or_no_credentials_stop_the_start_and_name_the_fix() {
    let (mut cloud, _relay) = set_up();
    cloud.storage.stop();
    let mut serve = cloud.storage.command("serve");
    Output::of(serve.env("HOLDPROOF_OBJECTS", "s3://no-such-bucket"))
        .expect(1)
        .says("`objects`")
        .says("create the bucket");
    Output::of(serve.env_remove("AWS_ACCESS_KEY_ID")).expect(1).says("set AWS_ACCESS_KEY_ID");
}

#[test]
fn an_rm_while_ownership_challenges_are_made_leads_to_an_upload_and_is_no_loss() {
    // Either the reads in flight find nothing, or they end well and the next chunk has no row.
    for reads_end_well in [false, true] {
        let (cloud, relay) = with_timeout(600);
        let (first, second, content) = (cloud.owner(), cloud.owner(), noise(1, 6 * MIB));
        first.write("f", &content);
        second.write("f", &content);
        first.file("put f --dedup", 0);
        let objects: Vec<_> =
            cloud.store.list().into_iter().map(|it| (cloud.store.read(&it), it)).collect();

        let released = Arc::new(AtomicBool::new(false));
        let is_released = released.clone();
        relay.on(move |request| {
            eventually("it is released", || request.range().is_none() || is_released.load(SeqCst));
            Reply::Pass
        });
        let put = second.spawn("put f --dedup");
        eventually("the claim reads", || relay.ranges().len() >= 4);
        first.file("rm f", 0);
        eventually("the objects are gone", || cloud.store.list().is_empty());
        if reads_end_well {
            objects.into_iter().for_each(|(bytes, object)| cloud.store.write(&object, bytes));
        }
        released.store(true, SeqCst);

        Output::wait(put).expect(0);
        second.assert_holds("f", &content);
        assert!(!cloud.storage.log().contains("a chunk is lost"));
    }
}
