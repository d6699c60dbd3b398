//! The steps that a snapshot and an adoption share: finding or making the collection, and the closing audit.

use std::{ops::RangeInclusive, sync::Arc};

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Verdict};
use holdproof_runtime::blocking;
use holdproof_schemes::{Plugin, Profile, Registry, plan::Strength};
use holdproof_verifier::health;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::{commit, members, pack::USUAL_LEVEL, snapshot::SnapshotOptions};
use crate::{
    catalog::{self, Record},
    error::Error,
    fixity::{Check, Checker},
    name::Name,
    progress::Notice,
    volume::{Site, Volume, copies::Copies, group::Group, placing::Placing, turn::Turn},
};

const USUAL_VOLUME: u64 = 256 << 30;
/// The first volume must have room for indexes too, within the 2 TiB of a record table.
const VOLUME_SIZES: RangeInclusive<u64> = 1 << 20..=1 << 40;
const MAX_LEVEL: u32 = 19;

impl SnapshotOptions {
    /// Every format of each scheme that is wanted, if all options are in order.
    pub(super) fn offer(&self, registry: &Registry) -> Result<Vec<Arc<dyn Plugin>>, Error> {
        if self.compression.is_some_and(|level| level > MAX_LEVEL) {
            return Err(Error::OutOfRange("the level of compression must be from 1 to 19"));
        } else if self.volume_size.is_some_and(|size| !VOLUME_SIZES.contains(&size)) {
            return Err(Error::OutOfRange("a volume's size must be from 1 MiB to 1 TiB"));
        }
        let mut names: Vec<&str> = self.schemes.iter().map(String::as_str).collect();
        if names.is_empty() {
            names.extend(registry.profiles().find(|it| unfit(it).is_none()).map(|it| it.name));
        }
        let formats: Result<Vec<_>, _> = names.iter().map(|name| registry.formats(name)).collect();
        let schemes = formats.map_err(Error::UnknownScheme)?.concat();
        let mut profiles = schemes.iter().map(|scheme| scheme.profile());
        profiles
            .find_map(|it| Some(Error::UnfitScheme(it.name, unfit(&it)?)))
            .map_or(Ok(schemes), Err)
    }
}

/// Why a scheme cannot keep a collection, if it cannot.
fn unfit(scheme: &Profile) -> Option<&'static str> {
    if !scheme.updates || scheme.counted() {
        Some("what it has stored cannot change, and each snapshot is a change")
    } else if scheme.reads_whole_file {
        Some("each audit would read all of it")
    } else {
        None
    }
}

pub(super) fn patterns(lines: impl IntoIterator<Item = String>) -> Result<Gitignore, Error> {
    let (mut patterns, invalid) =
        (GitignoreBuilder::new("."), |it: ignore::Error| Error::InvalidPattern(it.to_string()));
    for line in lines {
        patterns.add_line(None, &line).map_err(invalid)?;
    }
    patterns.build().map_err(invalid)
}

pub(super) async fn begin_check(
    site: &Site,
    check: &Option<Check>,
) -> Result<Option<Checker>, Error> {
    let (fence, check) = (site.home.fence.clone(), check.clone());
    blocking(move || check.map(|check| check.begin(&fence)).transpose()).await
}

/// The first volume of some copy of the collection, which gets its rows in the catalog if need be. A
/// dry run gets `None` for a new name.
pub(super) async fn claim(
    site: &Site,
    name: &Name,
    offer: Vec<Arc<dyn Plugin>>,
    options: &SnapshotOptions,
) -> Result<Option<Volume>, Error> {
    let (db, sites) = (&site.home.db, site.named(&options.to).await?);
    loop {
        let Some(entry) = catalog::find(&mut db.read().await?, name).await? else {
            site.check_relatives(name, false).await?;
            let (Placing { site, scheme }, id) =
                (Placing::agree(&sites, &offer).await?, FileId::random());
            if options.dry_run {
                return Ok(None);
            }
            let record = Record { collection: Some(id), ..site.new_record(id, &scheme.profile()) };
            catalog::reserve(db, name, &record).await?;
            continue;
        };
        let first = site.volume(entry.record);
        first.record.collection.ok_or(Error::NotACollection)?;
        if options.dry_run {
            return Ok(Some(first));
        }
        // An earlier attempt may have chosen otherwise.
        let is_wanted = offer.iter().any(|scheme| scheme.profile().id() == first.record.scheme)
            && sites.iter().any(|site| site.provider.name == first.record.provider);
        if first.record.version == 0 && !is_wanted {
            let _turn = first.take_turn().await?;
            if first.current().await?.record.version == 0 {
                first.abandon().await?;
            }
            continue;
        } else if !options.to.is_empty() {
            first.add_copies(&sites).await?;
        }
        return Ok(Some(first));
    }
}

/// Takes the turn of a first volume, and gives it an empty head if it has none.
pub(super) async fn begin(
    first: &Volume,
    name: &Name,
    options: &SnapshotOptions,
    place: Option<pb::PlaceFolder>,
) -> Result<Turn, Error> {
    let (turn, first) = (first.take_turn().await?, first.current().await?);
    if first.record.version == 0 {
        let head = pb::Head {
            volume_size: options.volume_size.unwrap_or(USUAL_VOLUME),
            compression: options.compression.unwrap_or(USUAL_LEVEL),
            ..Default::default()
        };
        commit::create(&first, name.bytes(), (options.parity, place), &head).await?;
    } else if first.place() != place {
        return Err(if place.is_some() { Error::OtherPlace } else { Error::IsAdopted });
    }
    Ok(turn)
}

/// A collection whose first content is refused does not keep its name.
pub(super) async fn remove_if_unused(first: &Volume) -> Result<(), Error> {
    let copies = Copies::known(first).await?.all;
    let is_used =
        |it: &Volume| it.described().is_ok_and(|it| it.1.member.is_none_or(|it| it.snapshots > 0));
    for copy in copies.iter().filter(|_| !copies.iter().any(|it| is_used(&it.volume))) {
        members::remove(&copy.volume).await?;
    }
    Ok(())
}

/// Hands any new volume to the auditor, and audits. Says if there is reason to check every byte.
pub(super) async fn is_in_doubt(first: &Volume) -> Result<bool, Error> {
    let mut group = members::group(first).await?;
    let joined = group.join_delegation().await;
    if let (Err(error), true) = (joined, group.first.record.delegation.is_open()) {
        group.first.home.progress.notice(Notice::VolumeNotDelegated(error));
    }
    if group.first.record.published && group.others.iter().any(|it| !it.record.published) {
        group.first.home.progress.notice(Notice::VolumeNotPublished);
    }
    let is_reported = auditor_sees_damage(&group).await;
    let audited = match group.audit(Strength::default()).await {
        Err(Error::CollectionRolledBack(_)) => None,
        audited => Some(audited?),
    };
    match audited {
        Some(it) if it.audit.verdict == Verdict::Superseded => Err(Error::HalfRemoved),
        Some(it) => Ok(it.audit.verdict != Verdict::Passed || it.still_damaged || is_reported),
        None => Ok(true),
    }
}

/// Its word only starts a check of our own. If it is away, that is no reason for one.
async fn auditor_sees_damage(group: &Group) -> bool {
    let delegated = group.all().filter(|it| it.record.delegation.is_open()).map(Volume::id);
    for ids in Vec::from_iter(delegated).chunks(1024) {
        let Ok(statuses) = group.first.home.auditor.statuses(ids).await else { break };
        if statuses.iter().any(|status| health::standing(status).is_damaged()) {
            return true;
        }
    }
    false
}
