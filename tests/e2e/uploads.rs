//! Uploads that are cut short, refused or raced.

use std::io::Write;

use futures::stream;
use holdproof_proto::v1::{self as pb, storage_client::StorageClient, upload_request::Part};
use holdproof_records::{ChunkId, FileId};
use rustix::process::Signal;
use tonic::Code;

use crate::harness::{Backends, Cloud, MIB, Output, Owner, block_on, eventually, noise, signal};

/// Sends most of `content`, and ends the owner with `how` once the server has indexed some.
fn interrupt(cloud: &Cloud, owner: &Owner, content: &[u8], how: Signal) -> Output {
    let mut put = owner.spawn("put - --name f");
    let mut input = put.stdin.take().unwrap();
    input.write_all(&content[..content.len() * 3 / 4]).unwrap();
    eventually("chunks arrive", || {
        cloud.storage.database.number("SELECT COUNT(*) FROM chunks") >= 6
    });
    signal(&put, how);
    Output::wait(put)
}

#[test]
fn an_interrupted_put_lists_nothing_and_resumes() {
    for (how, code) in [(Signal::INT, Some(130)), (Signal::KILL, None)] {
        let cloud = Cloud::start();
        let (owner, content) = (cloud.owner(), noise(1, 24 * MIB));
        assert_eq!(interrupt(&cloud, &owner, &content, how).code, code);
        assert!(owner.files("ls", 0).is_empty());
        // An object that was written and not indexed is being collected, and would prove nothing.
        let indexed = hex::encode(&cloud.storage.database.blobs("SELECT object FROM chunks")[0]);
        let object = cloud.store.list().into_iter().find(|it| it.filename() == Some(&indexed));
        cloud.store.damage_in(object.unwrap(), |bytes| bytes[0] ^= 4);
        let resumed = owner.pipe("put - --name f --json", &content).expect(0).json();
        assert!(resumed["files"][0]["bytes_sent"].as_u64().unwrap() < 22 * MIB as u64);
        owner.assert_holds("f", &content);
    }
}

#[test]
fn a_put_that_resumes_sends_only_what_the_server_does_not_have() {
    let mut cloud = Cloud::start();
    let (owner, content) = (cloud.owner(), noise(1, 64 * MIB));
    owner.write("f", &content);
    let mut put = owner.spawn("put - --name f");
    put.stdin.as_mut().unwrap().write_all(&content[..48 * MIB]).unwrap();
    let held = |cloud: &Cloud| {
        cloud.storage.database.numbers("SELECT len FROM chunks").iter().sum::<i64>() as usize
    };
    // No cut can be made in the last 2 MiB until more has been read. All the rest arrives.
    eventually("all that was sent is indexed", || held(&cloud) > 46 * MIB);
    cloud.storage.kill();
    drop(put.stdin.take());
    Output::wait(put).expect(4);
    cloud.storage.start();

    let missing = content.len() - held(&cloud);
    let sent = owner.file("put f", 0)["bytes_sent"].as_u64().unwrap() as usize;
    assert!(
        (missing..missing + missing / 200).contains(&sent),
        "{sent} for {missing}, and its tags"
    );
    owner.assert_holds("f", &content);
}

#[test]
fn chunks_of_an_earlier_attempt_and_abandoned_uploads_are_collected() {
    let mut cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("collect-after", "4s")
    });
    let owner = cloud.owner();
    interrupt(&cloud, &owner, &noise(1, 24 * MIB), Signal::KILL);
    let content = owner.store(1000, "");
    eventually("only the file's own object is left", || cloud.store.list().len() == 1);

    interrupt(&cloud, &cloud.owner(), &noise(2, 24 * MIB), Signal::KILL);
    cloud.storage.kill();
    cloud.storage.set("keep-unfinished", "1s");
    cloud.storage.start();
    eventually("the abandoned upload is gone", || cloud.store.list().len() == 1);
    owner.assert_holds("f", &content);
}

#[test]
fn an_object_that_the_collector_has_claimed_is_never_indexed() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    cloud.storage.database.run("UPDATE garbage SET claimed = 1");
    owner.run("put f --name g").expect(4).says("stalled");
    assert_eq!(cloud.storage.database.number("SELECT COUNT(*) FROM chunks"), 1);
}

#[test]
fn the_server_refuses_chunks_that_are_not_what_they_claim() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "--scheme sampling");
    let client = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    let upload = |file: FileId, id: ChunkId, data: &[u8], tags: usize| {
        let scheme = if file == owner.file_id() { "sampling" } else { "algebraic" };
        let header = pb::upload_request::Header { file: file.to_vec(), scheme: scheme.into() };
        let chunk = pb::Chunk {
            id: id.to_vec().into(),
            data: data.to_vec().into(),
            tags: vec![0; tags].into(),
        };
        let parts = [Part::Header(header), Part::Chunk(chunk)]
            .map(|part| pb::UploadRequest { part: Some(part) });
        block_on(client.clone().upload(stream::iter(parts)))
            .map_or_else(|status| status.code(), |_| Code::Ok)
    };
    let (new, id, huge) = (FileId::random(), ChunkId::of(b"data"), vec![0; 3 * MIB]);
    assert_eq!(upload(new, id, b"data", 16), Code::Ok);
    assert_eq!(upload(new, id, b"lies", 16), Code::InvalidArgument);
    assert_eq!(upload(new, id, b"data", 15), Code::InvalidArgument);
    assert_eq!(upload(new, ChunkId::of(b""), b"", 0), Code::InvalidArgument);
    assert_eq!(upload(new, ChunkId::of(&huge), &huge, 768 * 16), Code::InvalidArgument);
    assert_eq!(upload(owner.file_id(), id, b"data", 0), Code::FailedPrecondition);
}

#[test]
fn racing_puts_of_one_name_store_one_whole_content() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let contents = [1, 2, 3].map(|seed| noise(seed, 4 * MIB));
    for (i, content) in contents.iter().enumerate() {
        owner.write(&i.to_string(), content);
    }
    let racers = [0, 1, 2].map(|i| owner.spawn(&format!("put {i} --name f")));
    let codes = racers.map(|racer| Output::wait(racer).code);
    let winners: Vec<usize> = (0..3).filter(|i| codes[*i] == Some(0)).collect();
    assert_eq!(winners.len(), 1, "{codes:?}");
    owner.assert_holds("f", &contents[winners[0]]);
    owner.file("audit f --full", 0);
}
