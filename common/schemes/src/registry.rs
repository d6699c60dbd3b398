//! The schemes that a process knows.

use std::{cmp::Reverse, collections::HashSet, marker::PhantomData, sync::Arc};

use holdproof_records::Commit;

use crate::{
    Error, Plugin, Profile, Scheme, algebraic::Algebraic, bls::Bls, capdp::Capdp, plugin::Erased,
    sampling::Sampling, secdpos::Secdpos, zss::Zss,
};

/// Schemes by name and format. The first name is the default.
#[derive(Clone)]
pub struct Registry {
    plugins: Vec<Arc<dyn Plugin>>,
}

impl Registry {
    /// The schemes that ship with Holdproof.
    pub fn standard() -> Self {
        let registry = Self { plugins: Vec::new() };
        registry
            .with::<Algebraic>()
            .with::<Capdp>()
            .with::<Sampling>()
            .with::<Secdpos>()
            .with::<Zss<blstrs::Bls12>>()
            .with::<Bls<blstrs::Bls12>>()
    }

    /// The schemes that anyone can check, on a second implementation of their curve. It is slower,
    /// and shares no arithmetic with the one that made the proofs.
    pub fn second_opinion() -> Self {
        Self { plugins: Vec::new() }.with::<Zss<bls12_381::Bls12>>().with::<Bls<bls12_381::Bls12>>()
    }

    /// Adds a scheme, or another format of one. If that format is there already, it stays.
    pub fn with<S: Scheme>(mut self) -> Self {
        self.plugins.push(Arc::new(Erased::<S>(PhantomData)));
        self
    }

    /// What each scheme can do in its newest format, the default first.
    pub fn profiles(&self) -> impl Iterator<Item = Profile> + '_ {
        let mut seen = HashSet::new();
        let names = self.plugins.iter().map(|plugin| plugin.profile().name);
        names
            .filter(move |name| seen.insert(*name))
            .flat_map(|name| self.get(name))
            .map(|it| it.profile())
    }

    /// Every format of the scheme with this name, the newest first. There is at least one.
    pub fn formats(&self, name: &str) -> Result<Vec<Arc<dyn Plugin>>, Error> {
        let named = self.plugins.iter().filter(|plugin| plugin.profile().name == name);
        let mut formats: Vec<Arc<dyn Plugin>> = named.cloned().collect();
        if formats.is_empty() {
            let known: Vec<&str> = self.profiles().map(|profile| profile.name).collect();
            let name = name.chars().take(64).collect();
            return Err(Error::Unknown { name, known: known.join(", ") });
        }
        formats.sort_by_key(|plugin| Reverse(plugin.profile().format));
        Ok(formats)
    }

    /// The newest format of the scheme with this name. A stored file may have an older one.
    pub fn get(&self, name: &str) -> Result<Arc<dyn Plugin>, Error> {
        Ok(self.formats(name)?.swap_remove(0))
    }

    /// The scheme and format that `commit` was made in.
    pub fn for_commit(&self, commit: &Commit) -> Result<Arc<dyn Plugin>, Error> {
        self.find(&commit.scheme, commit.scheme_format)
    }

    /// The scheme and format with this [id](Profile::id).
    pub fn for_id(&self, id: &str) -> Result<Arc<dyn Plugin>, Error> {
        let (name, format) = split(id);
        self.find(name, format)
    }

    fn find(&self, name: &str, format: u32) -> Result<Arc<dyn Plugin>, Error> {
        let formats = self.formats(name)?;
        let found = formats.iter().find(|plugin| plugin.profile().format == format);
        found.cloned().ok_or(Error::Format(formats[0].profile().name, format))
    }
}

/// The [id](Profile::id) of one format of a scheme.
pub fn scheme_id(name: &str, format: u32) -> String {
    if format == 1 { name.into() } else { format!("{name}/{format}") }
}

/// The name in such an id.
pub fn scheme_name(id: &str) -> &str {
    split(id).0
}

/// A format has one spelling, so that ids can be compared as text. Any other is taken for a name.
fn split(id: &str) -> (&str, u32) {
    let parts = id.split_once('/').and_then(|(name, format)| Some((name, format.parse().ok()?)));
    parts.filter(|(name, format)| scheme_id(name, *format) == id).unwrap_or((id, 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_has_one_id() {
        let find = |id| Registry::standard().for_id(id).map(|plugin| plugin.profile().id());
        assert_eq!(find("bls"), Ok("bls".into()));
        assert_eq!(find("bls/2"), Err(Error::Format("bls", 2)));
        for other in ["bls/1", "bls/02", "bls/+2", "bls/", "bls/2/2", "/2"] {
            assert!(matches!(find(other), Err(Error::Unknown { .. })), "{other}");
        }
    }
}
