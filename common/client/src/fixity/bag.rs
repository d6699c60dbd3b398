//! Reading the tag files of a BagIt bag: RFC 8493, and its drafts from 0.93 on.

use std::collections::HashSet;

use super::{
    Findings, MAX_LIST, Read,
    hash::Algorithm,
    list::{from_utf16, hash_and_name, is_too_long, lines},
    listed::{Claim, Claims, latin1},
};
use crate::error::Error;

pub(super) const DECLARATION: &[u8] = b"bagit.txt";
pub(super) const PAYLOAD: &[u8] = b"data/";
/// The bytes of a tag file that lists no files.
const MAX_INFO: u64 = 16 << 20;

#[derive(Clone, Default)]
pub(super) struct Bag {
    /// Nothing can be said of its files.
    pub(super) is_broken: bool,
    /// Of the manifests that each payload file must be in. Before 1.0, any one will do.
    pub(super) required: Vec<Algorithm>,
    /// The tag file that counts its payload, and the bytes and files that it gives.
    pub(super) oxum: Option<(&'static [u8], [u64; 2])>,
    /// Those that have been seen.
    pub(super) counted: [u64; 2],
}

/// A bag whose tag files are being read.
pub(super) struct Opening<'a> {
    /// Its path, with a `/` after it; or nothing.
    pub(super) prefix: &'a [u8],
    pub(super) names: &'a [&'a [u8]],
    pub(super) read: Read<'a>,
    pub(super) claims: &'a mut Claims,
    pub(super) findings: &'a mut Findings,
}

#[derive(Clone, Copy)]
struct Declared {
    is_rfc: bool,
    is_latin1: bool,
}

/// Whether a folder with these names in it is meant to be a bag.
pub(super) fn is_bag(names: &[&[u8]]) -> bool {
    names.iter().any(|name| *name == DECLARATION || algorithm_of(name, b"manifest-").is_some())
}

impl Opening<'_> {
    pub(super) fn open(mut self) -> Result<Bag, Error> {
        let broken = Ok(Bag { is_broken: true, ..Bag::default() });
        let Some(bytes) = self.bytes(DECLARATION, MAX_INFO)? else { return broken };
        let declared = match Declared::parse(&bytes) {
            Ok(declared) => declared,
            Err(why) => {
                self.fail(DECLARATION, why);
                return broken;
            }
        };
        let (mut bag, names) = (Bag::default(), self.names);
        for name in names {
            if let Some(algorithm) = algorithm_of(name, b"manifest-") {
                bag.required.push(algorithm);
                bag.is_broken |= !self.manifest(name, algorithm, declared)?;
            } else if let Some(algorithm) = algorithm_of(name, b"tagmanifest-") {
                self.manifest(name, algorithm, declared)?;
            }
        }
        if bag.required.is_empty() {
            self.fail(DECLARATION, "its bag has no manifest with MD5, SHA-1 or SHA-2");
            return broken;
        }
        bag.required.retain(|_| declared.is_rfc);
        // Before 0.96 it had the second name.
        let info =
            [&b"bag-info.txt"[..], b"package-info.txt"].into_iter().find(|it| names.contains(it));
        if let Some(name) = info {
            bag.oxum = self.oxum(name, declared)?.map(|oxum| (name, oxum));
        }
        if names.contains(&&b"fetch.txt"[..]) {
            self.fetch_list(declared)?;
        }
        Ok(bag)
    }

    /// Says if it could be read.
    fn manifest(
        &mut self,
        name: &[u8],
        algorithm: Algorithm,
        declared: Declared,
    ) -> Result<bool, Error> {
        let Some(text) = self.list(name, declared)? else { return Ok(false) };
        let (is_of_payload, mut seen) = (name.starts_with(b"manifest-"), HashSet::new());
        for (number, line) in lines(&text) {
            let Some((hash, path)) = hash_and_name(line).filter(|(hash, _)| hash.0 == algorithm)
            else {
                self.fail(name, format!("line {number} is not a checksum with a file's name"));
                continue;
            };
            let path = path.trim_ascii_start();
            let claim = Claim::new(&unescape(path), vec![hash]);
            if leads_out(path) || claim.path.starts_with(PAYLOAD) != is_of_payload {
                self.fail(name, format!("line {number} has a path that does not belong there"));
                continue;
            } else if !seen.insert(claim.path.clone()) && declared.is_rfc {
                self.fail(name, format!("line {number} lists a file again"));
            }
            self.claims.add(Claim { path: [self.prefix, &claim.path].concat(), ..claim })?;
        }
        Ok(true)
    }

    fn oxum(&mut self, name: &[u8], declared: Declared) -> Result<Option<[u64; 2]>, Error> {
        for (_, line) in lines(&self.text(name, MAX_INFO, declared)?.unwrap_or_default()) {
            let line = String::from_utf8_lossy(line);
            let Some((label, value)) = line.split_once(':') else { continue };
            if label.trim_end().eq_ignore_ascii_case("Payload-Oxum") {
                let parse =
                    |(bytes, files): (&str, &str)| Some([bytes.parse().ok()?, files.parse().ok()?]);
                let oxum = value.trim().split_once('.').and_then(parse);
                if oxum.is_none() {
                    self.fail(name, "its Payload-Oxum is not two numbers");
                }
                return Ok(oxum);
            }
        }
        Ok(None)
    }

    /// Nothing is fetched, so a bag is complete only if these files are there.
    fn fetch_list(&mut self, declared: Declared) -> Result<(), Error> {
        for (number, line) in lines(&self.list(b"fetch.txt", declared)?.unwrap_or_default()) {
            let after = |rest: &[u8]| {
                let at = rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
                rest[at..].trim_ascii_start().to_vec()
            };
            let path = Claim::new(&unescape(&after(&after(line))), Vec::new()).path;
            if !path.starts_with(PAYLOAD)
                || self.claims.get(&[self.prefix, &path].concat()).is_none()
            {
                self.fail(b"fetch.txt", format!("line {number} is of no file in the manifests"));
            }
        }
        Ok(())
    }

    /// A tag file with a line for each file.
    fn list(&mut self, name: &[u8], declared: Declared) -> Result<Option<Vec<u8>>, Error> {
        match self.text(name, MAX_LIST, declared)? {
            Some(text) if is_too_long(&text) => Err(Error::TooManyListed),
            text => Ok(text),
        }
    }

    fn text(
        &mut self,
        name: &[u8],
        most: u64,
        declared: Declared,
    ) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.bytes(name, most)?.map(|bytes| match declared.is_latin1 {
            true => latin1(&bytes).into_bytes(),
            false => from_utf16(&bytes).unwrap_or(bytes),
        }))
    }

    /// The file that is stored later must be the one that is read here.
    fn bytes(&mut self, name: &[u8], most: u64) -> Result<Option<Vec<u8>>, Error> {
        let path = [self.prefix, name].concat();
        let bytes = if self.names.contains(&name) { (self.read)(&path, most)? } else { None };
        match &bytes {
            None => self.fail(name, "it is missing, or is not a file that can be read"),
            Some(bytes) => {
                let hashes = vec![(Algorithm::Sha256, Algorithm::Sha256.of(bytes))];
                self.claims.add(Claim { path, size: None, hashes })?;
            }
        }
        Ok(bytes)
    }

    fn fail(&mut self, name: &[u8], why: impl Into<String>) {
        self.findings.add(&[self.prefix, name].concat(), why);
    }
}

impl Declared {
    fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        const FORM: &str = "it is not the two lines that begin `BagIt-Version: ` and \
                            `Tag-File-Character-Encoding: `, in UTF-8 with no byte-order mark";
        let text = str::from_utf8(bytes).map_err(|_| FORM)?;
        let lines =
            Vec::from_iter(text.split(['\r', '\n']).filter(|line| !line.is_empty()).take(3));
        let [version, encoding] = lines[..] else { return Err(FORM) };
        let version = version.strip_prefix("BagIt-Version: ").ok_or(FORM)?;
        let encoding = encoding.strip_prefix("Tag-File-Character-Encoding: ").ok_or(FORM)?;
        let is_rfc = match version.trim() {
            "0.93" | "0.94" | "0.95" | "0.96" | "0.97" => false,
            "1.0" => true,
            _ => return Err("its version is not one from 0.93 to 1.0"),
        };
        let is_latin1 = match &encoding.trim().to_ascii_lowercase().replace(['-', '_'], "")[..] {
            "utf8" | "utf16" | "utf16le" | "utf16be" | "usascii" | "ascii" => false,
            "iso88591" | "latin1" => true,
            _ => return Err("its encoding is not UTF-8, UTF-16 or ISO-8859-1"),
        };
        Ok(Self { is_rfc, is_latin1 })
    }
}

fn algorithm_of(name: &[u8], start: &[u8]) -> Option<Algorithm> {
    Algorithm::named(name.strip_prefix(start)?.strip_suffix(b".txt")?)
}

fn leads_out(path: &[u8]) -> bool {
    path.starts_with(b"/") || path.split(|byte| *byte == b'/').any(|name| name == b"..")
}

/// A manifest escapes line ends and `%`, and nothing else.
fn unescape(mut path: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(path.len());
    while let [first, rest @ ..] = path {
        let byte;
        (byte, path) = match (first, rest) {
            (b'%', [b'0', b'A' | b'a', rest @ ..]) => (b'\n', rest),
            (b'%', [b'0', b'D' | b'd', rest @ ..]) => (b'\r', rest),
            (b'%', [b'2', b'5', rest @ ..]) => (b'%', rest),
            _ => (*first, rest),
        };
        plain.push(byte);
    }
    plain
}
