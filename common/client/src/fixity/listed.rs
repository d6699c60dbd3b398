//! What lists and manifests say of files, and finding that by a name that may be spelled otherwise.

use std::collections::HashMap;

use holdproof_proto::v1 as pb;
use unicode_normalization::UnicodeNormalization;

use super::hash::Hash;
use crate::error::Error;

/// That are listed, and have yet to be seen.
pub(super) const MAX_FILES: usize = 4_000_000;

/// What is said of one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    pub(super) path: Vec<u8>,
    pub(super) size: Option<u64>,
    pub(super) hashes: Vec<Hash>,
}

/// By the [loose](loosely) form of their paths.
#[derive(Clone, Default)]
pub(super) struct Claims(HashMap<String, Vec<Claim>>, usize);

impl Claim {
    /// The path loses any `./`, and any `/` too many.
    pub(super) fn new(path: &[u8], hashes: Vec<Hash>) -> Self {
        let names = path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        let path = names.flat_map(|name| [b"/", name]).skip(1).flatten().copied().collect();
        Self { path, size: None, hashes }
    }

    /// How a file is not as this says, if it is not.
    pub(super) fn fault(&self, size: u64, checksums: &[pb::Checksum]) -> Option<String> {
        if let Some(listed) = self.size.filter(|listed| *listed != size) {
            return Some(format!("it has {size} bytes, and is listed with {listed}"));
        }
        let wrong = self.hashes.iter().find(|(it, hash)| it.find(checksums) != Some(hash))?;
        Some(format!("its {} is not the listed one", wrong.0.name()))
    }
}

impl Claims {
    /// A file that is listed again has to satisfy both.
    pub(super) fn add(&mut self, claim: Claim) -> Result<(), Error> {
        let alike = self.0.entry(loosely(&claim.path)).or_default();
        let is_crowded = alike.len() >= 64;
        match alike.iter_mut().find(|it| it.path == claim.path) {
            Some(same) => {
                same.size = same.size.or(claim.size);
                for hash in claim.hashes {
                    // No file has two hashes of one kind, so a third says nothing more.
                    let kind = same.hashes.iter().filter(|it| it.0 == hash.0).count();
                    if kind < 2 && !same.hashes.contains(&hash) {
                        same.hashes.push(hash);
                    }
                }
            }
            None if is_crowded || self.1 >= MAX_FILES => return Err(Error::TooManyListed),
            None => {
                alike.push(claim);
                self.1 += 1;
            }
        }
        Ok(())
    }

    pub(super) fn get(&self, path: &[u8]) -> Option<&Claim> {
        let alike = self.0.get(&loosely(path))?;
        alike.get(position(alike, path))
    }

    /// Each claim serves one file.
    pub(super) fn take(&mut self, path: &[u8]) -> Option<Claim> {
        let key = loosely(path);
        let mut alike = self.0.remove(&key)?;
        let claim = alike.swap_remove(position(&alike, path));
        self.0.extend((!alike.is_empty()).then_some((key, alike)));
        self.1 -= 1;
        Some(claim)
    }

    pub(super) fn into_paths(self) -> impl Iterator<Item = Vec<u8>> {
        self.0.into_values().flatten().map(|claim| claim.path)
    }
}

fn position(alike: &[Claim], path: &[u8]) -> usize {
    alike.iter().position(|claim| claim.path == path).unwrap_or(0)
}

/// A path without what systems and tools differ on: how accents are composed, UTF-8 or Latin-1, `\` or
/// `/`, spaces at the end, and whether `%` is escaped. The content has to match in any case.
pub(super) fn loosely(path: &[u8]) -> String {
    let text = str::from_utf8(path).map_or_else(|_| latin1(path), String::from);
    let composed = text.trim_end().nfc().map(|it| if it == '\\' { '/' } else { it });
    let text = String::from_iter(composed);
    let mut parts = text.split('%');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |all, part| {
        let part = part.trim_start_matches("25");
        match part.get(..2) {
            Some("0A" | "0a") => all + "\n" + &part[2..],
            Some("0D" | "0d") => all + "\r" + &part[2..],
            _ => all + "%" + part,
        }
    })
}

pub(super) fn latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_files_are_held_at_once() {
        let mut claims = Claims(HashMap::new(), MAX_FILES - 1);
        let claim = |path: &str| Claim::new(path.as_bytes(), Vec::new());
        assert!(claims.add(claim("a")).is_ok() && claims.add(claim("a")).is_ok());
        assert!(matches!(claims.add(claim("b")), Err(Error::TooManyListed)));
        assert!(claims.take(b"a").is_some() && claims.add(claim("b")).is_ok());
    }

    #[test]
    fn only_so_many_spellings_of_one_name_are_searched() {
        let mut claims = Claims::default();
        let mut add = |spaces| claims.add(Claim::new(&b" ".repeat(spaces), Vec::new())).is_ok();
        assert!((1..=64).all(&mut add) && !add(65));
    }
}
