//! `sampling`: precomputed spot checks, after the RDPC protocol with random sampling.
//!
//! ```text
//! token i   k_i = PRF_k(salt ‖ i),   value = ⊕ BLAKE3_{k_i}(position ‖ block)
//!           over the positions that k_i draws
//! audit     send k_i; the server computes the value again
//! ```
//!
//! The paper's hash has no key, so a server could keep the hashes and drop the blocks. Here nothing
//! can be hashed until `k_i` arrives. `docs/schemes/sampling.md` has the rest.

use holdproof_records::{Challenge, Token};
use subtle::ConstantTimeEq;

use crate::{
    Audits, Chunk, Error, Geometry, Kept, Profile, Prover, Query, Rejected, Run, Scheme, Setup,
    TagJob, Tagger, TokenOrder, schedule::Schedule,
};

const BLOCK_LEN: usize = 8192;

type Value = [u8; 32];

pub(crate) struct Sampling;

pub(crate) struct TokenMaker {
    order: TokenOrder,
    /// Each `k_i`.
    keys: zeroize::Zeroizing<Vec<[u8; 32]>>,
    schedule: Option<Schedule>,
}

/// Holds `k_i`.
pub(crate) struct Hasher([u8; 32]);

/// `position ‖ block`, in one piece so that BLAKE3 can hash its parts side by side.
struct Message([u8; 8 + BLOCK_LEN]);

impl Scheme for Sampling {
    const PROFILE: Profile = Profile {
        name: "sampling",
        format: 1,
        source: "the RDPC protocol with random sampling",
        pick_when: "the file never changes, the server may store nothing beside it, and a fixed \
                    number of audits will do",
        guarantee: "each token finds 1% loss with the confidence it was made for, 99% by default, \
                    against a cheating server that has no help from the auditor",
        geometry: Geometry { block_bits: BLOCK_LEN as u32 * 8, tag_len: 0 },
        audits: Audits::Counted { default_tokens: 1000 },
        updates: false,
        dedup: None,
        public: false,
        reads_whole_file: false,
        proof_len: |_| size_of::<Value>() as u64,
    };

    type Params = ();
    /// A verifier gets tokens, and never `k`.
    type AuditKey = ();
    type Proof = Value;
    type Tagger = TokenMaker;
    type Prover = Hasher;

    fn tagger(job: &TagJob<'_>) -> Result<TokenMaker, Error> {
        let order = job.tokens.clone().ok_or(Error::Malformed("order of tokens"))?;
        let batch = job.secret.derive_for("holdproof v1 sampling tokens", &order.salt);
        let key = |i: u32| blake3::keyed_hash(batch.expose(), &i.to_le_bytes()).into();
        let keys: Vec<[u8; 32]> = (0..order.count).map(key).collect();
        Ok(TokenMaker { schedule: Schedule::new(&order, &keys)?, keys: keys.into(), order })
    }

    fn prover((): (), _: Kept<'_>, query: &Query) -> Result<Hasher, Error> {
        Ok(Hasher(query.challenge().seed))
    }

    fn verify((): &(), (): &(), value: &[u8], _: &Query, proof: &Value) -> Result<(), Rejected> {
        if proof.ct_eq(value).into() {
            Ok(())
        } else {
            Err(Rejected("the sampled blocks do not hash to the token's value"))
        }
    }
}

impl Tagger<Sampling> for TokenMaker {
    type Sum = Vec<Value>;

    fn tag(&self, values: &mut Vec<Value>, chunk: Chunk<'_>) -> Vec<u8> {
        values.resize(self.keys.len(), Value::default());
        for (position, block) in
            (self.order.layout.position(chunk.row)..).zip(chunk.data.chunks(BLOCK_LEN))
        {
            let mut message = None;
            let add = |token: usize| {
                let message = message.get_or_insert_with(|| Message::new(position, block));
                message.add_to(&mut values[token], &self.keys[token]);
            };
            match &self.schedule {
                Some(schedule) => {
                    schedule.within(position..position + 1).map(|it| it.1).for_each(add)
                }
                None => (0..self.keys.len()).for_each(add),
            }
        }
        Vec::new()
    }

    fn finish(&self, sums: Vec<Vec<Value>>) -> Setup<(), ()> {
        let token = |(i, key): (usize, &[u8; 32])| Token {
            challenge: Challenge::new(*key, self.order.scope.clone()),
            expected: crate::xor_all(sums.iter().map(|values| values[i])).to_vec().into(),
        };
        Setup { tokens: self.keys.iter().enumerate().map(token).collect(), ..Setup::new((), ()) }
    }
}

impl Prover<Sampling> for Hasher {
    type Sum = Value;

    fn absorb(&self, value: &mut Value, run: Run<'_>) {
        for (position, block) in (run.position..).zip(run.data.chunks(BLOCK_LEN)) {
            Message::new(position, block).add_to(value, &self.0);
        }
    }

    fn finish(&self, sums: Vec<Value>) -> Value {
        crate::xor_all(sums)
    }
}

impl Message {
    fn new(position: u64, block: &[u8]) -> Self {
        let mut message = [0; 8 + BLOCK_LEN];
        message[..8].copy_from_slice(&position.to_le_bytes());
        message[8..8 + block.len()].copy_from_slice(block);
        Self(message)
    }

    fn add_to(&self, value: &mut Value, key: &[u8; 32]) {
        *value = crate::xor_all([*value, blake3::keyed_hash(key, &self.0).into()]);
    }
}
