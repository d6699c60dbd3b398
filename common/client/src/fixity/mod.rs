//! Holding a tree to checksums that were made before, in the pass that reads it.

mod bag;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
pub(crate) mod hash;
mod list;
mod listed;
pub(crate) mod write;

use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io::{self, Read as _},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use holdproof_proto::v1 as pb;
use holdproof_runtime::text;

use self::{
    bag::{Bag, DECLARATION, Opening, PAYLOAD},
    hash::{Algorithm, Hash},
    listed::{Claim, Claims},
};
use crate::{damage::Mismatch, disk::fence::Fence, error::Error};

/// The bytes of a list of checksums, or of a bag's manifest.
const MAX_LIST: u64 = 256 << 20;
/// Locks come and go with every command, and so do files that are being written.
const RESTIC_TRANSIENT: [&str; 2] = ["locks/", "*-tmp-*"];
/// Each file in these is named by its hash.
const RESTIC_FOLDERS: [&[u8]; 4] = [b"data/", b"index/", b"keys/", b"snapshots/"];

/// What to hold files to while they are read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Check {
    /// The manifests of a BagIt bag, or of each bag in a folder of them.
    BagIt,
    /// The SHA-256 that restic names each file by. Its locks are left out.
    Restic,
    /// A list from `sha256sum` or its kin, or from `hashdeep`, in this local file.
    List(PathBuf),
}

/// A check under way. It is shown each folder before what is in it, and each regular file.
#[derive(Clone)]
pub(crate) struct Checker {
    rule: Rule,
    claims: Claims,
    findings: Findings,
}

#[derive(Clone)]
enum Rule {
    /// By their paths, each with a `/` after it.
    Bags(HashMap<Vec<u8>, Bag>),
    /// Whether any file has been named by a hash.
    Restic(bool),
    /// Its claims until the top of the tree is known; and what the list is, if it lies in the tree.
    List(Vec<Claim>, Claim),
}

/// The first thing found wrong with each path.
#[derive(Clone, Default)]
pub(crate) struct Findings(BTreeMap<Vec<u8>, String>);

/// Gives the file at a path; `None` if that is no regular file. It fails if that has more than so many bytes.
pub(crate) type Read<'a> = &'a mut dyn FnMut(&[u8], u64) -> Result<Option<Vec<u8>>, Error>;

/// `None` if it has more than `most` bytes. A file that says so is not read.
pub(crate) fn read_list(file: File, most: u64) -> io::Result<Option<Vec<u8>>> {
    let Some(len) = Some(file.metadata()?.len()).filter(|len| *len <= most) else {
        return Ok(None);
    };
    let mut bytes = Vec::with_capacity(len as usize + 1);
    file.take(most + 1).read_to_end(&mut bytes)?;
    Ok(Some(bytes).filter(|bytes| bytes.len() as u64 <= most))
}

impl Check {
    /// Patterns for what it has nothing to say about.
    pub(crate) fn excludes(&self) -> impl Iterator<Item = String> {
        RESTIC_TRANSIENT.into_iter().filter(|_| *self == Self::Restic).map(String::from)
    }

    /// It blocks.
    pub(crate) fn begin(&self, fence: &Fence) -> Result<Checker, Error> {
        Ok(Checker::new(match self {
            Self::BagIt => Rule::Bags(HashMap::new()),
            Self::Restic => Rule::Restic(false),
            Self::List(path) => {
                fence.check(path)?;
                let bytes = File::open(path).and_then(|file| read_list(file, MAX_LIST));
                Rule::of_list(path, &bytes.map_err(Error::at(path))?.ok_or(Error::TooManyListed)?)?
            }
        }))
    }
}

impl Rule {
    fn of_list(path: &Path, bytes: &[u8]) -> Result<Self, Error> {
        let claims = list::parse(bytes).map_err(|why| Error::InvalidList(path.into(), why))?;
        let name = path.file_name().unwrap_or_default().as_bytes();
        Ok(Self::List(
            claims,
            Claim::new(name, vec![(Algorithm::Sha256, Algorithm::Sha256.of(bytes))]),
        ))
    }
}

impl Checker {
    fn new(rule: Rule) -> Self {
        Self { rule, claims: Claims::default(), findings: Findings::default() }
    }

    pub(crate) fn enter(
        &mut self,
        folder: &[u8],
        names: &[&[u8]],
        read: Read<'_>,
    ) -> Result<(), Error> {
        let Self { rule, claims, findings } = self;
        let prefix = &[folder, if folder.is_empty() { b"" } else { b"/" }].concat();
        match rule {
            Rule::Bags(bags) if bag::is_bag(names) && bag_start(bags, prefix).is_none() => {
                let bag = Opening { prefix, names, read, claims, findings }.open()?;
                bags.insert(prefix.clone(), bag);
            }
            Rule::List(all, _) if folder.is_empty() => {
                list::align(all, names);
                std::mem::take(all).into_iter().try_for_each(|claim| claims.add(claim))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// The hashes that [`Self::see`] needs of a file.
    pub(crate) fn wants(&self, path: &[u8]) -> Vec<Algorithm> {
        let hashes = self.claims.get(path).into_iter().flat_map(|claim| &claim.hashes);
        let mut wanted = Vec::from_iter(hashes.map(|hash| hash.0));
        match &self.rule {
            Rule::Restic(_) => wanted.extend(named_hash(path).map(|hash| hash.0)),
            Rule::List(_, list) if list.path == name_of(path) => wanted.push(Algorithm::Sha256),
            _ => {}
        }
        wanted.sort();
        wanted.dedup();
        wanted
    }

    pub(crate) fn see(&mut self, path: &[u8], size: u64, checksums: &[pb::Checksum]) {
        let claim = self.claims.take(path);
        let listed = || match &claim {
            Some(claim) => claim.fault(size, checksums),
            None => Some("it is there, and is not listed".into()),
        };
        let fault = match &mut self.rule {
            // A list cannot have its own checksum.
            Rule::List(_, list)
                if list.path == name_of(path) && list.fault(size, checksums).is_none() =>
            {
                None
            }
            Rule::List(..) => listed(),
            Rule::Restic(has_any) => match named_hash(path) {
                Some((algorithm, hash)) => {
                    *has_any = true;
                    let is_wrong = algorithm.find(checksums) != Some(&hash);
                    is_wrong.then(|| "its SHA-256 is not its name".into())
                }
                None => RESTIC_FOLDERS
                    .iter()
                    .any(|folder| path.starts_with(folder))
                    .then(|| "it is not named by a SHA-256".into()),
            },
            Rule::Bags(bags) => match bag_around(bags, path) {
                None => Some("it is in no bag".into()),
                Some((_, bag)) if bag.is_broken => None,
                Some((at, bag)) if path[at..].starts_with(PAYLOAD) => {
                    bag.counted = [bag.counted[0].saturating_add(size), bag.counted[1] + 1];
                    let has = |it: &&Algorithm| {
                        claim.iter().flat_map(|it| &it.hashes).any(|hash| hash.0 == **it)
                    };
                    let lacking = bag.required.iter().find(|it| !has(it));
                    listed()
                        .or(lacking.map(|it| format!("it is not in manifest-{}.txt", it.name())))
                }
                Some(_) => claim.as_ref().and_then(|_| listed()),
            },
        };
        fault.into_iter().for_each(|why| self.findings.add(path, why));
    }

    /// For a file or a folder that cannot be held to anything.
    pub(crate) fn miss(&mut self, path: &[u8], why: &Error) {
        self.findings.add(path, format!("it could not be read: {why}"));
    }

    /// All that is wrong, once the whole tree has been seen.
    pub(crate) fn finish(self) -> Findings {
        let Self { rule, claims, mut findings } = self;
        for path in claims.into_paths() {
            findings.add(&path, "it is listed, and is absent or left out");
        }
        match rule {
            Rule::Restic(false) => findings.add(b"", "it has no file of a restic repository"),
            Rule::Bags(bags) if bags.is_empty() => {
                findings = Findings::default();
                findings.add(DECLARATION, "it is missing, and no folder below is a bag");
            }
            Rule::Bags(bags) => {
                for (prefix, Bag { oxum, counted: [bytes, files], .. }) in bags {
                    // Where a file is wrong, the count would only draw the eye away from that.
                    let next = findings.0.range(prefix.clone()..).next();
                    let is_named = next.is_some_and(|(path, _)| path.starts_with(&prefix));
                    if let Some((name, [said, in_files])) =
                        oxum.filter(|it| it.1 != [bytes, files] && !is_named)
                    {
                        let why = format!(
                            "its Payload-Oxum is {said}.{in_files}, but the bag has {bytes} bytes in {}",
                            text::count(files, "file")
                        );
                        findings.add(&[&prefix, name].concat(), why);
                    }
                }
            }
            _ => {}
        }
        findings
    }
}

impl Findings {
    pub(crate) fn add(&mut self, path: &[u8], why: impl Into<String>) {
        self.0.entry(path.into()).or_insert(why.into());
    }

    /// Takes in others, and keeps its own words for any path that both have.
    pub(crate) fn extend(&mut self, others: Self) {
        others.0.into_iter().for_each(|(path, why)| self.add(&path, why));
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// In the order of their paths.
    pub(crate) fn into_list(self) -> Vec<Mismatch> {
        self.0.into_iter().map(|(path, reason)| Mismatch { path, reason }).collect()
    }

    /// Fails unless there are none.
    pub(crate) fn refuse(self) -> Result<(), Error> {
        if self.is_empty() { Ok(()) } else { Err(Error::Mismatched(self.into_list())) }
    }
}

/// The length of the path of the outermost bag around `path`. A bag within a bag is only payload.
fn bag_start(bags: &HashMap<Vec<u8>, Bag>, path: &[u8]) -> Option<usize> {
    let mut starts = (0..=path.len()).filter(|at| *at == 0 || path[at - 1] == b'/');
    starts.find(|at| bags.contains_key(&path[..*at]))
}

/// The same, with that bag.
fn bag_around<'a>(
    bags: &'a mut HashMap<Vec<u8>, Bag>,
    path: &[u8],
) -> Option<(usize, &'a mut Bag)> {
    let at = bag_start(bags, path)?;
    Some((at, bags.get_mut(&path[..at])?))
}

fn name_of(path: &[u8]) -> &[u8] {
    path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
}

fn named_hash(path: &[u8]) -> Option<Hash> {
    Algorithm::parse(name_of(path)).filter(|hash| hash.0 == Algorithm::Sha256)
}

#[cfg(test)]
mod tests;
