//! A scheme that exists only here runs through the real services, which know nothing of it.

use std::{fs, time::Duration};

use holdproof_client::{
    Clock, File, Health, Name, Owner, RecoveryKey, Strength, Target, Terms, Verdict,
};
use holdproof_local::Cloud;
use holdproof_records::Secret;
use holdproof_schemes::{
    Audits, Chunk, Error, Geometry, Kept, Profile, Prover, Query, Registry, Rejected, Run, Scheme,
    Setup, TagJob, Tagger,
};
use serde_json::Value;

use crate::harness::{
    MIB, block_on,
    embedded::{Embedded, status},
    eventually, files_under, noise,
};

/// The tag is a keyed copy of the block's hash, and the proof is the sum of all their differences.
/// It finds accidents, and no cheat.
struct Toy<const FORMAT: u32>;

impl<const FORMAT: u32> Toy<FORMAT> {
    /// No format can read the tags of another.
    const BLOCK: usize = 1000 * FORMAT as usize;
}

fn xor(sum: &mut [u8; 32], bytes: &[u8]) {
    sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
}

fn pad(key: &Secret, chunk: &[u8; 32], index: u32) -> [u8; 32] {
    blake3::keyed_hash(key.expose(), &[&chunk[..], &index.to_le_bytes()].concat()).into()
}

impl<const FORMAT: u32> Scheme for Toy<FORMAT> {
    const PROFILE: Profile = Profile {
        name: "toy",
        format: FORMAT,
        source: "nobody",
        pick_when: "never",
        guarantee: "accidents only",
        geometry: Geometry { block_bits: Self::BLOCK as u32 * 8, tag_len: 32 },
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
    type Prover = Self;

    fn tagger(job: &TagJob<'_>) -> Result<ToyTagger, Error> {
        Ok(ToyTagger(job.secret.derive("toy")))
    }

    fn prover((): (), _: Kept<'_>, _: &Query) -> Result<Self, Error> {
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

impl<const FORMAT: u32> Tagger<Toy<FORMAT>> for ToyTagger {
    type Sum = ();

    fn tag(&self, (): &mut (), chunk: Chunk<'_>) -> Vec<u8> {
        let tag = |(index, block)| {
            let mut tag = pad(&self.0, &chunk.id.0, index);
            xor(&mut tag, blake3::hash(block).as_bytes());
            tag
        };
        (0..).zip(chunk.data.chunks(Toy::<FORMAT>::BLOCK)).flat_map(tag).collect()
    }

    fn finish(&self, _: Vec<()>) -> Setup<(), Secret> {
        Setup::new((), self.0.clone())
    }
}

impl<const FORMAT: u32> Prover<Self> for Toy<FORMAT> {
    type Sum = [u8; 32];

    fn absorb(&self, sum: &mut [u8; 32], run: Run<'_>) {
        run.data.chunks(Self::BLOCK).for_each(|block| xor(sum, blake3::hash(block).as_bytes()));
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
    let registry = Registry::standard().with::<Toy<1>>();
    let scratch = tempfile::tempdir().unwrap();
    let (dir, content) = (scratch.path(), noise(1, 3 * MIB));
    let cloud = block_on(Cloud::start(dir, Some(0), registry.clone())).unwrap();
    fs::write(dir.join("invite"), Cloud::invite(dir).unwrap().to_text()).unwrap();
    fs::write(dir.join("f"), &content).unwrap();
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
    assert!(fs::read(dir.join("copy")).unwrap() == content);
    assert_eq!(owner("delegate f --every 1s").0, 0);
    eventually("the auditor passes it", || owner("status").1["audits_passed"].as_u64() >= Some(2));

    let object = files_under(&Cloud::objects(dir).join("v1")).remove(0);
    fs::write(&object, noise(2, fs::read(&object).unwrap().len())).unwrap();
    eventually("the auditor catches the damage", || owner("status").0 == 3);
    assert_eq!(owner("audit f --full").1["reason"], "the toy is broken");
    block_on(cloud.stop());
}

/// Each format has its own number of blocks in these 10,000 bytes and their overhead.
#[track_caller]
fn format_of(file: &File) -> u32 {
    let audit = block_on(file.audit(Strength::FULL)).unwrap().audit;
    assert_eq!(audit.verdict, Verdict::Passed, "{}", audit.reason);
    match audit.blocks_total {
        11 => 1,
        6 => 2,
        blocks => panic!("{blocks} blocks"),
    }
}

#[test]
fn two_formats_of_one_scheme_are_read_side_by_side() {
    let before = Registry::standard().with::<Toy<1>>();
    let after = before.clone().with::<Toy<2>>();
    let (cloud, content) = (Embedded::start(after.clone()), noise(1, 10_000));
    let old_release = cloud.config(before);
    let old_owner = cloud.enrol(&old_release);
    cloud.put(&old_owner, "old", &content, "toy").unwrap();

    let mut new_release = old_release.clone();
    new_release.registry = after.clone();
    let owner = block_on(Owner::open(&new_release)).unwrap();
    let files = ["old", "new"].map(|name| cloud.put(&owner, name, &content, "toy").unwrap());
    assert_eq!(files.each_ref().map(format_of), [1, 2]);
    cloud.objects().iter().for_each(|object| fs::remove_file(object).unwrap());
    for file in &files {
        assert_eq!(file.scheme(), "toy");
        assert_eq!(block_on(file.repair(Some(&cloud.write(&content)))).unwrap().chunks, 1);
        // Only a later check clears damage.
        cloud.clock.set(cloud.clock.now() + Duration::from_secs(1));
        assert_eq!(block_on(file.verify()).unwrap().verdict, Verdict::Passed);
        let (copy, passed) = (cloud.path(), status(&owner, file).passed);
        assert!(
            block_on(file.get(Target::new(&copy), Default::default())).unwrap().holes.is_empty()
        );
        assert!(fs::read(copy).unwrap() == content);
        block_on(file.delegate(&Terms::every(Duration::from_secs(60)))).unwrap();
        eventually("the auditor passes it", || status(&owner, file).passed > passed);
        assert_eq!(status(&owner, file).health, Health::Intact);
    }

    let (key, second) = (RecoveryKey::of(&new_release).unwrap(), cloud.config(after));
    let second = block_on(Owner::init_from(&second, &cloud.invite(), &key)).unwrap();
    block_on(second.recover(&mut |_, file| assert!(file.unwrap().delegated))).unwrap();
    assert_eq!(Vec::from_iter(block_on(second.files(None)).unwrap().iter().map(format_of)), [2, 1]);

    let newer = block_on(old_owner.file(&Name::new(b"new").unwrap())).unwrap();
    let error = block_on(newer.audit(Strength::FULL)).unwrap_err();
    assert_eq!(error.to_string(), Error::Format("toy", 2).to_string());
}

#[test]
fn a_new_file_gets_the_newest_format_that_the_server_has_too() {
    let cloud = Embedded::start(Registry::standard().with::<Toy<1>>());
    let owner = cloud.enrol(&cloud.config(Registry::standard().with::<Toy<2>>().with::<Toy<1>>()));
    assert_eq!(format_of(&cloud.put(&owner, "f", &noise(1, 10_000), "toy").unwrap()), 1);
}
