//! The types generated from `holdproof/v1/*.proto`, which is where they are documented.

mod codec;

pub use codec::decode;

/// Version 1 of the API and of the stored and signed formats.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("holdproof.v1");
}

/// The encoded `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// A debt may hold a token, and is part of messages that can be shown.
impl std::fmt::Debug for v1::Debt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Debt(..)")
    }
}

/// And a recipe holds a key.
impl std::fmt::Debug for v1::Recipe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Recipe(..)")
    }
}
