//! Connecting to an SQLite file, with a journal that is safe where the file lies.

use std::{
    fs::OpenOptions,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use sqlx::{AnyConnection, Connection, Executor, Row};
use url::Url;

use crate::{Error, files};

/// For getting a connection from the pool.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
/// `secure_delete` overwrites what is deleted, such as an audit key after a revocation.
const SET_UP: &str = "PRAGMA busy_timeout = 30000; PRAGMA secure_delete = ON";
const WRITE_AHEAD: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL";
/// Those who share a write-ahead log share memory, which two machines cannot. A rollback journal
/// needs only locks.
const ROLLBACK: &str = "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA";
/// The `user_version` of a file that has been opened over a network. The machine that serves it sees
/// a local disk, and must not go back to a write-ahead log.
const SHARED: i64 = 1;

#[derive(Debug)]
pub(super) struct Sqlite {
    pub(super) path: PathBuf,
    url: String,
    on_a_network: bool,
}

impl Sqlite {
    /// Creates the file if there is none, for this user alone.
    pub(super) fn at(path: &Path) -> Result<Self, Error> {
        // Closing a handle drops every lock that this process has on the file, so a database that
        // exists is left to SQLite.
        if !path.exists() {
            let mut options = OpenOptions::new();
            options.append(true).create(true).mode(0o600).open(path).map_err(Error::at(path))?;
        }
        let path = path.canonicalize().map_err(Error::at(path))?;
        let url = Url::from_file_path(&path).ok().filter(|_| path.to_str().is_some());
        let url = url.ok_or_else(|| Error::Invalid(format!("{} is not UTF-8", path.display())))?;
        let on_a_network = is_on_a_network(files::parent(&path));
        Ok(Self { url: format!("sqlite://{}", url.path()), on_a_network, path })
    }

    pub(super) async fn connect(&self) -> sqlx::Result<AnyConnection> {
        let mut raw = AnyConnection::connect(&self.url).await?;
        raw.execute(SET_UP).await?;
        let marked = raw.fetch_one("PRAGMA user_version").await?.try_get::<i64, _>(0)? == SHARED;
        raw.execute(if marked || self.on_a_network { ROLLBACK } else { WRITE_AHEAD }).await?;
        if self.on_a_network && !marked {
            raw.execute(sqlx::AssertSqlSafe(format!("PRAGMA user_version = {SHARED}"))).await?;
        }
        Ok(raw)
    }
}

/// Whether other machines may reach this folder.
#[cfg(target_os = "linux")]
fn is_on_a_network(folder: &Path) -> bool {
    const KINDS: [u32; 14] = [
        0x0000_6969, // NFS
        0x0000_517b, // SMB
        0xff53_4d42, // CIFS
        0xfe53_4d42, // SMB2
        0x6573_5546, // FUSE, which may be sshfs, GlusterFS or a virtual machine's shared folder
        0x0102_1997, // 9p
        0x00c3_6400, // Ceph
        0x5346_414f, // OpenAFS
        0x6b41_4653, // kAFS
        0x0bd0_0bd0, // Lustre
        0x4750_4653, // GPFS
        0x0116_1970, // GFS2
        0x7461_636f, // OCFS2
        0x786f_4256, // VirtualBox
    ];
    rustix::fs::statfs(folder).is_ok_and(|volume| KINDS.contains(&(volume.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn is_on_a_network(_: &Path) -> bool {
    false
}
