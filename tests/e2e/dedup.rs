//! One copy for many owners.

use std::{collections::HashSet, time::Duration};

use futures::stream;
use holdproof_proto::v1::{
    self as pb, commit_version_request as commit, keys_client::KeysClient,
    storage_client::StorageClient, upload_request as upload,
};
use holdproof_records::{
    Challenge, ChunkId, Commit, Digest, FileId, Scope, Secret, Signed, Table, Timestamp, oprf,
};
use holdproof_runtime::{Identity, Role, Transport};
use holdproof_schemes::{Layout, Registry};
use tokio::time::timeout;
use tonic::Code;

use crate::harness::{
    Backends, Cloud, MIB, Output, Owner, block_on, cheat::Cheat, eventually, log, noise,
};

fn owner_of(cloud: &Cloud, content: &[u8]) -> Owner {
    let owner = cloud.owner();
    owner.write("f", content);
    owner
}

fn count(cloud: &Cloud, table: &str) -> i64 {
    cloud.storage.database.number(&format!("SELECT COUNT(*) FROM {table}"))
}

/// A client that has learned about someone else's file, and would like to have it.
struct Intruder {
    identity: Identity,
    client: StorageClient<Transport>,
    file: FileId,
    commit: Commit,
    table: Table,
}

impl Intruder {
    fn new(cloud: &Cloud, victim: &Owner) -> Self {
        let (identity, file) = (cloud.party(Role::Owner), FileId::random());
        let commit = Commit {
            file,
            manifest_digest: Digest::of(b""),
            ..(**victim.version().commit()).clone()
        };
        let table =
            Table::from_pages(&commit, victim.catalog().blobs("SELECT content FROM watched_pages"))
                .unwrap();
        Self {
            client: StorageClient::new(cloud.storage.link(&identity).transport()),
            identity,
            file,
            commit,
            table,
        }
    }

    fn claim(&mut self) -> Option<Challenge> {
        let (file, root) = (self.file.to_vec(), self.commit.root.to_vec());
        let reply =
            block_on(self.client.claim(pb::ClaimRequest { file, scheme: "secdpos".into(), root }));
        Challenge::from_wire(reply.unwrap().into_inner().challenge).ok()
    }

    fn respond(&mut self, challenge: &Challenge, chunks: &[Vec<u8>]) -> bool {
        let scheme = Registry::standard().get("secdpos").unwrap();
        let layout = Layout::new(scheme.profile().geometry, &self.table).into();
        let query = scheme.query(self.file, layout, challenge.clone()).unwrap();
        let prover = scheme.prover(&[], Default::default(), &query).unwrap();
        chunks.iter().enumerate().for_each(|(i, chunk)| query.feed(&*prover, i, chunk));
        let request =
            pb::ProveOwnershipRequest { file: self.file.to_vec(), response: prover.finish() };
        block_on(self.client.prove_ownership(request)).unwrap().get_ref().accepted
    }

    fn upload(&mut self, chunks: impl IntoIterator<Item = (ChunkId, Vec<u8>)>) -> Result<(), Code> {
        let header = upload::Part::Header(upload::Header {
            file: self.file.to_vec(),
            scheme: "secdpos".into(),
        });
        let chunk = |(id, data): (ChunkId, Vec<u8>)| {
            upload::Part::Chunk(pb::Chunk {
                id: id.to_vec().into(),
                data: data.into(),
                ..Default::default()
            })
        };
        let parts = [header].into_iter().chain(chunks.into_iter().map(chunk));
        let parts: Vec<_> = parts.map(|part| pb::UploadRequest { part: Some(part) }).collect();
        block_on(self.client.upload(stream::iter(parts))).map(drop).map_err(|status| status.code())
    }

    fn commit(&mut self) -> Result<(), Code> {
        let commit = Some(Signed::new(self.commit.clone(), &self.identity.key).to_wire());
        let header = commit::Part::Header(commit::Header { commit, ..Default::default() });
        let pages = self.table.to_wire(None).into_iter().map(commit::Part::Page);
        let parts: Vec<_> = [header]
            .into_iter()
            .chain(pages)
            .map(|it| pb::CommitVersionRequest { part: Some(it) })
            .collect();
        block_on(self.client.commit_version(stream::iter(parts)))
            .map(drop)
            .map_err(|status| status.code())
    }

    /// The ciphertext, stolen from the store.
    fn steal(&self, cloud: &Cloud) -> Vec<Vec<u8>> {
        let objects: Vec<Vec<u8>> =
            cloud.store.list().iter().map(|object| cloud.store.read(object)).collect();
        let find = |id| objects.iter().find(|object| ChunkId::of(object) == id).unwrap().clone();
        self.table.rows().iter().map(|row| find(row.id)).collect()
    }
}

#[test]
fn a_second_owner_of_256_mib_sends_next_to_nothing_and_outlives_the_first() {
    let (cloud, content) = (Cloud::start(), noise(1, 256 * MIB));
    let (first, second) = (owner_of(&cloud, &content), owner_of(&cloud, &content));
    let stored = first.file("put f --dedup", 0);
    assert_eq!((&stored["scheme"], &stored["deduplicated"]), (&"secdpos".into(), &false.into()));
    let linked = second.file("put f --dedup", 0);
    assert_eq!((&linked["deduplicated"], &linked["bytes_sent"]), (&true.into(), &0.into()));
    assert_ne!(linked["id"], stored["id"]);
    assert_eq!((cloud.store.list().len(), count(&cloud, "attachments")), (256, 1));
    assert_eq!(cloud.storage.log().matches("Storage/Upload").count(), 1);

    for owner in [&first, &second] {
        let audit = owner.file("audit f", 0);
        assert_eq!((&audit["blocks_checked"], &audit["proof_bytes"]), (&930.into(), &80.into()));
        assert_eq!(audit["guarantee"], "finds 1% loss with 99% probability");
        owner.assert_holds("f", &content);
    }
    let first_key = first.identity().party().0;
    assert!(!second.catalog().dump().windows(32).any(|bytes| bytes == first_key));
    second.run("audit f --full").expect(1).says("only samples");
    first.file("rm f", 0);
    second.file("audit f", 0);
    second.assert_holds("f", &content);
    second.file("rm f", 0);
    eventually("the data goes with the last link", || cloud.store.list().is_empty());
    for table in ["shared", "attachments", "ownership", "table_pages", "chunks"] {
        assert_eq!(count(&cloud, table), 0, "{table}");
    }
}

#[test]
fn the_root_the_ids_and_95_percent_of_the_ciphertext_get_nothing() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(4 * MIB, "--dedup");
    let mut intruder = Intruder::new(&cloud, &owner);
    let whole = intruder.steal(&cloud);
    let mut most = whole.clone();
    most[2][..MIB / 5].fill(0);

    // More tries than the server has responses ready, so that it has to renew them.
    let mut seeds = HashSet::new();
    for _ in 0..70 {
        let challenge = intruder.claim().unwrap();
        assert!(seeds.insert(challenge.seed) && challenge.scope.blocks() == 2219);
        assert!(!intruder.respond(&challenge, &most));
        assert!(
            !intruder.respond(&challenge, &whole),
            "a challenge is spent even when it is failed"
        );
    }
    let challenge = Some(Challenge::fresh(holdproof_records::Scope::Sample(1)).to_wire());
    let check = intruder
        .client
        .check_copy(pb::CheckCopyRequest { file: intruder.file.to_vec(), challenge });
    assert_eq!(block_on(check).unwrap_err().code(), Code::PermissionDenied);
    intruder.upload([0, 1, 3].map(|i| (ChunkId::of(&most[i]), most[i].clone()))).unwrap();
    assert_eq!(intruder.commit(), Err(Code::FailedPrecondition), "no receipt, and so no download");

    // Nothing that it has seen names the owner's leases.
    let mut keys =
        pb::keys_client::KeysClient::new(cloud.keys.link(&intruder.identity).transport());
    let batch = cloud.storage.database.blobs("SELECT batch FROM attachments").remove(0);
    let salt = <pb::Batch as prost::Message>::decode(&batch[..]).unwrap().salt;
    for known in
        [intruder.commit.root.to_vec(), intruder.commit.audit_key_digest.to_vec(), Vec::new()]
    {
        let guess = blake3::derive_key("holdproof v1 lease name", &[&known[..], &salt].concat());
        assert_eq!(
            block_on(keys.lease(pb::LeaseRequest { name: guess.into() })).unwrap().get_ref().subset,
            0
        );
    }

    let challenge = intruder.claim().unwrap();
    assert!(intruder.respond(&challenge, &whole), "with all of it, the same client is accepted");
    assert_eq!(
        intruder.upload([(ChunkId::of(b"junk"), b"junk".into())]),
        Err(Code::FailedPrecondition)
    );
    assert_eq!(intruder.commit(), Ok(()));
}

#[test]
fn one_who_may_audit_cannot_have_the_server_answer_its_own_ownership_challenge() {
    let cloud = Cloud::start();
    let owner = owner_of(&cloud, &noise(1, MIB));
    owner.file("put f --dedup --tokens 64", 0);
    owner.file("audit f", 0);
    let token =
        log::entries(&owner.catalog()).remove(0).response.unwrap().challenge.clone().unwrap();
    let asked = Intruder::new(&cloud, &owner).claim().unwrap();
    let nonce = blake3::derive_key("holdproof v1 secdpos ownership nonce", &asked.seed);
    let hint = [&nonce[..], &token.hint[32..]].concat();

    let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    let receipt = Some(owner.version().receipt().to_wire());
    let mut prove = |challenge: Challenge| {
        let access = Some(pb::Access { receipt: receipt.clone(), grant: None });
        let request = pb::ProveRequest { access, challenge: Some(challenge.to_wire()) };
        block_on(storage.prove(request)).map(drop).map_err(|status| status.code())
    };
    assert_eq!(prove(token.clone()), Ok(()));
    for relayed in [
        asked.clone(),
        Challenge { hint: hint.clone(), ..asked.clone() },
        Challenge { hint, scope: token.scope.clone(), ..asked.clone() },
        Challenge { scope: Scope::Range(0..1), ..token },
    ] {
        assert_eq!(prove(relayed), Err(Code::InvalidArgument));
    }
    let copy =
        pb::CheckCopyRequest { file: owner.file_id().to_vec(), challenge: Some(asked.to_wire()) };
    assert_eq!(block_on(storage.check_copy(copy)).unwrap_err().code(), Code::InvalidArgument);
}

#[test]
fn a_first_uploader_with_wrong_chunks_or_wrong_tokens_harms_nobody() {
    let (cloud, content) = (Cloud::start(), noise(1, 3 * MIB));
    let earlier = owner_of(&cloud, &content);
    earlier.file("put f --dedup", 0);
    let mut poisoner = Intruder::new(&cloud, &earlier);
    let (chunks, batch) = (
        poisoner.steal(&cloud),
        cloud.storage.database.blobs("SELECT batch FROM attachments").remove(0),
    );
    earlier.file("rm f", 0);

    let ids: Vec<ChunkId> = poisoner.table.rows().iter().map(|row| row.id).collect();
    assert!(poisoner.claim().is_none());
    assert_eq!(poisoner.upload([(ids[0], noise(2, chunks[0].len()))]), Err(Code::InvalidArgument));
    poisoner.upload(ids.into_iter().zip(chunks)).unwrap();
    assert!(
        Intruder { file: FileId::random(), ..Intruder::like(&poisoner) }.claim().is_none(),
        "an unfinished upload is no copy"
    );
    let content_of_batch = noise(3, 1024 * 48);
    let digest = Digest::of(&content_of_batch).to_vec();
    let batch =
        Some(pb::Batch { digest: digest.clone(), ..prost::Message::decode(&batch[..]).unwrap() });
    let attach = pb::AttachRequest {
        file: poisoner.file.to_vec(),
        digest,
        content: content_of_batch,
        batch,
    };
    block_on(poisoner.client.attach(attach)).unwrap();
    poisoner.commit().unwrap();

    let later = owner_of(&cloud, &content);
    let linked = later.file("put f --dedup", 0);
    assert_eq!(
        (&linked["deduplicated"], &linked["bytes_sent"]),
        (&true.into(), &(1024 * 48).into())
    );
    later.file("audit f", 0);
    later.assert_holds("f", &content);
}

impl Intruder {
    fn like(other: &Self) -> Self {
        let Self { identity, client, file, commit, table } = other;
        Self {
            identity: identity.clone(),
            client: client.clone(),
            file: *file,
            commit: commit.clone(),
            table: table.clone(),
        }
    }
}

#[test]
fn the_next_owners_put_heals_a_damaged_copy() {
    let (cloud, content) = (Cloud::start(), noise(1, 4 * MIB));
    let first = owner_of(&cloud, &content);
    first.file("put f --dedup", 0);
    let heal = |most_sent: usize| {
        let put = owner_of(&cloud, &content).file("put f --dedup", 0);
        assert!(
            (MIB..most_sent).contains(&(put["bytes_sent"].as_u64().unwrap() as usize)),
            "{put}"
        );
        first.assert_holds("f", &content);
        eventually("one copy is left", || cloud.store.list().len() == 4);
    };
    // With no ownership responses ready, the server cannot link, and takes a whole upload.
    cloud.store.flip_a_bit();
    heal(5 * MIB);
    owner_of(&cloud, &content).file("put f --dedup", 0);
    cloud.store.flip_a_bit();
    heal(2 * MIB);
    cloud.store.delete(&cloud.store.list()[0]);
    heal(2 * MIB);

    cloud.storage.database.run("DELETE FROM attachments");
    first.file("audit f", 3);
    assert_eq!(first.file("put f --dedup", 0)["result"], "mended");
    first.file("audit f", 0);
}

#[test]
fn eight_owners_at_once_end_with_one_copy_and_no_token_in_common() {
    let (cloud, content) = (Cloud::start(), noise(1, 3 * MIB));
    let (mut owners, mut seeds) = (Vec::new(), HashSet::new());
    // The first eight race to upload, and the next eight to link and to lease.
    for links in [8, 16] {
        let newcomers: Vec<Owner> = (0..8).map(|_| owner_of(&cloud, &content)).collect();
        let puts: Vec<_> = newcomers.iter().map(|owner| owner.spawn("put f --dedup")).collect();
        puts.into_iter().for_each(|put| drop(Output::wait(put).expect(0)));
        owners.extend(newcomers);
        assert_eq!((count(&cloud, "shared"), count(&cloud, "files WHERE version = 1")), (1, links));
        eventually("one copy is left", || cloud.store.list().len() == 3);
    }
    for owner in &owners {
        for lot in owner.catalog().blobs("SELECT content FROM token_lots") {
            let lot: pb::TokenLot = prost::Message::decode(&lot[..lot.len() - 32]).unwrap();
            assert!(
                lot.tokens.into_iter().all(|token| seeds.insert(token.challenge.unwrap().seed))
            );
        }
        owner.file("audit f", 0);
        owner.assert_holds("f", &content);
    }
    assert_eq!(seeds.len(), 16 * 32);
}

#[test]
fn an_rm_that_races_a_link_loses_nothing() {
    let (cloud, content) = (Cloud::start(), noise(1, MIB));
    let mut owners = [owner_of(&cloud, &content), owner_of(&cloud, &content)];
    owners[0].file("put f --dedup --tokens 64", 0);
    for round in 0..16 {
        let put = owners[1].spawn("put f --dedup --tokens 64");
        std::thread::sleep(std::time::Duration::from_millis(round * 15));
        owners[0].file("rm f", 0);
        Output::wait(put).expect(0);
        owners[1].assert_holds("f", &content);
        owners[1].file("audit f", 0);
        owners.reverse();
    }

    // The two moments that matter, for certain: before the response, and before the commit.
    let mut linker = Intruder::new(&cloud, &owners[0]);
    eventually("one copy is left", || cloud.store.list().len() == 1);
    let (chunks, challenge) = (linker.steal(&cloud), linker.claim().unwrap());
    owners[0].file("rm f", 0);
    assert!(!linker.respond(&challenge, &chunks));
    owners[0].file("put f --dedup", 0);
    let challenge = linker.claim().unwrap();
    assert!(linker.respond(&challenge, &chunks));
    owners[0].file("rm f", 0);
    assert_eq!((linker.commit(), count(&cloud, "chunks")), (Ok(()), 1));
}

#[test]
fn leases_refill_by_themselves_until_the_batch_is_used_up_and_renewed() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    let content = owner.store(1000, "--dedup --tokens 128");
    let cheat = Cheat::start(&cloud, &owner);
    owner.file("delegate f", 0);
    owner.await_health("intact");

    cloud.keys.stop();
    owner.assert_holds("f", &content);
    owner.run("put f --name g --dedup").expect(4).says("gets its key from the key server");
    let audit = || owner.run(&cheat.aimed("audit f"));
    (0..32).for_each(|_| drop(audit().expect(0)));
    audit().expect(4).says("another lease of tokens from the key server");
    owner.file("delegate f", 0);
    eventually("the auditor audits from its own lease", || owner.status()["audits_passed"] == 34);

    cloud.keys.start();
    (0..64).for_each(|_| drop(audit().expect(0)));
    audit().expect(4).says("holdproof renew");
    assert_eq!(cheat.asked().iter().map(|it| it.seed).collect::<HashSet<_>>().len(), 96);
    assert_eq!(owner.file("renew f --tokens 64", 0)["auditor_tokens_left"], 64 + 30);
    audit().expect(0);

    // A key server that has forgotten its leases would hand out spent tokens.
    owner.catalog().run("UPDATE token_lots SET remaining = 0");
    cloud.keys.database.run("DELETE FROM leases");
    audit().expect(4).says("same tokens twice");
    for _ in 0..4 {
        audit().expect(4).says("holdproof renew");
    }
}

#[test]
fn the_limit_on_keys_holds_across_a_restart_and_says_how_long_to_wait() {
    let mut cloud =
        Cloud::start_with(Backends::from_environment(), |cloud| cloud.keys.set("dedup-limit", 3));
    let owner = cloud.owner();
    for i in 0..3u8 {
        owner.write(&format!("d/{i}"), &[i]);
    }
    owner.files("put d --dedup", 0);
    cloud.keys.kill();
    cloud.keys.start();
    owner.run("put d/0 --dedup").expect(1).says("wait 8h for the next");
    owner_of(&cloud, b"another owner").file("put f --dedup", 0);
}

#[test]
fn a_call_for_the_last_key_gets_it_though_later_calls_overtake_it() {
    let cloud =
        Cloud::start_with(Backends::from_environment(), |cloud| cloud.keys.set("dedup-limit", 3));
    let owner = cloud.owner();
    let keys = KeysClient::new(cloud.keys.link(&owner.identity()).transport());
    let evaluate = async || {
        let blinded = oprf::Client::blind(&Secret::random()).1;
        keys.clone().evaluate(pb::EvaluateRequest { blinded }).await
    };
    block_on(evaluate()).unwrap();
    let mut overtaken = Box::pin(evaluate());
    cloud.keys.database.holding("UPDATE allowances SET whole_at = 0", || {
        assert!(block_on(async { timeout(Duration::from_secs(1), &mut overtaken).await }).is_err());
        let two_spent = Timestamp::now() + Duration::from_secs(16 * 3600);
        format!("UPDATE allowances SET whole_at = {}", two_spent.0 * 1000)
    });
    block_on(overtaken).unwrap();
    assert_eq!(block_on(evaluate()).unwrap_err().code(), Code::ResourceExhausted);
}

#[test]
fn a_key_server_with_another_oprf_key_than_the_invites_is_refused() {
    let cloud = Cloud::start();
    let owner = owner_of(&cloud, b"content");
    let other = oprf::Server::new(&Secret::random()).public_key();
    let index = String::from_utf8(owner.read("home/identity.toml")).unwrap();
    owner.write(
        "home/identity.toml",
        index.replace(&hex::encode(owner.identity().oprf_key), &hex::encode(other)).as_bytes(),
    );
    owner.run("put f --dedup").expect(1).says("not proved under the key in your invite");
}
