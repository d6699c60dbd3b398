//! Checking the recovered copies of an item against each other.

use std::collections::{HashMap, HashSet};

use holdproof_records::{FileId, GenerationId};
use holdproof_runtime::ProviderName;

use super::{Recovered, Witnessed, is_deleted};
use crate::{
    catalog::{self, Delegation},
    collection::members,
    error::Error,
    file::FileInfo,
    volume::{
        Site, Volume,
        copies::{Copies, Purpose},
    },
};

/// Holds each copy of an item to what the others, and the auditor, know of it. One that its server does
/// not list comes back empty, for a repair to fill. `audited` has the generation and the version that
/// the auditor knows of each copy.
pub(super) async fn compare(
    site: &Site,
    original: FileId,
    mut recovered: Recovered,
    audited: HashMap<FileId, (GenerationId, u64)>,
    witnessed: &mut HashMap<FileId, Witnessed>,
    away: &HashSet<ProviderName>,
) -> Result<Recovered, Error> {
    let (home, name) = (&site.home, recovered.file.name.clone());
    let front =
        catalog::find_by_id(&mut home.db.read().await?, original).await?.ok_or(Error::Gone)?;
    let (front, mut known) = (site.volume(front.record), Vec::new());
    for copy in Copies::known(&front).await?.all.iter().filter(|it| it.volume.record.version > 0) {
        for it in copy.volume.described()?.1.replica.into_iter().flat_map(|it| it.siblings) {
            known.extend(
                FileId::parse(&it.file).ok().zip(it.provider.parse().ok()).zip(Some(it.version)),
            );
        }
    }
    let theirs = audited.keys().filter_map(|id| witnessed.get_key_value(id));
    known.extend(theirs.map(|(id, it)| ((*id, it.provider()), it.version.commit().version)));

    let mut is_all_seen = true;
    for ((id, provider), had) in known {
        let (site, record) =
            (site.at(&provider), catalog::record(&mut home.db.read().await?, id).await?);
        let copy = match record {
            Some(record) => site.volume(record),
            None if !home.providers.get(&provider).is_listed => continue,
            None if !away.contains(&provider) && is_deleted(&site, id).await? => continue,
            None => front.add_copy(site.new_record(id, &front.profile()?)).await?,
        };
        // Another home may have changed it since it was listed.
        let (mut has, mut has_answered) = (copy.record.version, !away.contains(&provider));
        if has < had && has_answered {
            match copy.load_any().await {
                Ok(stored) => has = stored.map_or(0, |it| it.number()),
                Err(_) => has_answered = false,
            }
        }
        is_all_seen &= has_answered;
        if has < had && !has_answered {
            // So that a removal of this copy goes by the version that it should have.
            copy.raise_signed(if copy.profile()?.updates { had } else { 0 }).await?;
        } else if has < had {
            let reason = format!("`{provider}` shows version {has}, in place of its version {had}");
            expect_versions(&copy, &front, had, witnessed).await?;
            if has > 0 {
                copy.log_damage(&copy.load().await?.watched, &reason).await;
            }
            recovered.rolled_back.get_or_insert(reason);
        }
    }
    let copies = Copies::known(&front).await?;
    if copies.are_several() {
        let mut tx = home.db.write().await?;
        catalog::copies::link(&mut tx, original).await?;
        tx.commit().await?;
    }
    let copies = copies.reread().await?.look(Purpose::Read).await?;
    if is_all_seen && recovered.rolled_back.is_some() {
        copies.note_lost(&Vec::from_iter(audited.into_values())).await?;
    }
    let file = FileInfo::new(name, copies.newest().unwrap_or(&front))?;
    Ok(Recovered { file, copies: copies.into_states(), ..recovered })
}

/// Sees that no number which a copy `had`, or which the auditor knows of its volumes, is signed again.
async fn expect_versions(
    copy: &Volume,
    like: &Volume,
    had: u64,
    witnessed: &mut HashMap<FileId, Witnessed>,
) -> Result<(), Error> {
    let mut volumes = vec![(copy.id(), had)];
    for number in 1..like.volume_count()? {
        volumes.push((members::member(copy, number).await?.id(), 0));
    }
    let mut tx = copy.home.db.write().await?;
    for (id, had) in volumes {
        let witness = witnessed.remove(&id);
        let theirs = witness.as_ref().map_or(0, |it| it.version.commit().version);
        catalog::raise_signed(&mut tx, id, had.max(theirs)).await?;
        if witness.is_some_and(|it| it.status.delegated) {
            let serial = catalog::next_serial(&mut tx, id).await?;
            catalog::set_delegation(&mut tx, id, serial, Delegation::Accepted, None).await?;
        }
    }
    Ok(tx.commit().await?)
}
