//! What shows that an adopted folder is mounted: any of the entries that were adopted at its top.

use holdproof_proto::v1 as pb;
use holdproof_records::{Digest, PartyId};
use holdproof_runtime::{
    db::{BATCH, Conn, Error},
    sql,
};

use super::Holder;

/// Of the entry that `path` starts with. It is the same for all volumes of a collection.
pub(crate) fn mark(owner: PartyId, folder: &pb::PlaceFolder, path: &[u8]) -> Digest {
    let name = path.split(|byte| *byte == b'/').next().unwrap_or_default();
    Digest::of(&[&owner.0, folder.place.as_bytes(), &folder.path, name].join(&0))
}

pub(crate) async fn add(tx: &mut Conn, holder: &Holder, marks: &[Digest]) -> Result<(), Error> {
    for marks in marks.chunks(BATCH) {
        let rows = marks.iter().map(|mark| [holder.into(), (*mark).into()]);
        sql!("INSERT INTO landmarks VALUES {} ON CONFLICT DO NOTHING").rows(rows).run(tx).await?;
    }
    Ok(())
}

pub(crate) async fn has_any(conn: &mut Conn, marks: &[Digest]) -> Result<bool, Error> {
    for marks in marks.chunks(BATCH) {
        let select = sql!("SELECT mark FROM landmarks WHERE mark IN ({}) LIMIT 1");
        if select.list(marks.iter().copied()).maybe::<Digest>(conn).await?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether the holder has ever had an adopted chunk.
pub(crate) async fn are_held_by(conn: &mut Conn, holder: &Holder) -> Result<bool, Error> {
    let select = sql!("SELECT mark FROM landmarks WHERE holder = $1 LIMIT 1", holder);
    Ok(select.maybe::<Digest>(conn).await?.is_some())
}
