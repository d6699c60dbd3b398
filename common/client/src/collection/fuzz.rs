//! For `tests/fuzz`: a collection's decoders, and what must hold of whatever they accept. The harness
//! stands in for the encryption and the hashes around them.
#![allow(clippy::unwrap_used)]

use std::collections::HashSet;

use holdproof_proto::v1::{self as pb, entry::Kind};
use holdproof_records::recipe::is_plain;
use prost::Message;

use super::{
    Snapshot,
    cache::Cache,
    decode, pack,
    piece::{Found, PieceId},
    tree::{Next, Nodes, Parts, find},
    walk::{Step, Walk, diff},
};
use crate::{error::Error, volume::download::Fault};

/// A tree may claim any number of entries, and have them.
const STEPS: usize = 2000;

/// Encoded nodes. The first byte of an id picks one, so that a change to a node keeps it in its tree.
struct Pieces(Vec<Vec<u8>>, usize);

impl Nodes for Pieces {
    fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error> {
        self.1 = self.1.checked_sub(1).ok_or(Error::Stopped)?;
        let node = self.0.get(usize::from(id.0[0])).map(|piece| decode::node(piece)).transpose()?;
        Ok(node.ok_or(Fault::Damaged(String::new())))
    }
}

/// Says if `bytes` are a tree that can be read to its end. They are the pages of a `Draft`: the root's
/// entry, and then the nodes.
pub fn listing(bytes: &[u8]) -> bool {
    let read = || {
        let nodes = pb::Draft::decode(bytes).ok()?.pages;
        let root = pb::Entry::decode(&nodes.first()?[..]).ok()?;
        _ = diff(&mut Pieces(nodes.clone(), STEPS / 10), [&root, &Default::default()], &|_| Ok(()));
        let (mut walk, mut nodes) = (Walk::new(root.clone(), b""), Pieces(nodes, STEPS));
        let (mut paths, mut is_whole) = (HashSet::new(), true);
        while let Some(step) = walk.next(&mut nodes).ok()? {
            is_whole &= !matches!(step, Step::Lost(_));
            let Step::Entry(entry) = step else { continue };
            assert!(paths.insert(walk.path.clone()), "two entries have one place");
            assert!(paths.len() as u64 - 1 <= root.entries);
            assert!(
                walk.path.is_empty()
                    || walk
                        .path
                        .split(|it| *it == b'/')
                        .all(|it| is_plain(&it[..it.len().min(99)]))
            );
            _ = find(&mut nodes, root.clone(), &walk.path);
            let (mut parts, mut size) = (Parts::of(&entry), 0);
            while let (Kind::File, Next::Item(part) | Next::Lost(part, _)) =
                (entry.kind(), parts.next(&mut nodes).ok()?)
            {
                size += part.len;
                assert!(size <= entry.size, "a file outgrows its size");
            }
        }
        is_whole.then_some(())
    };
    read().is_some()
}

/// Says if `bytes` are a head, an index or a frame, as `which` picks, with or without their compression.
pub fn pack(which: u8, bytes: &[u8]) -> bool {
    let squeezed = || zstd::bulk::compress(bytes, 1).unwrap();
    match which % 5 {
        0 => decode::stripe(bytes).is_ok_and(head),
        1 => decode::stripe(&squeezed()).is_ok_and(head),
        2 => decode::stripe(bytes).is_ok_and(index),
        3 => decode::stripe(&squeezed()).is_ok_and(index),
        _ => bytes.split_first_chunk().is_some_and(|(size, frame)| {
            let size = u32::from_le_bytes(*size) as usize;
            decode::frame(frame, size).inspect(|plain| assert!(plain.len() <= size)).is_some()
        }),
    }
}

fn head(head: pb::Head) -> bool {
    assert_eq!(decode::stripe::<pb::Head>(&decode::to_stripe(&head).unwrap()).unwrap(), head);
    Snapshot::all(&head).is_ok()
}

/// Each piece that it lists can be looked up, and is then looked for only in its stripe's packs.
fn index(index: pb::Index) -> bool {
    let (mut cache, named) = (Cache::at(None).unwrap(), [pb::Stripe::default()]);
    if cache.add_index(b"", &index).and_then(|()| cache.adopt(&named)).is_err() {
        return false;
    }
    for pb::IndexedStripe { stripe, frames, .. } in &index.stripes {
        let Some(stripe) = stripe else { return false };
        pack::laid_out(stripe, frames).for_each(drop);
        for (id, _) in frames.iter().flat_map(pack::pieces_of).take(STEPS / 10) {
            for place in cache.places(id).unwrap_or_default() {
                assert!(pack::packs_of(&place.stripe, &place.frame).end <= place.stripe.packs);
            }
        }
    }
    true
}

/// Input that [`listing`] accepts.
pub fn listing_seeds() -> Vec<Vec<u8>> {
    let part = |node: u8, len, nested| pb::Part { piece: vec![node; 32], len, nested };
    let entry = |name: &str, kind: Kind, size, parts| {
        let attributes = vec![pb::Attribute { name: b"user.a".into(), value: b"b".into() }];
        pb::Entry {
            name: name.into(),
            kind: kind.into(),
            size,
            parts,
            attributes,
            entries: 9,
            ..Default::default()
        }
    };
    let page = |entries| pb::Node { entries, parts: Vec::new() }.encode_to_vec();
    let list = |parts| pb::Node { entries: Vec::new(), parts }.encode_to_vec();
    let hole = pb::Part { len: 4, ..Default::default() };
    let pages = vec![
        entry("", Kind::Folder, 0, vec![part(1, 0, true)]).encode_to_vec(),
        list(vec![part(2, 0, false), part(3, 0, false)]),
        page(vec![
            entry("a", Kind::File, 9, vec![hole, part(4, 5, true)]),
            entry("b", Kind::Link, 0, vec![]),
        ]),
        page(vec![entry("c.d", Kind::Folder, 0, vec![part(2, 0, false)])]),
        list(vec![part(7, 2, false), part(8, 3, false)]),
    ];
    vec![pb::Draft { pages, ..Default::default() }.encode_to_vec()]
}

/// Input that [`pack`] accepts, for each `which`.
pub fn pack_seeds() -> [Vec<u8>; 5] {
    let (stripe, _) = pack::split(&[1; 9000], true).unwrap();
    let stripe = pb::Stripe { first: vec![2; 32], ..stripe };
    let root = Some(pb::Entry { kind: Kind::Folder.into(), ..Default::default() });
    let snapshots =
        vec![pb::Snapshot { id: vec![3; 8], time: 4, root: root.clone(), partial: true }];
    let head = pb::Head {
        snapshots,
        checkpoint: root,
        exclude: vec!["*.tmp".into()],
        indexes: vec![stripe.clone()],
        ..Default::default()
    };
    let range = Some(pb::FileRange { path: b"a/b".into(), size: 70, offset: 0, len: 70 });
    let origin =
        Some(pb::Origin { range, checksums: vec![Default::default()], ..Default::default() });
    let frames = vec![
        pb::Frame {
            len: 50,
            pieces: [[5; 32], [6; 32]].concat(),
            lengths: vec![7, 800],
            ..Default::default()
        },
        pb::Frame { len: 70, raw: true, pieces: vec![9; 32], lengths: vec![70], origin },
    ];
    let index =
        pb::Index { stripes: vec![pb::IndexedStripe { stripe: Some(stripe), frames, written: 2 }] };
    let frame = [&900u32.to_le_bytes()[..], &zstd::bulk::compress(&b"abc".repeat(300), 3).unwrap()]
        .concat();
    [
        decode::to_stripe(&head).unwrap(),
        head.encode_to_vec(),
        decode::to_stripe(&index).unwrap(),
        index.encode_to_vec(),
        frame,
    ]
}
