//! Decoding with a bound on the number of fields.
//!
//! A bound on bytes is not enough: an empty entry of a list is two bytes on the wire, and can be
//! hundreds in memory.

use std::marker::PhantomData;

use bytes::{Buf, Bytes};
use prost::Message;
use tonic::{
    Status,
    codec::{self, DecodeBuf, EncodeBuf},
};

/// In one gRPC message, at any depth. The statuses of 1,024 files take 20,000.
const MAX_FIELDS: usize = 1 << 15;

/// Decodes a message. Up to `fields` fields are accepted; 1.5 times as many, or more, are refused.
pub fn decode<M: Message + Default>(bytes: impl Buf, fields: usize) -> Option<M> {
    // A field is read in two or three steps: its key, then its value or its length and content.
    let mut metered = Metered { bytes, steps: Some(3 * fields) };
    M::decode(&mut metered).ok().filter(|_| metered.steps.is_some())
}

/// Bytes that come to an end after so many steps.
struct Metered<B> {
    bytes: B,
    /// `None` once they are used up.
    steps: Option<usize>,
}

impl<B: Buf> Buf for Metered<B> {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.steps = self.steps.and_then(|steps| steps.checked_sub(1));
        self.bytes.advance(self.steps.map_or(self.remaining(), |_| count));
    }

    /// `prost` reads the last varint of its input this way, having counted its bytes first.
    fn get_u8(&mut self) -> u8 {
        self.bytes.get_u8()
    }

    fn copy_to_bytes(&mut self, len: usize) -> Bytes {
        self.bytes.copy_to_bytes(len)
    }
}

/// What the generated clients and servers use.
pub(crate) struct Codec<Out, In>(PhantomData<fn(Out) -> In>);

impl<Out, In> Default for Codec<Out, In> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Message + 'static, In: Message + Default + 'static> codec::Codec for Codec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<Out: Message, In> codec::Encoder for Codec<Out, In> {
    type Item = Out;
    type Error = Status;

    fn encode(&mut self, message: Out, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.reserve(message.encoded_len());
        message.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }
}

impl<Out, In: Message + Default> codec::Decoder for Codec<Out, In> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<In>, Status> {
        decode(buffer.copy_to_bytes(buffer.remaining()), MAX_FIELDS).map(Some).ok_or_else(|| {
            Status::internal(format!("a message is malformed, or has over {MAX_FIELDS} fields"))
        })
    }
}
