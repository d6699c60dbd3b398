//! Storing many small files, a batch at a time: two transactions here, and one call.
//!
//! Each file still gets its own id, key, commit and receipt, and its draft is kept before it is
//! sent. So if a batch fails, that is reported, and its files carry on one by one from where it
//! left them.

use std::{
    io::Read,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use futures::{StreamExt, stream};
use holdproof_proto::v1::{self as pb, store_small_request::File};
use holdproof_records::{
    self as records, Commit, Digest, FileId, Row, Signed, Table, Version,
    chunk::{ChunkCodec, OVERHEAD},
};
use holdproof_runtime::{blocking, db::BATCH};
use holdproof_schemes::{Chunk, Plugin, TagJob};
use holdproof_verifier::ledger;

use super::{
    put::Putting,
    written::{Outcome, Written},
};
use crate::{
    catalog::batch,
    disk::{source::Source, walk::Item},
    error::Error,
    name::Name,
    progress::Notice,
    volume::{Site, Volume, commit::Draft},
};

/// The largest file that counts as small. No scheme cuts one of this size.
const SMALL: u64 = 128 << 10;
const BATCH_BYTES: u64 = 2 << 20;
/// With fewer small files than this there is little to gain.
const FEWEST: usize = 8;
/// While the server works on one, we prepare the next and settle the last.
const BATCHES_AT_ONCE: usize = 3;

/// An item's place, and what came of it.
type Done = (usize, Result<Written, Error>);

/// A file that is encrypted, tagged and signed for.
struct Ready {
    name: Name,
    volume: Volume,
    commit: Signed<Commit>,
    draft: pb::Draft,
    table: Table,
    chunk: pb::Chunk,
    /// What its proofs need, and all of the owner's files share.
    attachment: Option<Digest>,
}

impl Putting<'_> {
    /// For each item, what came of it; or nothing, if it is left to be stored alone.
    pub(super) async fn put_small(&self, items: &[Item]) -> Vec<Option<Result<Written, Error>>> {
        let mut results: Vec<_> = items.iter().map(|_| None).collect();
        let (batches, progress) = (batches(items), &self.site.home.progress);
        if self.scheme.profile().counted()
            || self.sites.len() > 1
            || self.options.parity.is_some()
            || batches.iter().flatten().count() < FEWEST
        {
            return results;
        }
        // Once one has failed, more drafts would likely only have to be withdrawn.
        let failed = &AtomicBool::new(false);
        let stores = batches.into_iter().map(|batch| async move {
            if failed.load(Relaxed) { Ok(Vec::new()) } else { self.put_batch(items, batch).await }
        });
        let mut stores = stream::iter(stores).buffer_unordered(BATCHES_AT_ONCE);
        while let Some(stored) = stores.next().await {
            match stored {
                Ok(done) => {
                    for (index, result) in done {
                        progress.advance(items[index].size.unwrap_or_default());
                        results[index] = Some(result);
                    }
                }
                Err(_) if failed.swap(true, Relaxed) => {}
                Err(error) => progress.notice(Notice::BatchFailed(error)),
            }
        }
        results
    }

    async fn put_batch(&self, items: &[Item], batch: Vec<usize>) -> Result<Vec<Done>, Error> {
        let home = &self.site.home;
        let names: Vec<&Name> = batch.iter().map(|index| &items[*index].name).collect();
        let free = batch::are_free(&mut home.db.read().await?, &names).await?;
        let new = batch.into_iter().zip(free).filter(|(_, free)| *free);
        let new: Vec<(usize, Item)> = new.map(|(index, _)| (index, items[index].clone())).collect();

        let (site, scheme) = (self.site.clone(), self.scheme.clone());
        let owner_key = home.owner_key(&scheme).await?;
        let prepare = move |(index, item)| (index, Ready::new(&site, &*scheme, &owner_key, item));
        let (mut done, mut places, mut ready) = (Vec::new(), Vec::new(), Vec::new());
        for (index, prepared) in
            blocking(move || Vec::from_iter(new.into_iter().map(prepare))).await
        {
            match prepared {
                Ok(file) => {
                    places.push(index);
                    ready.push(file);
                }
                // Stored alone, it is read again.
                Err(Error::Changed) => {}
                Err(error) => done.push((index, Err(error))),
            }
        }
        if self.store(&ready).await? {
            done.extend(places.into_iter().zip(ready.into_iter().map(Ready::written)));
        }
        Ok(done)
    }

    /// False if the files are to be stored alone, though nothing has gone wrong.
    async fn store(&self, ready: &[Ready]) -> Result<bool, Error> {
        let (db, Some(first)) = (&self.site.home.db, ready.first()) else { return Ok(false) };
        // The first file that is stored alone brings the attachment.
        if let Some(digest) = first.attachment
            && !first.volume.is_attached(digest).await?
        {
            return Ok(false);
        }
        let drafts: Vec<_> =
            ready.iter().map(|it| (&it.name, &it.volume.record, &it.draft)).collect();
        if !batch::save_drafts(db, &drafts).await? {
            return Ok(false);
        }
        let versions = self.send(ready).await?;

        let manifests: Vec<_> =
            ready.iter().map(|it| (it.volume.id(), &it.draft.manifest[..])).collect();
        let watched = versions.iter().zip(ready);
        let watched: Vec<_> =
            watched.map(|(version, it)| (version, &it.table, &it.draft.audit_key[..])).collect();
        let mut tx = db.write().await?;
        if !batch::settle(&mut tx, &manifests).await? {
            return Ok(false);
        }
        ledger::watch_small(&mut tx, &watched).await?;
        tx.commit().await?;
        Ok(true)
    }

    async fn send(&self, ready: &[Ready]) -> Result<Vec<Version>, Error> {
        let file = |Ready { draft, chunk, .. }: &Ready| File {
            commit: draft.commit.clone(),
            manifest: draft.manifest.clone(),
            chunk: Some(chunk.clone()),
        };
        let (provider, files) = (self.site.provider.clone(), ready.iter().map(file).collect());
        let reply =
            provider.step(provider.client().store_small(pb::StoreSmallRequest { files })).await?;
        let receipts = reply.into_inner().receipts;
        if receipts.len() != ready.len() {
            return Err(Error::BadReceipt(records::Error::Mismatch(
                "there is not one for each file",
            )));
        }
        let pairs: Vec<_> = ready.iter().map(|it| it.commit.clone()).zip(receipts).collect();
        let check = move |(commit, receipt)| {
            Version::new(commit, provider.receipt(Some(receipt))?).map_err(Error::BadReceipt)
        };
        blocking(move || pairs.into_iter().map(check).collect()).await
    }
}

impl Ready {
    fn new(site: &Site, scheme: &dyn Plugin, owner_key: &[u8], item: Item) -> Result<Self, Error> {
        let (profile, source) = (scheme.profile(), Source::open(&item.origin)?);
        let size = source.size().filter(|size| *size <= SMALL).ok_or(Error::Changed)?;
        let mut plaintext = Vec::with_capacity(size as usize + OVERHEAD);
        let read = source.reader().read_to_end(&mut plaintext).map_err(Error::at(&source.path))?;
        source.check_complete(read as u64)?;

        let (name, file) = (item.name, FileId::random());
        let (volume, secret) =
            (site.volume(site.new_record(file, &profile)), site.home.secret_of(file));
        let data = ChunkCodec::new(&secret, profile.chunking()).seal(0, plaintext);
        let job = TagJob { file, secret: &secret, owner_key, tokens: None, parent: None };
        let (row, tagging) = (Row::of(&data), scheme.tagger(&job)?);
        let tags = tagging.tag(Chunk { id: row.id, row: 0, data: &data });
        let (setup, table) =
            (tagging.finish(), Table::new(vec![row]).map_err(|_| Error::TooLarge)?);
        let attachment = setup.attachment.as_deref().map(Digest::of);
        let manifest = source.manifest(&name, size, secret);
        let Draft { commit, kept: draft, .. } =
            volume.draft(&profile, &manifest, &item.folders[..].into(), None, &table, setup);
        let chunk = pb::Chunk { id: row.id.to_vec().into(), data: data.into(), tags: tags.into() };
        Ok(Self { name, volume, commit, draft, table, chunk, attachment })
    }

    fn written(self) -> Result<Written, Error> {
        let Self { name, volume, draft, chunk, .. } = self;
        let bytes_sent = (chunk.data.len() + chunk.tags.len()) as u64;
        Written::new(&name, &volume.at(1, draft.manifest), Outcome::Stored, bytes_sent)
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
