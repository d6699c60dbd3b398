//! What is particular to S3. A proxy in front of the real S3 server watches, and makes the faults.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex},
    time::Duration,
};

use crate::harness::{Backends, Cloud, MIB, Output, eventually, noise, provided};

#[derive(Default)]
struct Proxy {
    state: Mutex<State>,
    arrived: Condvar,
}

#[derive(Default)]
struct State {
    /// A status and an S3 error code to answer with.
    fault: Option<(u16, &'static str)>,
    /// The length of each read, if it was ranged.
    reads: Vec<Option<u64>>,
    /// No read is answered until this many have arrived.
    together: usize,
    /// From the first ranged read on, none is answered while this is set.
    held: bool,
}

impl State {
    fn ranged(&self) -> usize {
        self.reads.iter().flatten().count()
    }
}

impl Proxy {
    fn serve(&self, mut client: TcpStream) -> std::io::Result<()> {
        let mut reader = BufReader::new(client.try_clone()?);
        let head: Vec<String> =
            reader.by_ref().lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
        let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name));
        let mut body = vec![0; header("content-length: ").map_or(0, |len| len.parse().unwrap())];
        reader.read_exact(&mut body)?;

        let mut state = self.state.lock().unwrap();
        if header("GET ").is_some() {
            let range = header("range: bytes=").and_then(|range| range.split_once('-'));
            state.reads.push(
                range.map(|(a, b)| b.parse::<u64>().unwrap() + 1 - a.parse::<u64>().unwrap()),
            );
            self.arrived.notify_all();
            let waits = |state: &mut State| {
                state.reads.len() < state.together || state.held && state.ranged() > 0
            };
            state =
                self.arrived.wait_timeout_while(state, Duration::from_secs(120), waits).unwrap().0;
        }
        if let Some((status, code)) = state.fault {
            let body = format!("<Error><Code>{code}</Code></Error>");
            let len = body.len();
            return write!(
                client,
                "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {len}\r\n\r\n{body}"
            );
        }
        drop(state);
        let mut server = TcpStream::connect(provided("TEST_S3"))?;
        write!(server, "{}\r\nconnection: close\r\n\r\n", head.join("\r\n"))?;
        server.write_all(&body)?;
        std::io::copy(&mut server, &mut client).map(drop)
    }
}

fn set_up() -> (Cloud, Arc<Proxy>) {
    let (proxy, listener) = (Arc::<Proxy>::default(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (serving, address) = (proxy.clone(), listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for (client, proxy) in listener.incoming().flatten().zip(std::iter::repeat(serving)) {
            std::thread::spawn(move || proxy.serve(client));
        }
    });
    let backends = Backends { s3: true, ..Backends::from_environment() };
    (
        Cloud::start_with(backends, |cloud| {
            cloud.storage.set("s3-endpoint", format!("http://{address}"))
        }),
        proxy,
    )
}

#[test]
fn only_a_missing_object_fails() {
    let (cloud, proxy) = set_up();
    let owner = cloud.owner();
    owner.store(1000, "");
    for fault in [
        (503, "SlowDown"),
        (429, "TooManyRequests"),
        (500, "InternalError"),
        (502, "BadGateway"),
        (403, "AccessDenied"),
        (404, "NoSuchBucket"),
    ] {
        proxy.state.lock().unwrap().fault = Some(fault);
        assert_eq!(owner.file("audit f", 4)["verdict"], "unanswered", "{fault:?}");
    }
    owner.run("get f -o out").expect(4);
    proxy.state.lock().unwrap().fault = None;
    owner.file("audit f", 0);
    assert_eq!(owner.status()["audits_failed"], 0);
    cloud.store.delete(&cloud.store.list()[0]);
    owner.run("audit f").expect(3).says("lacks chunk");
    assert!(!cloud.storage.log().contains("s3-secret-for-tests"));
}

#[test]
fn a_sample_is_read_in_small_ranges_many_at_once() {
    let (cloud, proxy) = set_up();
    let owner = cloud.owner();
    owner.store(24 * MIB, "");
    *proxy.state.lock().unwrap() = State { together: 16, ..State::default() };
    let blocks = owner.file("audit f --damage 10%", 0)["blocks_checked"].as_u64().unwrap();
    let reads = proxy.state.lock().unwrap().reads.clone();
    let bytes: u64 = reads.iter().map(|read| read.expect("a read of a whole object")).sum();
    assert!((blocks * 3000..blocks * 10_000).contains(&bytes), "{bytes} bytes for {blocks} blocks");
}

#[test]
fn a_wrong_bucket_or_no_credentials_stop_the_start_and_name_the_fix() {
    let (mut cloud, _proxy) = set_up();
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
        let (cloud, proxy) = set_up();
        let (first, second, content) = (cloud.owner(), cloud.owner(), noise(1, 6 * MIB));
        first.write("f", &content);
        second.write("f", &content);
        first.file("put f --dedup", 0);
        let objects: Vec<_> =
            cloud.store.list().into_iter().map(|it| (cloud.store.read(&it), it)).collect();

        *proxy.state.lock().unwrap() = State { held: true, ..State::default() };
        let put = second.spawn("put f --dedup");
        eventually("the claim reads", || proxy.state.lock().unwrap().ranged() >= 4);
        first.file("rm f", 0);
        eventually("the objects are gone", || cloud.store.list().is_empty());
        if reads_end_well {
            objects.into_iter().for_each(|(bytes, object)| cloud.store.write(&object, bytes));
        }
        proxy.state.lock().unwrap().held = false;
        proxy.arrived.notify_all();

        Output::wait(put).expect(0);
        second.assert_holds("f", &content);
        assert!(!cloud.storage.log().contains("a chunk is lost"));
    }
}
