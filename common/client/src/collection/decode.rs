//! Expanding and decoding what a collection has stored, in bounded memory.
//!
//! Only a holder of the owner's key can have written it. But a few bytes can expand to gigabytes, and an
//! empty entry of a list is two bytes that decode to hundreds. So a message is weighed before it is decoded.

use holdproof_proto::v1 as pb;
use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};

use crate::error::{Error, malformed};

const USUAL_LEVEL: i32 = super::pack::USUAL_LEVEL as i32;
/// A frame has half a MiB and one more piece. The largest piece is a listing with 4 MiB of attributes.
const MAX_FRAME: usize = 8 << 20;
/// Of a head or an index, expanded.
const MAX_PLAIN: usize = 64 << 20;

/// A message that a collection stores.
pub(super) trait Bounded: Message + Default {
    const SHAPE: Shape;
    /// The most memory that its lists may take.
    const MAX_WEIGHT: usize;
}

/// What one more of some field takes in memory.
pub(super) enum Shape {
    /// So many bytes, and whatever its own fields with these numbers take.
    Message(usize, &'static [(u32, Shape)]),
    /// 32-bit numbers.
    Numbers,
}

/// Text, or a message with no list in it.
const fn plain<T>() -> Shape {
    Shape::Message(size_of::<T>(), &[])
}

const ENTRY: Shape = Shape::Message(
    size_of::<pb::Entry>(),
    &[(8, plain::<pb::Attribute>()), (10, plain::<pb::Part>()), (18, plain::<pb::Checksum>())],
);
const FRAME: Shape = Shape::Message(
    size_of::<pb::Frame>(),
    &[(4, Shape::Numbers), (5, Shape::Message(0, &[(3, plain::<pb::Checksum>())]))],
);

impl Bounded for pb::Node {
    const SHAPE: Shape = Shape::Message(0, &[(1, ENTRY), (2, plain::<pb::Part>())]);
    const MAX_WEIGHT: usize = 16 << 20;
}

impl Bounded for pb::Head {
    const SHAPE: Shape = Shape::Message(
        0,
        &[
            (1, Shape::Message(size_of::<pb::Snapshot>(), &[(3, ENTRY)])),
            (2, ENTRY),
            (3, plain::<pb::Pin>()),
            (4, plain::<pb::Stripe>()),
            (5, plain::<pb::Retired>()),
            (9, plain::<String>()),
        ],
    );
    const MAX_WEIGHT: usize = 128 << 20;
}

impl Bounded for pb::Index {
    const SHAPE: Shape =
        Shape::Message(0, &[(1, Shape::Message(size_of::<pb::IndexedStripe>(), &[(2, FRAME)]))]);
    const MAX_WEIGHT: usize = 192 << 20;
}

impl Shape {
    /// `None` if it is malformed, or weighs more than is `left`.
    fn weigh(&self, mut bytes: &[u8], left: &mut usize) -> Option<()> {
        let (own, fields) = match self {
            Self::Message(own, fields) => (*own, *fields),
            Self::Numbers => return left.checked_sub(4 * bytes.len()).map(|rest| *left = rest),
        };
        *left = left.checked_sub(own)?;
        while !fields.is_empty() && !bytes.is_empty() {
            let (number, kind) = decode_key(&mut bytes).ok()?;
            match fields.iter().find(|(known, _)| *known == number) {
                Some((_, shape)) if kind == WireType::LengthDelimited => {
                    let len = usize::try_from(decode_varint(&mut bytes).ok()?).ok()?;
                    shape.weigh(bytes.split_off(..len)?, left)?
                }
                // A number that is not packed takes two bytes or more, and decodes to four.
                _ => skip_field(kind, number, &mut bytes, DecodeContext::default()).ok()?,
            }
        }
        Some(())
    }
}

/// `size` is what it should come to.
pub(super) fn frame(frame: &[u8], size: usize) -> Option<Vec<u8>> {
    zstd::bulk::decompress(frame, Some(size).filter(|size| *size <= MAX_FRAME)?).ok()
}

/// A listing, or a list of parts.
pub(super) fn node(piece: &[u8]) -> Result<pb::Node, Error> {
    message(piece).ok_or_else(|| malformed("listing"))
}

/// The content of the stripe of a head or an index.
pub(super) fn stripe<T: Bounded>(content: &[u8]) -> Result<T, Error> {
    let size = zstd::zstd_safe::get_frame_content_size(content).ok().flatten();
    let size = size.filter(|size| *size <= MAX_PLAIN as u64);
    let plain = size.and_then(|size| zstd::bulk::decompress(content, size as usize).ok());
    plain.and_then(|it| message(&it)).ok_or_else(|| malformed("head or index"))
}

/// The reverse of [`stripe`], for all that it accepts and nothing else.
pub(super) fn to_stripe<T: Bounded>(message: &T) -> Result<Vec<u8>, Error> {
    let plain =
        Some(message.encode_to_vec()).filter(|it| it.len() <= MAX_PLAIN && is_light::<T>(it));
    plain
        .and_then(|it| zstd::bulk::compress(&it, USUAL_LEVEL).ok())
        .ok_or(Error::CollectionTooLarge)
}

fn message<T: Bounded>(bytes: &[u8]) -> Option<T> {
    is_light::<T>(bytes).then(|| T::decode(bytes).ok())?
}

fn is_light<T: Bounded>(bytes: &[u8]) -> bool {
    T::SHAPE.weigh(bytes, &mut { T::MAX_WEIGHT }).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A message with only one field: many empty entries, within the fields that lead to it.
    fn crowd(path: &[u32], count: usize) -> Vec<u8> {
        let field = |number: &u32, content: Vec<u8>| {
            let mut bytes = Vec::new();
            prost::encoding::bytes::encode(*number, &content, &mut bytes);
            bytes
        };
        let (last, outer) = path.split_last().unwrap();
        outer
            .iter()
            .rfold(field(last, Vec::new()).repeat(count), |inner, number| field(number, inner))
    }

    fn weighs_each<T: Bounded>(lists: &[&[u32]]) {
        for path in lists {
            let left = &mut (1 << 20);
            assert!(message::<T>(&crowd(path, 100)).is_some(), "{path:?}");
            assert!(T::SHAPE.weigh(&crowd(path, 50_000), left).is_none(), "{path:?}");
        }
    }

    #[test]
    fn every_list_is_weighed() {
        weighs_each::<pb::Node>(&[&[1], &[2], &[1, 8], &[1, 10], &[1, 18]]);
        weighs_each::<pb::Head>(&[&[1], &[1, 3, 8], &[2, 10], &[3], &[4], &[5], &[9]]);
        weighs_each::<pb::Index>(&[&[1], &[1, 2], &[1, 2, 5, 3]]);
        let frames = vec![pb::Frame { lengths: vec![1; 300_000], ..Default::default() }];
        let index = pb::Index { stripes: vec![pb::IndexedStripe { frames, ..Default::default() }] };
        assert!(pb::Index::SHAPE.weigh(&index.encode_to_vec(), &mut (1 << 20)).is_none());
    }

    #[test]
    fn a_bomb_is_refused_and_is_never_written() {
        let squeeze = |plain: &[u8]| zstd::bulk::compress(plain, 1).unwrap();
        assert!(node(&crowd(&[1], 1 << 17)).is_err());
        assert!(stripe::<pb::Head>(&squeeze(&crowd(&[1], 1 << 20))).is_err());
        assert!(
            to_stripe(&pb::Head {
                snapshots: vec![Default::default(); 1 << 20],
                ..Default::default()
            })
            .is_err()
        );

        // It is one field that nobody knows, and so weighs nothing.
        let mut unknown = Vec::new();
        prost::encoding::bytes::encode(99, &vec![0; MAX_PLAIN - 6], &mut unknown);
        assert!(unknown.len() == MAX_PLAIN && stripe::<pb::Head>(&squeeze(&unknown)).is_ok());
        unknown.extend([0x30, 1]);
        assert!(stripe::<pb::Head>(&squeeze(&unknown)).is_err());

        for (len, said, is_expanded) in
            [(MAX_FRAME, MAX_FRAME, true), (MAX_FRAME + 1, MAX_FRAME + 1, false), (9, 8, false)]
        {
            assert_eq!(frame(&squeeze(&unknown[..len]), said).is_some(), is_expanded);
        }
    }
}
