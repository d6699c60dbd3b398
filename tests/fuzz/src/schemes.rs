//! Each scheme's parameters, keys, tokens, tags, hints and proofs.

use std::sync::{Arc, LazyLock};

use holdproof_records::{Challenge, FileId, Row, Scope, Secret, Table, chunk::OVERHEAD};
use holdproof_schemes::{Chunk, Claim, Kept, Layout, Plugin, Registry, Run, TagJob, TokenOrder};

use crate::input;

const FILE: FileId = FileId([1; 16]);
const DATA: [u8; 800] = [7; 800];

// The parts of an audit. An input stands in for one of them.
const PROOF: usize = 0;
const AUDIT_KEY: usize = 1;
const EXPECTED: usize = 2;
const PARAMS: usize = 3;
const TAGS: usize = 4;
const HINT: usize = 5;
const CARRY: usize = 6;
const ATTACHMENT: usize = 7;

/// An honest audit of a small file.
#[derive(Clone)]
struct Audit {
    scheme: Arc<dyn Plugin>,
    challenge: Challenge,
    parts: [Vec<u8>; 8],
}

static AUDITS: LazyLock<Vec<Audit>> = LazyLock::new(|| {
    let registry = Registry::standard();
    registry.profiles().map(|profile| Audit::new(registry.get(profile.name).unwrap())).collect()
});

impl Audit {
    fn new(scheme: Arc<dyn Plugin>) -> Self {
        let (profile, secret) = (scheme.profile(), Secret::from([1; 32]));
        let layout = profile.geometry.fixed((DATA.len() - OVERHEAD) as u64, None);
        let order = TokenOrder {
            count: 2,
            scope: Scope::Sample(layout.blocks().min(50)),
            layout,
            salt: [1; 32],
        };
        let (owner_key, tokens) =
            (&scheme.owner_key(&secret), profile.counted().then(|| order.clone()));
        let tagger = scheme
            .tagger(&TagJob { file: FILE, secret: &secret, owner_key, tokens, parent: None })
            .unwrap();
        let tags = tagger.tag(Chunk { id: Row::of(&DATA).id, row: 0, data: &DATA });
        let mut setup = tagger.finish();
        let attachment = setup.attachment.unwrap_or_default();
        let leased = scheme.leased_token(&setup.audit_key, &order.batch(&attachment), 1).ok();
        let (challenge, expected) = match leased.or(setup.tokens.pop()) {
            Some(token) => (token.challenge, token.expected.to_vec()),
            None => (Challenge::new([1; 32], order.scope), Vec::new()),
        };
        let (key, hint) = (setup.audit_key.to_vec(), challenge.hint.clone());
        let parts = [Vec::new(), key, expected, setup.params, tags, hint, Vec::new(), attachment];
        let mut audit = Self { scheme, challenge, parts };
        audit.parts[PROOF] = audit.prove().unwrap();
        audit
    }

    /// The audit that `which` picks, with `bytes` for one of `parts`. Says if that is a change.
    fn with(which: u8, parts: &[usize], bytes: &[u8]) -> (Self, usize, bool) {
        let (mut audit, part) = (
            AUDITS[usize::from(which) % AUDITS.len()].clone(),
            parts[usize::from(which) / AUDITS.len() % parts.len()],
        );
        let changed = std::mem::replace(&mut audit.parts[part], bytes.into()) != bytes;
        (audit, part, changed)
    }

    fn seeds(parts: &[usize]) -> Vec<Vec<u8>> {
        let honest = parts.iter().flat_map(|part| AUDITS.iter().map(|audit| &audit.parts[*part]));
        honest.enumerate().map(|(which, bytes)| input(which, bytes)).collect()
    }

    fn query(&self) -> holdproof_schemes::Query {
        let layout =
            Layout::new(self.scheme.profile().geometry, &Table::new(vec![Row::of(&DATA)]).unwrap());
        let challenge = Challenge { hint: self.parts[HINT].clone(), ..self.challenge.clone() };
        self.scheme.query(FILE, layout.into(), challenge).unwrap()
    }

    fn prove(&self) -> Option<Vec<u8>> {
        let (query, kept) =
            (self.query(), Kept { attachment: &self.parts[ATTACHMENT], carry: &self.parts[CARRY] });
        self.scheme.attachment(&self.parts[PARAMS], query.challenge()).ok()?;
        let prover = self.scheme.prover(&self.parts[PARAMS], kept, &query).ok()?;
        let object = [&DATA[..], &self.parts[TAGS]].concat();
        for span in query.reads() {
            let [data, tags] = [span.data, span.tags]
                .map(|range| object.get(range.start as usize..range.end as usize));
            let run = Run {
                position: span.position,
                index: span.index,
                count: span.count,
                data: data?,
                tags: tags?,
            };
            let _ = self.scheme.retire(&self.parts[PARAMS], kept.carry, run);
            prover.absorb(run);
        }
        Some(prover.finish())
    }

    fn passes(&self) -> bool {
        let [proof, audit_key, expected, params, ..] = &self.parts;
        let claim = Claim { params, audit_key, expected, query: &self.query() };
        self.scheme.verify(&claim, proof) == Ok(Ok(()))
    }
}

const VERIFIERS: [usize; 4] = [PROOF, PARAMS, AUDIT_KEY, EXPECTED];
const PROVERS: [usize; 5] = [PARAMS, TAGS, HINT, CARRY, ATTACHMENT];

/// No proof passes but the honest one.
pub(crate) fn proof(which: u8, bytes: &[u8]) -> bool {
    let (audit, part, changed) = Audit::with(which, &VERIFIERS, bytes);
    let passes = audit.passes();
    // Each process masks a `zss` proof afresh, so there `scripts/fuzz` must start from no corpus.
    assert!(!(passes && changed && part == PROOF));
    passes
}

pub(crate) fn proof_seeds() -> Vec<Vec<u8>> {
    Audit::seeds(&VERIFIERS)
}

/// Whatever an owner has stored or a verifier asks, a prover refuses or finishes.
pub(crate) fn prover(which: u8, bytes: &[u8]) -> bool {
    Audit::with(which, &PROVERS, bytes).0.prove().is_some()
}

pub(crate) fn prover_seeds() -> Vec<Vec<u8>> {
    Audit::seeds(&PROVERS)
}
