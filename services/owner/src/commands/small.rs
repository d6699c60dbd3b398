//! `put` of many small files, a batch at a time: two transactions here, and one call.
//!
//! Each file still gets its own id, key, commit and receipt, and its draft is kept before it is
//! sent. So whatever goes wrong, the file is simply left to the ordinary way, which carries on from
//! there, and can say what the trouble is.

use std::{
    io::Read,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use futures::{StreamExt, stream};
use holdproof_proto::v1::{self as pb, store_small_request::File};
use holdproof_records::{
    Commit, Digest, FileId, Receipt, Row, Signed, Table, Version,
    chunk::{ChunkCodec, OVERHEAD},
};
use holdproof_runtime::{Identity, blocking, db::BATCH, within};
use holdproof_schemes::{Chunk, Plugin, TagJob};
use holdproof_verifier::ledger;

use super::put::{Options, file_secret};
use crate::{
    catalog::{Entry, batch},
    console::Report,
    name::Name,
    session::Session,
    transfer::{
        commit::draft,
        source::{Origin, Source},
        walk::Item,
    },
};

/// The largest file that counts as small. No scheme cuts one of this size.
const SMALL: u64 = 128 << 10;
const BATCH_BYTES: u64 = 2 << 20;
/// With fewer small files than this there is little to gain.
const FEWEST: usize = 8;
/// While the server works on one, we prepare the next and settle the last.
const BATCHES_AT_ONCE: usize = 3;

/// A file that is encrypted, tagged and signed for.
struct Ready {
    /// Its place among the items.
    index: usize,
    entry: Entry,
    commit: Signed<Commit>,
    draft: pb::Draft,
    table: Table,
    chunk: pb::Chunk,
}

impl Session<'_> {
    /// For each item, its report if it has been stored this way.
    pub(super) async fn put_small(
        &self,
        items: &[Item],
        scheme: &Arc<dyn Plugin>,
        options: Options,
    ) -> Vec<Option<Report>> {
        let mut reports: Vec<Option<Report>> = items.iter().map(|_| None).collect();
        let (batches, profile) = (batches(items), scheme.profile());
        if profile.counted()
            || options.parity.is_some()
            || batches.iter().flatten().count() < FEWEST
        {
            return reports;
        }
        // Once the server has refused one, more drafts would only have to be withdrawn.
        let refused = AtomicBool::new(false);
        let batches = batches.iter().take_while(|_| !refused.load(Relaxed));
        let stores =
            stream::iter(batches).map(|batch| self.put_batch(items, batch, scheme, &refused));
        let mut stores = stores.buffer_unordered(BATCHES_AT_ONCE);
        while let Some(stored) = stores.next().await {
            for (index, report) in stored.into_iter().flatten() {
                self.console.progress.inc(items[index].size.unwrap_or_default());
                reports[index] = Some(report);
            }
        }
        reports
    }

    async fn put_batch(
        &self,
        items: &[Item],
        batch: &[usize],
        scheme: &Arc<dyn Plugin>,
        refused: &AtomicBool,
    ) -> Option<Vec<(usize, Report)>> {
        let names: Vec<&Name> = batch.iter().map(|index| &items[*index].name).collect();
        let free = batch::are_free(&mut self.db().read().await.ok()?, &names).await.ok()?;
        let new = batch.iter().zip(free).filter(|(_, free)| *free);
        let new: Vec<_> =
            new.map(|(i, _)| (*i, items[*i].name.clone(), items[*i].origin.clone())).collect();

        let (owner, scheme) = (self.identity.clone(), scheme.clone());
        let owner_key = self.owner_key(scheme.profile().name).await.ok()?;
        let ready = blocking(move || {
            let ready = new.into_iter().map(|item| Ready::new(&owner, &*scheme, &owner_key, item));
            ready.flatten().collect::<Vec<_>>()
        });
        let (ready, attachments): (Vec<Ready>, Vec<_>) = ready.await.into_iter().unzip();
        // The ordinary way sends what all of an owner's files share, with the first of them.
        if let Some(digest) = attachments.first()?
            && !self.is_attached(&ready[0].entry, *digest).await.ok()?
        {
            return None;
        }

        let drafts: Vec<_> = ready.iter().map(|file| (&file.entry, &file.draft)).collect();
        batch::save_drafts(self.db(), &drafts).await.ok()?.then_some(())?;
        let Some(versions) = self.send_batch(&ready).await else {
            refused.store(true, Relaxed);
            return None;
        };
        self.settle_batch(&ready, &versions).await?;
        let report = |Ready { index, entry, draft, chunk, .. }| {
            let entry = Entry { version: 1, manifest: draft.manifest, ..entry };
            Some((
                index,
                self.stored("stored", &entry, (chunk.data.len() + chunk.tags.len()) as u64).ok()?,
            ))
        };
        Some(ready.into_iter().filter_map(report).collect())
    }

    async fn send_batch(&self, ready: &[Ready]) -> Option<Vec<Version>> {
        let file = |Ready { draft, chunk, .. }: &Ready| File {
            commit: draft.commit.clone(),
            manifest: draft.manifest.clone(),
            chunk: Some(chunk.clone()),
        };
        let request = pb::StoreSmallRequest { files: ready.iter().map(file).collect() };
        let reply = within(self.stall_limit(), self.verifier.storage().store_small(request)).await;
        let receipts =
            Some(reply.ok()?.into_inner().receipts).filter(|it| it.len() == ready.len())?;
        let (server, commits) =
            (self.verifier.link.peer()?, ready.iter().map(|it| it.commit.clone()));
        let pairs: Vec<_> = commits.zip(receipts).collect();
        let check = move |(commit, receipt)| {
            Version::new(commit, Signed::<Receipt>::verify_from(Some(receipt), server).ok()?).ok()
        };
        blocking(move || pairs.into_iter().map(check).collect()).await
    }

    async fn settle_batch(&self, ready: &[Ready], versions: &[Version]) -> Option<()> {
        let manifests: Vec<_> =
            ready.iter().map(|it| (it.entry.id, &it.draft.manifest[..])).collect();
        let watched = versions.iter().zip(ready);
        let watched: Vec<_> =
            watched.map(|(version, it)| (version, &it.table, &it.draft.audit_key[..])).collect();
        let mut tx = self.db().write().await.ok()?;
        batch::settle(&mut tx, &manifests).await.ok()?.then_some(())?;
        ledger::watch_small(&mut tx, &watched).await.ok()?;
        tx.commit().await.ok()
    }
}

impl Ready {
    /// Also gives the attachment that its proofs need, if they need one.
    fn new(
        owner: &Identity,
        scheme: &dyn Plugin,
        owner_key: &[u8],
        (index, name, origin): (usize, Name, Origin),
    ) -> Option<(Self, Option<Digest>)> {
        let (profile, source) = (scheme.profile(), Source::open(&origin).ok()?);
        let size = source.size().filter(|size| *size <= SMALL)?;
        let mut plaintext = Vec::with_capacity(size as usize + OVERHEAD);
        source.check_unchanged(source.reader().read_to_end(&mut plaintext).ok()? as u64).ok()?;

        let entry = Entry::new(name, FileId::random(), profile.name);
        let secret = file_secret(owner, entry.id);
        let data = ChunkCodec::new(&secret, profile.chunking()).seal(0, plaintext);
        let (row, job) = (
            Row::of(&data),
            TagJob { file: entry.id, secret: &secret, owner_key, tokens: None, parent: None },
        );
        let tagging = scheme.tagger(&job).ok()?;
        let tags = tagging.tag(Chunk { id: row.id, row: 0, data: &data });
        let (setup, table) = (tagging.finish(), Table::new(vec![row]).ok()?);
        let attachment = setup.attachment.as_deref().map(Digest::of);
        let manifest = source.manifest(&entry.name, size, secret);
        let (commit, draft) = draft(owner, &entry, &profile, &manifest, None, &table, setup);
        let chunk = pb::Chunk { id: row.id.to_vec().into(), data: data.into(), tags: tags.into() };
        Some((Self { index, entry, commit, draft, table, chunk }, attachment))
    }
}

/// The places of the small files, in batches that each fit one message.
fn batches(items: &[Item]) -> Vec<Vec<usize>> {
    let (mut batches, mut bytes) = (Vec::<Vec<usize>>::new(), 0);
    for (index, item) in items.iter().enumerate() {
        let Some(size) = item.size.filter(|size| *size <= SMALL) else { continue };
        match batches.last_mut().filter(|batch| batch.len() < BATCH && bytes + size <= BATCH_BYTES)
        {
            Some(batch) => {
                batch.push(index);
                bytes += size;
            }
            None => {
                batches.push(vec![index]);
                bytes = size;
            }
        }
    }
    batches
}
