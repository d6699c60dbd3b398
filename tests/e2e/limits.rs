//! Past each limit the refusal says which, memory stays bounded, and others are still served.

use std::{io::ErrorKind::WouldBlock, net::SocketAddr, time::Duration};

use futures::{StreamExt, future::join_all, stream};
use holdproof_proto::v1::{
    self as pb, auditor_client::AuditorClient, commit_version_request as commit,
    storage_client::StorageClient, upload_request as upload,
};
use holdproof_records::{Challenge, Commit, FileId, Grant, Receipt, Scope, Signed, Table, Version};
use holdproof_runtime::Transport;
use tokio::{net::TcpSocket, task::JoinSet, time::timeout};
use tonic::Status;

use crate::harness::{Backends, Cloud, MIB, Owner, block_on, eventually};

/// On a connection of its own.
fn client(cloud: &Cloud, owner: &Owner) -> StorageClient<Transport> {
    StorageClient::new(cloud.storage.link(&owner.identity()).transport())
}

fn access(owner: &Owner) -> Option<pb::Access> {
    Some(pb::Access { receipt: Some(owner.version().receipt().to_wire()), grant: None })
}

#[track_caller]
fn assert_refused<T>(call: impl Future<Output = Result<T, Status>>, words: &str) {
    let refusal = block_on(call).err().expect("it was not refused");
    assert!(refusal.message().contains(words), "{refusal}");
}

/// The header of a commit of a new file with this many rows.
fn header(owner: &Owner, rows: u64) -> pb::CommitVersionRequest {
    let new = Commit { file: FileId::random(), rows, ..(**owner.version().commit()).clone() };
    let commit = Some(Signed::new(new, &owner.identity().key).to_wire());
    let manifest = owner.catalog().blobs("SELECT manifest FROM files").remove(0);
    pb::CommitVersionRequest {
        part: Some(commit::Part::Header(commit::Header { commit, manifest, replaces: 0 })),
    }
}

#[test]
fn messages_samples_and_tables_that_are_too_large_are_refused() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    let (mut storage, access) = (client(&cloud, &owner), access(&owner));
    let offer = |offered| pb::NegotiateRequest { offered };
    assert_refused(
        storage.negotiate(offer(vec!["x".repeat(4 * MIB)])),
        "the limit is: 4194304 bytes",
    );
    assert_refused(storage.negotiate(offer(vec![String::new(); MIB])), "over 32768 fields");
    let challenge = Some(Challenge::fresh(Scope::Sample(u64::MAX)).to_wire());
    assert_refused(
        storage.prove(pb::ProveRequest { access: access.clone(), challenge }),
        "at most 1048576 blocks",
    );
    let chunks = vec![vec![0; 32]; 1025];
    assert_refused(
        storage.fetch(pb::FetchRequest { access, chunks, ..Default::default() }),
        "at most 1024 chunks",
    );
    let files = vec![Default::default(); 129];
    assert_refused(storage.store_small(pb::StoreSmallRequest { files }), "1 to 128 files");
    assert_refused(
        storage.commit_version(stream::iter([header(&owner, Table::MAX_ROWS + 1)])),
        "2,097,152 rows",
    );
    assert!(cloud.storage.peak_memory() < 128 * MIB);

    // Each of these is 72 MiB, and they take turns.
    let page = pb::TablePage {
        rows: [&[1; 32][..], &[1, 0, 0, 0]].concat().repeat(1 << 14),
        ..Default::default()
    };
    let pages = stream::repeat(pb::CommitVersionRequest { part: Some(commit::Part::Page(page)) });
    let commits = [(); 5].map(|()| (client(&cloud, &owner), header(&owner, Table::MAX_ROWS)));
    let commits = commits.map(async |(mut client, header)| {
        client.commit_version(stream::iter([header]).chain(pages.clone().take(1 << 7))).await
    });
    for result in block_on(join_all(commits)) {
        assert_refused(async { result }, "not the one that its commit names");
    }
    assert!(cloud.storage.peak_memory() < 340 * MIB, "{}", cloud.storage.peak_memory());
    owner.file("audit f", 0);
}

#[test]
fn an_owners_largest_delegations_take_turns_and_hold_up_no_other_owner() {
    let cloud = Cloud::start();
    let (owner, other) = (cloud.owner(), cloud.owner());
    owner.store(1000, "");
    let (key, version) = (owner.identity().key, owner.version());
    let commit =
        Signed::new(Commit { rows: Table::MAX_ROWS, ..(**version.commit()).clone() }, &key);
    let receipt = Receipt { statement: commit.digest(), ..(**version.receipt()).clone() };
    let grant =
        Grant { file: commit.file, auditor: Some(cloud.auditor.identity().party()), serial: 1 };
    let version = Version::new(commit, Signed::new(receipt, &cloud.storage.identity().key));
    let header = pb::Delegation {
        version: Some(version.unwrap().to_wire()),
        grant: Some(Signed::new(grant, &key).to_wire()),
        audit_key: owner.catalog().blobs("SELECT audit_key FROM watched").remove(0),
        every_ms: 1000,
        ..Default::default()
    };
    let header = [pb::DelegateRequest { part: Some(pb::delegate_request::Part::Header(header)) }];
    let auditor = AuditorClient::new(cloud.auditor.link(&owner.identity()).transport());
    let with_no_table = async || auditor.clone().delegate(stream::iter(header.clone())).await;

    let (mut stalled, mut open) = (auditor.clone(), JoinSet::new());
    let endless = stream::iter(header.clone()).chain(stream::pending());
    block_on(async { open.spawn(async move { stalled.delegate(endless).await }) });
    eventually("the next has to wait", || {
        block_on(async { timeout(Duration::from_secs(2), with_no_table()).await }).is_err()
    });
    other.store(1000, "");
    other.file("delegate f", 0);
    drop(open);
    assert_refused(with_no_table(), "record table");
}

#[test]
fn uploads_at_once_are_limited_for_each_owner_and_for_all() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("owner-uploads", 2);
        cloud.storage.set("uploads", 3);
    });
    let owners = [(); 3].map(|()| cloud.owner());
    let mut open = JoinSet::new();
    // It is tried until it has a place, which it then keeps.
    let mut hold = |owner: &Owner| {
        let mut storage = client(&cloud, owner);
        let header = upload::Header { file: FileId::random().to_vec(), scheme: "algebraic".into() };
        let first = pb::UploadRequest { part: Some(upload::Part::Header(header)) };
        let upload = async move {
            while storage
                .upload(stream::iter([first.clone()]).chain(stream::pending()))
                .await
                .is_err()
            {}
        };
        block_on(async { _ = open.spawn(upload) });
    };
    let refused = |owner: &Owner, words: &str| {
        let put = || owner.pipe(&format!("put - --name {}", FileId::random()), b"content");
        eventually(words, || put().stderr.contains(words));
        put().expect(1).says(words);
    };
    (0..2).for_each(|_| hold(&owners[0]));
    refused(&owners[0], "you have 2 uploads under way");
    owners[1].store(1000, "");
    hold(&owners[1]);
    refused(&owners[2], "it has 3 uploads under way");
    owners[1].file("audit f", 0);
}

#[test]
fn calls_and_connections_are_limited_for_each_party() {
    let cloud = Cloud::start();
    let (owner, other) = (cloud.owner(), cloud.owner());
    let negotiate = |mut client: StorageClient<Transport>| async move {
        client.negotiate(pb::NegotiateRequest::default()).await
    };
    let (clients, mut open) = ([(); 2].map(|()| client(&cloud, &owner)), JoinSet::new());
    for mut client in clients.iter().cycle().take(256).cloned() {
        block_on(async {
            open.spawn(
                async move { while client.commit_version(stream::pending()).await.is_err() {} },
            )
        });
    }
    eventually("all are open", || block_on(negotiate(clients[0].clone())).is_err());
    owner.pipe("put - --name f", b"").expect(1).says("256 calls open");

    let crowd: Vec<_> = (0..256).map(|_| client(&cloud, &other)).collect();
    assert!(crowd.iter().all(|client| block_on(negotiate(client.clone())).is_ok()));
    assert_refused(negotiate(client(&cloud, &other)), "256 connections open");
    cloud.owner().store(1000, "");
    assert!(cloud.storage.peak_memory() < 128 * MIB);
    drop(crowd);
    eventually("there is room again", || block_on(negotiate(client(&cloud, &other))).is_ok());
}

#[test]
fn a_flood_of_challenges_is_refused_for_that_caller_and_file_alone() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("owner-rate", 3);
        cloud.storage.set("grant-rate", 2);
    });
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("delegate f", 0);
    let grant = cloud.auditor.database.blobs("SELECT access_grant FROM watched").remove(0);
    let granted = access(&owner)
        .map(|it| pb::Access { grant: prost::Message::decode(&grant[..]).ok(), ..it });
    for (caller, access, limit) in [
        (cloud.auditor.identity(), granted, "is 2 a second"),
        (owner.identity(), access(&owner), "is 3 a second"),
    ] {
        let storage = StorageClient::new(cloud.storage.link(&caller).transport());
        let request = pb::ProveRequest {
            access,
            challenge: Some(Challenge::fresh(Scope::Sample(1)).to_wire()),
        };
        let results = block_on(join_all(
            (0..100).map(async |_| storage.clone().prove(request.clone()).await),
        ));
        let refusals: Vec<Status> = results.into_iter().filter_map(Result::err).collect();
        assert!(
            (50..95).contains(&refusals.len())
                && refusals.iter().all(|it| it.message().contains(limit))
        );
    }
    assert_eq!(owner.status()["audits_failed"], 0);
}

#[test]
fn a_grantee_whose_calls_hang_holds_up_only_itself() {
    let cloud = Cloud::on_a_folder();
    let (owner, grantee) = (cloud.owner(), cloud.owner());
    owner.store(1000, "");
    let grant = Grant { file: owner.file_id(), auditor: None, serial: 1 };
    let grant = Some(Signed::new(grant, &owner.identity().key).to_wire());
    let access = access(&owner).map(|it| pb::Access { grant, ..it });
    let object = cloud.storage.dir.join("objects").join(cloud.object(owner.rows()[0]).as_ref());
    std::fs::remove_file(&object).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &object, rustix::fs::Mode::RWXU).unwrap();
    owner.file("put f --name g", 0);

    let (storage, mut open) = (client(&cloud, &grantee), JoinSet::new());
    let challenge = Some(Challenge::fresh(Scope::Sample(1)).to_wire());
    for _ in 0..90 {
        let request = pb::ProveRequest { access: access.clone(), challenge: challenge.clone() };
        let mut storage = storage.clone();
        block_on(async { open.spawn(async move { storage.prove(request).await }) });
    }
    eventually("it has used up its memory", || {
        let (mut storage, access) = (storage.clone(), access.clone());
        let table = async { storage.get_table(pb::GetTableRequest { access }).await };
        block_on(async { timeout(Duration::from_secs(1), table).await }).is_err()
    });
    owner.file("audit g", 0);
}

#[test]
fn connections_that_show_no_certificate_are_limited_and_keep_nobody_out() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("handshakes", 12);
        cloud.storage.set("address-handshakes", 8);
    });
    let (owner, server) =
        (cloud.owner(), SocketAddr::from(([127, 0, 0, 1], cloud.storage.port.number())));
    let connect = |source: u8| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, source], 0).into()).unwrap();
        block_on(socket.connect(server)).unwrap().into_std().unwrap()
    };
    let mut silent = Vec::new();
    for (sources, left, words) in
        [(1..2, 8, "`address-handshakes` is 8"), (2..5, 12, "`handshakes` is 12")]
    {
        silent.extend(sources.flat_map(|source| [source; 30]).map(connect));
        // The server takes connections in their order, so by then it has had all of those.
        owner.pipe(&format!("put - --name {left}"), b"content").expect(0);
        let open =
            silent.iter().filter(|it| it.peek(&mut [0]).is_err_and(|it| it.kind() == WouldBlock));
        assert!(open.count() <= left && cloud.storage.log().contains(words));
    }
}
