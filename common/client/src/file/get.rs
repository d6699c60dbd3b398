//! Downloading files.

use std::{collections::HashSet, fs, ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use holdproof_records::{Manifest, Verdict};
use holdproof_runtime::blocking;

use super::{FILES_AT_ONCE, File, folders::newest};
use crate::{
    disk::{
        partial::{Partial, write_behind},
        restore::Restore,
        target::{GetOptions, Target},
    },
    error::{Error, ErrorKind},
    home::Home,
    volume::{download::Fault, rebuild::Content, stored::Stored},
};

/// Hears what came of each download, in order.
pub type EachDownload<'a> = &'a mut (dyn FnMut(&File, &Target, Result<Downloaded, Error>) + Send);

/// A file that has been written out. Every byte outside its holes has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "it may have holes, or be an older version"]
#[non_exhaustive]
pub struct Downloaded {
    /// In bytes.
    pub size: u64,
    /// Its number.
    pub version: u64,
    /// The number of a later version that the server has lost, and gone back from.
    pub lost_version: Option<u64>,
    /// The chunks that were damaged or unreadable, and came from parity.
    pub rebuilt_chunks: u64,
    /// Whether a copy was damaged or unreadable, and another made up for that.
    pub used_other_copy: bool,
    /// The bytes that were written as zeros. Only salvaging leaves any.
    pub holes: Vec<Range<u64>>,
    /// `Passed` with no holes, `Unanswered` if the server only could not read them, else `Failed`.
    pub verdict: Verdict,
}

pub(crate) async fn get_all(
    home: &Home,
    files: &[(File, Target)],
    options: GetOptions,
    each: EachDownload<'_>,
) -> Result<(), Error> {
    let restore = &restore_of(home, files);
    let results = (0..files.len()).map(|index| async move {
        let (file, target) = &files[index];
        (file, target, file.get_in(restore.clone(), target.clone(), options).await)
    });
    let mut results = stream::iter(results).buffered(FILES_AT_ONCE);
    while let Some((file, target, result)) = results.next().await {
        each(file, target, result);
    }
    let restore = restore.clone();
    blocking(move || restore.finish()).await
}

fn restore_of(home: &Home, files: &[(File, Target)]) -> Arc<Restore> {
    let folders = files.iter().filter_map(|(file, target)| {
        let (manifest, folders) = file.described().ok()?;
        Some(target.folders(manifest.folder).into_iter().zip(folders))
    });
    Restore::new(home.fence.clone(), newest(folders.flatten())).into()
}

impl File {
    /// Downloads, checks and decrypts the newest version, and gives it its mode and time.
    ///
    /// If a large download is dropped, or the server stays away, what has come is
    /// [kept](crate::Notice::PartKept) for the next to carry on from.
    pub async fn get(&self, target: Target, options: GetOptions) -> Result<Downloaded, Error> {
        let restore = restore_of(&self.volume.home, &[(self.clone(), target.clone())]);
        let downloaded = self.get_in(restore.clone(), target, options).await;
        let finished = blocking(move || restore.finish()).await;
        downloaded.and_then(|downloaded| finished.map(|()| downloaded))
    }

    /// The same, into something that is open, such as a pipe. Only checked bytes are written, but
    /// those before any damage cannot be taken back.
    pub async fn get_into(&self, out: fs::File, options: GetOptions) -> Result<Downloaded, Error> {
        let out = Arc::new(self.volume.home.fence.check_output(out)?);
        self.volume.check_is_file()?;
        let downloaded =
            write_out(&self.source().await?.load_latest().await?, 0, out.clone(), options).await?;
        // A full disk or a quota may show only now.
        let flush = move || if out.metadata()?.is_file() { out.sync_data() } else { Ok(()) };
        blocking(flush).await.map(|()| downloaded).map_err(Error::Output)
    }

    async fn get_in(
        &self,
        restore: Arc<Restore>,
        target: Target,
        options: GetOptions,
    ) -> Result<Downloaded, Error> {
        self.volume.check_is_file()?;
        let (stored, path, home) =
            (self.source().await?.load_latest().await?, target.path(), &self.volume.home);
        let Manifest { size, mode, modified, folder, secret, .. } = stored.manifest.clone();
        if folder {
            blocking(move || restore.make_folder(&target)).await?;
            return Ok(Downloaded::whole(&stored));
        }
        let _room = home.room_for(Some(size)).await;
        let (making, way, progress) = (restore.clone(), target.clone(), home.progress.clone());
        let partial =
            blocking(move || Partial::resume(&making.make_way(&way)?, size, &secret, progress))
                .await?;
        let kept = match partial.may_be_resumed() {
            true => stored.keep_matching(partial.file().clone()).await.map_err(Error::at(&path))?,
            false => 0,
        };
        match write_out(&stored, kept, partial.file().clone(), options).await {
            Ok(downloaded) => {
                blocking(move || restore.place(partial, &target, mode, modified)).await?;
                Ok(downloaded)
            }
            Err(error) if error.kind() == ErrorKind::CouldNotCheck => Err(error),
            Err(error) => {
                partial.discard();
                Err(if let Error::Output(cause) = error { Error::Io(path, cause) } else { error })
            }
        }
    }
}

impl Downloaded {
    fn whole(stored: &Stored) -> Self {
        Self {
            size: stored.manifest.size,
            version: stored.number(),
            lost_version: None,
            rebuilt_chunks: 0,
            used_other_copy: false,
            holes: Vec::new(),
            verdict: Verdict::Passed,
        }
    }
}

/// Writes the content from the row `first` on.
async fn write_out(
    stored: &Stored,
    first: usize,
    out: Arc<fs::File>,
    GetOptions { salvage }: GetOptions,
) -> Result<Downloaded, Error> {
    let lost_version = stored.volume.lost_version().await?;
    let (mut done, mut lost) = (Downloaded::whole(stored), HashSet::new());
    let mut contents = stored.contents(first..stored.data_rows().len());
    let (writer, written) = write_behind(out);
    let fetched = async {
        let writer = writer;
        while let Some((row, content)) = contents.try_next().await? {
            done.rebuilt_chunks += u64::from(matches!(content, Content::Rebuilt(_)));
            let plaintext = match content {
                Content::Read(plaintext) | Content::Rebuilt(plaintext) => plaintext,
                Content::Lost(Fault::Damaged(reason)) if !salvage => {
                    return Err(Error::ChunkLost(reason));
                }
                Content::Lost(fault) if !salvage => return Err(fault.into()),
                Content::Lost(fault) => {
                    done.verdict = match (fault, done.verdict) {
                        (Fault::Damaged(_), _) | (_, Verdict::Failed) => Verdict::Failed,
                        (Fault::Unreadable(_), _) => Verdict::Unanswered,
                    };
                    lost.insert(row.id);
                    vec![0; row.plaintext_len()]
                }
            };
            if writer.send(plaintext).await.is_err() {
                break;
            }
        }
        Ok(())
    };
    let (fetched, written) = tokio::join!(fetched, written);
    fetched.and(written.map_err(Error::Output))?;
    let (holes, used_other_copy) = (stored.bytes_in(&lost), stored.has_borrowed());
    Ok(Downloaded { holes, lost_version, used_other_copy, ..done })
}
