//! Turning a local folder into a stored tree.
//!
//! The folder is read in the order of its names, beside the last snapshot's listings and those of any
//! checkpoint. So all that is in memory is the names of the folders that the walk is in.

use std::{
    ffi::OsStr,
    fs::File,
    io,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::{Path, PathBuf},
    vec,
};

use holdproof_proto::v1::{self as pb, entry::Kind};

use super::{
    piece::{Keys, MAX_CONTENT, Sort},
    tree::{Listing, ListingBuilder, MAX_DEPTH, Nodes, PartsBuilder, Sink, extend},
    walk::differs,
    work::Work,
};
use crate::{
    disk::scan::{Dir, Look, attributes},
    error::Error,
    fixity::{Checker, hash::Hashing, read_list},
    home::Home,
    progress::Notice,
};

/// How often a file that changes while it is read is read again.
const ATTEMPTS: u32 = 3;

/// Where the pieces go.
pub(super) trait Store: Nodes + Sink {
    fn wants_checkpoint(&self) -> bool {
        false
    }

    fn checkpoint(&mut self, _root: pb::Entry) -> Result<(), Error> {
        Ok(())
    }
}

/// What to read.
pub(super) struct Source<'a> {
    pub(super) root: &'a Path,
    /// Given a path within the folder, and whether it is a folder.
    pub(super) leaves_out: &'a dyn Fn(&[u8], bool) -> bool,
    pub(super) one_file_system: bool,
    pub(super) reread: bool,
}

/// Something in a folder that is not in its snapshot.
#[derive(Debug)]
#[non_exhaustive]
pub struct Skipped {
    /// Within the folder.
    pub path: Vec<u8>,
    /// Anything but [`Error::SkippedSpecial`] makes the snapshot partial.
    pub why: Error,
}

/// How a tree differs from the last snapshot.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) added: u64,
    pub(super) changed: u64,
    pub(super) removed: u64,
    pub(super) skipped: Vec<Skipped>,
}

pub(super) struct Taker<'a> {
    pub(super) work: &'a Work,
    pub(super) home: &'a Home,
    pub(super) keys: Keys,
    pub(super) source: &'a Source<'a>,
    pub(super) store: &'a mut dyn Store,
    /// It sees only the files that are read.
    pub(super) checker: Option<Checker>,
}

/// A walk under way.
struct Taking<'a> {
    taker: Taker<'a>,
    device: u64,
    open: Vec<Open>,
    /// Of what is being read, within the folder.
    path: Vec<u8>,
    buffer: Vec<u8>,
    tally: Tally,
}

/// A folder that the walk is in.
struct Open {
    dir: Dir,
    names: vec::IntoIter<Box<[u8]>>,
    path_len: usize,
    entry: pb::Entry,
    listing: ListingBuilder,
    /// As the last snapshot has it, and as the checkpoint does.
    earlier: [Listing; 2],
}

/// Why an entry was not made.
enum Trouble {
    /// With the entry itself. The rest goes on.
    Local(io::Error),
    Changed,
    Special,
    Fatal(Error),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::Local(error)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl Taker<'_> {
    /// `earlier` are the roots of the last snapshot and of a checkpoint.
    pub(super) fn take(self, earlier: [Option<pb::Entry>; 2]) -> Result<(pb::Entry, Tally), Error> {
        let root = self.source.root;
        let top = Dir::open(root).and_then(|dir| Open::new(dir, b"", 0, &earlier, true));
        let top = top.map_err(Error::at(root))?;
        let device = Look::of(&top.dir).map_err(Error::at(root))?.device();
        let (path, buffer, tally) = (Vec::new(), vec![0; 2 * MAX_CONTENT], Tally::default());
        let mut taking = Taking { taker: self, device, open: Vec::new(), path, buffer, tally };
        taking.enter(top)?;
        taking.run()
    }
}

impl Open {
    fn new(
        dir: Dir,
        name: &[u8],
        path_len: usize,
        earlier: &[Option<pb::Entry>; 2],
        with_content: bool,
    ) -> io::Result<Self> {
        let entry = pb::Entry { attributes: attributes(&dir)?, ..Look::of(&dir)?.entry(name) };
        let names = if with_content { dir.names()? } else { Vec::new() }.into_iter();
        let earlier = earlier.each_ref().map(|it| Listing::of(it.as_ref()));
        Ok(Self { dir, names, path_len, entry, listing: ListingBuilder::default(), earlier })
    }
}

impl Taking<'_> {
    fn run(mut self) -> Result<(pb::Entry, Tally), Error> {
        loop {
            self.taker.work.check()?;
            let (at, store) = (self.open.len() - 1, &mut *self.taker.store);
            let Open { names, earlier: [last, resumed], path_len, .. } = &mut self.open[at];
            let (name, removed) = (names.next(), &mut self.tally.removed);
            let last = last.seek(store, name.as_deref(), |gone| *removed += 1 + gone.entries)?;
            if let Some(name) = name {
                let earlier = [last, resumed.seek(store, Some(&name), |_| ())?];
                self.path.truncate(*path_len);
                extend(&mut self.path, &name);
                self.visit(&name, &earlier)?;
                continue;
            }
            let Open { listing, entry, .. } = self.open.remove(at);
            let folder = listing.finish(store, entry)?;
            match self.open.last_mut() {
                Some(above) => above.listing.push(store, folder)?,
                None => {
                    self.taker.checker.map_or(Ok(()), |checker| checker.finish().refuse())?;
                    return Ok((folder, self.tally));
                }
            }
        }
    }

    /// The folder is at the present path.
    fn enter(&mut self, open: Open) -> Result<(), Error> {
        let Taker { checker, home, .. } = &mut self.taker;
        if let Some(checker) = checker {
            let names = Vec::from_iter(open.names.as_slice().iter().map(|name| &name[..]));
            let mut read = |path: &[u8], most: u64| {
                let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
                let Ok(Some(file)) = open.dir.open_regular(name, &home.fence) else {
                    return Ok(None);
                };
                read_list(file, most)
                    .map_or(Ok(None), |bytes| bytes.ok_or(Error::TooManyListed).map(Some))
            };
            checker.enter(&self.path, &names, &mut read)?;
        }
        self.open.push(open);
        Ok(())
    }

    fn visit(&mut self, name: &[u8], earlier: &[Option<pb::Entry>; 2]) -> Result<(), Error> {
        let (at, mut attempts) = (self.open.len() - 1, 1..ATTEMPTS);
        let entry = loop {
            let why = match self.entry(name, earlier) {
                Ok(entry) => break entry,
                Err(Trouble::Fatal(error)) => return Err(error),
                Err(Trouble::Local(error)) if error.kind() == io::ErrorKind::NotFound => {
                    break None;
                }
                Err(Trouble::Changed) if attempts.next().is_some() => continue,
                Err(Trouble::Changed) => Error::Changed,
                Err(Trouble::Local(error)) => Error::Io(self.local_path(), error),
                Err(Trouble::Special) => Error::SkippedSpecial(self.local_path()),
            };
            if let Some(checker) =
                self.taker.checker.as_mut().filter(|_| !matches!(why, Error::SkippedSpecial(_)))
            {
                checker.miss(&self.path, &why);
            }
            self.tally.skipped.push(Skipped { path: self.path.clone(), why });
            break None;
        };
        self.tally.count(earlier[0].as_ref(), entry.as_ref());
        if let Some(entry) = entry.filter(|entry| entry.kind() != Kind::Folder) {
            self.open[at].listing.push(self.taker.store, entry)?;
        }
        self.checkpoint_if_due(None)
    }

    /// `None` if it is left out on purpose. A folder is entered, and its entry is not yet whole.
    fn entry(
        &mut self,
        name: &[u8],
        earlier: &[Option<pb::Entry>; 2],
    ) -> Result<Option<pb::Entry>, Trouble> {
        let (Taker { home, source, .. }, dir) = (&self.taker, &self.open[self.open.len() - 1].dir);
        let look = match dir.look(name) {
            Err(_) if (source.leaves_out)(&self.path, false) => return Ok(None),
            look => look?,
        };
        if (source.leaves_out)(&self.path, look.kind() == Some(Kind::Folder)) {
            return Ok(None);
        } else if look.is_home(&home.fence) {
            home.progress.notice(Notice::HomeLeftOut(self.local_path()));
            return Ok(None);
        }
        let (kind, entry) = (look.kind().ok_or(Trouble::Special)?, look.entry(name));
        let same = earlier.iter().flatten().find(|old| !source.reread && is_untouched(old, &entry));
        Ok(Some(match (kind, same) {
            (Kind::Folder, _) if self.open.len() >= MAX_DEPTH => {
                return Err(io::Error::other(format!("it is {MAX_DEPTH} folders deep")).into());
            }
            (Kind::Folder, _) => {
                let with_content = !source.one_file_system || look.device() == self.device;
                let open =
                    Open::new(dir.enter(name)?, name, self.path.len(), earlier, with_content)?;
                let entry = open.entry.clone();
                self.enter(open)?;
                entry
            }
            (_, Some(old)) => {
                let pb::Entry { parts, attributes, target, .. } = old.clone();
                pb::Entry { parts, attributes, target, ..entry }
            }
            (Kind::Link, None) => {
                std::thread::sleep(look.until_settled());
                let (target, attributes) = dir.read_link(name)?;
                pb::Entry { target, attributes, ..entry }
            }
            (Kind::File, None) => {
                std::thread::sleep(look.until_settled());
                let file = dir.open_file(name)?;
                self.read(&file, &look, entry)?
            }
        }))
    }

    /// If the open file is not as `entry` says, before or after, it has changed.
    fn read(&mut self, file: &File, look: &Look, entry: pb::Entry) -> Result<pb::Entry, Trouble> {
        let check = || match is_untouched(&entry, &Look::of(file)?.entry(b"")) {
            true => Ok(()),
            false => Err(Trouble::Changed),
        };
        check()?;
        let (attributes, mut parts, mut at) = (attributes(file)?, PartsBuilder::default(), 0);
        let wanted = self.taker.checker.as_ref().map(|checker| checker.wants(&self.path));
        let mut hashing = Hashing::new(&wanted.unwrap_or_default());
        while at < entry.size {
            let data = look.next_data(file, at);
            if data.start > at {
                hashing.update_with_zeros(data.start - at);
                let hole = pb::Part { len: data.start - at, ..Default::default() };
                parts.push(self.taker.store, hole)?;
            }
            // What has been read, and is not yet in a piece.
            let mut ahead = 0..0;
            at = data.start;
            while at < data.end {
                let unread = data.end - at - ahead.len() as u64;
                if ahead.len() < MAX_CONTENT && unread > 0 {
                    self.buffer.copy_within(ahead.clone(), 0);
                    let have = ahead.len();
                    ahead = 0..(have as u64 + unread).min(self.buffer.len() as u64) as usize;
                    let read =
                        file.read_exact_at(&mut self.buffer[have..ahead.end], at + have as u64);
                    read.map_err(|error| match error.kind() {
                        io::ErrorKind::UnexpectedEof => Trouble::Changed,
                        _ => error.into(),
                    })?;
                }
                let piece = &self.buffer[ahead.clone()];
                let piece = &piece[..self.taker.keys.cut(&piece[..piece.len().min(MAX_CONTENT)])];
                let (id, len) = (self.taker.store.put(Sort::Content, piece)?, piece.len() as u64);
                hashing.update(piece);
                (ahead.start, at) = (ahead.start + piece.len(), at + len);
                parts
                    .push(self.taker.store, pb::Part { piece: id.0.into(), len, nested: false })?;
                self.taker.home.progress.advance(len);
                self.taker.work.check()?;
                if at < entry.size {
                    self.checkpoint_if_due(Some((&entry.name, at, &parts)))?;
                }
            }
        }
        check()?;
        if let Some(checker) = &mut self.taker.checker {
            checker.see(&self.path, entry.size, &hashing.finish());
        }
        Ok(pb::Entry { parts: parts.finish(self.taker.store)?, attributes, ..entry })
    }

    /// A file that is half read is in the checkpoint only so that its pieces are kept. It has no inode
    /// there, so it is read again.
    fn checkpoint_if_due(
        &mut self,
        half_read: Option<(&[u8], u64, &PartsBuilder)>,
    ) -> Result<(), Error> {
        let (store, mut inner) = (&mut *self.taker.store, None);
        if !store.wants_checkpoint() {
            return Ok(());
        } else if let Some((name, size, parts)) = half_read {
            let parts = parts.clone().finish(store)?;
            inner = Some(pb::Entry { name: name.into(), size, parts, ..Default::default() });
        }
        for Open { listing, entry, .. } in self.open.iter().rev() {
            let mut listing = listing.clone();
            inner.map_or(Ok(()), |inner| listing.push(store, inner))?;
            inner = Some(listing.finish(store, entry.clone())?);
        }
        inner.map_or(Ok(()), |root| store.checkpoint(root))
    }

    fn local_path(&self) -> PathBuf {
        self.taker.source.root.join(OsStr::from_bytes(&self.path))
    }
}

impl Tally {
    pub(super) fn is_partial(&self) -> bool {
        self.skipped.iter().any(|it| !matches!(it.why, Error::SkippedSpecial(_)))
    }

    fn count(&mut self, old: Option<&pb::Entry>, new: Option<&pb::Entry>) {
        match (old, new) {
            (None, None) => {}
            (None, Some(_)) => self.added += 1,
            (Some(old), None) => self.removed += 1 + old.entries,
            (Some(old), Some(new)) => {
                self.changed += u64::from(differs(old, new));
                self.removed += if new.kind() == Kind::Folder { 0 } else { old.entries };
            }
        }
    }
}

/// No program can change a file, or its attributes, and keep the time at which its inode changed.
fn is_untouched(old: &pb::Entry, new: &pb::Entry) -> bool {
    let state =
        |it: &pb::Entry| (it.kind, it.inode, it.changed, it.size, it.modified, it.modified_nanos);
    state(old) == state(new)
}
