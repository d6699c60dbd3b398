//! Committing an adoption, or taking back all that it has added.

use std::collections::HashSet;

use holdproof_proto::v1::{self as pb, entry::Kind};
use holdproof_records::random;

use super::{
    Adopting,
    inventory::{Inventory, Item},
};
use crate::{
    collection::{
        commit::Retiring,
        pack::first_of,
        tree::{ListingBuilder, PartsBuilder},
        write::Writer,
    },
    error::{Error, malformed},
};

impl Adopting<'_> {
    /// Makes the tree the baseline, and in the same commit gives up the stripes that are going. Also gives
    /// how many entries are new.
    pub(super) fn conclude(&mut self) -> Result<(pb::Snapshot, u64), Error> {
        let ((root, added), head) = (self.build_tree()?, self.writer.reader.head.clone());
        let partial = self.skipped.iter().any(|it| !matches!(it.why, Error::SkippedSpecial(_)));
        let new = pb::Snapshot {
            id: random::<8>().into(),
            time: self.job.time.0,
            root: Some(root),
            partial,
        };
        let is_same = |old: &&pb::Snapshot| (&old.root, old.partial) == (&new.root, new.partial);
        let snapshot = head.snapshots.last().filter(is_same).unwrap_or(&new).clone();
        let (exclude, volume_size) = (self.exclude.clone(), self.writer.volume_size);
        let change = |head: &mut pb::Head| {
            (head.snapshots, head.exclude) = (vec![snapshot.clone()], exclude.clone());
            head.volume_size = volume_size;
        };
        let mut next = pb::Head::clone(&head);
        change(&mut next);

        self.writer.flush()?;
        if !self.retire(&change)? && (next != *head || !self.writer.sent.is_empty()) {
            self.writer.commit(&change)?;
        }
        Ok((snapshot, added))
    }

    /// Checkpoints must not leave files under audit that the baseline does not have.
    pub(super) fn take_back(&mut self, fresh: Writer) -> Result<(), Error> {
        let unused = std::mem::replace(&mut self.writer, fresh);
        self.writer.bytes_sent = unused.bytes_sent;
        self.inventory = Inventory::new()?;
        self.load(&Default::default())?;
        self.inventory.revert()?;
        self.inventory.sort_stripes()?;
        // With a listing lost, it is not known what the baseline has.
        if !self.writer.puts_all && self.inventory.is_all_placed()? {
            self.retire(&|_| ()).map(drop)
        } else {
            Ok(())
        }
    }

    /// Commits `change` with the retiring, if there is anything to retire. Says if there was.
    fn retire(&mut self, change: &dyn Fn(&mut pb::Head)) -> Result<bool, Error> {
        let mut retiring = Retiring {
            stripes: HashSet::from_iter(self.inventory.going()?),
            ..Retiring::default()
        };
        if !self.lost_indexes.is_empty() && self.inventory.is_all_placed()? {
            retiring.lost_indexes.extend(&self.lost_indexes);
        }
        if retiring.is_empty() {
            return Ok(false);
        } else if !self.writer.sent.is_empty() {
            self.writer.commit(&|_| ())?;
        }
        for stripe in &self.writer.reader.head.clone().indexes {
            let index: pb::Index = self.writer.reader.packs.message(stripe)?.unwrap_or_default();
            for adopted in index.stripes.iter().flat_map(|it| &it.stripe) {
                if retiring.stripes.contains(&(adopted.volume, first_of(adopted)?)) {
                    retiring.stale_indexes.insert(first_of(stripe)?);
                }
            }
        }
        self.writer.commit_retiring(&retiring, change).map(|()| true)
    }

    fn build_tree(&mut self) -> Result<(pb::Entry, u64), Error> {
        let Self { writer, inventory, .. } = self;
        let (mut open, mut added, mut has_file) =
            (Vec::<(pb::Entry, ListingBuilder)>::new(), 0, false);
        let mut next = inventory.next(None)?;
        loop {
            writer.work().check()?;
            while open.len() > next.as_ref().map_or(0, Item::depth) {
                let Some((entry, listing)) = open.pop() else { break };
                let folder = listing.finish(writer, entry)?;
                match open.last_mut() {
                    Some((_, above)) => above.push(writer, folder)?,
                    None if has_file || !writer.reader.head.snapshots.is_empty() => {
                        return Ok((folder, added));
                    }
                    None => {
                        return Err(self.skipped.pop().map_or(Error::NothingToAdopt, |it| it.why));
                    }
                }
            }
            let item = next.ok_or_else(|| malformed("listing"))?;
            next = inventory.next(Some(&item))?;
            let Some(mut entry) = item.entry().cloned() else { continue };
            added += u64::from(item.old.is_none());
            has_file |= entry.kind() == Kind::File;
            match (entry.kind(), open.len() == item.depth(), open.last_mut()) {
                (Kind::Folder, true, _) => open.push((entry, ListingBuilder::default())),
                (_, true, Some((_, listing))) => {
                    let mut parts = PartsBuilder::default();
                    inventory.each_piece(&item.path, |piece| match u64::from(piece.range.len) {
                        0 => Ok(()),
                        len => parts.push(
                            writer,
                            pb::Part { piece: piece.id.0.into(), len, nested: false },
                        ),
                    })?;
                    entry.parts = parts.finish(writer)?;
                    listing.push(writer, entry)?;
                }
                _ => return Err(malformed("listing")),
            }
        }
    }
}
