//! The ranges that an open full audit has had proved.

use std::collections::HashSet;

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, ChunkId, FileId, Response, Row, Signed,
    checksum::{checked, with_checksum},
};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};

/// A longer proof is not kept. Under a scheme that sends the blocks, they would add up to the file.
const KEPT_PROOF: usize = 16 << 10;

/// `blocks`, `response`, `chunks` and `proof`.
type Stored = (u64, Signed<Response>, Vec<u8>, Vec<u8>);

/// One range, as it goes into the log.
pub(super) struct Part {
    pub(super) audit: pb::AuditEntry,
    pub(super) response: Signed<Response>,
    pub(super) proof: Vec<u8>,
}

/// `blocks` is the number in the version, and `chunks` are those of the range.
pub(crate) async fn add(
    tx: &mut Conn,
    blocks: u64,
    chunks: &[Row],
    response: &Signed<Response>,
    proof: &[u8],
) -> Result<(), Error> {
    let insert = sql!(
        "INSERT INTO audit_parts
         SELECT $1, COALESCE(MAX(number), 0) + 1, $2, $3, $4, $5 FROM audit_parts WHERE file = $1",
        response.file,
        blocks,
        response,
        with_checksum(Row::ids(chunks)),
        if proof.len() <= KEPT_PROOF { proof } else { &[] },
    );
    insert.run(tx).await.map(drop)
}

/// The chunks of all of them, whatever the version.
pub(crate) async fn chunks(conn: &mut Conn, file: FileId) -> Result<HashSet<ChunkId>, Error> {
    let mut proved = HashSet::new();
    for stored in
        sql!("SELECT chunks FROM audit_parts WHERE file = $1", file).all::<Vec<u8>>(conn).await?
    {
        proved.extend(ids(&stored)?.as_chunks().0.iter().copied().map(ChunkId));
    }
    Ok(proved)
}

/// The one with this number, from 1, as a part of the pass `whole`.
pub(super) async fn get(
    conn: &mut Conn,
    file: FileId,
    number: u32,
    whole: &pb::AuditEntry,
) -> Result<Option<Part>, Error> {
    let select =
        "SELECT blocks, response, chunks, proof FROM audit_parts WHERE file = $1 AND number = $2";
    let row: Option<Stored> = sql!(select, file, number).maybe(conn).await?;
    let Some((blocks_total, response, chunks, proof)) = row else { return Ok(None) };
    let audit = pb::AuditEntry {
        time: whole.time,
        verdict: whole.verdict,
        version: response.version,
        blocks_checked: response.challenge.as_ref().map_or(0, |it| it.scope.blocks()),
        blocks_total,
        guarantee: "one range of a full audit".into(),
        is_part: true,
        // Within one version, the range itself says which chunks.
        chunks: if response.version == whole.version { Vec::new() } else { ids(&chunks)?.into() },
        ..Default::default()
    };
    Ok(Some(Part { audit, response, proof }))
}

pub(crate) async fn erase(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    sql!("DELETE FROM audit_parts WHERE file = $1", file).run(tx).await.map(drop)
}

fn ids(stored: &[u8]) -> Result<&[u8], records::Error> {
    checked(stored).ok_or(records::Error::Malformed("part of an audit"))
}
