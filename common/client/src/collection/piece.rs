//! Pieces: what content and listings are cut into, and what they are called.

use fastcdc::v2020::{FastCDC, Normalization};
use holdproof_records::{FileId, Secret};

use crate::{
    error::{Error, malformed},
    volume::download::Fault,
};

const MIN_CONTENT: usize = 64 << 10;
const USUAL_CONTENT: usize = 256 << 10;
pub(super) const MAX_CONTENT: usize = 1 << 20;

/// A keyed hash of the piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PieceId(pub(super) [u8; 32]);

/// Each sort has its own key, so no file can stand in for a listing, which must be kept twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sort {
    Content,
    Node,
}

/// Something stored, or why it cannot be had. That need not end the work.
pub(super) type Found<T> = Result<T, Fault>;

#[derive(Clone)]
pub(super) struct Keys {
    content: Secret,
    nodes: Secret,
    volumes: Secret,
    cuts: u64,
}

impl PieceId {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Error> {
        bytes.try_into().map(Self).map_err(|_| malformed("piece id"))
    }
}

impl Keys {
    /// From the secret of the first volume.
    pub(super) fn new(secret: &Secret) -> Self {
        let cuts = secret.derive("holdproof v1 piece boundaries");
        Self {
            content: secret.derive("holdproof v1 content ids"),
            nodes: secret.derive("holdproof v1 node ids"),
            volumes: secret.derive("holdproof v1 collection volumes"),
            cuts: u64::from_le_bytes(std::array::from_fn(|i| cuts.expose()[i])),
        }
    }

    pub(super) fn id(&self, sort: Sort, piece: &[u8]) -> PieceId {
        let key = if sort == Sort::Node { &self.nodes } else { &self.content };
        PieceId(blake3::keyed_hash(key.expose(), piece).into())
    }

    /// For the server of a place, which has the content anyway.
    pub(super) fn of_content(&self) -> &[u8] {
        self.content.expose()
    }

    /// Every home arrives at the same id, so a volume that a crash leaves behind is found and used.
    pub(super) fn volume(&self, number: u32) -> FileId {
        let hash = blake3::keyed_hash(self.volumes.expose(), &number.to_le_bytes());
        FileId(std::array::from_fn(|i| hash.as_bytes()[i]))
    }

    /// The length of the piece that starts `ahead`, which is [`MAX_CONTENT`] bytes or all that is left.
    pub(super) fn cut(&self, ahead: &[u8]) -> usize {
        if ahead.len() <= MIN_CONTENT {
            return ahead.len();
        }
        let (min, aim, max) = (MIN_CONTENT, USUAL_CONTENT, MAX_CONTENT);
        FastCDC::with_level_and_seed(ahead, min, aim, max, Normalization::Level2, self.cuts)
            .cut(0, ahead.len())
            .1
    }
}
