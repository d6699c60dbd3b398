//! Both libraries against fixed vectors. `tests/python/vectors.py` makes them with `py_ecc`, from
//! the equations in the docs.

use holdproof_records::{Challenge, FileId, Row, Scope, Secret, Table};

use super::{BLOCK_LEN, Curve};
use crate::{
    Chunk, Kept, Layout, Prover, Query, Run, Scheme, TagJob, Tagger, Wire, bls::Bls, zss::Zss,
};

const VECTORS: &str = include_str!("vectors.txt");

/// Tags two and a bit blocks, and proves the last two.
fn lines<S: Scheme>(prepare: impl Fn(&mut S::Prover)) -> String {
    let mut data = vec![0; 2 * BLOCK_LEN + 100];
    blake3::Hasher::new().finalize_xof().fill(&mut data);
    let (file, row, secret) = (FileId([2; 16]), Row::of(&data), Secret::from([1; 32]));
    let job = TagJob {
        file,
        secret: &secret,
        owner_key: &S::owner_key(&secret),
        tokens: None,
        parent: None,
    };
    let tagger = S::tagger(&job).unwrap();
    let tags = tagger.tag(&mut Default::default(), Chunk { id: row.id, row: 0, data: &data });
    let setup = tagger.finish(Vec::new());
    let params = setup.params.encode();

    let layout = Layout::new(S::PROFILE.geometry, &Table::new(vec![row]).unwrap());
    let query =
        Query::new(&S::PROFILE, file, layout.into(), Challenge::new([3; 32], Scope::Range(1..3)))
            .unwrap();
    let mut prover = S::prover(
        Wire::decode(&params).unwrap(),
        Kept { attachment: &setup.attachment.unwrap(), carry: &[] },
        &query,
    )
    .unwrap();
    prepare(&mut prover);
    let mut sum = Default::default();
    let run = Run {
        position: 1,
        index: 1,
        count: 2,
        data: &data[BLOCK_LEN..],
        tags: &tags[tags.len() / 3..],
    };
    prover.absorb(&mut sum, run);
    let proof = prover.finish(vec![sum]);
    assert_eq!(S::verify(&setup.params, &setup.audit_key, &[], &query, &proof), Ok(()));

    let parts = [("params", params), ("tags", tags), ("proof", proof.encode())];
    parts
        .map(|(part, bytes)| format!("{} {part} {}\n", S::PROFILE.name, hex::encode(bytes)))
        .concat()
}

fn all_lines<C: Curve>() -> String {
    lines::<Zss<C>>(|prover| prover.mask = [4, 5].map(C::Fr::from)) + &lines::<Bls<C>>(|_| {})
}

#[test]
fn blstrs_gives_the_vectors() {
    assert_eq!(all_lines::<blstrs::Bls12>(), VECTORS);
}

#[test]
fn bls12_381_gives_the_same_bytes() {
    assert_eq!(all_lines::<bls12_381::Bls12>(), VECTORS);
}
