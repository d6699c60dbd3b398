//! What proofs need beside the chunks, under its hash.

use holdproof_proto::v1 as pb;
use holdproof_records::{Batch, Digest, PartyId};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};
use prost::Message;

use super::Holder;

/// The content, and the batch if it is one, if either holder has it whole.
pub(crate) async fn find(
    conn: &mut Conn,
    holders: &[Holder; 2],
    digest: Digest,
) -> Result<Option<(Vec<u8>, Option<Batch>)>, Error> {
    let select = "SELECT content, batch FROM attachments WHERE holder IN ($1, $2) AND digest = $3";
    let copies: Vec<(Vec<u8>, Option<Vec<u8>>)> =
        sql!(select, &holders[0], &holders[1], digest).all(conn).await?;
    let whole = copies.into_iter().find(|(content, _)| Digest::of(content) == digest);
    Ok(whole.map(|(content, batch)| (content, batch.as_deref().and_then(decode))))
}

fn decode(batch: &[u8]) -> Option<Batch> {
    Batch::from_wire(pb::Batch::decode(batch).ok()).ok()
}

/// Stores `content`, or mends it. Says if it is new.
pub(crate) async fn put(
    tx: &mut Conn,
    holder: &Holder,
    owner: PartyId,
    batch: Option<Batch>,
    content: &[u8],
) -> Result<bool, Error> {
    let digest = Digest::of(content);
    let insert = sql!(
        "INSERT INTO attachments VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING",
        holder,
        digest,
        owner,
        tx.now(),
        batch.map(|batch| batch.to_wire().encode_to_vec()),
        content,
    );
    if insert.run(tx).await? == 1 {
        return Ok(true);
    }
    let mend = "UPDATE attachments SET content = $3 WHERE holder = $1 AND digest = $2";
    sql!(mend, holder, digest, content).run(tx).await.map(|_| false)
}

/// How many `owner` has added to this holder.
pub(crate) async fn count(conn: &mut Conn, holder: &Holder, owner: PartyId) -> Result<u64, Error> {
    let count = "SELECT COUNT(*) FROM attachments WHERE holder = $1 AND added_by = $2";
    sql!(count, holder, owner).one(conn).await
}

/// The batch that was added last, if it is still whole.
pub(crate) async fn newest_batch(conn: &mut Conn, holder: &Holder) -> Result<Option<Batch>, Error> {
    let newest = sql!(
        "SELECT batch, content FROM attachments WHERE holder = $1 AND batch IS NOT NULL
         ORDER BY added_at DESC LIMIT 1",
        holder,
    );
    Ok(newest.maybe(conn).await?.and_then(|(batch, content): (Vec<u8>, Vec<u8>)| {
        decode(&batch).filter(|it| it.digest == Digest::of(&content))
    }))
}

/// Gives the attachments of `from` to `to`, in place of any equal ones.
pub(crate) async fn transfer(tx: &mut Conn, from: &Holder, to: &Holder) -> Result<(), Error> {
    let equal = sql!(
        "DELETE FROM attachments
         WHERE holder = $2 AND digest IN (SELECT digest FROM attachments WHERE holder = $1)",
        from,
        to,
    );
    equal.run(tx).await?;
    sql!("UPDATE attachments SET holder = $2 WHERE holder = $1", from, to).run(tx).await.map(drop)
}
