//! Reading the files of a place one by one, in the clear, as only its owner may.
//!
//! What the server says here only names files, and spares downloads. Bytes are held to the ids of their
//! pieces, and no verdict rests on any of it.

use std::sync::Arc;

use holdproof_proto::v1::{self as pb, read_place_response::Range as Answer};
use holdproof_records::recipe::{self, MAX_PATHS, MAX_RANGES, MAX_READ, join};
use holdproof_runtime::text;

use super::{
    pack::{pieces_of, range_of},
    piece::{Found, Keys, PieceId, Sort},
    read::Reader,
    work::Work,
};
use crate::{error::Error, remote::provider::Provider, volume::download::Fault};

/// The adopted folder, at the provider that has it.
#[derive(Clone)]
pub(super) struct InPlace {
    pub(super) work: Work,
    pub(super) provider: Arc<Provider>,
    pub(super) folder: pb::PlaceFolder,
    pub(super) keys: Keys,
}

/// Some of a file, and what that should be.
#[derive(Clone)]
pub(super) struct Piece {
    pub(super) range: pb::FileRange,
    pub(super) id: PieceId,
}

/// Why a file did not give what it should.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    Changed,
    Missing,
    /// That is no loss.
    Unreadable(String),
}

/// Reads `PLACE` or `PLACE/PATH`, as a person types it.
pub(super) fn parse(typed: &[u8]) -> Result<pb::PlaceFolder, Error> {
    let mut names = typed.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    let place =
        names.next().and_then(|name| str::from_utf8(name).ok()).filter(|_| typed[0] != b'/');
    let path = Vec::from_iter(names).join(&b'/');
    let folder = place.map(|place| pb::PlaceFolder { place: place.into(), path });
    folder.filter(|it| recipe::are_plain(it, &[]) && it.place != "..").ok_or(Error::OutOfRange(
        "give the name that the provider offers a place under, and perhaps a path in it with no `..`",
    ))
}

/// The other way round.
pub(crate) fn spelled(pb::PlaceFolder { place, path }: pb::PlaceFolder) -> Vec<u8> {
    join(place.as_bytes(), &path)
}

impl Piece {
    pub(super) fn of(frame: &pb::Frame) -> Option<Self> {
        Some(Self { range: range_of(frame)?.clone(), id: pieces_of(frame).next()?.0 })
    }
}

impl InPlace {
    /// Absent unless the copy that is being read is the one in place.
    pub(super) fn of(reader: &Reader) -> Option<Self> {
        let (packs, first) = (&reader.packs, reader.first());
        let (work, provider, keys) =
            (packs.work.clone(), first.provider.clone(), packs.keys.clone());
        Some(Self { work, provider, folder: packs.place().filter(|_| first.is_in_place())?, keys })
    }

    /// Goes through the entries of a folder below the adopted one. Gives why, if not all could be listed.
    pub(super) fn list(
        &self,
        path: &[u8],
        mut each: impl FnMut(pb::PlaceEntry) -> Result<(), Error>,
    ) -> Result<Option<String>, Error> {
        let folder = pb::PlaceFolder { path: join(&self.folder.path, path), ..self.folder.clone() };
        let (provider, request) = (&self.provider, pb::ListPlaceRequest { folder: Some(folder) });
        let mut pages = self.work.wait(provider.ask(provider.client().list_place(request)))?;
        while let Some(page) = self.work.wait(provider.step(pages.message()))? {
            if !page.unreadable.is_empty() {
                return Ok(Some(text::from_peer(&page.unreadable)));
            } else if page.entries.is_empty()
                || page
                    .entries
                    .iter()
                    .any(|it| !recipe::is_plain(&it.name) || it.name.contains(&b'/'))
            {
                return Err(garbled());
            }
            page.entries.into_iter().try_for_each(&mut each)?;
        }
        Ok(None)
    }

    /// The bytes of each range, if its file has the size that is given.
    pub(super) fn read(
        &self,
        ranges: &[pb::FileRange],
    ) -> Result<Vec<Result<Vec<u8>, Flaw>>, Error> {
        let whole = |(answer, range): (Answer, &pb::FileRange)| {
            let bytes = content(answer, Some(range.size))?;
            if bytes.len() == range.len as usize { Ok(bytes) } else { Err(Flaw::Changed) }
        };
        Ok(self.ask(ranges, false)?.into_iter().zip(ranges).map(whole).collect())
    }

    /// The files that do not have these pieces, or have another size. The server hashes them, so nothing
    /// is downloaded.
    pub(super) fn compare(&self, pieces: Vec<Piece>) -> Result<Vec<(Vec<u8>, Flaw)>, Error> {
        let answers = self.ask(&Vec::from_iter(pieces.iter().map(|it| it.range.clone())), true)?;
        let flawed = |(answer, Piece { range, id }): (Answer, Piece)| match content(
            answer,
            Some(range.size),
        ) {
            Ok(hash) => (hash != id.0).then_some((range.path, Flaw::Changed)),
            Err(flaw) => Some((range.path, flaw)),
        };
        Ok(answers.into_iter().zip(pieces).filter_map(flawed).collect())
    }

    /// Gets pieces whose chunks could not be had, perhaps only on account of a neighbour. A file that has
    /// grown still has them.
    pub(super) fn recover(&self, lacking: &mut [(Piece, &mut Found<Vec<u8>>)]) {
        let ranges = Vec::from_iter(lacking.iter().map(|(piece, _)| piece.range.clone()));
        // If this fails, what was found before stands.
        for (answer, (piece, found)) in self.ask(&ranges, false).into_iter().flatten().zip(lacking)
        {
            match content(answer, None) {
                Ok(bytes) if self.keys.id(Sort::Content, &bytes) == piece.id => **found = Ok(bytes),
                Err(Flaw::Unreadable(why)) => **found = Err(Fault::Unreadable(why)),
                _ => {}
            }
        }
    }

    fn ask(&self, mut ranges: &[pb::FileRange], for_hashes: bool) -> Result<Vec<Answer>, Error> {
        let (mut answers, provider) = (Vec::new(), &self.provider);
        while !ranges.is_empty() {
            let (mut bytes, mut paths) = (0, 0);
            let fits = |range: &&pb::FileRange| {
                (bytes, paths) = (bytes + u64::from(range.len), paths + range.path.len());
                bytes <= MAX_READ && paths <= MAX_PATHS
            };
            let asked;
            (asked, ranges) =
                ranges.split_at(ranges.iter().take(MAX_RANGES).take_while(fits).count().max(1));
            let request = pb::ReadPlaceRequest {
                folder: Some(self.folder.clone()),
                ranges: asked.into(),
                hash_key: if for_hashes { self.keys.of_content().into() } else { Vec::new() },
            };
            let reply =
                self.work.wait(provider.step(provider.client().read_place(request)))?.into_inner();
            let most = |range: &pb::FileRange| {
                if for_hashes { size_of::<PieceId>() } else { range.len as usize }
            };
            let is_long = |(answer, range): (&Answer, _)| {
                answer.content.len() > most(range) || answer.unreadable.len() > 4096
            };
            if reply.ranges.len() != asked.len() || reply.ranges.iter().zip(asked).any(is_long) {
                return Err(garbled());
            }
            answers.extend(reply.ranges);
        }
        Ok(answers)
    }
}

/// `size` is what the whole file must have.
fn content(answer: Answer, size: Option<u64>) -> Result<Vec<u8>, Flaw> {
    match answer.size {
        _ if !answer.unreadable.is_empty() => {
            Err(Flaw::Unreadable(text::from_peer(&answer.unreadable)))
        }
        None => Err(Flaw::Missing),
        has if size.is_some() && has != size => Err(Flaw::Changed),
        Some(_) => Ok(answer.content),
    }
}

pub(super) fn garbled() -> Error {
    Error::Unreachable("the storage server's answer about its place makes no sense".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_a_name_and_a_path_that_stays_in_it() {
        for (typed, meant) in [("nas", "nas"), ("nas/", "nas"), ("./nas//a/./b/", "nas/a/b")] {
            assert_eq!(spelled(parse(typed.as_bytes()).unwrap()), meant.as_bytes());
        }
        for typed in ["", "/srv/nas", "nas/../other", "../nas", "nas/a\0"] {
            assert!(parse(typed.as_bytes()).is_err(), "{typed}");
        }
    }
}
