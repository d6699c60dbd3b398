//! The volumes of a collection: finding them, holding them to the head, and removing them.

use holdproof_records::{Digest, Version};
use holdproof_runtime::blocking;

use super::{
    cache::Cache,
    packs::Packs,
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
    if first.volume_count()? < 2 || was_found_whole(&first, version).await.unwrap_or(false) {
        return Ok(None);
    }
    Work::run(move |work| Reader::open(&work, &first)?.persist(hold_to_head)).await
}

/// Whether [`hold_to_head`] has already passed these very versions. It takes every record table, and its
/// answer follows from the versions alone. This fails for a volume that is not in the catalog yet.
async fn was_found_whole(first: &Volume, version: Version) -> Result<bool, Error> {
    let mut commits = vec![version.commit().digest().0];
    for number in 1..first.volume_count()? {
        commits.push(member(first, number).await?.latest().await?.1.commit().digest().0);
    }
    let (home, id, original) = (first.home.clone(), first.id(), first.original());
    let found = blocking(move || Cache::open(&home.dir, original).map(|it| it.found_whole(id)));
    Ok(found.await? == Some(Digest::of(commits.as_flattened())))
}

fn hold_to_head(reader: &mut Reader) -> Result<Option<String>, Error> {
    let commit_of = |volume: &Striped| volume.stored.watched.version.commit().digest().0;
    let (mut commits, mut missing) = (vec![commit_of(&reader.packs.first)], None);
    for (number, pin) in (1..).zip(&reader.head.clone().volumes) {
        match reader.packs.volume(number)? {
            Some(it) if it.root() == pin.root || has_all(reader, number, &it)?? => {
                commits.push(commit_of(&it))
            }
            _ => {
                reader.packs.check_is_newest()?;
                missing = missing.or(Some(lacks(number)));
            }
        }
    }
    if missing.is_none() {
        let Packs { cache, first, .. } = &reader.packs;
        // This only saves doing it again.
        _ = cache.set_found_whole(first.stored.volume.id(), Digest::of(commits.as_flattened()));
    }
    Ok(missing)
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
