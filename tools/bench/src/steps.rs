//! Each scheme's three steps, in memory, at the parameters of its paper.

use std::{
    hint::black_box,
    sync::Arc,
    time::{Duration, Instant},
};

use holdproof_records::{
    Challenge, FileId, Row, Scope, Secret, Table,
    chunk::{FIXED_PLAINTEXT, OVERHEAD},
    random,
};
use holdproof_schemes::{
    Chunk, Claim, Error, Kept, Layout, Plugin, Query, Registry, Run, Setup, Span, TagJob,
    TokenOrder,
};
use rayon::prelude::*;

use crate::Fallible;

const FILE: FileId = FileId([1; 16]);

/// A scheme, the bytes of its file, the blocks in a challenge, and the tokens to make.
const CASES: [(&str, usize, u64, u32); 6] = [
    ("algebraic", 16 * 16 * 1024, 64, 0),
    ("capdp", 1_000_000_000, 1, 0),
    ("sampling", 64 << 20, 460, 1),
    ("secdpos", 64 << 20, 930, 5000),
    ("zss", 460 * 31 * 1024, 460, 0),
    ("bls", 460 * 31 * 1024, 460, 0),
];
const OWNERSHIP_BITS: u64 = 2219;

struct File {
    scheme: Arc<dyn Plugin>,
    chunks: Vec<(Row, Vec<u8>)>,
    layout: Arc<Layout>,
}

pub(crate) fn time_all() -> Fallible<()> {
    for (name, size, sample, tokens) in CASES {
        let (file, secret) = (File::new(Registry::standard().get(name)?, size)?, Secret::random());
        let (scheme, profile, owner_key) =
            (&file.scheme, file.scheme.profile(), file.scheme.owner_key(&secret));
        let layout = profile.geometry.fixed((size - file.chunks.len() * OVERHEAD) as u64, None);
        let order =
            TokenOrder { count: tokens, scope: Scope::Sample(sample), layout, salt: random() };
        let job = TagJob {
            file: FILE,
            secret: &secret,
            owner_key: &owner_key,
            tokens: Some(order.clone()),
            parent: None,
        };

        let (tags, setup) = file.tag(&job)?;
        let attachment = setup.attachment.unwrap_or_default();
        let leased = scheme.leased_token(&setup.audit_key, &order.batch(&attachment), 0).ok();
        let (challenge, expected) = match leased.or(setup.tokens.into_iter().next()) {
            Some(token) => (token.challenge, token.expected),
            None => (Challenge::fresh(order.scope), Default::default()),
        };
        let query =
            |challenge: &Challenge| scheme.query(FILE, file.layout.clone(), challenge.clone());
        let prove = |challenge| file.prove(&setup.params, &attachment, &tags, &query(challenge)?);
        let proof = prove(&challenge)?;
        let verify = || {
            let (params, audit_key, query) = (&setup.params, &setup.audit_key, &query(&challenge)?);
            scheme.verify(&Claim { params, audit_key, expected: &expected, query }, &proof)
        };
        verify()??;

        println!("{name} tag {}", median_seconds(|| file.tag(&job)));
        println!("{name} prove {}", median_seconds(|| prove(&challenge)));
        println!("{name} verify {}", median_seconds(verify));
        let ownership = Challenge::fresh(Scope::Sample(OWNERSHIP_BITS));
        if profile.dedup.is_some() {
            println!("{name} own {}", median_seconds(|| prove(&ownership)));
        }
    }
    Ok(())
}

/// The median of ten samples, after one to warm up. Each repeats `step` for at least 100 ms.
fn median_seconds<T>(step: impl Fn() -> T) -> f64 {
    let sample = |_| {
        let (began, mut runs) = (Instant::now(), 0);
        while began.elapsed() < Duration::from_millis(100) {
            black_box(step());
            runs += 1;
        }
        began.elapsed() / runs
    };
    let [_, mut samples @ ..]: [Duration; 11] = std::array::from_fn(sample);
    samples.sort();
    (samples[4] + samples[5]).as_secs_f64() / 2.0
}

impl File {
    /// Noise stands for ciphertext.
    fn new(scheme: Arc<dyn Plugin>, size: usize) -> Fallible<Self> {
        let block = (scheme.profile().geometry.block_bits as usize).div_ceil(8);
        let len = if scheme.profile().updates {
            FIXED_PLAINTEXT / block * block
        } else {
            FIXED_PLAINTEXT + OVERHEAD
        };
        let mut noise = blake3::Hasher::new().finalize_xof();
        let chunk = |start: usize| {
            let mut data = vec![0; len.min(size - start)];
            noise.fill(&mut data);
            (Row::of(&data), data)
        };
        let chunks: Vec<(Row, Vec<u8>)> = (0..size).step_by(len).map(chunk).collect();
        let table = Table::new(chunks.iter().map(|(row, _)| *row).collect())?;
        Ok(Self { layout: Layout::new(scheme.profile().geometry, &table).into(), scheme, chunks })
    }

    fn tag(&self, job: &TagJob<'_>) -> Result<(Vec<Vec<u8>>, Setup), Error> {
        let tagger = self.scheme.tagger(job)?;
        let tag = |(row, (of, data)): (usize, &(Row, Vec<u8>))| {
            tagger.tag(Chunk { id: of.id, row: row as u64, data })
        };
        Ok((self.chunks.par_iter().enumerate().map(tag).collect(), tagger.finish()))
    }

    fn prove(
        &self,
        params: &[u8],
        attachment: &[u8],
        tags: &[Vec<u8>],
        query: &Query,
    ) -> Result<Vec<u8>, Error> {
        let prover = self.scheme.prover(params, Kept { attachment, carry: &[] }, query)?;
        let per_chunk = self.layout.blocks_of(0..1).end;
        query.reads().collect::<Vec<Span>>().into_par_iter().for_each(|span| {
            let (Span { position, index, count, .. }, number) =
                (span.clone(), (span.position / per_chunk) as usize);
            let data = &self.chunks[number].1;
            let tags = &tags[number]
                [span.tags.start as usize - data.len()..span.tags.end as usize - data.len()];
            let data = &data[span.data.start as usize..span.data.end as usize];
            prover.absorb(Run { position, index, count, data, tags });
        });
        Ok(prover.finish())
    }
}
