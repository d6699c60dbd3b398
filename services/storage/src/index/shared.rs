//! Chunks that several files share, and the ownership challenges that guard them.

use holdproof_records::{Digest, FileId, Version};
use holdproof_runtime::{
    db::{BATCH, Conn, Error},
    sql,
};

use super::Holder;

/// The first version committed of these chunks, if they are here.
pub(crate) async fn find(conn: &mut Conn, holder: &Holder) -> Result<Option<Version>, Error> {
    sql!("SELECT signed FROM shared WHERE holder = $1", holder).maybe(conn).await
}

/// As [`find`], and keeps them from being removed or replaced until the transaction ends.
pub(crate) async fn lock(tx: &mut Conn, holder: &Holder) -> Result<Option<Version>, Error> {
    sql!("SELECT signed FROM shared WHERE holder = $1 FOR UPDATE", holder).maybe(tx).await
}

/// Locks the row, after making it if there is none.
pub(crate) async fn lock_or_add(
    tx: &mut Conn,
    holder: &Holder,
    first: &Version,
) -> Result<(), Error> {
    let upsert = "INSERT INTO shared VALUES ($1, $2) ON CONFLICT (holder) DO UPDATE SET signed = shared.signed";
    sql!(upsert, holder, first).run(tx).await.map(drop)
}

/// Removes the locked row if no file has these chunks any more, and says if it did.
pub(crate) async fn remove_if_unused(tx: &mut Conn, holder: &Holder) -> Result<bool, Error> {
    let remove = sql!(
        "DELETE FROM shared
         WHERE holder = $1 AND NOT EXISTS (SELECT 1 FROM files WHERE holder = $1 AND holder <> id)",
        holder,
    );
    let removed = remove.run(tx).await? == 1;
    if removed {
        sql!("DELETE FROM ownership WHERE holder = $1", holder).run(tx).await?;
    }
    Ok(removed)
}

pub(crate) async fn add_challenges(
    tx: &mut Conn,
    holder: &Holder,
    made: &[(Digest, Vec<u8>)],
) -> Result<(), Error> {
    for made in made.chunks(BATCH) {
        let rows = made
            .iter()
            .map(|(seed, response)| [holder.into(), (*seed).into(), response.clone().into()]);
        sql!("INSERT INTO ownership (holder, seed, response) VALUES {}").rows(rows).run(tx).await?;
    }
    Ok(())
}

/// Gives `file` an unused challenge, and gives its seed. The holder's row must be locked.
pub(crate) async fn give_challenge(
    tx: &mut Conn,
    holder: &Holder,
    file: FileId,
) -> Result<Option<Digest>, Error> {
    let give = sql!(
        "UPDATE ownership SET claimant = $2 WHERE holder = $1 AND seed = (
             SELECT seed FROM ownership WHERE holder = $1 AND claimant IS NULL LIMIT 1
         ) RETURNING seed",
        holder,
        file,
    );
    give.maybe(tx).await
}

/// The chunks that `file` has an open challenge about.
pub(crate) async fn claimed_by(tx: &mut Conn, file: FileId) -> Result<Option<Holder>, Error> {
    Ok(sql!("SELECT holder FROM ownership WHERE claimant = $1", file).maybe(tx).await?.map(Holder))
}

/// Uses up the challenge that `file` was given, and gives the response that it must have.
pub(crate) async fn spend_challenge(tx: &mut Conn, file: FileId) -> Result<Option<Vec<u8>>, Error> {
    sql!("DELETE FROM ownership WHERE claimant = $1 RETURNING response", file).maybe(tx).await
}
