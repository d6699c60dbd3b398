//! Deletes the objects that nothing names, and the uploads that nobody finished.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures::{StreamExt, future, stream};
use holdproof_records::{ChunkId, Table};
use holdproof_runtime::RpcError;

use crate::{
    Server,
    index::{chunks, files, garbage, released, usage},
    link::release,
    upload::committed_table,
};

const PAUSE: Duration = Duration::from_secs(10);
const DELETES_AT_ONCE: usize = 8;

impl Server {
    pub(crate) async fn collect(self: Arc<Self>) {
        tokio::join!(self.keep_collecting(), self.keep_counting());
    }

    /// Beside the collecting, which a backlog keeps busy.
    async fn keep_counting(&self) {
        loop {
            if let Ok(waiting) = garbage::count_due(&self.db).await {
                self.metrics.objects_waiting.set(waiting);
            }
            tokio::time::sleep(PAUSE.min(self.grace)).await;
        }
    }

    async fn keep_collecting(&self) {
        loop {
            self.hasten_given_up().await;
            // A failure has been logged, and what it left is due again later.
            while let Ok(true) = self.drop_abandoned_upload().await {}
            while let Ok(true) = self.drop_expired_chunks().await {}
            while self.remove_some_rows().await.unwrap_or(false)
                | self.delete_some_garbage().await.unwrap_or(false)
            {}
            self.hold_reserve().await;
            tokio::select! {
                () = self.garbage_added.notified() => {}
                () = self.db.clock().pause(PAUSE.min(self.grace)) => {}
            }
        }
    }

    async fn drop_abandoned_upload(&self) -> Result<bool, RpcError> {
        let mut tx = self.db.write().await?;
        let left_since = self.db.now() - self.keep_unfinished;
        let Some(file) = files::take_abandoned(&mut tx, left_since).await? else {
            return Ok(false);
        };
        release(&mut tx, &file).await?;
        tx.commit().await?;
        tracing::info!(file = %file.id, "dropped an abandoned upload");
        Ok(true)
    }

    /// Drops chunks that have left a file, or were sent for an update that never came.
    async fn drop_expired_chunks(&self) -> Result<bool, RpcError> {
        let mut tx = self.db.write().await?;
        let Some(file) = files::lock_with_expired(&mut tx).await? else { return Ok(false) };
        // The record table decides: a chunk that was sent to mend the file is in it.
        let table = committed_table(&mut tx, &file).await?;
        let current: HashSet<ChunkId> =
            table.iter().flat_map(Table::rows).map(|row| row.id).collect();
        let expired = chunks::expired(&mut tx, &file.holder).await?;
        let (kept, dropped): (Vec<ChunkId>, Vec<ChunkId>) =
            expired.iter().partition(|id| current.contains(id));
        chunks::set_expiry(&mut tx, &file.holder, &kept, None).await?;
        let refund = chunks::discard(&mut tx, &file.holder, &dropped).await?;
        usage::add(&mut tx, &file, -refund).await?;
        tx.commit().await?;
        Ok(true)
    }

    /// Goes on with the rows of large files that have been deleted.
    async fn remove_some_rows(&self) -> Result<bool, RpcError> {
        self.spare_the_disk().await;
        let mut tx = self.db.write().await?;
        let any = released::go_on(&mut tx).await?;
        Ok(tx.commit().await.map(|()| any)?)
    }

    async fn delete_some_garbage(&self) -> Result<bool, RpcError> {
        self.spare_the_disk().await;
        let mut tx = self.db.write().await?;
        let objects = garbage::claim(&mut tx, self.db.now() + self.grace).await?;
        tx.commit().await?;
        // One that cannot be deleted must not keep the others on record.
        let delete = |it| async move { self.objects.delete(it).await.ok().map(|()| it) };
        let deleted = stream::iter(objects).map(delete).buffer_unordered(DELETES_AT_ONCE);
        let objects: Vec<_> = deleted.filter_map(future::ready).collect().await;
        if objects.is_empty() {
            return Ok(false);
        }
        self.objects.flush(&objects).await?;
        // In another store, they would only have seemed to be gone.
        self.check_store().await?;
        let mut tx = self.db.write().await?;
        garbage::forget(&mut tx, &objects).await?;
        tx.commit().await?;
        self.metrics.objects_collected.inc_by(objects.len() as u64);
        Ok(true)
    }
}
