//! The batches of a deduplicated file, from which a verifier leases its tokens.

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, Batch, FileId,
    checksum::{checked, with_checksum},
};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};
use prost::Message;

/// A batch that an owner has made or recomputed, and so can be relied on.
#[derive(Clone, Copy, Debug)]
pub struct HeldBatch {
    /// Which.
    pub batch: Batch,
    /// The tokens that nobody had leased, when last heard of.
    pub unleased: u64,
}

impl HeldBatch {
    /// A batch that nobody has leased from, as far as is known.
    pub fn whole(batch: Batch) -> Self {
        Self { batch, unleased: batch.count.into() }
    }

    /// The message.
    pub fn to_wire(&self) -> pb::HeldBatch {
        pb::HeldBatch { batch: Some(self.batch.to_wire()), unleased: self.unleased }
    }

    /// Reads the message.
    pub fn from_wire(wire: pb::HeldBatch) -> Result<Self, records::Error> {
        let batch = Batch::from_wire(wire.batch)?;
        Ok(Self { batch, unleased: wire.unleased.min(batch.count.into()) })
    }
}

/// Takes in a batch, or news of it. What is left of it only ever goes down.
pub async fn add(tx: &mut Conn, file: FileId, held: &HeldBatch) -> Result<(), Error> {
    let upsert = sql!(
        "INSERT INTO token_batches VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (file, salt) DO UPDATE SET unleased = $4 WHERE token_batches.unleased > $4",
        file,
        &held.batch.salt[..],
        held.batch.sample,
        held.unleased,
        with_checksum(held.batch.to_wire().encode_to_vec()),
    );
    upsert.run(tx).await.map(drop)
}

/// The file's batches, weakest first.
pub async fn all(conn: &mut Conn, file: FileId) -> Result<Vec<HeldBatch>, Error> {
    let rows = sql!(
        "SELECT content, unleased FROM token_batches WHERE file = $1 ORDER BY blocks, unleased",
        file
    );
    let held = |(content, unleased): (Vec<u8>, u64)| {
        let wire = checked(&content).and_then(|bytes| pb::Batch::decode(bytes).ok());
        Ok(HeldBatch { batch: Batch::from_wire(wire)?, unleased })
    };
    rows.all(conn).await?.into_iter().map(held).collect()
}

pub(crate) async fn erase(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    sql!("DELETE FROM token_batches WHERE file = $1", file).run(tx).await.map(drop)
}
