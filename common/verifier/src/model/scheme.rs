//! A scheme with no cryptography. Its proof names what was asked, and the model's server makes a
//! right one only for blocks that it has.

use holdproof_records::Scope;
use holdproof_schemes::{
    Audits, Chunk, Error, Geometry, Kept, Profile, Prover, Query, Registry, Rejected, Run, Scheme,
    Setup, TagJob, Tagger,
};

pub(super) const NAMES: [&str; 3] = ["public", "private", "counted"];
/// The blocks in the longest range, so that a full audit has several.
const LONGEST: u64 = 250;

struct Ideal<const KIND: usize>;

pub(super) fn registry() -> Registry {
    Registry::standard().with::<Ideal<0>>().with::<Ideal<1>>().with::<Ideal<2>>()
}

pub(super) fn proof(query: &Query) -> [u8; 32] {
    let mut hash = blake3::Hasher::new_keyed(&query.challenge().seed);
    for span in query.spans() {
        hash.update(&span.chunk.id.0)
            .update(&span.index.to_le_bytes())
            .update(&span.count.to_le_bytes());
    }
    hash.finalize().into()
}

impl<const KIND: usize> Scheme for Ideal<KIND> {
    const PROFILE: Profile = Profile {
        name: NAMES[KIND],
        format: 1,
        source: "",
        pick_when: "",
        guarantee: "",
        geometry: Geometry { block_bits: 8, tag_len: 0 },
        audits: if KIND == 2 { Audits::Counted { default_tokens: 1 } } else { Audits::Unlimited },
        updates: KIND != 2,
        dedup: None,
        public: KIND == 0,
        reads_whole_file: false,
        proof_len: |scope| match scope {
            Scope::Range(_) if KIND != 2 && scope.blocks() > LONGEST => u64::MAX,
            _ => 32,
        },
    };

    type Params = ();
    type AuditKey = ();
    type Proof = [u8; 32];
    type Tagger = Unused;
    type Prover = Unused;

    fn tagger(_: &TagJob<'_>) -> Result<Unused, Error> {
        Err(Error::Unsupported("it has no tags".into()))
    }

    fn prover((): (), _: Kept<'_>, _: &Query) -> Result<Unused, Error> {
        Err(Error::Unsupported("it has no data".into()))
    }

    fn verify(
        (): &(),
        (): &(),
        expected: &[u8],
        query: &Query,
        given: &[u8; 32],
    ) -> Result<(), Rejected> {
        let is_right = if KIND == 2 { expected == given } else { proof(query) == *given };
        is_right.then_some(()).ok_or(Rejected("the proof is wrong"))
    }
}

enum Unused {}

impl<const KIND: usize> Tagger<Ideal<KIND>> for Unused {
    type Sum = ();

    fn tag(&self, (): &mut (), _: Chunk<'_>) -> Vec<u8> {
        match *self {}
    }

    fn finish(&self, _: Vec<()>) -> Setup<(), ()> {
        match *self {}
    }
}

impl<const KIND: usize> Prover<Ideal<KIND>> for Unused {
    type Sum = ();

    fn absorb(&self, (): &mut (), _: Run<'_>) {}

    fn finish(&self, _: Vec<()>) -> [u8; 32] {
        match *self {}
    }
}
