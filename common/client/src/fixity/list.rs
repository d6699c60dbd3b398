//! Reading a list of checksums, as `sha256sum` and its kin, their BSD forms, or `hashdeep` write it.

use std::collections::HashSet;

use super::{
    hash::{Algorithm, Hash},
    listed::{Claim, MAX_FILES, loosely},
};

/// `hashdeep` has five kinds of hash.
const MAX_COLUMNS: usize = 16;

/// `None` unless an editor has saved it as that. Nothing else is decoded, since a list has the bytes of its
/// names, whatever those are.
pub(super) fn from_utf16(bytes: &[u8]) -> Option<Vec<u8>> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        String::from_iter(char::decode_utf16(units).map(|it| it.unwrap_or('\u{FFFD}'))).into_bytes()
    };
    match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => Some(utf16(u16::from_le_bytes)),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => Some(utf16(u16::from_be_bytes)),
        _ => None,
    }
}

/// Those that are not blank, each with its number.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let text = text.strip_suffix(b"\x1A").unwrap_or(text);
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    (1..).zip(text.split(move |byte| *byte == end)).filter_map(|(number, mut line)| {
        // Lists that have been joined have a mark at the start of each.
        while let Some(rest) = line.strip_prefix("\u{FEFF}".as_bytes()).or(line.strip_suffix(b"\r"))
        {
            line = rest;
        }
        (!line.trim_ascii().is_empty()).then_some((number, line))
    })
}

/// Counting the lines is far quicker than keeping them. A few may be comments.
pub(super) fn is_too_long(text: &[u8]) -> bool {
    lines(text).nth(MAX_FILES + 1000).is_some()
}

/// Fails with the words for what is wrong.
pub(super) fn parse(bytes: &[u8]) -> Result<Vec<Claim>, String> {
    let (mut claims, mut columns) = (Vec::new(), None);
    let decoded = from_utf16(bytes);
    let text = decoded.as_deref().unwrap_or(bytes);
    if is_too_long(text) {
        return Err(format!("it has more than {MAX_FILES} lines"));
    }
    for (number, line) in lines(text) {
        let line = line.trim_ascii_start();
        if let Some(heading) = line.strip_prefix(b"%%%%").map(<[u8]>::trim_ascii) {
            let names = heading.strip_prefix(b"size,").and_then(|it| it.strip_suffix(b",filename"));
            columns = names.map(|it| {
                Vec::from_iter(it.split(is_comma).take(MAX_COLUMNS).map(Algorithm::named))
            });
        } else if !line.starts_with(b"#") && !line.starts_with(b";") {
            let claim =
                columns.as_ref().and_then(|it| of_hashdeep(line, it)).or_else(|| of_sum(line));
            claims.push(claim.filter(|it| !it.path.is_empty()).ok_or_else(|| {
                format!("line {number} is not an MD5, SHA-1 or SHA-2 checksum with a file's name")
            })?);
        }
    }
    if claims.is_empty() { Err("it lists no file".into()) } else { Ok(claims) }
}

/// A list may have been made from further up, or with whole paths. This drops as many of the folders
/// that all its paths start with as makes most of the `names` at the top of the tree appear.
pub(super) fn align(claims: &mut [Claim], names: &[&[u8]]) {
    let Some(first) = claims.first().map(|it| it.path.clone()) else { return };
    let names = HashSet::<_>::from_iter(names.iter().map(|name| loosely(name)));
    let cuts = (0..first.len()).filter(|at| *at == 0 || first[at - 1] == b'/').take(64);
    let shared = cuts.take_while(|at| claims.iter().all(|it| it.path.starts_with(&first[..*at])));
    let found = |at: &usize| {
        let tops = claims.iter().flat_map(|it| it.path[*at..].split(|byte| *byte == b'/').next());
        HashSet::<_>::from_iter(tops).into_iter().filter(|it| names.contains(&loosely(it))).count()
    };
    let cut = Vec::from_iter(shared).into_iter().rev().max_by_key(found).unwrap_or(0);
    claims.iter_mut().for_each(|claim| _ = claim.path.drain(..cut));
}

/// `HASH  NAME`, with one space or a `*` too. Gives the name as it stands.
pub(super) fn hash_and_name(line: &[u8]) -> Option<(Hash, &[u8])> {
    let (hash, rest) = line.split_at(line.iter().position(u8::is_ascii_whitespace)?);
    let name = &rest[1..];
    Some((
        Algorithm::parse(hash)?,
        name.strip_prefix(b" ").or(name.strip_prefix(b"*")).unwrap_or(name),
    ))
}

fn of_sum(line: &[u8]) -> Option<Claim> {
    let escaped = line.strip_prefix(b"\\");
    let (hash, name) =
        hash_and_name(escaped.unwrap_or(line)).or_else(|| tagged(escaped.unwrap_or(line)))?;
    Some(Claim::new(
        &if escaped.is_some() { unescape(name) } else { with_slashes(name) },
        vec![hash],
    ))
}

/// `SHA256 (NAME) = HASH`, or without the first two spaces.
fn tagged(line: &[u8]) -> Option<(Hash, &[u8])> {
    let (open, close) =
        (line.iter().position(|it| *it == b'(')?, line.iter().rposition(|it| *it == b')')?);
    let hash = Algorithm::parse(line[close + 1..].trim_ascii().strip_prefix(b"=")?.trim_ascii())?;
    (Algorithm::named(&line[..open])? == hash.0).then_some((hash, line.get(open + 1..close)?))
}

/// `SIZE,HASH,...,NAME`. A column of another algorithm is passed over.
fn of_hashdeep(line: &[u8], columns: &[Option<Algorithm>]) -> Option<Claim> {
    let (mut fields, mut hashes) = (line.splitn(columns.len() + 2, is_comma), Vec::new());
    let size = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    for column in columns {
        let hash = Algorithm::parse(fields.next()?);
        if let Some(column) = column {
            hashes.push(hash.filter(|it| it.0 == *column)?);
        }
    }
    let name = fields.next().filter(|_| !hashes.is_empty())?;
    Some(Claim { size: Some(size), ..Claim::new(&with_slashes(name), hashes) })
}

fn is_comma(byte: &u8) -> bool {
    *byte == b','
}

fn with_slashes(name: &[u8]) -> Vec<u8> {
    name.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect()
}

/// GNU's tools start a line with `\` if its name has one of those, or a line end.
fn unescape(name: &[u8]) -> Vec<u8> {
    let mut bytes = name.iter().copied();
    let next = || match bytes.next()? {
        b'\\' => Some(match bytes.next()? {
            b'n' => b'\n',
            b'r' => b'\r',
            other => other,
        }),
        byte => Some(byte),
    };
    std::iter::from_fn(next).collect()
}
