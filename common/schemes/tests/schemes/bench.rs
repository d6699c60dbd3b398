//! An owner, a server and a verifier in memory, with nothing between them.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, Mutex},
};

use holdproof_records::{
    Challenge, ChunkId, Digest, FileId, Row, Scope, Secret, Table, Token,
    chunk::{ChunkCodec, Chunking, FIXED_PLAINTEXT},
};
use holdproof_schemes::{
    Chunk, Claim, Kept, Layout, Plugin, Query, Registry, Rejected, Run, Span, TagJob, TokenOrder,
};

pub(crate) type Objects = HashMap<ChunkId, Vec<u8>>;

/// One owner's key for each scheme, made once because some are slow.
static OWNER_KEYS: LazyLock<HashMap<&str, Vec<u8>>> = LazyLock::new(|| {
    let key = |scheme: Arc<dyn Plugin>| scheme.owner_key(&Secret::from([1; 32])).to_vec();
    schemes().map(|scheme| (scheme.profile().name, key(scheme))).collect()
});

pub(crate) fn schemes() -> impl Iterator<Item = Arc<dyn Plugin>> {
    let names: Vec<&str> = Registry::standard().profiles().map(|profile| profile.name).collect();
    names.into_iter().map(scheme)
}

pub(crate) fn scheme(name: &str) -> Arc<dyn Plugin> {
    Registry::standard().get(name).unwrap()
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub(crate) fn seed(n: u64) -> [u8; 32] {
    noise(n, 32).try_into().unwrap()
}

/// A stored file.
pub(crate) struct File {
    pub(crate) scheme: Arc<dyn Plugin>,
    pub(crate) id: FileId,
    secret: Secret,
    chunks: Vec<Vec<u8>>,
    pub(crate) layout: Arc<Layout>,
    pub(crate) objects: Objects,
    pub(crate) params: Vec<u8>,
    pub(crate) audit_key: Vec<u8>,
    attachments: Mutex<HashMap<Digest, Vec<u8>>>,
}

impl File {
    /// Cuts, encrypts and tags `content`, under keys that follow from `number`.
    pub(crate) fn store(scheme: &Arc<dyn Plugin>, number: u8, content: &[u8]) -> Self {
        let codec = ChunkCodec::new(&Secret::from([number; 32]), scheme.profile().chunking());
        let (mut chunks, mut rest) = (Vec::new(), content);
        while chunks.is_empty() || !rest.is_empty() {
            let (chunk, after) = rest.split_at(codec.cut(&rest[..rest.len().min(codec.window())]));
            chunks.push(codec.seal(chunks.len() as u64, chunk.to_vec()));
            rest = after;
        }
        Self::of_chunks(scheme, number, chunks)
    }

    /// A file with at least `blocks` blocks, in more than one chunk.
    pub(crate) fn with_blocks(scheme: &Arc<dyn Plugin>, number: u8, blocks: usize) -> Self {
        let profile = scheme.profile();
        let len = (blocks * profile.geometry.block_bits as usize).div_ceil(8);
        if profile.chunking() == Chunking::Fixed {
            return Self::store(scheme, number, &noise(0, len.max(FIXED_PLAINTEXT * 2)));
        }
        let chunk_len = len.div_ceil(2).min(FIXED_PLAINTEXT);
        let chunks = noise(number.into(), len).chunks(chunk_len).map(<[u8]>::to_vec).collect();
        Self::of_chunks(scheme, number, chunks)
    }

    pub(crate) fn of_chunks(scheme: &Arc<dyn Plugin>, number: u8, chunks: Vec<Vec<u8>>) -> Self {
        let table = Table::new(chunks.iter().map(|chunk| Row::of(chunk)).collect()).unwrap();
        let mut file = Self {
            scheme: scheme.clone(),
            id: FileId([number; 16]),
            secret: Secret::from([number; 32]),
            chunks,
            layout: Arc::new(Layout::new(scheme.profile().geometry, &table)),
            objects: Objects::new(),
            params: Vec::new(),
            audit_key: Vec::new(),
            attachments: Mutex::default(),
        };
        (file.objects, file.params, file.audit_key, _) = file.tag(Scope::Sample(1), 1);
        file
    }

    fn tag(&self, scope: Scope, count: u32) -> (Objects, Vec<u8>, Vec<u8>, Vec<Token>) {
        let profile = self.scheme.profile();
        let size = self.layout.chunks().iter().map(|row| row.plaintext_len() as u64).sum();
        let order =
            TokenOrder { count, scope, layout: profile.geometry.fixed(size, None), salt: seed(0) };
        let job = TagJob {
            file: self.id,
            secret: &self.secret,
            owner_key: &OWNER_KEYS[profile.name],
            tokens: profile.counted().then(|| order.clone()),
            parent: None,
        };
        let tagger = self.scheme.tagger(&job).unwrap();
        let mut objects = Objects::new();
        // Backwards, since a tagger may not count on any order.
        for (row, data) in self.chunks.iter().enumerate().rev() {
            let id = ChunkId::of(data);
            objects.entry(id).or_insert_with(|| {
                let tags = tagger.tag(Chunk { id, row: row as u64, data });
                assert_eq!(tags.len() as u64, profile.geometry.tags_len(data.len() as u32));
                [data.as_slice(), &tags].concat()
            });
        }
        let mut setup = tagger.finish();
        if let Some(attachment) = setup.attachment {
            if profile.dedup.is_some() {
                let batch = order.batch(&attachment);
                let token = |i| self.scheme.leased_token(&setup.audit_key, &batch, i).unwrap();
                setup.tokens = (0..count).map(token).collect();
            }
            self.attachments.lock().unwrap().insert(Digest::of(&attachment), attachment);
        }
        (objects, setup.params, setup.audit_key.to_vec(), setup.tokens)
    }

    /// `count` seeded challenges, from tokens if the scheme needs them.
    pub(crate) fn challenges(&self, scope: Scope, count: u32) -> Vec<Token> {
        if self.scheme.profile().counted() {
            return self.tag(scope, count).3;
        }
        let token = |n: u32| Token {
            challenge: Challenge::new(seed(n.into()), scope.clone()),
            expected: Vec::new().into(),
        };
        (0..count).map(token).collect()
    }

    pub(crate) fn challenge(&self, scope: Scope) -> Token {
        self.challenges(scope, 1).remove(0)
    }

    pub(crate) fn everything(&self) -> Scope {
        Scope::Range(0..self.layout.blocks())
    }

    pub(crate) fn query(&self, token: &Token) -> Query {
        self.scheme.query(self.id, self.layout.clone(), token.challenge.clone()).unwrap()
    }

    pub(crate) fn block(&self, position: u64) -> Span {
        self.layout.spans(position..position + 1).next().unwrap()
    }

    /// What the real prover makes of `objects`.
    pub(crate) fn prove(&self, objects: &Objects, token: &Token) -> Vec<u8> {
        self.prove_from(token, |span| {
            let object = &objects[&span.chunk.id];
            (slice(object, &span.data).to_vec(), slice(object, &span.tags).to_vec())
        })
    }

    /// What the real prover makes of the data and tags that `read` comes up with.
    pub(crate) fn prove_from(
        &self,
        token: &Token,
        read: impl Fn(&Span) -> (Vec<u8>, Vec<u8>),
    ) -> Vec<u8> {
        let query = self.query(token);
        let needed = self.scheme.attachment(&self.params, &token.challenge).unwrap();
        let attachment = needed.map(|digest| self.attachments.lock().unwrap()[&digest].clone());
        let prover = self
            .scheme
            .prover(
                &self.params,
                Kept { attachment: &attachment.unwrap_or_default(), carry: &[] },
                &query,
            )
            .unwrap();
        for span in query.reads().collect::<Vec<_>>().into_iter().rev() {
            let (data, tags) = read(&span);
            let Span { position, index, count, .. } = span;
            prover.absorb(Run { position, index, count, data: &data, tags: &tags });
        }
        prover.finish()
    }

    pub(crate) fn verify(&self, token: &Token, proof: &[u8]) -> Result<(), Rejected> {
        let claim = Claim {
            params: &self.params,
            audit_key: &self.audit_key,
            expected: &token.expected,
            query: &self.query(token),
        };
        self.scheme.verify(&claim, proof).unwrap()
    }

    pub(crate) fn passes(&self, objects: &Objects, token: &Token) -> bool {
        self.verify(token, &self.prove(objects, token)).is_ok()
    }
}

pub(crate) fn slice<'a>(object: &'a [u8], range: &std::ops::Range<u64>) -> &'a [u8] {
    &object[range.start as usize..range.end as usize]
}

/// Asserts that `caught` of `trials` is within four standard deviations of the rate `expected`.
pub(crate) fn assert_rate(what: &str, caught: usize, trials: usize, expected: f64) {
    let spread = 4.0 * (trials as f64 * expected * (1.0 - expected)).sqrt();
    let off = (caught as f64 - trials as f64 * expected).abs();
    assert!(off <= spread, "{what}: caught {caught} of {trials}, but the formula gives {expected}");
}
