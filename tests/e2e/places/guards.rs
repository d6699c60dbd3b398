//! What the server of a place refuses, and what an auditor can get from it.

use futures::{TryStreamExt, stream};
use holdproof_proto::v1::{
    self as pb, fetch_response::Part as Fetched, storage_client::StorageClient,
    upload_request::Part,
};
use holdproof_records::{
    Answer, Challenge, ChunkId, Commit, Digest, FileId, Response, Row, Scope, Secret, Signed,
    Table,
    chunk::{ChunkCodec, Chunking},
};
use holdproof_runtime::{Identity, MAX_REPLY, Transport};
use prost::Message;
use tonic::Code;

use super::{assert_restores, set_up};
use crate::harness::{Cloud, Output, block_on, files_under};

const TEXT: &str = "patient 4711 was admitted on a Tuesday; ";

fn client(cloud: &Cloud, caller: &Identity) -> StorageClient<Transport> {
    StorageClient::new(cloud.storage.link(caller).transport()).max_decoding_message_size(MAX_REPLY)
}

fn folder(path: &str) -> Option<pb::PlaceFolder> {
    Some(pb::PlaceFolder { place: "f".into(), path: path.into() })
}

fn range(path: &str, len: u32) -> pb::FileRange {
    pb::FileRange { path: path.into(), size: len.into(), offset: 0, len }
}

#[test]
fn no_link_and_no_path_leads_out_of_a_place() {
    let (cloud, owner) = set_up();
    owner.write("outside/secret", b"secret");
    owner.shell("echo 1 > place/a; ln -s $PWD/outside place/out; ln -s $PWD/outside/secret place/link; ln -s .. place/up");
    assert_eq!(owner.file("adopt f", 0)["size"], 2);
    assert_restores(&owner, "", "place");
    for (words, code) in
        [("f/out", 1), ("f/up", 1), ("f/absent", 1), ("f/a", 1), ("g", 1), ("f/../place", 2)]
    {
        owner.run(&format!("adopt {words} --name other")).expect(code);
    }
    assert_eq!(owner.files("ls", 0).len(), 1);

    let read = |folder, ranges| {
        let request = pb::ReadPlaceRequest { folder, ranges, hash_key: Vec::new() };
        block_on(client(&cloud, &owner.identity()).read_place(request))
            .map(|it| it.into_inner().ranges[0].size)
    };
    assert_eq!(read(folder(""), vec![range("a", 2)]).unwrap(), Some(2));
    for (top, path) in [("", "link"), ("", "out/secret"), ("out", "secret"), ("up/place", "a")] {
        assert_eq!(read(folder(top), vec![range(path, 6)]).unwrap(), None, "{top} {path}");
    }
    let whole = owner.dir.join("outside/secret").display().to_string();
    let asked = [
        ("..", vec![range("place/a", 2)]),
        ("", vec![range("../place/a", 2)]),
        ("", vec![range(&whole, 6)]),
        ("", vec![range("a", 1 << 20); 9]),
    ];
    for (top, ranges) in asked {
        assert_eq!(read(folder(top), ranges).unwrap_err().code(), Code::InvalidArgument);
    }

    // Nor may an operator offer the server's own keys by mistake.
    let mut serve = cloud.storage.replica();
    serve.set("in-place", format!("f={}", cloud.path("").display()));
    Output::of(&mut serve.command("serve")).expect(1).says("own keys");
}

#[test]
fn a_recipe_must_make_its_chunk_and_belong_to_a_file_that_is_committed_as_in_place() {
    let (cloud, owner) = set_up();
    owner.write("place/a", b"content");
    owner.store(1000, "");
    let (identity, codec) = (owner.identity(), ChunkCodec::new(&Secret::random(), Chunking::Fixed));
    let chunk = codec.seal(0, b"content".into());
    let upload = |file: FileId, scheme: &str, id: ChunkId| {
        let recipe =
            pb::Recipe { folder: folder(""), ranges: vec![range("a", 7)], ..Default::default() };
        let adopted = pb::AdoptedChunk {
            id: id.to_vec(),
            recipe: Some(codec.disclose(&chunk, recipe)),
            tags: vec![0; 16],
        };
        let header = pb::upload_request::Header { file: file.to_vec(), scheme: scheme.into() };
        let parts = [Part::Header(header), Part::Adopted(adopted)]
            .map(|part| pb::UploadRequest { part: Some(part) });
        block_on(client(&cloud, &identity).upload(stream::iter(parts)))
            .err()
            .map(|it| it.message().to_owned())
    };
    let (new, id) = (FileId::random(), ChunkId::of(&chunk));
    assert!(
        upload(new, "algebraic", ChunkId::of(b"other")).unwrap().contains("not as it was read")
    );
    assert!(
        upload(owner.file_id(), "algebraic", id).unwrap().contains("not committed as in place")
    );
    assert!(upload(FileId::random(), "secdpos", id).unwrap().contains("under that scheme"));
    assert_eq!(upload(new, "algebraic", id), None);

    let table = Table::new(vec![Row::of(&chunk)]).unwrap();
    let commit = |version, in_place| {
        use pb::commit_version_request::{Header, Part};
        let like = (**owner.version().commit()).clone();
        let commit = Commit {
            file: new,
            version,
            root: table.root(),
            manifest_digest: Digest::of(b""),
            ..like
        };
        let commit = Some(Signed::with_generation(commit, None, in_place, &identity.key).to_wire());
        let parts = [
            Part::Header(Header { commit, manifest: Vec::new(), replaces: version - 1 }),
            Part::Page(table.to_wire(None).remove(0)),
        ];
        let parts = parts.map(|part| pb::CommitVersionRequest { part: Some(part) });
        block_on(client(&cloud, &identity).commit_version(stream::iter(parts))).is_ok()
    };
    assert_eq!(
        [commit(1, false), commit(1, true), commit(2, false), commit(2, true)],
        [false, true, false, true]
    );
}

/// With a grant that heals, an auditor may fetch chunks, as well as challenge any single block.
#[test]
fn an_auditor_gets_no_plaintext_and_no_key_stream_even_once_a_block_is_zeroed() {
    let (cloud, owner) = set_up();
    let mut content = TEXT.repeat(1000).into_bytes();
    owner.write("place/admissions", &content);
    owner.file("adopt f", 0);
    owner.file("delegate f --heal", 0);
    crate::harness::eventually("it is audited", || owner.status()["audits_passed"] == 2);
    let grant = cloud.auditor.database.blobs("SELECT access_grant FROM watched").remove(0);
    let access = Some(pb::Access {
        receipt: Some(owner.version().receipt().to_wire()),
        grant: pb::Signed::decode(&grant[..]).ok(),
    });
    let (auditor, rows) = (client(&cloud, &cloud.auditor.identity()), owner.rows());
    let fetch = || -> Vec<pb::Chunk> {
        let chunks = rows.iter().map(|row| row.id.to_vec()).collect();
        let request =
            pb::FetchRequest { access: access.clone(), chunks, continuing: false, tags: true };
        let parts: Vec<_> = block_on(async {
            auditor.clone().fetch(request).await?.into_inner().try_collect().await
        })
        .unwrap();
        parts
            .into_iter()
            .filter_map(
                |it: pb::FetchResponse| {
                    if let Fetched::Chunk(chunk) = it.part? { Some(chunk) } else { None }
                },
            )
            .collect()
    };
    // One block's proof is as good as the block. The file's chunk comes first.
    let prove = |block: u64| {
        let challenge = Some(Challenge::new([7; 32], Scope::Range(block..block + 1)).to_wire());
        let reply =
            block_on(auditor.clone().prove(pb::ProveRequest { access: access.clone(), challenge }))
                .unwrap()
                .into_inner();
        (Signed::<Response>::verify(reply.response).unwrap().answer.clone(), reply.proof)
    };
    let (chunks, proofs) = (fetch(), Vec::from_iter((0..4).map(|block| prove(block).1)));
    assert!(chunks.len() == rows.len() && rows[0].len as usize > content.len());
    let stored = files_under(&cloud.auditor.dir).into_iter().flat_map(std::fs::read).flatten();
    let all = [
        chunks.iter().flat_map(|it| it.data.to_vec()).collect(),
        proofs.concat(),
        stored.collect(),
        cloud.auditor.database.dump(),
        cloud.auditor.log().into(),
    ]
    .concat();
    assert!(
        [TEXT, "admissions"]
            .iter()
            .all(|secret| !all.windows(secret.len()).any(|it| it == secret.as_bytes()))
    );

    content[4096..2 * 4096].fill(0);
    owner.write("place/admissions", &content);
    assert_eq!(fetch(), chunks[1..]);
    for block in 0..4 {
        let (answer, proof) = prove(block);
        match block {
            // The pack's header moves the zeros into two blocks.
            1 | 2 => assert!(matches!(answer, Answer::LacksChunk(_)) && proof.is_empty()),
            _ => assert!(proof == proofs[block as usize] && !proof.is_empty()),
        }
    }
    let heal = pb::HealRequest { access: access.clone(), chunk: Some(chunks[0].clone()) };
    assert_eq!(
        block_on(auditor.clone().heal(heal)).unwrap_err().message(),
        "adopted files cannot be repaired, because Holdproof never writes to a place"
    );
}
