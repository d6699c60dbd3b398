//! What collections and places store. The client's part of the harness is in its crate, beside the decoders.

use holdproof_client::fuzz;
use holdproof_proto::v1 as pb;
use holdproof_records::{
    Digest, Outline, PartyId, Row, Table,
    recipe::{Recipe, is_plain},
};
use prost::Message;

use crate::input;

pub(crate) fn listing_seeds() -> Vec<Vec<u8>> {
    fuzz::listing_seeds().into_iter().map(|seed| input(0, seed)).collect()
}

pub(crate) fn pack_seeds() -> Vec<Vec<u8>> {
    fuzz::pack_seeds().into_iter().enumerate().map(|(which, seed)| input(which, seed)).collect()
}

pub(crate) fn bag_seeds() -> Vec<Vec<u8>> {
    fuzz::bag_seeds().into_iter().map(|seed| input(0, seed)).collect()
}

pub(crate) fn list_seeds() -> Vec<Vec<u8>> {
    fuzz::list_seeds().into_iter().map(|seed| input(0, seed)).collect()
}

/// A recipe as an owner sends it, and as a server stores it; and the outline of a record table.
pub(crate) fn recipe(which: u8, bytes: &[u8]) -> bool {
    match which % 3 {
        0 => Recipe::from_wire(pb::Recipe::decode(bytes).ok()).is_ok_and(|mut recipe| {
            let (mut buffer, all) = (vec![1; recipe.all().room()], recipe.all());
            recipe.lay_out(&all, &mut buffer);
            recipe.adopt(PartyId([2; 32]), buffer);
            assert!(makes_every_window(&Recipe::decode(&recipe.encode()).unwrap()));
            true
        }),
        1 => Recipe::decode(&[&[1], &Digest::of(bytes).0[..], bytes].concat())
            .is_ok_and(|it| makes_every_window(&it)),
        _ => Outline::decode(&[bytes, &Digest::of(bytes).0].concat()).is_some_and(|outline| {
            let blocks = [0..1, outline.blocks() / 2..outline.blocks()];
            let page = |number: u32| (number, Outline::page(&table(), number as usize));
            let pages = Vec::from_iter(outline.pages_of(&blocks).into_iter().map(page));
            let excerpt = outline.excerpt(&blocks, &pages);
            excerpt
                .inspect(|it| assert!(it.iter().all(|(_, row)| table().rows().contains(row))))
                .is_some()
        }),
    }
}

/// Reads only within its files and its folder, which here have nothing but ones. Says if that is what it adopted.
fn makes_every_window(recipe: &Recipe) -> bool {
    let len = u64::from(recipe.chunk_len());
    [0..len, 0..1, len / 2..len, len - 1..len].iter().fold(true, |all, bytes| {
        let window = recipe.window(bytes);
        let mut buffer = vec![1; window.room()];
        for it in recipe.lay_out(&window, &mut buffer) {
            assert!(is_plain(it.path) && it.offset + buffer[it.within].len() as u64 <= it.size);
        }
        let is_made = recipe.encrypt(&window, &mut buffer);
        assert!(
            is_made || buffer[window.find(bytes)].iter().all(|byte| *byte == 0),
            "it was not wiped"
        );
        all && is_made
    })
}

fn table() -> Table {
    Table::new((0..200u32).map(|n| Row::of(&(n % 190).to_le_bytes())).collect()).unwrap()
}

pub(crate) fn recipe_seeds() -> Vec<Vec<u8>> {
    let range =
        |path: &str, size, offset, len| pb::FileRange { path: path.into(), size, offset, len };
    let wire = pb::Recipe {
        folder: Some(pb::PlaceFolder { place: "nas".into(), path: b"a/b".into() }),
        key: vec![3; 32],
        nonce: vec![4; 12],
        prefix: vec![5; 18],
        ranges: vec![range("c", 9000, 4000, 5000), range("d/e", 0, 0, 0), range("f", 7, 0, 7)],
        len: 8164,
    };
    let mut recipe = Recipe::from_wire(Some(wire.clone())).unwrap();
    let mut buffer = vec![1; recipe.all().room()];
    recipe.lay_out(&recipe.all(), &mut buffer);
    recipe.adopt(PartyId([2; 32]), buffer);
    let outline = Outline::of(&table(), 8, None).encode();
    vec![
        input(0, wire.encode_to_vec()),
        input(1, &recipe.encode()[33..]),
        input(2, &outline[..outline.len() - 32]),
    ]
}
