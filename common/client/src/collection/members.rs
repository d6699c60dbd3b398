//! The volumes of a collection: finding them, holding them to the head, and removing them.

use holdproof_records::{Digest, Version};
use holdproof_runtime::blocking;

use super::{
    cache::Cache,
    piece::{Found, Keys},
    read::Reader,
    work::Work,
};
use crate::{
    catalog::{self, Delegation},
    error::Error,
    volume::{
        Volume,
        group::Group,
        stripes::{StripeId, Striped},
    },
};

pub(super) fn keys(first: &Volume) -> Keys {
    Keys::new(&first.secret())
}

/// The volume with this number, from 1, whether or not it has been stored.
pub(crate) async fn member(first: &Volume, number: u32) -> Result<Volume, Error> {
    let new = first.member_record(keys(first).volume(number))?;
    Ok(first.beside(catalog::members::reserve(&first.home.db, number, &new).await?))
}

pub(super) fn lacks(number: u32) -> String {
    format!("the server has lost volume {number}, or has gone back to an older version of it")
}

/// All volumes of the file or collection that begins with `first`, as of now.
pub(crate) async fn group(first: &Volume) -> Result<Group, Error> {
    first.check_is_stored()?;
    let missing = match first.record.collection {
        Some(_) => find_missing(first).await,
        None => Ok(None),
    };
    Group::known(first).await?.held_to_head(missing).await
}

/// Brings every volume into the catalog, and says if one is not as the head has pinned it.
async fn find_missing(first: &Volume) -> Result<Option<String>, Error> {
    let (first, version) = first.latest().await?;
    if first.volume_count()? < 2 {
        return Ok(None);
    }
    // The answer follows from the versions alone, and working it out takes every record table.
    let (versions, home) = (versions_of(&first, &version).await.ok(), first.home.clone());
    let (id, original) = (first.id(), first.original());
    let cache = move || Cache::open(&home.dir, original);
    let (opening, remembered) = (cache.clone(), move |it: Cache| it.found_whole(id));
    if versions.is_some() && blocking(move || opening().ok().and_then(remembered)).await == versions
    {
        return Ok(None);
    }
    let missing = hold_to_head(first.clone()).await?;
    if let (None, Some(versions)) = (&missing, versions)
        && let Ok((first, version)) = first.latest().await
        && versions_of(&first, &version).await.ok() == Some(versions)
    {
        _ = blocking(move || cache()?.set_found_whole(id, versions)).await;
    }
    Ok(missing)
}

/// Stands for this version of the first volume, and the newest of each other. It fails for one that is not
/// in the catalog yet.
async fn versions_of(first: &Volume, version: &Version) -> Result<Digest, Error> {
    let mut all = version.commit().digest().to_vec();
    for number in 1..first.volume_count()? {
        all.extend(member(first, number).await?.latest().await?.1.commit().digest().0);
    }
    Ok(Digest::of(&all))
}

async fn hold_to_head(first: Volume) -> Result<Option<String>, Error> {
    Work::run(move |work| {
        Reader::open(&work, &first)?.persist(|reader| {
            let mut missing = None;
            for (number, pin) in (1..).zip(&reader.head.clone().volumes) {
                let is_whole = match reader.packs.volume(number)? {
                    Some(volume) if volume.root() == pin.root => true,
                    Some(volume) => has_all(reader, number, &volume)??,
                    None => false,
                };
                if !is_whole {
                    reader.packs.check_is_newest()?;
                    missing = missing.or(Some(lacks(number)));
                }
            }
            Ok(missing)
        })
    })
    .await
}

/// Whether this version has every stripe that the indexes place in its volume.
pub(super) fn has_all(
    reader: &mut Reader,
    number: u32,
    volume: &Striped,
) -> Result<Found<bool>, Error> {
    let lost_index = reader.index()?.values().next().cloned();
    let firsts = reader.packs.cache.stripes_in(number)?;
    if reader.packs.cache.was_pruned()? {
        return Err(Error::Superseded);
    }
    let has = |id: &StripeId| volume.find(*id).is_some();
    Ok(match lost_index {
        _ if !firsts.iter().all(has) => Ok(false),
        Some(fault) => Err(fault),
        None => Ok(true),
    })
}

/// As [`Volume::remove`], for a file or a collection. The first volume is deleted first, so that the head never names one that
/// is gone, and leaves the catalog last, so that the rest can be found again after a crash.
pub(crate) async fn remove(first: &Volume) -> Result<Option<Error>, Error> {
    if first.record.collection.is_none() {
        return first.remove().await;
    }
    let (_turn, mut untold) = (first.take_turn().await?, None);
    if first.record.version > 0 {
        // Another home may have added volumes. If the server is away, the deletion says so.
        _ = first.latest().await;
    }
    let first = first.current().await?;
    first.delete().await?;
    let known = catalog::members::of(&mut first.home.db.read().await?, first.id()).await?.len();
    // One more than the head has may have been begun.
    for number in 1..=first.volume_count().unwrap_or(1).max(known as u32) {
        let mut volume = member(&first, number).await?;
        if first.record.delegation != Delegation::Never && untold.is_none() {
            volume.record.delegation = Delegation::Offered;
        }
        untold = untold.or(volume.remove().await?);
    }
    drop_cache(&first).await?;
    Ok(untold.or(first.remove().await?))
}

/// As [`Volume::remove_later`], for a file or a collection. Unless it `drops_changes`, the provider keeps
/// a copy that turns out to have a version which we do not know.
pub(crate) async fn remove_later(
    first: &Volume,
    drops_changes: bool,
) -> Result<Option<Error>, Error> {
    let only_if = (!drops_changes).then(|| (first.id(), first.record.next_version() - 1));
    let (others, mut untold) =
        (catalog::members::of(&mut first.home.db.read().await?, first.id()).await?, None);
    for record in others {
        untold = untold.or(first.beside(record).remove_later(only_if).await?);
    }
    drop_cache(first).await?;
    Ok(untold.or(first.remove_later(only_if).await?))
}

/// Its copies share one.
async fn drop_cache(first: &Volume) -> Result<(), Error> {
    if first.siblings().await?.is_empty() {
        Cache::remove(&first.home.dir, first.original());
    }
    Ok(())
}
