//! Making a BagIt 1.0 bag around files that have been downloaded.

use std::{
    fmt::Write as _,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use holdproof_records::Timestamp;
use holdproof_runtime::{blocking, files};
use walkdir::WalkDir;

use super::hash::{Algorithm, Hashing};
use crate::{disk::fence::Fence, error::Error, name::Name};

/// A folder that is to be a bag. Download to its [payload](Self::payload), and then [close](Self::close) it.
#[must_use = "it is no bag until it is closed"]
pub struct NewBag {
    root: PathBuf,
    now: Timestamp,
}

impl NewBag {
    /// It blocks.
    pub(crate) fn create(fence: &Fence, root: PathBuf, now: Timestamp) -> Result<Self, Error> {
        fence.check(&root)?;
        fs::create_dir_all(&root).map_err(Error::at(&root))?;
        let is_empty = fs::read_dir(&root).map_err(Error::at(&root))?.next().is_none();
        if is_empty { Ok(Self { root, now }) } else { Err(Error::NotEmpty(root)) }
    }

    /// Where a folder, or one file, is to be put.
    pub fn payload(&self) -> PathBuf {
        self.root.join("data")
    }

    /// Reads the payload back, and writes the tag files. If the payload is one file, it gets the last part of
    /// `name`. A bag cannot hold symbolic links, so they are removed, and their paths are given.
    pub async fn close(self, name: Option<Name>) -> Result<Vec<PathBuf>, Error> {
        blocking(move || {
            self.make_folder(name).map_err(Error::at(&self.payload()))?;
            self.describe()
        })
        .await
    }

    fn make_folder(&self, name: Option<Name>) -> io::Result<()> {
        let (payload, aside) = (self.payload(), self.root.join("file"));
        let is_file = payload.symlink_metadata().is_ok_and(|it| !it.is_dir());
        let Some(name) = name.as_ref().and_then(|it| it.path().file_name()).filter(|_| is_file)
        else {
            return fs::create_dir_all(payload);
        };
        fs::rename(&payload, &aside)?;
        fs::create_dir(&payload)?;
        fs::rename(aside, payload.join(name))?;
        files::flush_folder(&payload)
    }

    fn describe(&self) -> Result<Vec<PathBuf>, Error> {
        let (mut manifest, mut links, mut oxum) = (String::new(), Vec::new(), [0; 2]);
        let mut buffer = vec![0; 1 << 20];
        for entry in WalkDir::new(self.payload()).sort_by_file_name() {
            let entry = entry.map_err(|error| Error::Io(self.payload(), error.into()))?;
            let (path, kind) = (entry.path(), entry.file_type());
            let within = path.strip_prefix(&self.root).unwrap_or(path);
            if kind.is_symlink() {
                fs::remove_file(path).map_err(Error::at(path))?;
                links.push(within.into());
            } else if kind.is_file() {
                let name = within.to_str().ok_or_else(|| Error::NotUnicode(path.into()))?;
                let (hash, size) = hash_file(path, &mut buffer).map_err(Error::at(path))?;
                _ = writeln!(manifest, "{}  {}", hex::encode(hash), escape(name));
                oxum = [oxum[0] + size, oxum[1] + 1];
            }
        }
        let (now, version) = (self.now.to_string(), env!("CARGO_PKG_VERSION"));
        let info = format!(
            "Bag-Software-Agent: Holdproof {version}\nBagging-Date: {now:.10}\nPayload-Oxum: {}.{}\n",
            oxum[0], oxum[1]
        );
        // The declaration comes last, so that a bag which is cut short is none.
        let tags = [
            ("manifest-sha512.txt", &manifest[..]),
            ("bag-info.txt", &info),
            ("bagit.txt", "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"),
        ];
        let line = |(name, text): (&str, &str)| {
            format!("{}  {name}\n", hex::encode(Algorithm::Sha512.of(text.as_bytes())))
        };
        let of_tags = tags.map(line).concat();
        for (name, text) in [("tagmanifest-sha512.txt", &of_tags[..])].into_iter().chain(tags) {
            let path = self.root.join(name);
            let write =
                |mut file: File| file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
            File::create_new(&path).and_then(write).map_err(Error::at(&path))?;
        }
        files::flush_folder(&self.root).map_err(Error::at(&self.root)).map(|()| links)
    }
}

fn hash_file(path: &Path, buffer: &mut [u8]) -> io::Result<(Vec<u8>, u64)> {
    let (mut file, mut hashing, mut size) =
        (File::open(path)?, Hashing::new(&[Algorithm::Sha512]), 0);
    while let len @ 1.. = file.read(buffer)? {
        hashing.update(&buffer[..len]);
        size += len as u64;
    }
    Ok((hashing.finish().remove(0).value, size))
}

/// The RFC would have every `%` escaped, but the Library of Congress's validator does not undo that. So
/// only one that could be mistaken for an escape is.
fn escape(path: &str) -> String {
    let is_escape = |rest: &str| {
        ["%0A", "%0D", "%25"]
            .iter()
            .any(|it| rest.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(it)))
    };
    let escape = |(at, letter)| match letter {
        '\n' => "%0A".into(),
        '\r' => "%0D".into(),
        '%' if is_escape(&path[at..]) => "%25".into(),
        letter => String::from(letter),
    };
    path.char_indices().map(escape).collect()
}
