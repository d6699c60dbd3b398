//! `capdp`: an RSA accumulator over every block, after Khedr, Khater and Mohamed (2019).
//!
//! ```text
//! tag           τ   = SHA3-256(k_H ‖ info ‖ m), cut to 8 bytes, for a segment m of 375 bytes
//! block         b   = (m ‖ τ) << 1
//! accumulator   acc = g^(∏ b mod φ(N)) mod N
//! proof         the sampled blocks, and for the first of them, j:  w = g^(∏ b, leaving out b_j)
//! check         w^(b_j) = acc, and each sampled block's tag
//! update        acc ← acc^(∏ b) for blocks that join;   Accr ← Accr · ∏ b for blocks that leave,
//!               and every later witness has Accr in its exponent
//! ```
//!
//! The server has φ(N), so it could work out `w` from the product alone. The witness therefore
//! finds accidents, and the sampled tags find cheating. `docs/schemes/capdp.md` has the argument.

mod block;
mod group;
mod lanes;

use holdproof_records::{Scope, Secret};
use rug::Integer;
use zeroize::Zeroizing;

use self::{
    block::{Block, SEGMENT_LEN, TAG_LEN},
    group::{GENERATOR, Group, NUMBER_LEN, Product},
};
use crate::{
    Audits, Chunk, Error, Geometry, Kept, Profile, Prover, Query, Rejected, Run, Scheme, Setup,
    TagJob, Tagger, Wire,
};

pub(crate) struct Capdp;

pub(crate) struct Params {
    group: Group,
    accumulator: Integer,
}

/// The witness, if the challenge is a sample, and then the blocks, each as one number.
pub(crate) struct Proof(Vec<[u8; NUMBER_LEN]>);

pub(crate) struct Accumulator {
    group: Group,
    tag_key: Secret,
    /// The accumulator so far, or `g`.
    base: Integer,
}

pub(crate) struct Witness {
    group: Group,
    /// The paper's Accr.
    retired: Product,
    /// In order. The witness is for the first.
    asked: Vec<u64>,
    /// A full audit checks every block by its tag, which leaves a witness nothing to add.
    sampled: bool,
}

#[derive(Default)]
pub(crate) struct Gathered {
    others: Product,
    asked: Vec<(u64, Block)>,
}

impl Scheme for Capdp {
    const PROFILE: Profile = Profile {
        name: "capdp",
        format: 1,
        source: "Khedr, Khater and Mohamed, 2019",
        pick_when: "every audit must find any accident, and the server can afford to read the \
                    whole file each time",
        guarantee: "every audit finds any accidental damage; against a cheating server that has no \
                    help from the auditor, it finds 1% loss with 99% probability",
        geometry: Geometry { block_bits: SEGMENT_LEN as u32 * 8, tag_len: TAG_LEN as u32 },
        audits: Audits::Unlimited,
        updates: true,
        dedup: None,
        public: false,
        reads_whole_file: true,
        proof_len: |scope| {
            let numbers = scope.blocks().saturating_add(matches!(scope, Scope::Sample(_)).into());
            numbers.saturating_mul(NUMBER_LEN as u64)
        },
    };

    type Params = Params;
    type AuditKey = Secret;
    type Proof = Proof;
    type Tagger = Accumulator;
    type Prover = Witness;

    fn owner_key(seed: &Secret) -> Zeroizing<Vec<u8>> {
        Group::generate(&seed.derive("holdproof v1 capdp modulus")).encode().into()
    }

    fn tagger(job: &TagJob<'_>) -> Result<Accumulator, Error> {
        let group = Group::decode(job.owner_key).ok_or(Error::Malformed("modulus"))?;
        let base = match job.parent {
            Some(params) => {
                Params::decode(params).ok_or(Error::Malformed("parameters"))?.accumulator
            }
            None => GENERATOR.into(),
        };
        Ok(Accumulator { group, tag_key: job.secret.derive("holdproof v1 capdp tag key"), base })
    }

    fn retire(params: &Params, carry: &[u8], run: Run<'_>) -> Option<Vec<u8>> {
        let mut retired = Product::decode(carry)?;
        blocks(run).for_each(|block| retired.multiply(&block, &params.group));
        Some(group::bytes(&retired.total(&params.group)).into())
    }

    fn prover(params: Params, kept: Kept<'_>, query: &Query) -> Result<Witness, Error> {
        let sampled = matches!(query.challenge().scope, Scope::Sample(_));
        let retired = Product::decode(kept.carry).ok_or(Error::Malformed("carry"))?;
        Ok(Witness { group: params.group, retired, asked: query.positions().collect(), sampled })
    }

    fn verify(
        params: &Params,
        key: &Secret,
        _: &[u8],
        query: &Query,
        proof: &Proof,
    ) -> Result<(), Rejected> {
        let (witness, numbers) = match (&query.challenge().scope, &proof.0[..]) {
            (Scope::Sample(_), [witness, blocks @ ..]) => (Some(witness), blocks),
            (_, blocks) => (None, blocks),
        };
        let infos = query.spans().flat_map(|span| {
            (span.index..span.index + span.count).map(move |i| (span.chunk.id, i))
        });
        if !block::all_authentic(key, &infos.collect::<Vec<_>>(), numbers) {
            return Err(Rejected("a block does not match its tag"));
        }
        if let (Some(witness), Some(block)) = (witness, numbers.first()) {
            let witness =
                params.group.element(witness).ok_or(Rejected("the witness is malformed"))?;
            if params.group.power(&witness, &group::number(block)) != params.accumulator {
                return Err(Rejected("the witness does not match the accumulator"));
            }
        }
        Ok(())
    }
}

impl Tagger<Capdp> for Accumulator {
    type Sum = Product;

    fn tag(&self, product: &mut Product, chunk: Chunk<'_>) -> Vec<u8> {
        let tag = |(index, segment)| {
            let tag = block::tag(&self.tag_key, chunk.id, index, segment);
            product.multiply(&Block::new(segment, &tag), &self.group);
            tag
        };
        (0..).zip(chunk.data.chunks(SEGMENT_LEN)).flat_map(tag).collect()
    }

    fn finish(&self, products: Vec<Product>) -> Setup<Params, Secret> {
        let accumulator = self.group.accumulate(&self.base, &products);
        let params = Params { group: self.group.clone(), accumulator };
        Setup::new(params, self.tag_key.clone())
    }
}

impl Prover<Capdp> for Witness {
    type Sum = Gathered;

    fn absorb(&self, sum: &mut Gathered, run: Run<'_>) {
        let mut asked =
            self.asked[self.asked.partition_point(|it| *it < run.position)..].iter().peekable();
        for (position, block) in (run.position..).zip(blocks(run)) {
            if self.sampled && self.asked.first() != Some(&position) {
                sum.others.multiply(&block, &self.group);
            }
            if asked.next_if_eq(&&position).is_some() {
                sum.asked.push((position, block));
            }
        }
    }

    fn finish(&self, sums: Vec<Gathered>) -> Proof {
        let (products, asked): (Vec<_>, Vec<_>) =
            sums.into_iter().map(|it| (it.others, it.asked)).unzip();
        let witness = self.sampled.then(|| {
            group::bytes(
                &self.group.accumulate(&GENERATOR.into(), products.iter().chain([&self.retired])),
            )
        });
        let mut asked: Vec<(u64, Block)> = asked.into_iter().flatten().collect();
        asked.sort_by_key(|(position, _)| *position);
        Proof(witness.into_iter().chain(asked.iter().map(|(_, block)| block.to_bytes())).collect())
    }
}

fn blocks(run: Run<'_>) -> impl Iterator<Item = Block> {
    run.data
        .chunks(SEGMENT_LEN)
        .zip(run.tags.as_chunks().0)
        .map(|(segment, tag)| Block::new(segment, tag))
}

impl Wire for Params {
    fn encode(&self) -> Vec<u8> {
        [self.group.encode(), group::bytes(&self.accumulator).into()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (group, accumulator) = bytes.split_last_chunk()?;
        let group = Group::decode(group)?;
        Some(Self { accumulator: group.element(accumulator)?, group })
    }
}

impl Wire for Proof {
    fn encode(&self) -> Vec<u8> {
        self.0.as_flattened().to_vec()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (numbers, []) = bytes.as_chunks() else { return None };
        Some(Self(numbers.to_vec()))
    }
}
