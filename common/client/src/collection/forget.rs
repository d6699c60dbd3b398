//! Dropping snapshots, and freeing their space.

use holdproof_proto::v1 as pb;

use super::{
    Collection, Snapshot,
    choose::{Keep, choose, forgotten},
    hurt::Damage,
    read::Reader,
    spread::{Spread, change},
    tidy::Plan,
    work::Work,
    write::{Writer, restarting},
};
use crate::{
    error::Error,
    volume::{Volume, copies::CopyState},
};

/// What to forget. With no snapshot and no rule, only space is freed that an earlier run did not get
/// to. Start from the default, and change what you need.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ForgetOptions {
    /// These, each as for [`Collection::snapshot`].
    pub snapshots: Vec<String>,
    /// And all that these rules do not keep, if there is any rule.
    pub keep: Keep,
    /// Work it out, and change nothing.
    pub dry_run: bool,
}

/// What came of forgetting.
#[derive(Debug)]
#[non_exhaustive]
pub struct Forgot {
    /// Those that are gone, oldest first.
    pub snapshots: Vec<Snapshot>,
    /// How much less each server holds; for a dry run, an estimate. An error means that the snapshots
    /// are gone, and their space is not.
    pub bytes_freed: Result<u64, Error>,
    /// Where each copy stands; none for a dry run.
    pub copies: Vec<CopyState>,
}

impl Collection {
    /// Drops snapshots, though never the last one, nor the last that is not partial.
    pub async fn forget(&self, options: &ForgetOptions) -> Result<Forgot, Error> {
        if self.first.place().is_some() {
            return Err(Error::IsAdopted);
        }
        // Once, so that `latest` does not come to mean a second one if the work starts over.
        let all = self.snapshots().await?;
        let named = options.snapshots.iter().map(|word| choose(&all, word).map(|at| all[at]));
        let named: Vec<Snapshot> = named.collect::<Result<_, _>>()?;
        let keep = options.keep;
        if options.dry_run {
            let first = self.source().await?;
            return Work::run(move |work| {
                restarting(&work, || estimate(&work, &first, &named, &keep))
            })
            .await;
        }
        let work = |first| {
            let named = named.clone();
            Work::run(move |work| forget(&work, &first, &named, &keep))
        };
        let Spread { done, copies, .. } = change(&self.first, true, work).await?;
        Ok(Forgot { copies: copies.into_states(), ..done })
    }
}

fn estimate(work: &Work, first: &Volume, named: &[Snapshot], keep: &Keep) -> Result<Forgot, Error> {
    let mut reader = Reader::open(work, first)?;
    reader.follows = false;
    let mut head = (*reader.head).clone();
    let snapshots = forgotten(&Snapshot::all(&head)?, named, keep)?;
    drop_from(&mut head, &snapshots);
    let plan = Plan::new(&mut reader, &head, &Damage::default())?;
    Ok(Forgot {
        snapshots,
        bytes_freed: plan.map(|plan| plan.bytes).map_err(Into::into),
        copies: Vec::new(),
    })
}

fn forget(work: &Work, first: &Volume, named: &[Snapshot], keep: &Keep) -> Result<Forgot, Error> {
    let _turn = work.wait(first.take_turn())?;
    let (mut snapshots, before) = restarting(work, || {
        // The choice is made of one head, and holds for no other.
        let mut writer = Writer::alone(work, first)?;
        let (all, before) = (Snapshot::all(&writer.reader.head)?, bytes(&writer.reader));
        let gone = forgotten(&all, named, keep)?;
        if !gone.is_empty() {
            writer.commit(&|head| drop_from(head, &gone))?;
        }
        Ok((gone, before))
    })?;
    // Some may have gone with a commit that was already on its way.
    snapshots.extend(named);
    snapshots.sort_by_key(|it| (it.time, it.id.0));
    snapshots.dedup();
    let after = restarting(work, || {
        let mut writer = Writer::alone(work, first)?;
        let head = writer.reader.head.clone();
        Plan::new(&mut writer.reader, &head, &Damage::default())??
            .carry_out(&mut writer, &Damage::default())?;
        _ = writer.prune_cache();
        Ok(bytes(&writer.reader))
    });
    Ok(Forgot {
        snapshots,
        bytes_freed: after.map(|after| before.saturating_sub(after)),
        copies: Vec::new(),
    })
}

fn drop_from(head: &mut pb::Head, gone: &[Snapshot]) {
    head.snapshots.retain(|it| gone.iter().all(|gone| gone.id.0[..] != it.id));
}

/// Of all rows of all volumes.
fn bytes(reader: &Reader) -> u64 {
    reader.head.volumes.iter().map(|pin| pin.bytes).sum::<u64>() + reader.packs.first.bytes()
}
