//! Which places an operator offers, and to whom.

use std::path::{Path, PathBuf};

use clap::Args;
use holdproof_records::PartyId;
use holdproof_runtime::Error;

use crate::Settings;

#[derive(Args, Clone, Debug)]
#[group(id = "places")]
pub(crate) struct Offers {
    /// Data that owners may adopt where it lies: a folder, or s3://bucket/prefix. It is only read
    #[arg(long, value_name = "PLACE=PATH", value_delimiter = ',', value_parser = parse_place)]
    in_place: Vec<(String, Location)>,
    /// Who may read and adopt a place: an owner's key, or * for every owner
    #[arg(long, value_name = "PLACE=KEY", value_delimiter = ',', value_parser = parse_guest)]
    in_place_for: Vec<(String, Guest)>,
}

#[derive(Clone, Debug)]
pub(super) enum Location {
    Folder(PathBuf),
    /// As `bucket/prefix`.
    Bucket(String),
}

/// One owner, or with `None`, all of them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Guest(Option<PartyId>);

impl Guest {
    pub(super) fn is(self, owner: PartyId) -> bool {
        self.0.is_none_or(|guest| guest == owner)
    }
}

impl Offers {
    /// Each place with its guests.
    pub(super) fn checked(
        &self,
        settings: &Settings,
    ) -> Result<Vec<(String, Location, Vec<Guest>)>, Error> {
        let count = |name: &str| self.in_place.iter().filter(|it| it.0 == name).count();
        if let Some((name, _)) = self.in_place_for.iter().find(|it| count(&it.0) == 0) {
            return Err(Error::setting("in-place-for", format!("`in-place` has no `{name}`")));
        }
        let objects = settings
            .objects
            .iter()
            .flat_map(|it| Location::parse(it.trim_start_matches("file://")));
        let own =
            Vec::from_iter(objects.chain([Location::Folder(settings.service.place.dir.clone())]));
        let check = |(name, location): &(String, Location)| {
            let problem = if count(name) > 1 {
                "is given twice"
            } else if own.iter().any(|own| location.contains(own)) {
                "has the server's own keys or objects in it; offer something that does not"
            } else {
                let guests = self.in_place_for.iter().filter(|it| it.0 == *name).map(|it| it.1);
                return Ok((name.clone(), location.clone(), guests.collect()));
            };
            Err(Error::setting("in-place", format!("`{name}` {problem}")))
        };
        self.in_place.iter().map(check).collect()
    }
}

impl Location {
    fn parse(text: &str) -> Option<Self> {
        match text.split_once("://") {
            None => Some(Self::Folder(text.into())),
            Some(("s3", place)) => Some(Self::Bucket(place.into())),
            Some(_) => None,
        }
    }

    fn contains(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Bucket(outer), Self::Bucket(inner)) => Path::new(inner).starts_with(outer),
            (Self::Folder(outer), Self::Folder(inner)) => {
                let real = outer.canonicalize().ok().zip(inner.canonicalize().ok());
                real.is_some_and(|(outer, inner)| inner.starts_with(outer))
            }
            _ => false,
        }
    }
}

fn parse_place(text: &str) -> Result<(String, Location), &'static str> {
    const FORM: &str = "write PLACE=/path or PLACE=s3://bucket/prefix, with no comma in it";
    let (name, location) = text.split_once('=').ok_or(FORM)?;
    let is_whole = |it: &Location| match it {
        Location::Folder(path) => path.is_absolute(),
        Location::Bucket(place) => !place.is_empty(),
    };
    Ok((parse_name(name)?, Location::parse(location.trim()).filter(is_whole).ok_or(FORM)?))
}

fn parse_guest(text: &str) -> Result<(String, Guest), String> {
    let (name, key) = text.split_once('=').ok_or("write a place, `=`, and an owner's key")?;
    let key = Some(key.trim()).filter(|key| *key != "*").map(str::parse).transpose()?;
    Ok((parse_name(name)?, Guest(key)))
}

fn parse_name(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_plain = name.chars().all(|it| it.is_alphanumeric() || "-_.".contains(it));
    if is_plain && name.len() <= 64 && name.starts_with(char::is_alphanumeric) {
        return Ok(name.into());
    }
    Err(
        "a place's name has up to 64 letters, digits, `-`, `_` and `.`, and starts with a letter or digit",
    )
}
