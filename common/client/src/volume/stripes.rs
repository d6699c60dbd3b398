//! A volume of a collection, whose rows come and go in whole stripes. A stripe has the same name in
//! every copy.

use std::{
    collections::{HashMap, HashSet},
    ops::{Deref, Range},
    sync::Arc,
};

use futures::{StreamExt, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, ChunkId, Digest, Manifest, Row, Share, Surroundings, Table,
    chunk::{ChunkCodec, Chunking},
    parity::{self, Parity, Stripe},
};
use holdproof_runtime::{blocking, db};
use holdproof_schemes::Tagging;

use super::{Volume, splice::Spliced, stored::Stored};
use crate::{
    chunks::{
        chunks_at_once,
        cut::Piece,
        seal::{Sealed, Tagger},
    },
    error::{Error, malformed},
};

/// The start of the id that a stripe's first chunk has in the first copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct StripeId(pub(crate) [u8; 8]);

/// The rows of one stripe.
#[derive(Clone)]
pub(crate) struct Rows<List = Vec<Row>> {
    pub(crate) id: StripeId,
    pub(crate) data: List,
    pub(crate) parity: List,
    /// Whether the first copy has recipes for them.
    is_adopted: bool,
}

/// A version, with the way to each of its stripes.
pub(crate) struct Striped {
    pub(crate) stored: Stored,
    stripes: Vec<Placed>,
    by_id: HashMap<StripeId, usize>,
}

/// A stripe, with its data rows and its parity rows.
type Placed = (StripeId, [Range<usize>; 2]);

/// The next version of a volume.
pub(crate) struct Restripe<'a> {
    /// Absent if it is the first.
    pub(crate) base: Option<&'a Striped>,
    /// If the server has gone back from `base`, the version that it has. The next then has no parent.
    pub(crate) replaces: Option<u64>,
    pub(crate) leaving: &'a HashSet<StripeId>,
    pub(crate) joining: Vec<&'a Rows>,
    pub(crate) share: Option<Share>,
    /// Their lists of stripes are filled in.
    pub(crate) manifest: Manifest,
    pub(crate) member: pb::Member,
}

impl StripeId {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Error> {
        bytes.first_chunk().copied().map(Self).ok_or_else(|| malformed("stripe"))
    }
}

impl<'a> Rows<&'a [Row]> {
    /// `at` is the number of the stripe.
    fn of(stored: &'a Stored, (at, (id, [data, parity])): (usize, &Placed)) -> Self {
        let of = |range: &Range<usize>| &stored.table().rows()[range.clone()];
        let is_adopted = stored.around.member.iter().any(|it| it.adopted.get(at) == Some(&true));
        Self { id: *id, data: of(data), parity: of(parity), is_adopted }
    }

    fn map(self, each: impl Fn(&Row) -> Row) -> Rows {
        let [data, parity] = [self.data, self.parity].map(|rows| rows.iter().map(&each).collect());
        Rows { id: self.id, data, parity, is_adopted: self.is_adopted }
    }
}

impl<List: Deref<Target = [Row]>> Rows<List> {
    pub(super) fn view(&self) -> Rows<&[Row]> {
        Rows { id: self.id, data: &self.data, parity: &self.parity, is_adopted: self.is_adopted }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Row> {
        self.data.iter().chain(self.parity.iter())
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.all().map(|row| u64::from(row.len)).sum()
    }
}

impl Striped {
    pub(crate) fn new(stored: Stored) -> Result<Self, Error> {
        let stripes = stripes_of(&stored)?;
        Ok(Self { by_id: stripes.iter().map(|(id, _)| *id).zip(0..).collect(), stripes, stored })
    }

    /// Where the data rows of a stripe are, if it is here.
    pub(crate) fn find(&self, id: StripeId) -> Option<Range<usize>> {
        self.by_id.get(&id).map(|index| self.stripes[*index].1[0].clone())
    }

    pub(crate) fn stripes(&self) -> impl ExactSizeIterator<Item = Rows<&[Row]>> {
        self.stripes.iter().enumerate().map(|stripe| Rows::of(&self.stored, stripe))
    }

    /// Stands for which stripes it has, alike in every copy.
    pub(crate) fn root(&self) -> Vec<u8> {
        Digest::of(&Vec::from_iter(self.stripes.iter().flat_map(|(id, _)| id.0))).to_vec()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.stored.table().rows().iter().map(|row| u64::from(row.len)).sum()
    }
}

impl Volume {
    /// Uploads `packs`, which are distinct and of one length, with their parity. Also gives the id
    /// of its first chunk in the first copy, and the bytes that this took. If there are `recipes`, one for
    /// each pack, they are sent in place of those.
    pub(crate) async fn send_stripe(
        &self,
        tagging: Arc<dyn Tagging>,
        share: Option<Share>,
        packs: Vec<Vec<u8>>,
        recipes: Vec<pb::Recipe>,
    ) -> Result<(Rows, ChunkId, u64), Error> {
        let (is_adopted, mut recipes) = (!recipes.is_empty(), recipes.into_iter());
        let codec = || ChunkCodec::new(&self.secret(), Chunking::ContentDefined);
        let unmasked = match packs.first().filter(|_| self.is_masked()).cloned().zip(Some(codec()))
        {
            Some((pack, codec)) => Some(blocking(move || ChunkId::of(&codec.seal(0, pack))).await),
            None => None,
        };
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
        let (codec, tagger) = (Arc::new(codec().masked(self.mask())), Tagger::new(vec![tagging]));
        let sealed = stream::iter(pieces.await?).map(move |piece: Piece| {
            let (codec, tagger, recipe) = (codec.clone(), tagger.clone(), recipes.next());
            blocking(move || {
                let sealed = tagger.seal(&codec, piece);
                let recipe = recipe.zip(sealed.object.as_ref());
                let recipe = recipe.map(|(recipe, (chunk, _))| codec.disclose(chunk, recipe));
                Ok(Sealed { recipe, ..sealed })
            })
        });
        let sealed = Box::pin(sealed.buffered(chunks_at_once()));
        let sent = self.upload_to_all(sealed, &HashSet::new(), None).await?;
        let first = unmasked.unwrap_or(sent.data[0].id);
        let rows = Rows {
            id: StripeId::parse(&first.0)?,
            data: sent.data,
            parity: sent.parity,
            is_adopted,
        };
        Ok((rows, first, sent.bytes_sent))
    }

    /// Commits a version with other stripes. Those that join have been sent, and go at the end.
    pub(crate) async fn restripe(&self, next: Restripe<'_>) -> Result<Spliced, Error> {
        let Restripe { base, replaces, leaving, joining, share, mut manifest, mut member } = next;
        let kept = base.into_iter().flat_map(Striped::stripes);
        let kept = kept.filter(|it| !leaving.contains(&it.id));
        let all = Vec::from_iter(kept.chain(joining.into_iter().map(Rows::view)));
        let (table, names) = lay_out(&all, share, &mut manifest, &mut member);
        let table = table.map_err(|_| Error::TooLarge)?;

        let volume = match base {
            Some(base) => base.stored.volume.clone(),
            None => self.current().await?,
        };
        let before = base.map(|base| &base.stored.watched.version);
        let params = before.map(|before| before.commit().params.clone());
        let parent = base.map(|base| &base.stored).filter(|_| replaces.is_none());
        let tagging = volume.tagging(&manifest.secret, None, params).await?;
        let (mut setup, mut bytes_sent) = (blocking(move || tagging.finish()).await, 0);
        if let Some(attachment) = setup.attachment.take().filter(|_| parent.is_none()) {
            bytes_sent += volume.attach(attachment, None).await?;
        }
        let replica = volume.next_replica(None).await?.map(|it| volume.with_stripes(it, names));
        let around = Surroundings { folders: Vec::new(), member: Some(member), replica };
        let mut draft = volume.draft(&volume.profile()?, &manifest, &around, parent, &table, setup);
        draft.kept.replaces = replaces.unwrap_or(0);
        match base {
            Some(base) => base.stored.commit_change(draft, bytes_sent).await,
            None => volume.commit_first(draft, bytes_sent).await,
        }
    }
}

/// Fills in the lists of stripes, and gives their table and their names.
pub(super) fn lay_out(
    all: &[Rows<&[Row]>],
    share: Option<Share>,
    manifest: &mut Manifest,
    member: &mut pb::Member,
) -> (Result<Table, records::Error>, Vec<u8>) {
    let counts =
        |it: &Rows<&[Row]>| Stripe { data: it.data.len() as u32, parity: it.parity.len() as u32 };
    let stripes: Vec<Stripe> = all.iter().map(counts).collect();
    member.stripes = stripes.iter().map(|stripe| stripe.data).collect();
    member.adopted = member.place.iter().flat_map(|_| all).map(|it| it.is_adopted).collect();
    manifest.parity = share.map(|share| Parity { share, stripes });
    let lists = Vec::from_iter(all.iter().map(|it| it.data).chain(all.iter().map(|it| it.parity)));
    (Table::new(lists.concat()), all.iter().flat_map(|it| it.id.0).collect())
}

/// The stripes of `source`, with the `rows` that another copy has for its chunks, and then those that
/// only `kept`, a version of that copy, has.
pub(super) fn recast(
    source: &Stored,
    rows: &HashMap<ChunkId, Row>,
    kept: Option<&Stored>,
) -> Result<Vec<Rows>, Error> {
    let mut all =
        Vec::from_iter(all_rows(source)?.into_iter().map(|it| it.map(|row| rows[&row.id])));
    if let Some(kept) = kept {
        let ids: HashSet<StripeId> = all.iter().map(|it| it.id).collect();
        let only_there = all_rows(kept)?.into_iter().filter(|it| !ids.contains(&it.id));
        all.extend(only_there.map(|it| it.map(|row| *row)));
    }
    Ok(all)
}

/// As [`Stored::rows_in`]. A stripe never changes, so the generations do not matter.
pub(super) fn rows_in(ours: &Stored, other: &Stored) -> Result<HashMap<ChunkId, usize>, Error> {
    let theirs: HashMap<_, _> = stripes_of(other)?.into_iter().collect();
    let pairs = stripes_of(ours)?.into_iter().filter_map(|(id, rows)| {
        Some(rows.into_iter().flatten().zip(theirs.get(&id)?.clone().into_iter().flatten()))
    });
    Ok(pairs.flatten().map(|(row, place)| (ours.table().rows()[row].id, place)).collect())
}

impl Stored {
    /// The chunks of this version that the server of `copy` makes from the files of a place. Sending one
    /// there would let its audits pass whatever became of those.
    pub(super) fn adopted_at(&self, copy: &Volume) -> Result<HashSet<ChunkId>, Error> {
        if !copy.is_in_place_with(&self.around) {
            return Ok(HashSet::new());
        }
        let adopted = all_rows(self)?.into_iter().filter(|it| it.is_adopted);
        Ok(adopted.flat_map(|it| it.data).map(|row| row.id).collect())
    }
}

fn all_rows(stored: &Stored) -> Result<Vec<Rows<&[Row]>>, Error> {
    Ok(stripes_of(stored)?.iter().enumerate().map(|it| Rows::of(stored, it)).collect())
}

fn stripes_of(stored: &Stored) -> Result<Vec<Placed>, Error> {
    let member = stored.around.member.as_ref().ok_or(Error::NotACollection)?;
    let stripes = match &stored.manifest.parity {
        Some(parity) => parity.stripes.clone(),
        None => member.stripes.iter().map(|&data| Stripe { data, parity: 0 }).collect(),
    };
    let stripes = Vec::from_iter(Parity { share: Share::ALL, stripes }.rows());
    let (rows, counted) = (stored.table().rows(), stripes.iter().flatten().map(Range::len));
    if counted.sum::<usize>() != rows.len() || stripes.iter().any(|[data, _]| data.is_empty()) {
        return Err(malformed("manifest"));
    }
    let names = stored.around.replica.as_ref().filter(|_| stored.volume.is_masked());
    let place = |(at, stripe): (usize, [Range<usize>; 2])| {
        let own = &rows[stripe[0].start].id.0[..];
        let name = names
            .map_or(own, |it| it.stripes.get(at * size_of::<StripeId>()..).unwrap_or_default());
        Ok((StripeId::parse(name)?, stripe))
    };
    stripes.into_iter().enumerate().map(place).collect()
}
