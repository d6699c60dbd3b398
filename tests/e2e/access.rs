//! Who gets what. One table covers every call, and fails if a call has no row.

use std::collections::BTreeSet;

use axum::http::Method;
use futures::{FutureExt, future::BoxFuture, stream};
use holdproof_proto::v1::{
    self as pb, auditor_client::AuditorClient, keys_client::KeysClient,
    storage_client::StorageClient,
};
use holdproof_records::{
    Challenge, ChunkId, Commit, Deletion, Digest, Enrolment, FileId, Grant, Pause, Revocation, Row,
    Scope, Secret, Signed, SigningKey, Table, Timestamp, Version, oprf,
};
use holdproof_runtime::{Credentials, Identity, Invite, Link, Role, Transport, Trust};
use prost::Message;
use tonic::{
    Code, Status,
    transport::{Certificate, ClientTlsConfig, Endpoint},
};

use crate::harness::{Cloud, Owner, block_on, copy, eventually, web};

/// All that a caller might have got hold of about someone else's file.
#[derive(Clone)]
struct Loot {
    version: Version,
    manifest: Vec<u8>,
    page: Vec<u8>,
    audit_key: Vec<u8>,
    grant: Option<pb::Signed>,
    /// The owner's commit of a file that has yet to be stored.
    small: pb::Signed,
    /// The caller's own.
    key: SigningKey,
    enrolment: Digest,
}

/// Makes a call, and says if it gave the caller anything.
type Call = fn(Transport, Loot) -> BoxFuture<'static, Result<bool, Status>>;

macro_rules! calls {
    ($($role:ident $name:literal: |$client:ident, $loot:ident| $body:expr;)*) => {
        [$((Role::$role, $name, (|transport, $loot: Loot| async move {
            let (mut $client, _) = (calls!(@client $role)(transport), &$loot);
            Ok($body)
        }.boxed()) as Call)),*]
    };
    (@client Storage) => { StorageClient::new };
    (@client Auditor) => { AuditorClient::new };
    (@client Keys) => { KeysClient::new };
}

fn calls() -> Vec<(Role, &'static str, Call)> {
    use pb::{
        commit_version_request as commit, delegate_request as delegate, upload_request as upload,
    };
    calls! {
        Keys "Enrol": |client, loot| {
            let enrolment = Signed::new(Enrolment { id: loot.enrolment, tls_key: [4; 65] }, &loot.key);
            client.enrol(pb::EnrolRequest { enrolment: Some(enrolment.to_wire()) }).await.map(|_| true)?
        };
        Keys "Renew": |client, loot| {
            let enrolment = Signed::new(Enrolment { id: loot.enrolment, tls_key: [4; 65] }, &loot.key);
            client.renew(pb::RenewRequest { enrolment: Some(enrolment.to_wire()) }).await.map(|_| true)?
        };
        Keys "ListRevoked": |client, loot| client.list_revoked(pb::ListRevokedRequest {}).await.map(|_| true)?;
        Keys "ListProviders": |client, loot| client.list_providers(pb::ListProvidersRequest {}).await.map(|_| true)?;
        Keys "Evaluate": |client, loot| {
            let (_, blinded) = oprf::Client::blind(&Secret::random());
            client.evaluate(pb::EvaluateRequest { blinded }).await.map(|_| true)?
        };
        Keys "Lease": |client, loot| client.lease(pb::LeaseRequest { name: vec![0; 32] }).await.map(|_| true)?;
        Storage "Attach": |client, loot| {
            let (file, digest) = (loot.file().to_vec(), Digest::of(b"x").to_vec());
            client.attach(pb::AttachRequest { file, digest, content: b"x".into(), batch: None }).await.map(|_| true)?
        };
        // These three want a file that is not committed yet. `dedup.rs` tests them with one.
        Storage "Claim": |client, loot| {
            let (file, root) = (loot.file().to_vec(), vec![0; 32]);
            let refused = client.claim(pb::ClaimRequest { file, scheme: "secdpos".into(), root }).await.err();
            refused.is_none_or(|status| status.code() == Code::FailedPrecondition)
        };
        Storage "ProveOwnership": |client, loot| {
            let request = pb::ProveOwnershipRequest { file: loot.file().to_vec(), response: Vec::new() };
            client.prove_ownership(request).await.map(|_| true)?
        };
        Storage "CheckCopy": |client, loot| {
            let challenge = Some(Challenge::fresh(Scope::Sample(1)).to_wire());
            client.check_copy(pb::CheckCopyRequest { file: loot.file().to_vec(), challenge }).await.map(|_| true)?
        };
        Storage "Negotiate": |client, loot| client.negotiate(pb::NegotiateRequest::default()).await.map(|_| true)?;
        Storage "Upload": |client, loot| {
            let header = upload::Header { file: loot.file().to_vec(), scheme: "algebraic".into() };
            let first = pb::UploadRequest { part: Some(upload::Part::Header(header)) };
            client.upload(stream::iter([first])).await.map(|_| true)?
        };
        Storage "ListChunks": |client, loot| {
            client.list_chunks(pb::ListChunksRequest { file: loot.file().to_vec(), access: loot.access(), ..Default::default() }).await.map(|_| true)?
        };
        Storage "CommitVersion": |client, loot| {
            let commit = Signed::new((**loot.version.commit()).clone(), &loot.key).to_wire();
            let header = commit::Part::Header(commit::Header { commit: Some(commit), manifest: loot.manifest, replaces: 0 });
            let parts = [header, commit::Part::Page(pb::TablePage { rows: loot.page, ..Default::default() })];
            client.commit_version(stream::iter(parts.map(|part| pb::CommitVersionRequest { part: Some(part) }))).await.map(|_| true)?
        };
        // A new file, but signed for by the owner of the loot.
        Storage "StoreSmall": |client, loot| {
            let (id, data) = (ChunkId::of(b"x").to_vec().into(), b"x".to_vec().into());
            let chunk = Some(pb::Chunk { id, data, tags: vec![0; 16].into() });
            let file = pb::store_small_request::File { commit: Some(loot.small), manifest: loot.manifest, chunk };
            client.store_small(pb::StoreSmallRequest { files: vec![file] }).await.map(|_| true)?
        };
        Storage "GetVersion": |client, loot| client.get_version(pb::GetVersionRequest { file: loot.file().to_vec() }).await.map(|_| true)?;
        Auditor "Advance": |client, loot| {
            let part = Some(pb::advance_request::Part::Header(loot.version.to_wire()));
            client.advance(stream::iter([pb::AdvanceRequest { part }])).await.map(|_| true)?
        };
        Storage "ListFiles": |client, loot| client.list_files(pb::ListFilesRequest {}).await?.get_mut().message().await?.is_some();
        Auditor "ListDelegations": |client, loot| {
            !client.list_delegations(pb::ListDelegationsRequest::default()).await?.get_ref().entries.is_empty()
        };
        Storage "GetTable": |client, loot| client.get_table(pb::GetTableRequest { access: loot.access() }).await.map(|_| true)?;
        Storage "Fetch": |client, loot| {
            client.fetch(pb::FetchRequest { access: loot.access(), chunks: vec![loot.page[..32].into()], continuing: true, tags: true }).await.map(|_| true)?
        };
        // This chunk is not the file's. `copies/healing.rs` tests what the server takes.
        Storage "Heal": |client, loot| {
            let chunk = Some(pb::Chunk { id: ChunkId::of(b"x").to_vec().into(), data: b"x".to_vec().into(), tags: vec![0; 16].into() });
            let refused = client.heal(pb::HealRequest { access: loot.access(), chunk }).await.err();
            refused.is_none_or(|status| status.code() == Code::FailedPrecondition)
        };
        Storage "Exhibit": |client, loot| {
            let chunks = vec![loot.page[..32].to_vec()];
            client.exhibit(pb::ExhibitRequest { access: loot.access(), chunks }).await.map(|_| true)?
        };
        Storage "MakeRoom": |client, loot| {
            client.make_room(pb::MakeRoomRequest { access: loot.access(), ..Default::default() }).await.map(|_| true)?
        };
        Storage "Prove": |client, loot| {
            let challenge = Some(Challenge::fresh(Scope::Sample(1)).to_wire());
            client.prove(pb::ProveRequest { access: loot.access(), challenge }).await.map(|_| true)?
        };
        Storage "ListPlace": |client, loot| client.list_place(pb::ListPlaceRequest { folder: place() }).await.map(|_| true)?;
        Storage "ReadPlace": |client, loot| client.read_place(pb::ReadPlaceRequest { folder: place(), ..Default::default() }).await.map(|_| true)?;
        Auditor "Identify": |client, loot| client.identify(pb::IdentifyRequest {}).await.map(|_| true)?;
        Auditor "Delegate": |client, loot| {
            let held = Signed::<Grant>::verify(loot.grant.clone()).ok().map(|grant| (*grant).clone());
            let header = pb::Delegation {
                version: Some(loot.version.to_wire()),
                grant: held.map(|grant| Signed::new(grant, &loot.key).to_wire()),
                audit_key: loot.audit_key,
                every_ms: 3_600_000,
                ..Default::default()
            };
            let parts = [delegate::Part::Header(header), delegate::Part::Page(pb::TablePage { rows: loot.page, ..Default::default() })];
            client.delegate(stream::iter(parts.map(|part| pb::DelegateRequest { part: Some(part) }))).await.map(|_| true)?
        };
        Auditor "AddTokens": |client, loot| {
            let token = pb::Token { challenge: Some(Challenge::fresh(Scope::Sample(1)).to_wire()), expected: vec![0] };
            let supply = Some(pb::add_tokens_request::Supply::Tokens(pb::TokenLot { id: vec![0; 16], tokens: vec![token] }));
            client.add_tokens(pb::AddTokensRequest { file: loot.file().to_vec(), supply }).await.map(|_| true)?
        };
        Auditor "ReportIntact": |client, loot| {
            client.report_intact(pb::ReportIntactRequest { file: loot.file().to_vec(), age_ms: 0, version: 1 }).await.map(|_| true)?
        };
        Auditor "Pause": |client, loot| {
            let pause = Signed::new(Pause { file: loot.file(), time: Timestamp(0), until: Timestamp(0) }, &loot.key);
            client.pause(pb::PauseRequest { pause: Some(pause.to_wire()) }).await.map(|_| true)?
        };
        Auditor "GetStatus": |client, loot| {
            !client.get_status(pb::GetStatusRequest { files: vec![loot.file().to_vec()], ..Default::default() }).await?.get_ref().files.is_empty()
        };
        Auditor "GetHistory": |client, loot| {
            client.get_history(pb::GetHistoryRequest { file: loot.file().to_vec(), proofs: true, ..Default::default() }).await.map(|_| true)?
        };
        Auditor "TestAlerts": |client, loot| client.test_alerts(pb::TestAlertsRequest { file: loot.file().to_vec() }).await.map(|_| true)?;
        Auditor "OpenDashboard": |client, loot| {
            client.open_dashboard(pb::OpenDashboardRequest { file: loot.file().to_vec() }).await.map(|_| true)?
        };
        Storage "RevokeGrants": |client, loot| {
            client.revoke_grants(pb::RevokeGrantsRequest { revocation: loot.revocation() }).await.map(|_| true)?
        };
        Auditor "Revoke": |client, loot| {
            client.revoke(pb::RevokeRequest { revocation: loot.revocation() }).await?.get_ref().status.is_some()
        };
        // It answers everyone alike; the test checks afterwards that nothing was forgotten.
        Auditor "Forget": |client, loot| client.forget(pb::ForgetRequest { deletion: loot.deletion() }).await.map(|_| true)?;
        Storage "Delete": |client, loot| client.delete(pb::DeleteRequest { deletion: loot.deletion() }).await.map(|_| true)?;
    }
    .into()
}

fn place() -> Option<pb::PlaceFolder> {
    Some(pb::PlaceFolder { place: "mine".into(), path: Vec::new() })
}

impl Loot {
    fn of(cloud: &Cloud, owner: &Owner) -> Self {
        let blob = |query| owner.catalog().blobs(query).remove(0);
        let grant = cloud.auditor.database.blobs("SELECT access_grant FROM watched").remove(0);
        let root = Table::new(vec![Row::of(b"x")]).unwrap().root();
        let small = Commit { file: FileId::random(), root, ..(**owner.version().commit()).clone() };
        Self {
            small: Signed::new(small, &owner.identity().key).to_wire(),
            enrolment: owner.identity().trust.holder().enrolment,
            version: owner.version(),
            manifest: blob("SELECT manifest FROM files"),
            page: blob("SELECT content FROM watched_pages"),
            audit_key: blob("SELECT audit_key FROM watched"),
            grant: Some(pb::Signed::decode(&grant[..]).unwrap()),
            key: owner.identity().key,
        }
    }

    fn file(&self) -> FileId {
        self.version.commit().file
    }

    fn access(&self) -> Option<pb::Access> {
        Some(pb::Access {
            receipt: Some(self.version.receipt().to_wire()),
            grant: self.grant.clone(),
        })
    }

    fn revocation(&self) -> Option<pb::Signed> {
        Some(Signed::new(Revocation { file: self.file(), serial: 1 << 60 }, &self.key).to_wire())
    }

    fn deletion(&self) -> Option<pb::Signed> {
        Some(Signed::new(Deletion { file: self.file() }, &self.key).to_wire())
    }

    fn held_by(&self, party: &Identity) -> Self {
        Self { key: party.key.clone(), enrolment: party.trust.holder().enrolment, ..self.clone() }
    }
}

/// The calls that give something to whoever `connect` connects as.
fn granted(
    cloud: &Cloud,
    loot: &Loot,
    connect: impl Fn(Role, &str) -> Transport,
) -> Vec<&'static str> {
    let succeeds = |(role, _, call): &(Role, &str, Call)| {
        let service =
            [&cloud.keys, &cloud.storage, &cloud.auditor].into_iter().find(|it| it.role == *role);
        block_on(async { call(connect(*role, &service.unwrap().url()), loot.clone()).await })
            .unwrap_or(false)
    };
    calls().into_iter().filter(succeeds).map(|(_, name, _)| name).collect()
}

fn with(credentials: &Credentials) -> impl Fn(Role, &str) -> Transport {
    |role, url| {
        Link::new(&Trust::new(credentials.clone()).unwrap(), role, &url.parse().unwrap())
            .unwrap()
            .transport()
    }
}

fn set_up() -> (Cloud, Owner, Loot) {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("delegate f", 0);
    let loot = Loot::of(&cloud, &owner);
    (cloud, owner, loot)
}

#[test]
fn every_call_has_a_row() {
    let files =
        protox::prost_reflect::DescriptorPool::decode(holdproof_proto::DESCRIPTORS).unwrap();
    let defined: BTreeSet<String> = files
        .services()
        .flat_map(|service| {
            service.methods().map(|method| method.name().to_owned()).collect::<Vec<_>>()
        })
        .collect();
    assert_eq!(defined, calls().into_iter().map(|(_, name, _)| name.to_owned()).collect());
}

#[test]
fn each_caller_gets_only_what_is_its_own() {
    let (mut cloud, owner, loot) = set_up();
    cloud.storage.set("in-place", format!("mine={}", owner.dir.display()));
    cloud.storage.set("in-place-for", format!("mine={}", owner.identity().party()));
    cloud.storage.restart();
    // Twice more the very owner, with all its rights but for a certificate in force.
    let rejoin = |cloud: &Cloud, owner: &Owner| {
        owner.run(&format!("rejoin --invite {}", cloud.invite(Role::Owner).display())).expect(0);
        owner.identity()
    };
    let (revoked, twin) = (owner.identity(), cloud.newcomer());
    cloud.operate(&format!("revoke {}", revoked.party())).expect(0);
    rejoin(&cloud, &owner);
    copy(&owner.home(), &twin.home());
    cloud.keys.set("certificate-life", "1s");
    cloud.keys.restart();
    let expired = rejoin(&cloud, &twin);
    cloud.keys.set("certificate-life", "30d");
    cloud.keys.restart();
    let enrolment = revoked.trust.holder().enrolment;
    eventually("all have heard", || {
        cloud.services().iter().all(|it| it.identity().trust.is_revoked(enrolment))
    });
    eventually("it has expired", || expired.trust.holder().valid.end < Timestamp::now());

    let as_party = |party: &Identity, loot: &Loot| {
        granted(&cloud, &loot.held_by(party), with(&party.trust.credentials()))
    };
    let nothing: [&str; 0] = [];

    let anonymous = |_, url: &str| {
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(owner.identity().trust.credentials().ca));
        let channel =
            Endpoint::from_shared(url.to_owned()).unwrap().tls_config(tls).unwrap().connect_lazy();
        Transport::new(channel, Ok)
    };
    assert_eq!(granted(&cloud, &loot, anonymous), nothing, "no certificate");
    let foreign = Cloud::start().party(Role::Owner).trust.credentials();
    let foreign = Credentials { ca: owner.identity().trust.credentials().ca, ..foreign };
    assert_eq!(granted(&cloud, &loot, with(&foreign)), nothing, "another CA's owner");
    let invitee = Invite::read(&cloud.invite(Role::Owner)).unwrap().credentials;
    assert_eq!(
        granted(&cloud, &loot, with(&invitee)),
        nothing,
        "an invite, with another's enrolment"
    );
    assert_eq!(as_party(&revoked, &loot), nothing, "revoked");
    assert_eq!(as_party(&expired, &loot), ["Renew"], "expired");
    let mut stolen_tls_key = expired;
    stolen_tls_key.key = SigningKey::from_seed(&Secret::random());
    assert_eq!(
        as_party(&stolen_tls_key, &loot),
        nothing,
        "expired, and without the party's own key"
    );
    assert_eq!(as_party(&cloud.keys.identity(), &loot), nothing, "the key server");
    assert_eq!(
        as_party(&cloud.storage.identity(), &loot),
        ["Renew", "ListRevoked"],
        "the storage server"
    );
    assert_eq!(
        as_party(&cloud.party(Role::Owner), &loot),
        [
            "Renew",
            "ListRevoked",
            "ListProviders",
            "Evaluate",
            "Lease",
            "Negotiate",
            "Identify",
            "Forget"
        ]
    );

    let (auditor, other) = (cloud.auditor.identity(), cloud.party(Role::Auditor));
    let for_any_auditor = ["Renew", "ListRevoked", "ListProviders", "Lease"];
    let grant = |file, auditor: &Identity, signer: &SigningKey| {
        let grant =
            Signed::new(Grant { file, auditor: Some(auditor.party()), serial: 1 << 50 }, signer);
        Loot { grant: Some(grant.to_wire()), ..loot.clone() }
    };
    assert_eq!(as_party(&other, &loot), for_any_auditor, "another auditor's grant");
    assert_eq!(
        as_party(&other, &grant(loot.file(), &other, &other.key)),
        for_any_auditor,
        "a self-made grant"
    );
    assert_eq!(
        as_party(&other, &grant(FileId::random(), &other, &loot.key)),
        for_any_auditor,
        "another file's"
    );
    assert_eq!(
        as_party(&auditor, &Loot { grant: None, ..loot.clone() }),
        for_any_auditor,
        "no grant"
    );
    assert_eq!(
        as_party(&auditor, &loot),
        ["Renew", "ListRevoked", "ListProviders", "Lease", "GetTable", "Exhibit", "Prove"]
    );
    let healing = |auditor: Option<&Identity>, signer: &SigningKey| {
        let grant =
            Grant { file: loot.file(), auditor: auditor.map(Identity::party), serial: 1 << 50 };
        Loot { grant: Some(Signed::with_healing(grant, true, signer).to_wire()), ..loot.clone() }
    };
    assert_eq!(
        as_party(&auditor, &healing(Some(&auditor), &loot.key))[for_any_auditor.len()..],
        ["ListChunks", "GetTable", "Fetch", "Heal", "Exhibit", "Prove"]
    );
    assert_eq!(
        as_party(&other, &healing(Some(&auditor), &loot.key)),
        for_any_auditor,
        "another's, to heal"
    );
    assert_eq!(
        as_party(&other, &healing(Some(&other), &other.key)),
        for_any_auditor,
        "self-made, to heal"
    );
    assert_eq!(
        as_party(&other, &healing(None, &loot.key))[for_any_auditor.len()..],
        ["GetTable", "Exhibit", "Prove"],
        "a grant to everyone never heals"
    );

    let open = Signed::new(Grant { file: loot.file(), auditor: None, serial: 1 << 50 }, &loot.key);
    let published = Loot { grant: Some(open.to_wire()), ..loot.clone() };
    let for_any_owner = [
        "Renew",
        "ListRevoked",
        "ListProviders",
        "Evaluate",
        "Lease",
        "Negotiate",
        "GetTable",
        "Exhibit",
        "Prove",
        "Identify",
        "Forget",
    ];
    assert_eq!(as_party(&cloud.party(Role::Owner), &published), for_any_owner, "but no download");

    // None of that has changed anything, and the same calls do work for the owner.
    owner.await_health("intact");
    assert_eq!(owner.status()["delegated"], true);
    let mut ours: Vec<&str> = calls().iter().map(|(_, name, _)| *name).collect();
    ours.retain(|name| !["Enrol", "CheckCopy", "Heal"].contains(name));
    assert_eq!(as_party(&owner.identity(), &loot), ours);
}

#[test]
fn a_revoked_grant_stays_void_at_the_server_and_at_the_auditor() {
    let (cloud, owner, loot) = set_up();
    let auditor = cloud.auditor.identity();
    let call = |name: &str, link: Link| {
        let (_, _, call) = calls().into_iter().find(|(_, it, _)| *it == name).unwrap();
        block_on(call(link.transport(), loot.clone())).map_err(|status| status.code())
    };
    assert_eq!(call("Prove", cloud.storage.link(&auditor)), Ok(true));
    owner.file("revoke f", 0);
    assert_eq!(call("Prove", cloud.storage.link(&auditor)), Err(Code::PermissionDenied));
    assert_eq!(
        call("Delegate", cloud.auditor.link(&owner.identity())),
        Err(Code::FailedPrecondition)
    );

    let old = Signed::new(Revocation { file: loot.file(), serial: 1 }, &loot.key);
    let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    block_on(storage.revoke_grants(pb::RevokeGrantsRequest { revocation: Some(old.to_wire()) }))
        .unwrap();
    owner.file("delegate f", 0);
    assert_eq!(call("Prove", cloud.storage.link(&auditor)), Err(Code::PermissionDenied));
}

#[test]
fn the_server_signs_for_no_loss_under_a_receipt_that_is_not_its_own() {
    let (cloud, owner, mut loot) = set_up();
    let forged = Signed::new((**loot.version.receipt()).clone(), &loot.key);
    loot.version = Version::new(loot.version.commit().clone(), forged).unwrap();
    let granted = granted(&cloud, &loot, with(&owner.identity().trust.credentials()));
    assert!(["Prove", "Exhibit", "Fetch", "GetTable"].iter().all(|call| !granted.contains(call)));
}

#[test]
fn a_service_cannot_stand_in_for_another() {
    let (cloud, owner, _) = set_up();
    let output = owner.run(&format!("delegate f --auditor-url {}", cloud.storage.url()));
    output.expect(4).says("the peer is not the auditor");
}

#[test]
fn each_visitor_gets_only_its_own_pages() {
    let (cloud, owner, loot) = set_up();
    let link = |owner: &Owner| {
        owner.run("dashboard --json").expect(0).json()["url"].as_str().unwrap().to_owned()
    };
    let log_in = |owner: &Owner| {
        web::get(&link(owner), "").headers["set-cookie"]
            .to_str()
            .unwrap()
            .split(';')
            .next()
            .unwrap()
            .to_owned()
    };
    let expired = log_in(&owner);
    cloud.auditor.database.run("UPDATE logins SET expires = 1");
    let (other, unspent) = (cloud.owner(), link(&owner));
    let (site, code) = unspent.split_once("/login?code=").unwrap();

    let routes =
        ["/", "/files/{id}", "/login", "/logout", "/style.css", "/refresh.js", "/icon.svg"];
    let source = include_str!("../../services/auditor/src/dashboard/mod.rs");
    assert!(
        source.split(".route(\"").skip(1).map(|rest| rest.split('"').next().unwrap()).eq(routes)
    );
    let check = |who: &str, cookie: &str, pages: [u16; 2], logout: u16| {
        let answers = routes.map(|route| {
            let method = if route == "/logout" { Method::POST } else { Method::GET };
            let page = web::request(
                method,
                &format!("{site}{}", route.replace("{id}", &loot.file().to_string())),
                cookie,
            );
            assert_eq!(
                page.body.contains(&loot.file().to_string()),
                pages[1] == 200 && routes[..2].contains(&route),
                "{who}: {route}"
            );
            page.status
        });
        assert_eq!(answers, [pages[0], pages[1], 401, logout, 200, 200, 200], "{who}");
    };
    check("nobody", "", [401, 401], 401);
    check("a made-up cookie", &format!("holdproof={}", "0".repeat(64)), [401, 401], 303);
    check("an expired cookie", &expired, [401, 401], 303);
    check("a link's code as a cookie", &format!("holdproof={code}"), [401, 401], 303);
    check("another owner", &log_in(&other), [200, 404], 303);
    let ours = log_in(&owner);
    check("the owner", &ours, [200, 200], 303);
    check("the owner, logged out", &ours, [401, 401], 303);

    let (cookie, unspent) = (log_in(&owner), link(&owner));
    cloud.operate(&format!("revoke {}", owner.identity().party())).expect(0);
    eventually("the auditor has heard", || web::get(site, &cookie).status == 401);
    check("the owner, revoked", &cookie, [401, 401], 303);
    assert_eq!(web::get(&unspent, "").status, 401);
}
