//! `algebraic`: algebraic signatures over GF(2¹²⁸), after Gan, Wang and Fang (2018).
//!
//! ```text
//! signature   S(B) = POLYVAL(γ, B), which is linear in the block B
//! tag         T    = S(B) ⊕ PRF_k(info)
//! proof       μ    = ⊕ v·B,   σ = ⊕ v·T,   with a fresh v ≠ 0 for each challenged block
//! check       σ    = S(μ) ⊕ ⊕ v·PRF_k(info)
//! ```
//!
//! Both γ and `k` are secret, which makes this Shacham and Waters' private check with an algebraic
//! signature as its linear map. `docs/schemes/algebraic.md` says why it departs from the paper.

mod field;
mod kernel;

use holdproof_records::{ChunkId, Secret};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use self::{
    field::{Element, Wide},
    kernel::{Kernel, WideBlock},
};
use crate::{
    Audits, Chunk, Error, Geometry, Kept, Profile, Prover, Query, Rejected, Run, Scheme, Setup,
    TagJob, Tagger, Wire, sample,
};

const SECTORS: usize = 256;
const BLOCK_LEN: usize = SECTORS * size_of::<Element>();

type Block = [Element; SECTORS];

pub(crate) struct Algebraic;

/// γ and `k`.
#[derive(Clone)]
pub(crate) struct Key {
    secret: Secret,
    /// γ²⁵⁶ down to γ. POLYVAL is the inner product of a block with these.
    powers: Box<Zeroizing<Block>>,
    kernel: Kernel,
    prf: Secret,
}

pub(crate) struct Proof {
    mu: Box<Block>,
    sigma: Element,
}

/// Makes `μ` and `σ`.
pub(crate) struct Combiner {
    coefficients: Coefficients,
    kernel: Kernel,
}

/// `μ` and `σ` so far, unreduced.
#[derive(Default)]
pub(crate) struct Combination {
    mu: Box<WideBlock>,
    sigma: Wide,
}

/// The challenge's `v`, by block position.
struct Coefficients(blake3::OutputReader);

impl Scheme for Algebraic {
    const PROFILE: Profile = Profile {
        name: "algebraic",
        format: 1,
        source: "Gan, Wang and Fang, 2018",
        pick_when: "you have no reason to pick another: it is the fastest, and proofs stay at 4 KiB",
        guarantee: "a sample finds 1% loss with 99% probability, and a full audit checks every \
                    byte, against a cheating server that has no help from the auditor",
        geometry: Geometry { block_bits: BLOCK_LEN as u32 * 8, tag_len: 16 },
        audits: Audits::Unlimited,
        updates: true,
        dedup: None,
        public: false,
        reads_whole_file: false,
        proof_len: |_| BLOCK_LEN as u64 + 16,
    };

    type Params = ();
    type AuditKey = Key;
    type Proof = Proof;
    type Tagger = Key;
    type Prover = Combiner;

    fn tagger(job: &TagJob<'_>) -> Result<Key, Error> {
        Ok(Key::new(job.secret.derive("holdproof v1 algebraic audit key")))
    }

    fn retagger((): (), key: Key) -> Option<Key> {
        Some(key)
    }

    fn prover((): (), _: Kept<'_>, query: &Query) -> Result<Combiner, Error> {
        Ok(Combiner { coefficients: Coefficients::of(query), kernel: Kernel::fastest() })
    }

    fn verify((): &(), key: &Key, _: &[u8], query: &Query, proof: &Proof) -> Result<(), Rejected> {
        let (coefficients, kernel) = (Coefficients::of(query), Kernel::fastest());
        let mut pads = Wide::default();
        for span in query.spans() {
            let v = coefficients.at(span.position, span.count);
            pads ^= kernel.inner_product(&v, &key.pads(span.chunk.id, span.index, span.count));
        }
        let expected = field::add(key.signature(&proof.mu), pads.reduce());
        if expected.ct_eq(&proof.sigma).into() {
            Ok(())
        } else {
            Err(Rejected("the proof is wrong: some stored data or its tags have changed"))
        }
    }
}

impl Key {
    fn new(secret: Secret) -> Self {
        let gamma = secret.derive("holdproof v1 algebraic gamma");
        let gamma = field::nonzero(std::array::from_fn(|i| gamma.expose()[i]));
        let prf = secret.derive("holdproof v1 algebraic pads");
        let (kernel, mut powers) = (Kernel::fastest(), Box::new(Zeroizing::new([gamma; SECTORS])));
        for j in (1..SECTORS).rev() {
            powers[j - 1] = kernel.inner_product(&powers[j..=j], &[gamma]).reduce();
        }
        Self { secret, powers, kernel, prf }
    }

    fn signature(&self, block: &Block) -> Element {
        self.kernel.inner_product(&self.powers[..], block).reduce()
    }

    /// `PRF_k(info)` for `count` blocks of a chunk, from block `index` on.
    ///
    /// Two tags under one pad would give γ away. A chunk id is the hash of the chunk's bytes, so
    /// one `info` never names two contents.
    fn pads(&self, chunk: ChunkId, index: u32, count: u32) -> Vec<Element> {
        let stream = blake3::Hasher::new_keyed(self.prf.expose()).update(&chunk.0).finalize_xof();
        elements(stream, index.into(), count)
    }
}

impl Tagger<Algebraic> for Key {
    type Sum = ();

    fn tag(&self, (): &mut (), chunk: Chunk<'_>) -> Vec<u8> {
        let (whole, last) = blocks(chunk.data);
        let pads = self.pads(chunk.id, 0, chunk.data.len().div_ceil(BLOCK_LEN) as u32);
        let blocks = whole.iter().chain(last.as_deref());
        blocks.zip(pads).flat_map(|(block, pad)| field::add(self.signature(block), pad)).collect()
    }

    fn finish(&self, _: Vec<()>) -> Setup<(), Key> {
        Setup::new((), self.clone())
    }
}

impl Prover<Algebraic> for Combiner {
    type Sum = Combination;

    fn absorb(&self, sum: &mut Combination, run: Run<'_>) {
        let v = self.coefficients.at(run.position, run.count);
        let (whole, last) = blocks(run.data);
        self.kernel.accumulate(&mut sum.mu, &v, whole);
        if let (Some(block), Some(v)) = (last, v.get(whole.len())) {
            self.kernel.accumulate(&mut sum.mu, &[*v], std::slice::from_ref(&block));
        }
        sum.sigma ^= self.kernel.inner_product(&v, run.tags.as_chunks().0);
    }

    fn finish(&self, sums: Vec<Combination>) -> Proof {
        let sector = |j| sums.iter().map(|sum| sum.mu.sector(j)).sum::<Wide>().reduce();
        let sigma = sums.iter().map(|sum| sum.sigma).sum::<Wide>().reduce();
        Proof { mu: Box::new(std::array::from_fn(sector)), sigma }
    }
}

impl Coefficients {
    fn of(query: &Query) -> Self {
        Self(sample::stream("holdproof v1 algebraic coefficients", &query.challenge().seed))
    }

    fn at(&self, position: u64, count: u32) -> Vec<Element> {
        elements(self.0.clone(), position, count).into_iter().map(field::nonzero).collect()
    }
}

fn elements(mut stream: blake3::OutputReader, first: u64, count: u32) -> Vec<Element> {
    let mut elements = vec![Element::default(); count as usize];
    stream.set_position(first * size_of::<Element>() as u64);
    stream.fill(elements.as_flattened_mut());
    elements
}

/// The whole blocks of `data`, and its short last one padded with zeros.
fn blocks(data: &[u8]) -> (&[Block], Option<Box<Block>>) {
    let (whole, rest) = data.split_at(data.len() - data.len() % BLOCK_LEN);
    let last = (!rest.is_empty()).then(|| {
        let mut block = Box::new([Element::default(); SECTORS]);
        block.as_flattened_mut()[..rest.len()].copy_from_slice(rest);
        block
    });
    (whole.as_chunks().0.as_chunks().0, last)
}

impl Wire for Key {
    fn encode(&self) -> Vec<u8> {
        self.secret.encode()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Secret::decode(bytes).map(Self::new)
    }
}

impl Wire for Proof {
    fn encode(&self) -> Vec<u8> {
        [self.mu.as_flattened(), &self.sigma].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (elements, []) = bytes.as_chunks() else { return None };
        let (sigma, mu) = elements.split_last()?;
        Some(Self { mu: Box::new(mu.try_into().ok()?), sigma: *sigma })
    }
}
