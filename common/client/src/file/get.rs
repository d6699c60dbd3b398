//! Downloading a file.

use std::{collections::HashSet, fs, ops::Range, sync::Arc};

use futures::TryStreamExt;
use holdproof_records::{Manifest, Verdict};
use holdproof_runtime::blocking;

use super::File;
use crate::{
    disk::target::{Target, write_behind},
    error::Error,
    volume::{download::Fault, rebuild::Content, stored::Stored},
};

/// How to download. Start from the default, and change what you need.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GetOptions {
    /// Write what survives of a damaged file, with zeros in the holes.
    pub salvage: bool,
}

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
    /// The bytes that were written as zeros. Only salvaging leaves any.
    pub holes: Vec<Range<u64>>,
    /// `Passed` with no holes, `Unanswered` if the server only could not read them, else `Failed`.
    pub verdict: Verdict,
}

impl File {
    /// Downloads, checks and decrypts the newest version, and gives it its mode and time.
    pub async fn get(&self, target: Target, options: GetOptions) -> Result<Downloaded, Error> {
        let (stored, path) = (self.volume.load_latest().await?, target.path());
        let Manifest { size, mode, modified, folder, .. } = stored.manifest;
        if folder {
            blocking(move || target.create_folder()).await?;
            return Ok(Downloaded::whole(&stored));
        }
        let _room = self.volume.home.room_for(Some(size)).await;
        let (file, partial) = blocking(move || target.begin()).await?;
        let file = Arc::new(file);
        let downloaded = match write_out(&stored, file.clone(), options).await {
            Err(Error::Output(error)) => return Err(Error::Io(path, error)),
            result => result?,
        };
        blocking(move || partial.finish(&file, mode, modified)).await?;
        Ok(downloaded)
    }

    /// The same, into something that is open, such as a pipe. Only checked bytes are written, but
    /// those before any damage cannot be taken back.
    pub async fn get_into(&self, out: fs::File, options: GetOptions) -> Result<Downloaded, Error> {
        write_out(&self.volume.load_latest().await?, out.into(), options).await
    }
}

impl Downloaded {
    fn whole(stored: &Stored) -> Self {
        Self {
            size: stored.manifest.size,
            version: stored.number(),
            lost_version: None,
            rebuilt_chunks: 0,
            holes: Vec::new(),
            verdict: Verdict::Passed,
        }
    }
}

async fn write_out(
    stored: &Stored,
    out: Arc<fs::File>,
    GetOptions { salvage }: GetOptions,
) -> Result<Downloaded, Error> {
    let lost_version = stored.volume.lost_version().await?;
    let (mut done, mut lost) = (Downloaded::whole(stored), HashSet::new());
    let mut contents = stored.contents(0..stored.data_rows().len());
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
    Ok(Downloaded { holes: stored.bytes_in(&lost), lost_version, ..done })
}
