//! `secdpos`: bit-level audits of a deduplicated file, after Park, Kim, Hong and Seo (2018).
//!
//! ```text
//! token ctr   k = f₁(ctr),  c = f₂(ctr),  σ = the r bits that k draws,  v = H(c ‖ σ)
//!             the server keeps AE₃(v), sealed under ctr                       (Algorithm 2)
//! audit       send k, c and ctr; get P = H(c ‖ σ) and the sealed token;
//!             open it under the ctr that was sent, and check P = v            (Algorithm 5)
//! ownership   the same hash, of d bits, asked by the server                   (Algorithms 3, 4)
//! ```
//!
//! The paper's verifier does not tie the sealed token to its counter, so one old answer would do
//! for ever. `docs/schemes/secdpos.md` has the rest, and the limits.

mod batch;

use holdproof_records::{Batch, Challenge, Digest, Scope, Secret, Token};
use subtle::ConstantTimeEq;

use self::batch::{BatchKeys, Hint, SEALED_LEN, Sealed};
use crate::{
    Audits, Chunk, Dedup, Error, Geometry, Kept, Profile, Prover, Query, Rejected, Run, Scheme,
    Setup, TagJob, Tagger, TokenOrder, Wire, schedule::Schedule, xor_all,
};

/// `d = ⌈μ·ln 2 / (l′·(1 − g))⌉`: the bits to ask for, so that a client that lacks a share `l′` of
/// the file, and guesses with `g` = ½, is accepted with probability at most 2^−μ.
const fn ownership_bits(security: u32, unknown: f64) -> u64 {
    (security as f64 * std::f64::consts::LN_2 / (unknown / 2.0)).ceil() as u64
}

pub(crate) struct Secdpos;

/// `P`, and the sealed token if the challenge named one.
pub(crate) struct Proof {
    value: [u8; 32],
    sealed: Option<Sealed>,
}

pub(crate) struct TokenMaker {
    audit_key: Secret,
    keys: BatchKeys,
    order: TokenOrder,
    /// Absent for a check of the whole file.
    schedule: Option<Schedule>,
}

pub(crate) struct Responder {
    challenge: Challenge,
    /// `c`.
    nonce: [u8; 32],
    sealed: Option<Sealed>,
}

/// What a thread has seen.
#[derive(Default)]
pub(crate) struct Seen {
    /// Each sampled bit, after its token and its position, so that they sort into each σ.
    bits: Vec<u64>,
    /// For each check of the whole file, the keyed hash so far.
    whole: Vec<[u8; 32]>,
}

impl Scheme for Secdpos {
    const PROFILE: Profile = Profile {
        name: "secdpos",
        format: 1,
        source: "Park, Kim, Hong and Seo, 2018",
        pick_when: "many owners store the same files, and it may show that they do",
        guarantee: "each token finds 1% of the bytes lost with 99% probability, but not scattered \
                    flips, against a server that has no help from the key server, or from any of the \
                    file's owners or auditors",
        geometry: Geometry { block_bits: 1, tag_len: 0 },
        audits: Audits::Counted { default_tokens: 1024 },
        updates: false,
        dedup: Some(Dedup {
            ownership_sample: ownership_bits(80, 0.05),
            ownership_responses: 64,
            lease: 32,
        }),
        public: false,
        reads_whole_file: false,
        proof_len: |scope| {
            32 + if matches!(scope, Scope::Sample(_)) { SEALED_LEN as u64 } else { 0 }
        },
    };

    type Params = ();
    type AuditKey = Secret;
    type Proof = Proof;
    type Tagger = TokenMaker;
    type Prover = Responder;

    fn tagger(job: &TagJob<'_>) -> Result<TokenMaker, Error> {
        let order = job.tokens.clone().ok_or(Error::Malformed("order of tokens"))?;
        let audit_key = job.secret.derive("holdproof v1 secdpos audit key");
        let keys = BatchKeys::new(&audit_key, &order.salt, order.count, order.scope.blocks());
        let seeds: Vec<[u8; 32]> = (0..order.count).map(|counter| keys.seed(counter)).collect();
        let schedule = match order.scope {
            Scope::Sample(bits) => Some(Schedule::sampling(&order, bits, &seeds)?),
            Scope::Range(_) => None,
        };
        Ok(TokenMaker { audit_key, keys, order, schedule })
    }

    fn attachment((): &(), challenge: &Challenge) -> Option<Digest> {
        Hint::decode(&challenge.hint).map(|hint| hint.batch)
    }

    fn leased_token(key: &Secret, batch: &Batch, counter: u32) -> Option<Token> {
        let keys = BatchKeys::new(key, &batch.salt, batch.count, batch.sample);
        let hint = Hint { nonce: keys.nonce(counter), batch: batch.digest, counter }.encode();
        let challenge =
            Challenge { seed: keys.seed(counter), scope: Scope::Sample(batch.sample), hint };
        (counter < batch.count).then(|| Token { challenge, expected: keys.opener(counter).into() })
    }

    fn prover((): (), kept: Kept<'_>, query: &Query) -> Result<Responder, Error> {
        let challenge = query.challenge().clone();
        let ownership = blake3::derive_key("holdproof v1 secdpos ownership nonce", &challenge.seed);
        if challenge.hint.is_empty() {
            return Ok(Responder { challenge, nonce: ownership, sealed: None });
        }
        // Under that nonce, the answer to an audit would be the response to an ownership challenge.
        let hint = Hint::decode(&challenge.hint).filter(|hint| hint.nonce != ownership);
        let hint = hint.ok_or(Error::Malformed("hint"))?;
        let sealed = kept
            .attachment
            .as_chunks()
            .0
            .get(hint.counter as usize)
            .ok_or(Error::Malformed("counter"))?;
        Ok(Responder { challenge, nonce: hint.nonce, sealed: Some(*sealed) })
    }

    fn verify(
        (): &(),
        _: &Secret,
        expected: &[u8],
        query: &Query,
        proof: &Proof,
    ) -> Result<(), Rejected> {
        let value = match (&query.challenge().scope, &proof.sealed) {
            (Scope::Range(_), _) => expected.to_vec(),
            (Scope::Sample(_), sealed) => sealed
                .and_then(|sealed| batch::open(expected, &sealed))
                .ok_or(Rejected("the sealed token is not the one asked for"))?
                .to_vec(),
        };
        if proof.value.ct_eq(&value).into() {
            Ok(())
        } else {
            Err(Rejected("the sampled bits do not hash to the token's value"))
        }
    }
}

impl Tagger<Secdpos> for TokenMaker {
    type Sum = Seen;

    fn tag(&self, seen: &mut Seen, chunk: Chunk<'_>) -> Vec<u8> {
        let start = self.order.layout.position(chunk.row);
        match &self.schedule {
            Some(schedule) => {
                for (position, token) in schedule.within(start..start + chunk.data.len() as u64 * 8)
                {
                    seen.note(token, position, bit(chunk.data, position - start));
                }
            }
            None => (0..self.order.count)
                .for_each(|i| seen.hash(i as usize, &self.keys.seed(i), start, chunk.data)),
        }
        Vec::new()
    }

    fn finish(&self, sums: Vec<Seen>) -> Setup<(), Secret> {
        let mut setup = Setup::new((), self.audit_key.clone());
        if self.schedule.is_some() {
            let bits = Seen::sorted_bits(sums);
            let tokens =
                (0..).zip(bits.chunk_by(|a, b| a >> Seen::TOKEN_SHIFT == b >> Seen::TOKEN_SHIFT));
            let sealed =
                tokens.flat_map(|(i, sigma)| self.keys.seal(i, &value(&self.keys.nonce(i), sigma)));
            setup.attachment = Some(sealed.collect());
        } else {
            let token = |i: u32| Token {
                challenge: Challenge::new(self.keys.seed(i), self.order.scope.clone()),
                expected: Seen::whole(&sums, i as usize).to_vec().into(),
            };
            setup.tokens = (0..self.order.count).map(token).collect();
        }
        setup
    }
}

impl Prover<Secdpos> for Responder {
    type Sum = Seen;

    fn absorb(&self, seen: &mut Seen, run: Run<'_>) {
        match self.challenge.scope {
            Scope::Range(_) => seen.hash(0, &self.challenge.seed, run.position, run.data),
            Scope::Sample(_) => {
                for i in 0..run.count.into() {
                    seen.note(0, run.position + i, bit(run.data, u64::from(run.index % 8) + i));
                }
            }
        }
    }

    fn finish(&self, sums: Vec<Seen>) -> Proof {
        let value = match self.challenge.scope {
            Scope::Range(_) => Seen::whole(&sums, 0),
            Scope::Sample(_) => value(&self.nonce, &Seen::sorted_bits(sums)),
        };
        Proof { value, sealed: self.sealed }
    }
}

impl Seen {
    const TOKEN_SHIFT: u32 = 46;

    fn note(&mut self, token: usize, position: u64, bit: u8) {
        self.bits.push((token as u64) << Self::TOKEN_SHIFT | position << 1 | u64::from(bit));
    }

    fn sorted_bits(sums: Vec<Self>) -> Vec<u64> {
        let mut bits: Vec<u64> = sums.into_iter().flat_map(|seen| seen.bits).collect();
        bits.sort_unstable();
        bits
    }

    /// Adds a whole chunk to check number `i`. The key is fresh, so nothing can be hashed before.
    fn hash(&mut self, i: usize, key: &[u8; 32], position: u64, chunk: &[u8]) {
        self.whole.resize(self.whole.len().max(i + 1), [0; 32]);
        let hash =
            blake3::Hasher::new_keyed(key).update(chunk).update(&position.to_le_bytes()).finalize();
        self.whole[i] = xor_all([self.whole[i], hash.into()]);
    }

    fn whole(sums: &[Self], i: usize) -> [u8; 32] {
        xor_all(sums.iter().filter_map(|seen| seen.whole.get(i).copied()))
    }
}

/// Bits count from the least significant of the first byte.
fn bit(data: &[u8], index: u64) -> u8 {
    data.get((index / 8) as usize).map_or(0, |byte| byte >> (index % 8) & 1)
}

/// `H(c ‖ σ)`, with one byte for each bit of σ.
fn value(nonce: &[u8; 32], sigma: &[u64]) -> [u8; 32] {
    let bits: Vec<u8> = sigma.iter().map(|entry| (entry & 1) as u8).collect();
    blake3::keyed_hash(nonce, &bits).into()
}

impl Wire for Proof {
    fn encode(&self) -> Vec<u8> {
        self.value.into_iter().chain(self.sealed.into_iter().flatten()).collect()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (value, sealed) = bytes.split_first_chunk()?;
        let sealed = if sealed.is_empty() { None } else { Some(sealed.try_into().ok()?) };
        Some(Self { value: *value, sealed })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn ownership_challenges_have_the_papers_sizes() {
        assert_eq!(
            [0.05, 0.10, 0.15].map(|unknown| super::ownership_bits(80, unknown)),
            [2219, 1110, 740]
        );
    }
}
