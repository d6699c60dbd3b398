//! Writing out a tree. Everything is made in the open folder that it belongs in, under a name of one
//! part, and no link is followed. So nothing can land outside the target.

use std::{
    collections::{HashMap, HashSet},
    ffi::OsStr,
    fs::File,
    hash::{BuildHasher, RandomState},
    io,
    os::{
        fd::AsFd,
        unix::{ffi::OsStrExt, fs::FileExt},
    },
    path::{Path, PathBuf},
    rc::Rc,
    sync::Arc,
};

use holdproof_proto::v1::{self as pb, entry::Kind};
use holdproof_records::{Digest, random};
use holdproof_runtime::files;
use prost::Message;
use rustix::{
    fs::{
        self as sys, AtFlags, Gid, Mode, OFlags, RenameFlags, Timespec, Timestamps, Uid, XattrFlags,
    },
    io::Errno,
};

use super::{
    fence::Fence,
    partial::PREFIX,
    placed::folded,
    scan::{Dir, Look},
};
use crate::error::Error;

/// What the owner of a folder needs in order to fill it.
const FILLING: u32 = 0o700;
const SET_ID: u32 = 0o6000;

/// Its methods block.
pub(crate) struct Planter {
    fence: Arc<Fence>,
    replace: bool,
    is_root: bool,
    /// The folder above the tree, and then those that are being filled.
    open: Vec<Open>,
    /// What is being written goes by this name, until it is whole.
    temporary: Rc<[u8]>,
    /// For what has more names to come: its path below the first folder, and how many.
    linked: HashMap<Digest, (Box<Path>, u64)>,
    folding: RandomState,
    /// The entries that this disk, or this user, could not give all of their attributes.
    pub(crate) lacking_attributes: u64,
}

struct Open {
    dir: Rc<Dir>,
    path: PathBuf,
    /// What it is to be like in the end, unless it was there before and stays as it is.
    entry: Option<pb::Entry>,
    /// It was made just now, so all that is in it is ours.
    is_new: bool,
    /// The inodes of what has been put in it, and a hash of each name with its case folded.
    inodes: HashSet<u64>,
    names: HashMap<u64, usize>,
}

/// Something under the temporary name. Dropping it removes it.
struct Temporary(Option<(Rc<Dir>, Rc<[u8]>)>);

/// A file that is being written.
pub(crate) struct Growing {
    file: File,
    temporary: Temporary,
    /// Its length on the disk, which leaves out a hole at the end.
    written: u64,
}

impl Planter {
    pub(crate) fn new(above: &Path, replace: bool, fence: Arc<Fence>) -> Result<Self, Error> {
        let dir = Dir::open(above).map_err(Error::at(above))?;
        Ok(Self {
            fence,
            replace,
            is_root: rustix::process::geteuid().is_root(),
            open: vec![Open::new(dir, above.into(), None, false)],
            temporary: format!("{PREFIX}{}", hex::encode(random::<8>())).as_bytes().into(),
            linked: HashMap::new(),
            folding: RandomState::new(),
            lacking_attributes: 0,
        })
    }

    /// A new folder is never more open to others than the stored one, even while it is filled.
    pub(crate) fn enter(&mut self, entry: pb::Entry) -> Result<(), Error> {
        let (name, path, above) = (&entry.name[..], self.path_of(&entry), self.top().dir.clone());
        let filling = mode(entry.mode & 0o777 | FILLING);
        let is_new = match sys::mkdirat(&*above, name, filling) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true).map_err(at(&path))?,
        };
        let there = above.look(name).map_err(Error::at(&path))?;
        if there.kind() != Some(Kind::Folder) {
            return Err(Error::NotAFolder(path));
        } else if !is_new {
            self.check_not_ours(&entry, &there)?;
        }
        // One that has its mode already may be from a restore that did not get everything.
        let like =
            [entry.mode & 0o777, entry.mode & 0o777 | FILLING].contains(&(there.mode() & 0o777));
        let takes_attributes = is_new || self.replace || like;
        let dir = above.enter(name).map_err(Error::at(&path))?;
        if takes_attributes && there.mode() & FILLING != FILLING {
            _ = sys::fchmod(&dir, filling);
        }
        self.note(name, there.inode());
        self.open.push(Open::new(dir, path, takes_attributes.then_some(entry), is_new));
        Ok(())
    }

    /// How many folders it has entered and not left.
    pub(crate) fn depth(&self) -> usize {
        self.open.len() - 1
    }

    pub(crate) fn leave(&mut self) {
        if let Some(Open { dir, entry: Some(entry), .. }) = self.open.pop() {
            self.set_attributes(&*dir, &entry);
        }
    }

    /// Puts a link in its place: a symbolic one, or a further name for what has been written already.
    /// Gives a file to fill, if it is neither.
    pub(crate) fn begin(&mut self, entry: &pb::Entry) -> Result<Option<Growing>, Error> {
        let (path, dir, name) =
            (self.path_of(entry), self.top().dir.clone(), self.temporary.clone());
        if !self.top().is_new {
            self.check_free(entry)?;
        }
        let temporary = Temporary(Some((dir.clone(), name.clone())));
        if self.link_again(entry) {
            return self.rename(temporary, entry).map(|()| None);
        } else if entry.kind() == Kind::Link {
            sys::symlinkat(&entry.target[..], &*dir, &*name).map_err(at(&path))?;
            self.set_link_attributes(&dir, entry);
            return self.rename(temporary, entry).map(|()| self.expect_links(entry)).map(|()| None);
        }
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = sys::openat(&*dir, &*name, flags, mode(0o600)).map_err(at(&path))?.into();
        Ok(Some(Growing { file, temporary, written: 0 }))
    }

    /// Puts a finished file in its place. Only one that `is_whole` is given further names.
    pub(crate) fn place(
        &mut self,
        Growing { file, temporary, written }: Growing,
        entry: &pb::Entry,
        is_whole: bool,
    ) -> Result<(), Error> {
        if written != entry.size {
            file.set_len(entry.size).map_err(Error::at(&self.path_of(entry)))?;
        }
        self.set_attributes(&file, entry);
        // What it replaces must outlast a power cut, until it does itself.
        if self.replace && !self.top().is_new {
            file.sync_data().map_err(Error::at(&self.path_of(entry)))?;
        }
        self.rename(temporary, entry)?;
        if is_whole {
            self.expect_links(entry);
        }
        Ok(())
    }

    /// Makes it all durable. One call for the disk takes far less time than one for each file.
    pub(crate) fn finish(&self, name: &[u8]) -> Result<(), Error> {
        let Open { dir, path, .. } = &self.open[0];
        // The tree may be a mount of its own.
        let tree = dir.enter(name).ok();
        #[cfg(target_os = "linux")]
        sys::syncfs(tree.as_ref().unwrap_or(dir)).map_err(at(path))?;
        #[cfg(not(target_os = "linux"))]
        sys::sync();
        files::flush_folder(path).map_err(Error::at(path))
    }

    pub(crate) fn path_of(&self, entry: &pb::Entry) -> PathBuf {
        self.top().path.join(OsStr::from_bytes(&entry.name))
    }

    fn top(&self) -> &Open {
        &self.open[self.open.len() - 1]
    }

    /// Says if something is there, and may be replaced.
    fn check_free(&self, entry: &pb::Entry) -> Result<bool, Error> {
        let Ok(there) = self.top().dir.look(&entry.name) else { return Ok(false) };
        self.check_not_ours(entry, &there)?;
        match there.kind() {
            Some(Kind::File | Kind::Link) if self.replace => Ok(true),
            Some(Kind::File | Kind::Link) => Err(Error::Exists(self.path_of(entry))),
            _ => Err(Error::NotAFile(self.path_of(entry))),
        }
    }

    /// A disk that ignores case has one place for two names. The inode mostly shows that, but FUSE
    /// may give each name a number of its own.
    fn check_not_ours(&self, entry: &pb::Entry, there: &Look) -> Result<(), Error> {
        let (top, fold) = (self.top(), self.fold(&entry.name));
        let listed =
            || top.dir.names().into_iter().flatten().filter(|it| self.fold(it) == fold).count();
        if there.is_home(&self.fence) {
            Err(Error::InHome(self.path_of(entry)))
        } else if top.is_new
            || top.inodes.contains(&there.inode())
            || top.names.get(&fold).is_some_and(|placed| listed() <= *placed)
        {
            Err(Error::SamePlace(self.path_of(entry)))
        } else {
            Ok(())
        }
    }

    fn fold(&self, name: &[u8]) -> u64 {
        self.folding.hash_one(folded(Path::new(OsStr::from_bytes(name))))
    }

    fn note(&mut self, name: &[u8], inode: u64) {
        let fold = (!self.top().is_new).then(|| self.fold(name));
        if let Some((top, fold)) = self.open.last_mut().zip(fold) {
            top.inodes.insert(inode);
            *top.names.entry(fold).or_default() += 1;
        }
    }

    fn rename(&mut self, mut temporary: Temporary, entry: &pb::Entry) -> Result<(), Error> {
        let (dir, from, to) = (self.top().dir.clone(), &*self.temporary, &entry.name[..]);
        match sys::renameat_with(&*dir, from, &*dir, to, RenameFlags::NOREPLACE) {
            // Something is there, or this disk has no way to refuse.
            Err(Errno::EXIST | Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::PERM) => {
                self.check_free(entry)?;
                sys::renameat(&*dir, from, &*dir, to)
            }
            renamed => renamed,
        }
        .map_err(|error| Error::Io(self.path_of(entry), error.into()))?;
        temporary.0 = None;
        if !self.top().is_new {
            self.note(to, dir.look(to).map_or(0, |it| it.inode()));
        }
        Ok(())
    }

    fn expect_links(&mut self, entry: &pb::Entry) {
        if entry.links > 1 {
            let path = self.path_of(entry);
            let below = path.strip_prefix(&self.open[0].path).unwrap_or(&path);
            self.linked.insert(identity(entry), (below.into(), entry.links - 1));
        }
    }

    /// Says if it could give the temporary name to the same inode. If not, it is written as a copy.
    fn link_again(&mut self, entry: &pb::Entry) -> bool {
        let key = (entry.links > 1).then(|| identity(entry));
        let Some((key, (first, left))) = key.and_then(|key| self.linked.remove_entry(&key)) else {
            return false;
        };
        let link = || -> io::Result<()> {
            let mut dir = self.open[0].dir.clone();
            for folder in first.parent().into_iter().flatten() {
                dir = dir.enter(folder.as_bytes())?.into();
            }
            let name = first.file_name().unwrap_or_default();
            Ok(sys::linkat(&*dir, name, &*self.top().dir, &*self.temporary, AtFlags::empty())?)
        };
        let linked = link().is_ok();
        self.lacking_attributes += u64::from(!linked);
        if left > 1 {
            self.linked.insert(key, (first, left - 1));
        }
        linked
    }

    /// A change of owner clears set-id bits and capabilities, so it comes first. Those bits are for
    /// the stored owner, and no other gets them.
    fn set_attributes(&mut self, open: impl AsFd, entry: &pb::Entry) {
        let (user, group) = owners(entry);
        let mut all_set = !self.is_root || sys::fchown(&open, user, group).is_ok();
        let is_owners = || {
            let now = Look::of(&open).map(|look| look.entry(b""));
            now.is_ok_and(|now| (now.user, now.group) == (entry.user, entry.group))
        };
        let keeps_bits = entry.mode & SET_ID == 0 || entry.kind() == Kind::Folder || is_owners();
        // An access control list may take away the right to set the others.
        let (lists, others): (Vec<_>, Vec<_>) =
            entry.attributes.iter().partition(|it| it.name.starts_with(b"system."));
        for pb::Attribute { name, value } in others.into_iter().chain(lists) {
            all_set &= sys::fsetxattr(&open, &name[..], value, XattrFlags::empty()).is_ok();
        }
        let bits = if keeps_bits { entry.mode } else { entry.mode & !SET_ID };
        all_set &= keeps_bits & sys::fchmod(&open, mode(bits)).is_ok();
        all_set &= sys::futimens(&open, &times(entry)).is_ok();
        self.lacking_attributes += u64::from(!all_set);
    }

    fn set_link_attributes(&mut self, dir: &Dir, entry: &pb::Entry) {
        let ((user, group), link, itself) =
            (owners(entry), &*self.temporary, AtFlags::SYMLINK_NOFOLLOW);
        let mut all_set = !self.is_root || sys::chownat(dir, link, user, group, itself).is_ok();
        for pb::Attribute { name, value } in &entry.attributes {
            all_set &=
                sys::lsetxattr(dir.path_to(link), &name[..], value, XattrFlags::empty()).is_ok();
        }
        all_set &= sys::utimensat(dir, link, &times(entry), itself).is_ok();
        self.lacking_attributes += u64::from(!all_set);
    }
}

impl Open {
    fn new(dir: Dir, path: PathBuf, entry: Option<pb::Entry>, is_new: bool) -> Self {
        Self { dir: dir.into(), path, entry, is_new, inodes: HashSet::new(), names: HashMap::new() }
    }
}

impl Growing {
    /// What is never written stays a hole.
    pub(crate) fn write_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.written = offset + bytes.len() as u64;
        self.file.write_all_at(bytes, offset)
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if let Some((dir, name)) = &self.0 {
            _ = sys::unlinkat(&**dir, &**name, AtFlags::empty());
        }
    }
}

/// The same for all names of one inode, unless that changed between them.
fn identity(entry: &pb::Entry) -> Digest {
    Digest::of(&pb::Entry { name: Vec::new(), ..entry.clone() }.encode_to_vec())
}

fn owners(entry: &pb::Entry) -> (Option<Uid>, Option<Gid>) {
    let valid = |id: u32| (id != u32::MAX).then_some(id);
    (valid(entry.user).map(Uid::from_raw), valid(entry.group).map(Gid::from_raw))
}

fn times(entry: &pb::Entry) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: sys::UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: entry.modified,
            tv_nsec: entry.modified_nanos.into(),
        },
    }
}

fn mode(bits: u32) -> Mode {
    Mode::from_bits_truncate(bits as sys::RawMode)
}

fn at(path: &Path) -> impl FnOnce(Errno) -> Error + '_ {
    |error| Error::Io(path.into(), error.into())
}
