//! Reading a local tree for a snapshot. Everything is reached from the open folder that it is in,
//! so no link is followed, whatever changes meanwhile, and no path is too long.
#![allow(clippy::unnecessary_cast, reason = "the types in `stat` differ between platforms")]

use std::{
    ffi::OsStr,
    fs::File,
    io,
    ops::Range,
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use holdproof_proto::v1::{self as pb, entry::Kind};
use rustix::{
    fs::{self as sys, AtFlags, FileType, Mode, OFlags, SeekFrom, Stat},
    io::Errno,
};

use super::fence::Fence;

/// Linux allows this much for the names of a file's extended attributes, and for each value.
const MAX_ATTRIBUTE: usize = 64 << 10;
/// An entry must fit in a stripe.
const MAX_ATTRIBUTES: usize = 4 << 20;
/// How far a file's time stamps may lag the clock, where they have fractions of a second and where not.
const FINE_TICK: Duration = Duration::from_millis(20);
const COARSE_TICK: Duration = Duration::from_secs(2);

/// An open folder.
pub(crate) struct Dir(pub(super) OwnedFd);

/// What an inode was like at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Look(Stat);

impl Dir {
    /// This one may be a link.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(sys::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?))
    }

    pub(crate) fn enter(&self, name: &[u8]) -> io::Result<Self> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(Self(sys::openat(&self.0, name, flags, Mode::empty())?))
    }

    /// In the order of their bytes.
    pub(crate) fn names(&self) -> io::Result<Vec<Box<[u8]>>> {
        let mut names = Vec::new();
        for entry in sys::Dir::read_from(&self.0)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(Box::from(name)),
            }
        }
        names.sort_unstable();
        // A folder that changes while it is listed may show a name twice.
        names.dedup();
        Ok(names)
    }

    pub(crate) fn look(&self, name: &[u8]) -> io::Result<Look> {
        Ok(Look(sys::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    /// It may have been swapped for a pipe since it was looked at, and that would block.
    pub(crate) fn open_file(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        Ok(sys::openat(&self.0, name, flags, Mode::empty())?.into())
    }

    /// `None` for anything but a regular file that is not one of the home's.
    pub(crate) fn open_regular(&self, name: &[u8], fence: &Fence) -> io::Result<Option<File>> {
        let look = self.look(name)?;
        (look.kind() == Some(Kind::File) && !look.is_home(fence))
            .then(|| self.open_file(name))
            .transpose()
    }

    /// Where a link points, and its extended attributes.
    pub(crate) fn read_link(&self, name: &[u8]) -> io::Result<(Vec<u8>, Vec<pb::Attribute>)> {
        let (target, path) = (sys::readlinkat(&self.0, name, Vec::new())?, self.path_to(name));
        let get = |name: &[u8], value: &mut [u8]| sys::lgetxattr(&path, name, value);
        let attributes = match read_attributes(|list| sys::llistxattr(&path, list), get) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            attributes => attributes?,
        };
        Ok((target.into_bytes(), attributes))
    }

    /// For the calls on a link that take no open folder. It leads nowhere without `/proc`.
    pub(super) fn path_to(&self, name: &[u8]) -> PathBuf {
        Path::new("/proc/self/fd")
            .join(self.0.as_raw_fd().to_string())
            .join(OsStr::from_bytes(name))
    }
}

impl AsFd for Dir {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Look {
    pub(crate) fn of(open: impl AsFd) -> io::Result<Self> {
        Ok(Self(sys::fstat(open)?))
    }

    /// `None` for a socket, a pipe or a device.
    pub(crate) fn kind(&self) -> Option<Kind> {
        match FileType::from_raw_mode(self.0.st_mode) {
            FileType::RegularFile => Some(Kind::File),
            FileType::Directory => Some(Kind::Folder),
            FileType::Symlink => Some(Kind::Link),
            _ => None,
        }
    }

    pub(crate) fn device(&self) -> u64 {
        self.0.st_dev as u64
    }

    pub(super) fn inode(&self) -> u64 {
        self.0.st_ino as u64
    }

    pub(super) fn mode(&self) -> u32 {
        self.0.st_mode as u32 & 0o7777
    }

    pub(crate) fn is_home(&self, fence: &Fence) -> bool {
        fence.has((self.device(), self.inode()))
    }

    /// All of an entry that needs no further call.
    pub(crate) fn entry(&self, name: &[u8]) -> pb::Entry {
        let (Self(stat), kind) = (self, self.kind().unwrap_or_default());
        let mut entry = pb::Entry {
            name: name.into(),
            kind: kind.into(),
            mode: self.mode(),
            modified: stat.st_mtime as i64,
            modified_nanos: stat.st_mtime_nsec as u32,
            user: stat.st_uid,
            group: stat.st_gid,
            ..Default::default()
        };
        if kind == Kind::File {
            entry.size = stat.st_size as u64;
        }
        if kind != Kind::Folder {
            let seconds = (stat.st_ctime as i64).saturating_mul(1_000_000_000);
            entry.changed = seconds.saturating_add(stat.st_ctime_nsec as i64);
            entry.inode = self.inode();
            if stat.st_nlink > 1 {
                (entry.links, entry.device) = (stat.st_nlink as u64, self.device());
            }
        }
        entry
    }

    /// How long until a further change is sure to give it another time stamp. A file that is read
    /// before then could change unnoticed, and would never be read again.
    pub(crate) fn until_settled(&self) -> Duration {
        let tick = if self.0.st_ctime_nsec == 0 { COARSE_TICK } else { FINE_TICK };
        let changed = Duration::new(self.0.st_ctime.max(0) as u64, self.0.st_ctime_nsec as u32);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        // A stamp from the future is from another clock, and waiting would not help.
        now.checked_sub(changed).map_or(Duration::ZERO, |age| tick.saturating_sub(age))
    }

    /// The next stretch of `file` from `start` on that is no hole. It is empty at the end.
    pub(crate) fn next_data(&self, file: &File, start: u64) -> Range<u64> {
        let size = self.0.st_size as u64;
        if (self.0.st_blocks as u64).saturating_mul(512) >= size {
            return start..size;
        }
        match sys::seek(file, SeekFrom::Data(start)) {
            Ok(data) => {
                let hole = sys::seek(file, SeekFrom::Hole(data)).ok().filter(|hole| *hole > data);
                data.clamp(start, size)..hole.unwrap_or(size).clamp(start, size)
            }
            Err(Errno::NXIO) => size..size,
            Err(_) => start..size,
        }
    }
}

/// The extended attributes of an open file or folder.
pub(crate) fn attributes(open: impl AsFd) -> io::Result<Vec<pb::Attribute>> {
    read_attributes(
        |list| sys::flistxattr(&open, list),
        |name, value| sys::fgetxattr(&open, name, value),
    )
}

fn read_attributes(
    list: impl Fn(&mut [u8]) -> Result<usize, Errno>,
    get: impl Fn(&[u8], &mut [u8]) -> Result<usize, Errno>,
) -> io::Result<Vec<pb::Attribute>> {
    // Most have none. With no room at all, any list would come back as empty.
    if let Ok(0) | Err(Errno::NOTSUP | Errno::NOSYS) = list(&mut [0]) {
        return Ok(Vec::new());
    }
    let (mut names, mut value, mut all) =
        (vec![0; MAX_ATTRIBUTE], vec![0; MAX_ATTRIBUTE], Vec::new());
    let len = list(&mut names)?;
    for name in names[..len].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        match get(name, &mut value) {
            Ok(len) => all.push(pb::Attribute { name: name.into(), value: value[..len].into() }),
            // It has just been removed.
            Err(Errno::NODATA) => {}
            Err(error) => return Err(error.into()),
        }
    }
    if all.iter().map(|it| it.value.len()).sum::<usize>() > MAX_ATTRIBUTES {
        return Err(io::Error::other("it has more than 4 MiB of extended attributes"));
    }
    all.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(all)
}
