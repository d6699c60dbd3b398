//! Messages, signed statements, record tables, and what is sealed or secret.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use holdproof_proto::v1 as pb;
use holdproof_records::{
    Asked, BlockRun, Challenge, Checkpoint, ChunkId, Commit, Deletion, Digest, Enrolment, FileId,
    Generation, Grant, Listing, LogEntry, Manifest, Receipt, Response, Revocation, Row, Scope,
    Seal, Secret, Signed, Statement, Table, TableBuilder, Version,
    chunk::{ChunkCodec, Chunking},
    oprf, parity,
};
use holdproof_schemes::{Layout, Query, Registry, plan};
use holdproof_verifier::ledger::{batches::HeldBatch, tokens::Lot};
use prost::Message;

use crate::{OWNER, files::evidence, input};

const FILE: FileId = FileId([1; 16]);

/// The bounded decoder gives what `prost` gives, unless there are too many fields.
pub(crate) fn message(which: u8, bytes: &[u8]) -> bool {
    fn agrees<M: Message + Default + PartialEq>(bytes: &[u8]) -> bool {
        let plain = M::decode(bytes).ok();
        assert!(holdproof_proto::decode::<M>(bytes, bytes.len()) == plain);
        assert!(
            holdproof_proto::decode::<M>(bytes, bytes.len() / 256)
                .is_none_or(|it| Some(&it) == plain.as_ref())
        );
        plain.is_some()
    }
    let decoders = [
        agrees::<pb::Evidence>,
        agrees::<pb::GetHistoryResponse>,
        agrees::<pb::DelegateRequest>,
        agrees::<pb::ListDelegationsResponse>,
        agrees::<pb::StoreSmallRequest>,
        agrees::<pb::FetchResponse>,
        agrees::<pb::NegotiateRequest>,
        agrees::<pb::Manifest>,
    ];
    decoders[usize::from(which) % decoders.len()](bytes)
}

pub(crate) fn message_seeds() -> Vec<Vec<u8>> {
    let (bundle, part) = (evidence("lost"), Some(pb::delegate_request::Part::Tokens(lot())));
    let history = pb::GetHistoryResponse { records: bundle.owner_log.clone() };
    let seeds = [
        bundle.encode_to_vec(),
        history.encode_to_vec(),
        pb::DelegateRequest { part }.encode_to_vec(),
    ];
    seeds.iter().enumerate().map(|(which, seed)| input(which, seed)).collect()
}

/// What is accepted can be signed, and reads back the same.
pub(crate) fn statement(which: u8, bytes: &[u8]) -> bool {
    fn reads_back<T: Statement>(bytes: &[u8]) -> bool {
        let Some(statement) = T::Wire::decode(bytes).ok().and_then(|wire| T::from_wire(wire).ok())
        else {
            return false;
        };
        let signed = Signed::new(statement, &OWNER.key);
        let again =
            Signed::<T>::decode(&signed.encode()).map(|again| T::to_wire(&again).encode_to_vec());
        assert!(signed.to_wire().body.len() > T::MAX_BODY || again == Ok(signed.to_wire().body));
        true
    }
    let decoders = [
        reads_back::<Commit>,
        reads_back::<Receipt>,
        reads_back::<Grant>,
        reads_back::<LogEntry>,
        reads_back::<Response>,
        |bytes: &[u8]| Version::decode(bytes).is_ok(),
        reads_back::<Deletion>,
        reads_back::<Revocation>,
        reads_back::<Enrolment>,
        reads_back::<Seal>,
        reads_back::<Checkpoint>,
    ];
    decoders[usize::from(which) % decoders.len()](bytes)
}

pub(crate) fn statement_seeds() -> Vec<Vec<u8>> {
    let bundle = evidence("secdpos");
    let (version, entry) = (bundle.version.unwrap(), bundle.auditor_log[0].entry.clone());
    let checkpoint = Checkpoint::of(&Signed::verify(entry.clone()).unwrap());
    let response =
        Signed::<LogEntry>::verify(entry.clone()).unwrap().response.as_ref().map(Signed::to_wire);
    let signed = [version.commit.clone(), version.receipt.clone(), bundle.grant, entry, response];
    let others = [
        version.encode_to_vec(),
        Deletion { file: FILE }.to_wire().encode_to_vec(),
        Revocation { file: FILE, serial: 9 }.to_wire().encode_to_vec(),
        Enrolment { id: Digest([1; 32]), tls_key: [4; 65] }.to_wire().encode_to_vec(),
        Seal(Digest([1; 32])).to_wire().encode_to_vec(),
        checkpoint.to_wire().encode_to_vec(),
    ];
    signed
        .map(|it| it.unwrap().body)
        .iter()
        .chain(&others)
        .enumerate()
        .map(|(which, it)| input(which, it))
        .collect()
}

/// A page, and then a challenge. A table that is accepted is the one committed to,
/// and a query on it stays inside its objects.
pub(crate) fn table(which: u8, bytes: &[u8]) -> bool {
    let mut rest = bytes;
    let (Ok(page), Ok(challenge)) =
        (pb::TablePage::decode_length_delimited(&mut rest), pb::Challenge::decode(rest))
    else {
        return false;
    };
    let parent = parent_table();
    let kept = parent.rows().iter().copied().skip(page.kept_from as usize).take(page.kept as usize);
    let row = |[id @ .., a, b, c, d]: [u8; 36]| Row {
        id: ChunkId(id),
        len: u32::from_le_bytes([a, b, c, d]),
    };
    let meant = Table::new(kept.chain(page.rows.as_chunks().0.iter().copied().map(row)).collect())
        .unwrap_or(parent.clone());
    let (scheme, blank) = (String::new(), Digest([0; 32]));
    let mut builder = TableBuilder::new(&Commit {
        file: FILE,
        version: 2,
        root: meant.root(),
        parent: None,
        rows: meant.rows().len() as u64,
        scheme,
        scheme_format: 1,
        params: Vec::new(),
        audit_key_digest: blank,
        manifest_digest: blank,
    });
    let Ok(table) = builder.push(&page, Some(&parent)).and_then(|()| builder.finish()) else {
        return false;
    };
    assert_eq!(table, meant);

    let registry = Registry::standard();
    let profile =
        registry.profiles().nth(usize::from(which) % registry.profiles().count()).unwrap();
    let layout = Layout::new(profile.geometry, &table);
    assert!(!plan::next_range(&profile, &layout, 0).is_empty());
    let Ok(asked) = Asked::from_wire(Some(challenge)) else { return false };
    let (wanted, scheme) = (asked.challenge().scope.blocks(), registry.get(profile.name).unwrap());
    let Ok(query) = Query::of(&asked, &*scheme, FILE, layout.into()) else { return false };
    let mut blocks = 0;
    for span in query.spans() {
        for piece in span.pieces(profile.geometry, 100_000) {
            let len = u64::from(piece.chunk.len);
            assert!(piece.data.start < piece.data.end && piece.data.end <= len);
            assert!(piece.tags.end <= len + profile.geometry.tags_len(piece.chunk.len));
            blocks += u64::from(piece.count);
        }
    }
    assert_eq!(blocks, wanted);
    true
}

pub(crate) fn table_seeds() -> Vec<Vec<u8>> {
    let page = pb::TablePage {
        rows: parent_table().pages().next().unwrap()[..72].into(),
        kept_from: 1,
        kept: 3,
    };
    let seed = |which: usize| {
        let drawn = |scope| Asked::Drawn(Challenge::new([1; 32], scope));
        let runs = vec![BlockRun { chunk: parent_table().rows()[1].id, first: 0, count: 1 }];
        let asked = match which {
            ..6 => drawn(Scope::Sample(5)),
            6..12 => drawn(Scope::Range(1..7)),
            _ => Asked::Listed(Listing { seed: [1; 32], runs }),
        };
        input(
            which,
            [page.encode_length_delimited_to_vec(), asked.to_wire().encode_to_vec()].concat(),
        )
    };
    (0..13).map(seed).collect()
}

/// Manifests, chunks, parity, tokens, and both sides of the OPRF.
pub(crate) fn secret(which: u8, bytes: &[u8]) -> bool {
    let key = Secret::from([1; 32]);
    match which % 8 {
        0 => {
            let (cipher, mut text) = (
                Aes256Gcm::new(key.derive("holdproof v1 manifests").expose().into()),
                bytes.to_vec(),
            );
            let tag = cipher
                .encrypt_inout_detached(&[0; 12].into(), &FILE.0, text.as_mut_slice().into())
                .unwrap();
            let open = |format: u8| {
                Manifest::open_with(&[&[format], &text[..], &tag, &[0; 12]].concat(), &key, FILE)
            };
            let Ok((manifest, around)) = open(1).or_else(|_| open(2)) else { return false };
            manifest.parity.iter().for_each(|parity| _ = parity.rows().count());
            let generation = around.replica.and_then(|it| it.generation);
            generation.is_none_or(|it| Generation::from_wire(&it).is_ok_and(|it| it.leads_to(&it)))
        }
        1 => Manifest::open(bytes, &key, FILE).is_ok(),
        2 => ChunkCodec::new(&key, Chunking::Fixed).open(bytes.into()).is_ok_and(|plaintext| {
            assert_eq!(plaintext, b"plaintext");
            true
        }),
        3 => {
            let shard = |bytes: &[u8]| (!bytes.is_empty()).then(|| bytes.to_vec());
            let mut shards: Vec<_> =
                bytes.split(|byte| *byte == b'|').take(40).map(shard).collect();
            let parity = shards.split_off(shards.len().div_ceil(2));
            parity::decode(&mut shards, &parity)
        }
        4 => pb::TokenLot::decode(bytes).is_ok_and(|wire| Lot::from_wire(wire).is_ok()),
        5 => pb::HeldBatch::decode(bytes).is_ok_and(|wire| HeldBatch::from_wire(wire).is_ok()),
        6 => oprf::Server::new(&key).evaluate(bytes).is_ok(),
        _ => {
            let (evaluated, proof) = bytes.split_at(bytes.len().min(32));
            // The blind is fresh, so no bytes that were chosen before it can be a proof.
            assert!(oprf::Client::blind(&key).0.finish(evaluated, proof, &OWNER.oprf_key).is_err());
            bytes.len() == 96
        }
    }
}

pub(crate) fn secret_seeds() -> Vec<Vec<u8>> {
    let key = Secret::from([1; 32]);
    let parity = Some(pb::Parity { share: 1, data: vec![20, 3], parity: vec![2, 1] });
    let manifest =
        pb::Manifest { name: b"name".into(), secret: vec![1; 32], parity, ..Default::default() };
    let sealed = Manifest {
        name: b"name".into(),
        size: 1,
        folder: false,
        mode: None,
        modified: None,
        secret: key.clone(),
        parity: None,
    };
    let batch = Some(pb::Batch { salt: vec![1; 32], count: 9, sample: 9, digest: vec![1; 32] });
    let blinded = oprf::Client::blind(&key).1;
    let seeds = [
        manifest.encode_to_vec(),
        sealed.seal(&key, FILE),
        ChunkCodec::new(&key, Chunking::Fixed).seal(0, b"plaintext".into()),
        b"abcd||efgh|ijkl|".into(),
        lot().encode_to_vec(),
        pb::HeldBatch { batch, unleased: 3 }.encode_to_vec(),
        blinded.clone(),
        <[_; 2]>::from(oprf::Server::new(&key).evaluate(&blinded).unwrap()).concat(),
    ];
    seeds.iter().enumerate().map(|(which, seed)| input(which, seed)).collect()
}

fn lot() -> pb::TokenLot {
    let token = pb::Token {
        challenge: Some(Challenge::new([1; 32], Scope::Sample(9)).to_wire()),
        expected: vec![1; 32],
    };
    pb::TokenLot { id: vec![1; 16], tokens: vec![token; 2] }
}

fn parent_table() -> Table {
    Table::new((1..6).map(|n| Row { id: ChunkId([n; 32]), len: u32::from(n) * 300_001 }).collect())
        .unwrap()
}
