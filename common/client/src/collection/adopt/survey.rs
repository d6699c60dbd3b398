//! Finding out how a place differs from the baseline, with no download.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use holdproof_proto::v1::{self as pb, entry::Kind, place_entry::Kind as Listed};
use holdproof_records::recipe::{MAX_PATH, join};

use super::{
    Adopting,
    inventory::{Item, State},
};
use crate::{
    collection::{
        place::{Flaw, garbled},
        take::Skipped,
    },
    error::Error,
};

/// A server could go on listing for ever.
const MAX_ENTRIES: u64 = 100_000_000;
/// A folder that changes while it is listed may show a few names twice.
const MAX_REPEATS: u32 = 64;
const MAX_SKIPPED: usize = 100_000;
const MAX_SIZE: u64 = 1 << 50;
pub(super) const CHANGED: &str = "it has changed";
const ROTTED: &str = "it has changed, though its time stamp has not";

impl Adopting<'_> {
    /// Lists every folder, and settles what is to become of each entry.
    pub(super) fn survey(&mut self) -> Result<(), Error> {
        let (mut last, mut listed) = (None, 0);
        while let Some(item) = self.inventory.next(last.as_ref())? {
            self.place.work.check()?;
            if item.is_open() {
                self.list(&item.path, &mut listed)?;
            } else if item.state == State::Unseen {
                self.note_missing(item.clone())?;
            }
            last = Some(item);
        }
        // An accepted change frees a stripe, in which another may come to light.
        loop {
            while let Some(pieces) = self.inventory.take_doubted()? {
                for (path, flaw) in self.place.compare(pieces)? {
                    self.note_flaw(&path, flaw)?;
                }
            }
            if !self.inventory.doubt_neighbours()? {
                return Ok(());
            }
        }
    }

    /// A place that is unmounted midway shows the rest of its files as missing.
    pub(super) fn check_still_mounted(&self) -> Result<(), Error> {
        let stop_if_known = |entry: pb::PlaceEntry| match self.inventory.get(&entry.name)? {
            Some(_) => Err(Error::Stopped),
            None => Ok(()),
        };
        match self.place.list(b"", stop_if_known) {
            Err(Error::Stopped) => self.place.work.check(),
            Ok(None) if self.inventory.is_empty()? => Ok(()),
            listed => Err(listed?.map_or(Error::Unmounted, unread)),
        }
    }

    fn list(&mut self, folder: &[u8], listed: &mut u64) -> Result<(), Error> {
        let (place, mut repeats) = (self.place.clone(), 0);
        let unreadable = place.list(folder, |entry| {
            *listed += 1;
            if *listed > MAX_ENTRIES || entry.size > MAX_SIZE || self.skipped.len() > MAX_SKIPPED {
                return Err(Error::PlaceTooLarge);
            }
            let path = join(folder, &entry.name);
            let known = self.inventory.get(&path)?;
            match known.as_ref().and_then(|it| it.now.as_ref()) {
                None => self.note_listed(path, entry, known.and_then(|it| it.old)),
                Some(now) if (now.kind() == Kind::Folder) != (entry.kind() == Listed::Folder) => {
                    self.skip(
                        &path,
                        Error::NotRead("it is the name of both a file and a folder".into()),
                    )
                }
                Some(_) => {
                    repeats += 1;
                    if repeats > MAX_REPEATS { Err(garbled()) } else { Ok(()) }
                }
            }
        })?;
        match unreadable {
            Some(why) if folder.is_empty() => {
                Err(Error::NotRead(format!("the server cannot list it: {why}")))
            }
            Some(why) => {
                self.skip(folder, unread(why)).and_then(|()| self.inventory.keep_all_below(folder))
            }
            None if folder.is_empty() && self.inventory.lacks_all_at_top()? => {
                Err(Error::Unmounted)
            }
            None => Ok(()),
        }
    }

    fn note_listed(
        &mut self,
        path: Vec<u8>,
        listed: pb::PlaceEntry,
        old: Option<pb::Entry>,
    ) -> Result<(), Error> {
        if self
            .excluded
            .matched(OsStr::from_bytes(&path), listed.kind() == Listed::Folder)
            .is_ignore()
        {
            return Ok(());
        }
        let Some(mut now) = entry_of(listed) else {
            let why = Error::SkippedSpecial(OsStr::from_bytes(&path).into());
            self.skipped.push(Skipped { path, why });
            return Ok(());
        };
        if join(&self.place.folder.path, &path).len() > MAX_PATH {
            return self
                .skip(&path, Error::NotRead(format!("its path has more than {MAX_PATH} bytes")));
        }
        // An empty folder is nothing that could be lost.
        let lost = old.as_ref().filter(|it| it.kind() != Kind::Folder || it.entries > 0);
        let is_same = |old: &pb::Entry| {
            old.kind == now.kind
                && (old.kind() == Kind::Folder
                    || (old.size, &old.target) == (now.size, &now.target))
        };
        let state = match lost {
            Some(old) if is_same(old) => {
                // A stamp only tells which files are worth a look.
                if old.kind() == Kind::File && old.stamp != now.stamp {
                    self.inventory.doubt_file(&path)?;
                }
                now.checksums.clone_from(&old.checksums);
                State::Listed
            }
            Some(old) if !self.accepts_change(&path, old, &now) => State::Kept,
            _ if now.kind() == Kind::File => State::Wanted,
            _ => self.inventory.drop_pieces(&path).map(|()| State::Listed)?,
        };
        self.inventory.put(&Item { path, state, old, now: Some(now) })
    }

    fn note_missing(&mut self, item: Item) -> Result<(), Error> {
        let is_left_out =
            self.excluded.matched_path_or_any_parents(OsStr::from_bytes(&item.path), false);
        let why = if is_left_out.is_ignore() { "it is now excluded" } else { "it is missing" };
        let goes = match &item.old {
            Some(folder) if folder.kind() == Kind::Folder => {
                folder.entries == 0 || self.job.options.accept
            }
            _ => self.accepts(&item.path, why),
        };
        self.inventory.put(&Item { state: if goes { State::Dropped } else { State::Kept }, ..item })
    }

    /// For a file that looked the same when it was listed.
    fn note_flaw(&mut self, path: &[u8], flaw: Flaw) -> Result<(), Error> {
        let Some(mut item) = self.inventory.get(path)?.filter(|it| it.state == State::Listed)
        else {
            return Ok(());
        };
        item.now.iter_mut().for_each(|now| now.checksums.clear());
        let both = item.old.as_ref().zip(item.now.as_ref());
        item.state = match flaw {
            Flaw::Missing => return self.note_missing(Item { now: None, ..item }),
            Flaw::Changed if both.is_some_and(|(old, now)| self.accepts_change(path, old, now)) => {
                State::Wanted
            }
            Flaw::Changed => State::Kept,
            Flaw::Unreadable(why) => self.skip(path, unread(why)).map(|()| State::Kept)?,
        };
        self.inventory.put(&item)
    }

    /// Notes that the baseline has something else, and says if that may go.
    fn accepts(&mut self, path: &[u8], why: &str) -> bool {
        self.flawed.add(path, why);
        self.job.options.accept
    }

    /// The same for an entry that is still there. Rot goes by the time alone, since a `chmod` or a move to
    /// another disk changes a file's stamp too.
    fn accepts_change(&mut self, path: &[u8], old: &pb::Entry, now: &pb::Entry) -> bool {
        let time = |it: &pb::Entry| (it.kind(), it.modified, it.modified_nanos);
        match old.kind() == Kind::File && time(old) == time(now) {
            true => self.accepts(path, ROTTED) && self.round.accepts_rot,
            false => self.accepts(path, CHANGED),
        }
    }
}

pub(super) fn unread(why: String) -> Error {
    Error::NotRead(format!("the server cannot read it: {why}"))
}

/// A restore as root would honour a set-id bit, which is only the server's word.
fn entry_of(listed: pb::PlaceEntry) -> Option<pb::Entry> {
    let pb::PlaceEntry { modified, user, group, .. } = listed;
    let (mode, modified_nanos) = (listed.mode & 0o1777, listed.modified_nanos % 1_000_000_000);
    let any = pb::Entry {
        name: listed.name.clone(),
        mode,
        modified,
        modified_nanos,
        user,
        group,
        ..Default::default()
    };
    match listed.kind() {
        Listed::File => Some(pb::Entry { size: listed.size, stamp: listed.stamp, ..any }),
        Listed::Folder => Some(pb::Entry { kind: Kind::Folder.into(), ..any }),
        Listed::Link if listed.target.len() <= MAX_PATH => {
            Some(pb::Entry { kind: Kind::Link.into(), target: listed.target, ..any })
        }
        Listed::Link | Listed::Other => None,
    }
}
