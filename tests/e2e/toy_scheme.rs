//! A scheme that exists only here runs through the real services, which know nothing of it.

use holdproof_local::Cloud;
use holdproof_records::Secret;
use holdproof_schemes::{
    Audits, Chunk, Error, Geometry, Kept, Profile, Prover, Query, Registry, Rejected, Run, Scheme,
    Setup, TagJob, Tagger,
};
use serde_json::Value;

use crate::harness::{MIB, block_on, eventually, files_under, noise};

/// The tag is a keyed copy of the block's hash, and the proof is the sum of all their differences.
/// It finds accidents, and no cheat.
struct Toy;

const BLOCK: usize = 1000;

fn xor(sum: &mut [u8; 32], bytes: &[u8]) {
    sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
}

fn pad(key: &Secret, chunk: &[u8; 32], index: u32) -> [u8; 32] {
    blake3::keyed_hash(key.expose(), &[&chunk[..], &index.to_le_bytes()].concat()).into()
}

impl Scheme for Toy {
    const PROFILE: Profile = Profile {
        name: "toy",
        format: 1,
        source: "nobody",
        pick_when: "never",
        guarantee: "accidents only",
        geometry: Geometry { block_bits: BLOCK as u32 * 8, tag_len: 32 },
        audits: Audits::Unlimited,
        updates: false,
        dedup: None,
        public: false,
        reads_whole_file: false,
        proof_len: |_| 32,
    };

    type Params = ();
    type AuditKey = Secret;
    type Proof = [u8; 32];
    type Tagger = ToyTagger;
    type Prover = Toy;

    fn tagger(job: &TagJob<'_>) -> Result<ToyTagger, Error> {
        Ok(ToyTagger(job.secret.derive("toy")))
    }

    fn prover((): (), _: Kept<'_>, _: &Query) -> Result<Toy, Error> {
        Ok(Toy)
    }

    fn verify(
        (): &(),
        key: &Secret,
        _: &[u8],
        query: &Query,
        proof: &[u8; 32],
    ) -> Result<(), Rejected> {
        let mut sum = *proof;
        for span in query.spans() {
            (span.index..span.index + span.count)
                .for_each(|i| xor(&mut sum, &pad(key, &span.chunk.id.0, i)));
        }
        if sum == [0; 32] { Ok(()) } else { Err(Rejected("the toy is broken")) }
    }
}

struct ToyTagger(Secret);

impl Tagger<Toy> for ToyTagger {
    type Sum = ();

    fn tag(&self, (): &mut (), chunk: Chunk<'_>) -> Vec<u8> {
        let tag = |(index, block)| {
            let mut tag = pad(&self.0, &chunk.id.0, index);
            xor(&mut tag, blake3::hash(block).as_bytes());
            tag
        };
        (0..).zip(chunk.data.chunks(BLOCK)).flat_map(tag).collect()
    }

    fn finish(&self, _: Vec<()>) -> Setup<(), Secret> {
        Setup::new((), self.0.clone())
    }
}

impl Prover<Toy> for Toy {
    type Sum = [u8; 32];

    fn absorb(&self, sum: &mut [u8; 32], run: Run<'_>) {
        run.data.chunks(BLOCK).for_each(|block| xor(sum, blake3::hash(block).as_bytes()));
        run.tags.chunks(32).for_each(|tag| xor(sum, tag));
    }

    fn finish(&self, sums: Vec<[u8; 32]>) -> [u8; 32] {
        let mut total = [0; 32];
        sums.iter().for_each(|sum| xor(&mut total, sum));
        total
    }
}

#[test]
fn a_new_scheme_needs_only_a_line_in_the_registry() {
    let registry = Registry::standard().with::<Toy>();
    let scratch = tempfile::tempdir().unwrap();
    let (dir, content) = (scratch.path(), noise(1, 3 * MIB));
    let cloud = block_on(Cloud::start(dir, Some(0), registry.clone())).unwrap();
    std::fs::write(dir.join("invite"), Cloud::invite(dir).unwrap().to_text()).unwrap();
    std::fs::write(dir.join("f"), &content).unwrap();
    let owner = |words: &str| -> (u8, Value) {
        let words = format!("{words} --home @/home").replace('@', dir.to_str().unwrap());
        let outcome = block_on(holdproof_owner::run(
            words.split(' ').map(Into::into).collect(),
            registry.clone(),
        ));
        (outcome.code, outcome.json["files"][0].clone())
    };

    assert_eq!(owner("init --invite @/invite").0, 0);
    assert_eq!(owner("put @/f --scheme toy,algebraic").1["scheme"], "toy");
    let (code, audit) = owner("audit f");
    assert_eq!((code, &audit["proof_bytes"]), (0, &32.into()));
    assert_eq!(owner("get f -o @/copy").0, 0);
    assert!(std::fs::read(dir.join("copy")).unwrap() == content);
    assert_eq!(owner("delegate f --every 1s").0, 0);
    eventually("the auditor passes it", || owner("status").1["audits_passed"].as_u64() >= Some(2));

    let object = files_under(&Cloud::objects(dir)).remove(0);
    std::fs::write(&object, noise(2, std::fs::read(&object).unwrap().len())).unwrap();
    eventually("the auditor catches the damage", || owner("status").0 == 3);
    assert_eq!(owner("audit f --full").1["reason"], "the toy is broken");
    block_on(cloud.stop());
}
