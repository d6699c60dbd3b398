//! Changing an item that may have several copies.
//!
//! A change is made to one current copy, whose compare-and-swap orders it among others. The rest then
//! follow that one, and only ever forwards.

use futures::future::join_all;
use holdproof_records::FileId;

use super::members;
use crate::{
    catalog,
    error::Error,
    progress::Notice,
    volume::{
        Volume,
        copies::{Copies, Purpose},
        group::Group,
        stored::Stored,
    },
};

/// How often a copy is caught up again, because another home has got in the way.
const ATTEMPTS: u32 = 8;

/// What came of a change.
pub(crate) struct Spread<T> {
    pub(crate) done: T,
    /// As they are afterwards.
    pub(crate) copies: Copies,
    /// To those that followed.
    pub(crate) bytes_sent: u64,
}

/// Does `work` on one copy of the item that `first` begins, and catches the others up. If that copy's
/// provider goes away meanwhile, work that `can_repeat` is done on the next.
pub(crate) async fn change<T, F: Future<Output = Result<T, Error>>>(
    first: &Volume,
    can_repeat: bool,
    work: impl Fn(Volume) -> F,
) -> Result<Spread<T>, Error> {
    change_at(first, None, can_repeat, work).await
}

/// The same, for work that may have to be done on the copy with this id.
pub(super) async fn change_at<T, F: Future<Output = Result<T, Error>>>(
    first: &Volume,
    only: Option<FileId>,
    can_repeat: bool,
    work: impl Fn(Volume) -> F,
) -> Result<Spread<T>, Error> {
    let mut copies = Copies::known(first).await?;
    let Some(_turn) = copies.take_turn()? else {
        return Ok(Spread { done: work(copies.lead().await?).await?, copies, bytes_sent: 0 });
    };
    copies = copies.look(Purpose::Write).await?;
    let (done, lead) = loop {
        let lead = match only {
            Some(id) => copies.lead_with(id).await?,
            None => copies.lead().await?,
        };
        let lead = copies.number_after_all(&lead).await?;
        catalog::copies::put_in_front(&lead.home.db, &lead.record).await?;
        let lead = lead.clone().followed_by(copies.reachable_beside(lead.id()));
        match work(lead.clone()).await {
            Err(error @ Error::Unreachable(_)) if can_repeat => copies.blame(lead.id(), error),
            done => break (done?, lead),
        }
        copies = copies.reread().await?;
    };
    let (followers, mut bytes_sent) = (copies.reachable_beside(lead.id()), 0);
    let results = join_all(followers.iter().map(|it| catch_up(it, &lead))).await;
    for (copy, result) in followers.iter().zip(results) {
        result.map_or_else(|error| copies.blame(copy.id(), error), |sent| bytes_sent += sent);
    }
    // Another home may have taken a follower further than we know the lead to be.
    let copies = copies.reread().await?.confirm_lags(Purpose::Write).await?;
    copies.remember_tables().await?;
    Ok(Spread { done, copies, bytes_sent })
}

/// Catches up every copy that is behind.
pub(crate) async fn level(first: &Volume) -> Result<Spread<()>, Error> {
    change(first, false, |_| async { Ok(()) }).await
}

/// Catches up the copies that follow `lead`, in the midst of a long change. Gives the bytes that took.
pub(super) async fn keep_up(lead: &Volume) -> u64 {
    let mut bytes_sent = 0;
    for copy in lead.followers() {
        catch_up(&copy, lead)
            .await
            .map_or_else(|_| lead.drop_follower(copy.id()), |sent| bytes_sent += sent);
    }
    bytes_sent
}

/// Gives one copy whatever a current one has and it lacks, and the bytes that took. If it has a version,
/// that is left to be checked even where this fails.
pub(crate) async fn refill(copy: &Volume) -> Result<u64, Error> {
    let copies = Copies::known(copy).await?;
    let Some(_turn) = copies.take_turn()? else { return Ok(0) };
    let (copies, mut result) = (copies.look(Purpose::Write).await?, Ok(0));
    let own = copies.all.iter().find(|it| it.volume.id() == copy.id());
    match own.and_then(|it| it.trouble.as_ref()) {
        Some(Error::ProviderReplaced(name)) => return Err(Error::ProviderReplaced(name.clone())),
        Some(Error::Unreachable(why)) => return Err(Error::Unreachable(why.clone())),
        _ => {}
    }
    for source in copies.current().await?.iter().filter(|it| it.id() != copy.id()) {
        result = match catch_up(copy, source).await {
            // What it lacks may be another copy's repair, which its quota has kept out.
            Err(Error::Refused(_)) if copy.record.version > 0 => {
                catch_up_with_room(copy, source).await
            }
            result => result,
        };
        if result.is_ok() {
            break;
        }
    }
    copies.reread().await?.remember_tables().await?;
    result.or_else(|error| if copy.record.version > 0 { Ok(0) } else { Err(error) })
}

async fn catch_up_with_room(copy: &Volume, source: &Volume) -> Result<u64, Error> {
    Group::known(copy).await?.room().await?.during(catch_up(copy, source)).await
}

/// Brings the copy that begins with `first` up to the one that begins with `source`.
async fn catch_up(first: &Volume, source: &Volume) -> Result<u64, Error> {
    let Some(first) = with_unused_id(first, source).await? else { return Ok(0) };
    let (mut attempts, mut bytes_sent) = (1..ATTEMPTS, 0);
    loop {
        match catch_up_once(&first, source, &mut bytes_sent).await {
            Err(Error::LostRace | Error::Superseded | Error::CommitRefused(_))
                if first.profile()?.updates && attempts.next().is_some() =>
            {
                _ = source.latest().await?
            }
            result => break result?,
        }
    }
    let mut group = Group::known(&first).await?;
    let is_delegated = source.record.delegation.is_open();
    if let (Err(error), true) = (group.join_delegation().await, is_delegated) {
        first.home.progress.notice(Notice::CopyNotDelegated(first.record.provider.clone(), error));
    }
    Ok(bytes_sent)
}

/// A scheme with no updates has one version number, and that is never signed twice. So a copy that has
/// used it on anything but what `source` has starts again. `None` if it has done that before.
async fn with_unused_id(first: &Volume, source: &Volume) -> Result<Option<Volume>, Error> {
    first.finish_draft().await?;
    let (first, profile) = (first.current().await?, first.profile()?);
    let is_spent = match (first.generation()?, source.current().await?.generation()?) {
        (Some(has), Some(wanted)) => has.id != wanted.id && has.leads_to(&wanted),
        (has, _) => has.is_none() && first.record.signed > 0,
    };
    if profile.updates || !is_spent {
        return Ok(Some(first));
    }
    let mut fresh = None;
    if first.siblings().await?.iter().all(|it| it.record.provider != first.record.provider) {
        fresh = Some(first.add_copy(first.site().new_record(FileId::random(), &profile)).await?);
    }
    match first.remove().await {
        Err(Error::Unreachable(_)) => first.remove_later(None).await.map(|_| fresh),
        removed => removed.map(|_| fresh),
    }
}

/// Goes in the order of any change to a collection: add stripes, commit the head, remove stripes.
async fn catch_up_once(first: &Volume, source: &Volume, bytes_sent: &mut u64) -> Result<(), Error> {
    source.check_not_rolled_back().await?;
    let head = source.load().await?;
    let (base, wanted) = (first.base_for(&head).await?, head.generation()?);
    let has = base.as_ref().map(Stored::generation).transpose()?;
    match &has {
        Some(has) if has.leads_to(&wanted) => {}
        Some(has) if wanted.leads_to(has) => return Ok(()),
        Some(_) => {
            return Err(Error::Forked(
                source.record.provider.clone(),
                first.record.provider.clone(),
            ));
        }
        None => {}
    }
    let differing = differing_members(first, &head).await?;
    if differing.is_empty() && has.is_some_and(|has| has.id == wanted.id) {
        return Ok(());
    }
    let mut overfull = Vec::new();
    for (volume, source) in differing {
        let next = volume.follow(&source, volume.base_for(&source).await?.as_ref(), true).await?;
        *bytes_sent += next.bytes_sent;
        if next.volume.generation()? != Some(source.generation()?) {
            overfull.push((next.volume, source));
        }
    }
    // This also makes any writer at this copy start over, so none relies on a stripe that goes below.
    *bytes_sent += first.follow(&head, base.as_ref(), false).await?.bytes_sent;
    for (volume, source) in overfull {
        let base = volume.load().await?;
        if base.number() != volume.record.version {
            return Err(Error::LostRace);
        }
        *bytes_sent += volume.follow(&source, Some(&base), false).await?.bytes_sent;
    }
    Ok(())
}

/// The later volumes of a copy that differ from those of `head`, another copy's first volume, each with
/// that copy's version.
async fn differing_members(first: &Volume, head: &Stored) -> Result<Vec<(Volume, Stored)>, Error> {
    let (source, count, mut differing) = (&head.volume, head.volume.volume_count()?, Vec::new());
    if count < 2 {
        return Ok(differing);
    }
    // A loss is never passed on.
    let group = members::group(source).await?;
    if let Some(error) = group.missing.map(Error::Damaged).or(group.unsure) {
        return Err(error);
    }
    for number in 1..count {
        let (ours, theirs) =
            (members::member(first, number).await?, members::member(source, number).await?);
        if ours.generation()?.map(|it| it.id) != theirs.generation()?.map(|it| it.id) {
            differing.push((ours, theirs.load().await?));
        }
    }
    // A newer head may have had stripes removed from them that this one needs.
    if source.latest().await?.0.record.version != head.number() {
        return Err(Error::Superseded);
    }
    Ok(differing)
}
