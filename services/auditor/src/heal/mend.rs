//! One attempt at healing: find what is lost, keep the evidence, and put it back from another copy.
//!
//! A chunk changes its mask here, and nothing else. It is held to the record table that the owner has
//! signed, so neither server is trusted, and nothing is decrypted.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use holdproof_proto::v1::{self as pb, fetch_response::Part};
use holdproof_records::{FileId, Mask, Row};
use holdproof_runtime::{ProviderName, blocking, db, text, within};
use holdproof_schemes::{Chunk, Tagging};
use holdproof_verifier::{Error, Finding, Located, Refusal, Unproved, Verifier, Watched, ledger};
use tonic::{Code, Status};

use super::queue;
use crate::{
    Auditor,
    copies::{self, Place},
    delegations::Lease,
    health::review,
};

const CHUNKS_PER_FETCH: usize = 64;

/// Why an attempt did not put everything back.
pub(super) enum Stop {
    /// Before any server had to read much.
    Early(String),
    Late(String),
    /// Through no fault of a server.
    Ours(Error),
}

/// A volume, with the means to read it and to write to it.
struct Side {
    provider: ProviderName,
    verifier: Verifier,
    file: Arc<Watched>,
    mask: Mask,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Ours(error)
    }
}

impl From<db::Error> for Stop {
    fn from(error: db::Error) -> Self {
        Self::Ours(error.into())
    }
}

impl Auditor {
    pub(super) async fn mend(&self, lease: &Lease, verifier: &Verifier) -> Result<(), Stop> {
        let (target, sources) = self.sides(lease.file, verifier).await?;
        let file = &target.file;
        let tagging = file.scheme.retagger(&file.version.commit().params, &file.audit_key);
        let tagging = tagging.ok_or_else(|| Stop::Early("its scheme cannot be healed".into()))?;

        let Located { chunks, stopped, .. } = target.locate().await?;
        let failed = |(row, why): &(Row, Unproved)| match why {
            Unproved::Refused(Refusal::Failed(reason)) => Some((row.id, reason.clone())),
            _ => None,
        };
        let (blamed, reasons): (Vec<_>, Vec<_>) = chunks.iter().filter_map(failed).unzip();
        if let Some(reason) = reasons.into_iter().next() {
            let admitted = verifier.exhibit(file, blamed.into_iter()).await;
            let evidence = admitted
                .unwrap_or_else(|| Finding::damage_at(&file.version, reason, verifier.db.now()));
            let mut tx = lease.hold(&verifier.db).await?;
            ledger::record(&mut tx, &self.key, &evidence).await?;
            review(&mut tx, lease.file, None).await?;
            tx.commit().await?;
        }

        let places: HashMap<_, _> = file.table.rows().iter().map(|row| row.id).zip(0..).collect();
        let mut lost = Vec::from_iter(chunks.iter().map(|(row, _)| places[&row.id]));
        for source in &sources {
            let mut sent = HashSet::new();
            for rows in lost.chunks(CHUNKS_PER_FETCH) {
                if !target.take_from(source, rows, &tagging, lease, &mut sent).await? {
                    break;
                }
            }
            lost.retain(|at| !sent.contains(at));
        }
        match stopped {
            Some((_, Unproved::Unanswered(status))) => Err(Stop::Late(target.explain(&status))),
            Some(_) => Err(Stop::Early("the file changed meanwhile".into())),
            None if lost.is_empty() => Ok(()),
            None => Err(Stop::Late(format!(
                "no other copy gave {}",
                text::count(lost.len() as u64, "lost chunk")
            ))),
        }
    }

    /// A volume, and those of its other copies that have its generation and answer.
    async fn sides(&self, id: FileId, verifier: &Verifier) -> Result<(Side, Vec<Side>), Stop> {
        let commit = verifier.watched(id).await?.version.commit().clone();
        let all = copies::of_volume(&mut verifier.db.read().await?, commit.signer(), id).await?;
        let (mut target, mut sources, mut why_not) = (None, Vec::new(), Vec::new());
        for (copy, Place { provider, mask, .. }) in all {
            let verifier = self.verifier_at(&provider).await;
            let (Some(mask), Ok(file)) = (mask, verifier.watched(copy).await) else {
                why_not.push(format!("`{provider}` is not delegated with --heal"));
                continue;
            };
            let side = Side { provider, verifier, file: file.into(), mask };
            let theirs = side.file.version.commit();
            let is_same = (theirs.generation(), theirs.rows) == (commit.generation(), commit.rows);
            match side.check_has_version().await {
                Err(why) if copy == id => return Err(Stop::Early(why)),
                Ok(()) if copy == id && is_same => target = Some(side),
                Ok(()) if is_same => sources.push(side),
                Ok(()) => why_not.push(format!("`{}` has another generation", side.provider)),
                Err(why) => why_not.push(why),
            }
        }
        match target.filter(|_| !sources.is_empty()) {
            Some(target) => Ok((target, sources)),
            None if why_not.is_empty() => {
                Err(Stop::Early("the auditor knows of no other copy".into()))
            }
            None => Err(Stop::Early(why_not.join("; "))),
        }
    }
}

impl Side {
    fn access(&self) -> Option<pb::Access> {
        Some(self.file.access(&self.file.version))
    }

    fn explain(&self, status: &Status) -> String {
        self.verifier.link.explain(status)
    }

    /// Only the owner can give a server back a version, or its record table.
    async fn check_has_version(&self) -> Result<(), String> {
        let (mut storage, request) =
            (self.verifier.storage(), pb::GetTableRequest { access: self.access() });
        match within(self.verifier.patience, storage.get_table(request)).await {
            Ok(_) => Ok(()),
            Err(status) if matches!(status.code(), Code::Aborted | Code::DataLoss) => {
                Err(format!("`{}` does not have the version that is audited", self.provider))
            }
            Err(status) => Err(self.explain(&status)),
        }
    }

    async fn locate(&self) -> Result<Located, Stop> {
        let request = pb::ListChunksRequest { access: self.access(), ..Default::default() };
        let whole = self.verifier.list_chunks(request, Some(self.file.table.plaintext_len())).await;
        let whole = whole.map_err(|status| Stop::Early(self.explain(&status)))?;
        Ok(self.verifier.locate(&self.file, &whole, &mut |_| ()).await?)
    }

    /// Sends back the chunks of those `rows` that `source` has whole, and adds them to `sent`. Says if
    /// `source` has answered for them all.
    async fn take_from(
        &self,
        source: &Self,
        rows: &[usize],
        tagging: &Arc<dyn Tagging>,
        lease: &Lease,
        sent: &mut HashSet<usize>,
    ) -> Result<bool, Stop> {
        let chunks = rows.iter().map(|at| source.file.table.rows()[*at].id.to_vec()).collect();
        let request = pb::FetchRequest { access: source.access(), chunks, ..Default::default() };
        let replies =
            within(source.verifier.patience, source.verifier.storage().fetch(request)).await;
        let Ok(mut replies) = replies.map(tonic::Response::into_inner) else { return Ok(false) };
        for &at in rows {
            let Ok(Some(reply)) = within(source.verifier.stall_limit(), replies.message()).await
            else {
                return Ok(false);
            };
            let Some(Part::Chunk(theirs)) = reply.part else { continue };
            let (row, masks, tagging) = (
                self.file.table.rows()[at],
                [source.mask.clone(), self.mask.clone()],
                tagging.clone(),
            );
            let recast = move || {
                let data = Some(masks[0].swap(&masks[1], theirs.data.into()))
                    .filter(|it| Row::of(it) == row)?;
                let tags = tagging.tag(Chunk { id: row.id, row: at as u64, data: &data });
                Some(pb::Chunk { id: row.id.to_vec().into(), data: data.into(), tags: tags.into() })
            };
            if let Some(chunk) = blocking(recast).await {
                let mut tx = lease.hold(&self.verifier.db).await?;
                queue::enter(&mut tx, lease.file, row.id, &source.provider).await?;
                tx.commit().await?;
                self.put_back(chunk).await?;
                sent.insert(at);
            }
        }
        Ok(true)
    }

    async fn put_back(&self, chunk: pb::Chunk) -> Result<(), Stop> {
        let request = pb::HealRequest { access: self.access(), chunk: Some(chunk) };
        match within(self.verifier.stall_limit(), self.verifier.storage().heal(request)).await {
            Ok(_) => Ok(()),
            // It finds its own whole. The check of every byte will say if it is right.
            Err(status) if status.code() == Code::FailedPrecondition => {
                self.check_has_version().await.map_err(Stop::Early)
            }
            Err(status) => Err(Stop::Late(self.explain(&status))),
        }
    }
}
