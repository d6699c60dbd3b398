//! A volume of a collection, whose rows come and go in whole stripes. A stripe is known by the chunk
//! in its first row.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    sync::Arc,
};

use futures::{StreamExt, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{
    ChunkId, Manifest, Row, Share, Surroundings, Table,
    chunk::{ChunkCodec, Chunking},
    parity::{self, Parity, Stripe},
};
use holdproof_runtime::{blocking, db};
use holdproof_schemes::Tagging;

use super::{Volume, commit::Reply, splice::Spliced, stored::Stored};
use crate::{
    catalog,
    chunks::{chunks_at_once, cut::Piece, seal::Tagger},
    error::Error,
};

/// The rows of one stripe.
#[derive(Clone)]
pub(crate) struct Rows {
    pub(crate) data: Vec<Row>,
    pub(crate) parity: Vec<Row>,
}

/// A version, with the way to each of its stripes.
pub(crate) struct Striped {
    pub(crate) stored: Stored,
    /// Data rows and parity rows.
    stripes: Vec<[Range<usize>; 2]>,
    by_first: HashMap<ChunkId, usize>,
}

/// The next version of a volume.
pub(crate) struct Restripe<'a> {
    /// Absent if it is the first.
    pub(crate) base: Option<&'a Striped>,
    /// If the server has gone back from `base`, the version that it has. The next then has no parent.
    pub(crate) replaces: Option<u64>,
    pub(crate) leaving: &'a HashSet<ChunkId>,
    pub(crate) joining: Vec<&'a Rows>,
    pub(crate) share: Option<Share>,
    /// Their lists of stripes are filled in.
    pub(crate) manifest: Manifest,
    pub(crate) member: pb::Member,
}

impl Rows {
    pub(crate) fn first(&self) -> ChunkId {
        self.data[0].id
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Row> {
        self.data.iter().chain(&self.parity)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.all().map(|row| u64::from(row.len)).sum()
    }
}

impl Striped {
    pub(crate) fn new(stored: Stored) -> Result<Self, Error> {
        let member = stored.around.member.as_ref().ok_or(Error::NotACollection)?;
        let stripes = match &stored.manifest.parity {
            Some(parity) => parity.stripes.clone(),
            None => member.stripes.iter().map(|&data| Stripe { data, parity: 0 }).collect(),
        };
        let stripes = Vec::from_iter(Parity { share: Share::ALL, stripes }.rows());
        let (rows, counted) = (stored.table().rows(), stripes.iter().flatten().map(Range::len));
        if counted.sum::<usize>() != rows.len() || stripes.iter().any(|[data, _]| data.is_empty()) {
            return Err(db::Error::from(holdproof_records::Error::Malformed("manifest")).into());
        }
        let firsts = stripes.iter().map(|[data, _]| rows[data.start].id);
        Ok(Self { by_first: firsts.zip(0..).collect(), stripes, stored })
    }

    /// Where the data rows of a stripe are, if it is here.
    pub(crate) fn find(&self, first: ChunkId) -> Option<Range<usize>> {
        self.by_first.get(&first).map(|index| self.stripes[*index][0].clone())
    }

    pub(crate) fn stripes(&self) -> impl ExactSizeIterator<Item = Rows> {
        let rows = self.stored.table().rows();
        let of = |range: &Range<usize>| rows[range.clone()].to_vec();
        self.stripes.iter().map(move |[data, parity]| Rows { data: of(data), parity: of(parity) })
    }

    pub(crate) fn root(&self) -> Vec<u8> {
        self.stored.watched.version.commit().root.to_vec()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.stored.table().rows().iter().map(|row| u64::from(row.len)).sum()
    }
}

impl Volume {
    /// Uploads `packs`, which are distinct and of one length, with their parity. Also gives the bytes
    /// that this took.
    pub(crate) async fn send_stripe(
        &self,
        tagging: Arc<dyn Tagging>,
        share: Option<Share>,
        packs: Vec<Vec<u8>>,
    ) -> Result<(Rows, u64), Error> {
        let pieces = blocking(move || {
            let count = share.map_or(0, |share| share.of(packs.len() as u64) as usize);
            let shards = match packs.first().filter(|_| count > 0) {
                Some(pack) => parity::encode(&packs, count, parity::shard_len(pack.len()))?,
                None => Vec::new(),
            };
            let parity = (0..).map(Some).zip(shards);
            let all = packs.into_iter().map(|pack| (None, pack)).chain(parity);
            let piece = |(parity, plaintext)| Piece { index: 0, parity, plaintext };
            Ok::<_, db::Error>(Vec::from_iter(all.map(piece)))
        });
        let codec = ChunkCodec::new(&self.home.secret_of(self.id()), Chunking::ContentDefined);
        let (codec, tagger) = (Arc::new(codec), Tagger::new(vec![tagging]));
        let sealed = stream::iter(pieces.await?).map(move |piece: Piece| {
            let (codec, tagger) = (codec.clone(), tagger.clone());
            blocking(move || Ok(tagger.seal(&codec, piece)))
        });
        let sent =
            self.upload(Box::pin(sealed.buffered(chunks_at_once())), &HashSet::new()).await?;
        Ok((Rows { data: sent.data, parity: sent.parity }, sent.bytes_sent))
    }

    /// Commits a version with other stripes. Those that join have been sent, and go at the end.
    pub(crate) async fn restripe(&self, next: Restripe<'_>) -> Result<Spliced, Error> {
        let Restripe { base, replaces, leaving, joining, share, mut manifest, mut member } = next;
        let kept = base.into_iter().flat_map(Striped::stripes);
        let kept: Vec<Rows> = kept.filter(|it| !leaving.contains(&it.first())).collect();
        let all: Vec<&Rows> = kept.iter().chain(joining).collect();
        let counts =
            |it: &&Rows| Stripe { data: it.data.len() as u32, parity: it.parity.len() as u32 };
        let stripes: Vec<Stripe> = all.iter().map(counts).collect();
        member.stripes = stripes.iter().map(|stripe| stripe.data).collect();
        manifest.parity = share.map(|share| Parity { share, stripes });
        let rows = all.iter().flat_map(|it| &it.data).chain(all.iter().flat_map(|it| &it.parity));
        let table = Table::new(rows.copied().collect()).map_err(|_| Error::TooLarge)?;

        let volume = match base {
            Some(base) => base.stored.volume.clone(),
            None => self.current().await?,
        };
        let before = base.map(|base| &base.stored.watched.version);
        let params = before.map(|before| before.commit().params.clone());
        let parent = before.filter(|_| replaces.is_none());
        let tagging = volume.tagging(&manifest.secret, None, params).await?;
        let (mut setup, mut bytes_sent) = (blocking(move || tagging.finish()).await, 0);
        if let Some(attachment) = setup.attachment.take().filter(|_| parent.is_none()) {
            bytes_sent += volume.attach(attachment, None).await?;
        }
        let (parent, around) = (
            parent.map(|it| it.as_parent()),
            Surroundings { folders: Vec::new(), member: Some(member) },
        );
        let (_, draft) =
            volume.draft(&volume.profile()?, &manifest, &around, parent, &table, setup);
        let draft = pb::Draft { replaces: replaces.unwrap_or(0), ..draft };
        match base {
            Some(base) => base.stored.commit_change(draft, bytes_sent).await,
            None => volume.commit_first(draft, bytes_sent).await,
        }
    }

    /// Unlike a file's, the id is fixed, and another home may get there first.
    async fn commit_first(&self, draft: pb::Draft, bytes_sent: u64) -> Result<Spliced, Error> {
        if self.record.version > 0 || !catalog::save_draft(self.db(), &self.record, &draft).await? {
            return Err(Error::LostRace);
        }
        let manifest = draft.manifest.clone();
        match self.submit(draft, None).await? {
            Reply::Receipted(version) => {
                let volume = self.at(version.commit().version, manifest);
                Ok(Spliced { volume, bytes_sent, untold: None })
            }
            Reply::Refused(reason) | Reply::Damaged(reason) => {
                catalog::drop_draft(self.db(), self.id()).await?;
                Err(Error::CommitRefused(reason))
            }
        }
    }
}
