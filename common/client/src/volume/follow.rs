//! Giving a volume the generation that another copy has.

use std::collections::{HashMap, HashSet};

use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Row, Surroundings, Table};
use holdproof_runtime::blocking;
use holdproof_schemes::Setup;
use holdproof_verifier::ledger::batches::HeldBatch;

use super::{Volume, download::Fault, splice::Spliced, stored::Stored, stripes, tokens::Tokens};
use crate::{chunks::seal::Tagger, error::Error};

/// The chunks of another copy, once this one's server has them all.
struct Gathered {
    /// Our row for each.
    rows: HashMap<ChunkId, Row>,
    setup: Setup,
    batches: Vec<HeldBatch>,
    bytes_sent: u64,
}

impl Volume {
    /// Whether a tagger may be shown any chunks, and leaves nothing of them in a commit.
    pub(super) fn tags_chunks_alone(&self) -> Result<bool, Error> {
        self.profile().map(|it| it.updates && !it.counted() && !it.reads_whole_file)
    }

    /// Its newest version, if it has one, as a base for following `source`.
    pub(crate) async fn base_for(&self, source: &Stored) -> Result<Option<Stored>, Error> {
        self.finish_draft().await?;
        // So that a generation mostly has one number everywhere.
        self.raise_signed(source.number() - 1).await?;
        self.load_any().await
    }

    /// Commits what `source` has as the version after `base`. If it `keeps_stripes`, those that only
    /// `base` has stay, and it may then be of no other copy's generation.
    pub(crate) async fn follow(
        &self,
        source: &Stored,
        base: Option<&Stored>,
        keeps_stripes: bool,
    ) -> Result<Spliced, Error> {
        let (volume, replaces) = match base {
            None => (self.current().await?, None),
            Some(base) if self.tags_chunks_alone()? => {
                (base.volume.clone(), base.check_not_lost().await?)
            }
            Some(base) => (base.volume.clone(), base.unfit_to_build_on().await?),
        };
        let parent = base.filter(|_| replaces.is_none());
        let Gathered { rows, mut setup, batches, mut bytes_sent } =
            volume.gather(source, base, parent).await?;
        if let Some(attachment) = setup.attachment.take().filter(|_| parent.is_none()) {
            bytes_sent += volume.attach(attachment, None).await?;
        }

        let (mut manifest, mut around) = (source.manifest.clone(), source.around.clone());
        let (table, names) = match &mut around.member {
            None => (
                Table::new(source.table().rows().iter().map(|it| rows[&it.id]).collect()),
                Vec::new(),
            ),
            Some(member) => {
                member.collection =
                    volume.record.collection.map(|id| id.to_vec()).unwrap_or_default();
                let all = stripes::recast(source, &rows, parent.filter(|_| keeps_stripes))?;
                let share = manifest.parity.as_ref().map(|parity| parity.share);
                stripes::lay_out(
                    &Vec::from_iter(all.iter().map(stripes::Rows::view)),
                    share,
                    &mut manifest,
                    member,
                )
            }
        };
        let table = table.map_err(|_| Error::TooLarge)?;
        let generation = source
            .generation()
            .map(Some)?
            .filter(|_| table.rows().len() == source.table().rows().len());
        let replica = volume.next_replica(generation).await?.map(|replica| pb::Replica {
            caught_up: replica.caught_up + 1,
            ..volume.with_stripes(replica, names)
        });
        let around = Surroundings { replica, ..around };
        let mut draft = volume.draft(&source.profile(), &manifest, &around, parent, &table, setup);
        draft.kept.batches = batches.iter().map(HeldBatch::to_wire).collect();
        draft.kept.replaces = replaces.unwrap_or(0);
        match base {
            Some(base) => base.commit_change(draft, bytes_sent).await,
            None => volume.commit_first(draft, bytes_sent).await,
        }
    }

    /// Sends the chunks of `source` that the server lacks. `parent` is `base`, unless that is lost.
    async fn gather(
        &self,
        source: &Stored,
        base: Option<&Stored>,
        parent: Option<&Stored>,
    ) -> Result<Gathered, Error> {
        let kept: HashSet<ChunkId> =
            parent.iter().flat_map(|it| it.table().rows()).map(|row| row.id).collect();
        let params = parent.map(|it| it.watched.version.commit().params.clone());
        let mut rows = HashMap::new();
        if let Some(base) = base {
            let places = source.rows_in(base).await?.into_iter();
            rows.extend(
                places
                    .map(|(id, at)| (id, base.table().rows()[at]))
                    .filter(|(_, row)| kept.contains(&row.id)),
            );
        }
        let (mut tagging, mut bytes_sent) = (None, 0);
        if let Some(feed) = source.volume.take_feed(self.id()) {
            // A tagger that sums what it sees must have seen the chunks that join, and no others.
            let joining: HashSet<ChunkId> = source
                .table()
                .distinct()
                .map(|row| row.id)
                .filter(|id| !rows.contains_key(id))
                .collect();
            let is_exact = feed.parent == params
                && joining.len() == feed.rows.len()
                && feed
                    .rows
                    .iter()
                    .all(|(id, row)| joining.contains(id) && !kept.contains(&row.id));
            if self.tags_chunks_alone()? || is_exact {
                tagging = (!self.tags_chunks_alone()?).then_some(feed.tagging);
                rows.extend(feed.rows);
            }
            bytes_sent += feed.bytes_sent;
        }

        let order = source.order(Tokens::default());
        let tagging = match tagging {
            Some(tagging) => tagging,
            None => self.tagging(&source.manifest.secret, order.clone(), params).await?,
        };
        let lacking = source.distinct_rows(|id| !rows.contains_key(id));
        if !lacking.is_empty() {
            let size = Some(source.table().plaintext_len());
            let held = self.chunks_held(size, parent.is_some()).await?;
            let tagger = Tagger::skipping(kept.into_iter(), tagging.clone());
            let relayed = source.relay(lacking, self, tagger, &held).await?;
            if let Some(Fault::Damaged(reason)) = &relayed.fault {
                // With other copies to turn to, it has been logged as it was met.
                if source.peers().await?.is_empty() {
                    source.volume.log_damage(&source.watched, reason).await;
                }
                return Err(Error::Damaged(format!(
                    "at `{}`, {reason}",
                    source.volume.record.provider
                )));
            }
            relayed.fault.map_or(Ok(()), Err)?;
            bytes_sent += relayed.bytes_sent;
            rows.extend(relayed.rows);
        }
        let (mut setup, mut batches) = (blocking(move || tagging.finish()).await, Vec::new());
        if let Some(order) = order.filter(|_| source.profile().dedup.is_some()) {
            bytes_sent += self.add_batch(&order, &mut setup, &mut batches).await?;
        }
        Ok(Gathered { rows, setup, batches, bytes_sent })
    }
}
