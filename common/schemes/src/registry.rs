//! The schemes that a process knows.

use std::{marker::PhantomData, sync::Arc};

use holdproof_records::Commit;

use crate::{
    Error, Plugin, Profile, Scheme, algebraic::Algebraic, bls::Bls, capdp::Capdp, plugin::Erased,
    sampling::Sampling, secdpos::Secdpos, zss::Zss,
};

/// Schemes by name. The first is the default.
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

    /// Adds a scheme.
    pub fn with<S: Scheme>(mut self) -> Self {
        self.plugins.push(Arc::new(Erased::<S>(PhantomData)));
        self
    }

    /// What each scheme can do, the default first.
    pub fn profiles(&self) -> impl Iterator<Item = Profile> + '_ {
        self.plugins.iter().map(|plugin| plugin.profile())
    }

    /// The scheme with this name.
    pub fn get(&self, name: &str) -> Result<Arc<dyn Plugin>, Error> {
        self.plugins.iter().find(|plugin| plugin.profile().name == name).cloned().ok_or_else(|| {
            let known: Vec<&str> = self.profiles().map(|profile| profile.name).collect();
            Error::Unknown { name: name.chars().take(64).collect(), known: known.join(", ") }
        })
    }

    /// The scheme that `commit` names, if it is in the format that the commit was made in.
    pub fn for_commit(&self, commit: &Commit) -> Result<Arc<dyn Plugin>, Error> {
        let plugin = self.get(&commit.scheme)?;
        let profile = plugin.profile();
        if profile.format != commit.scheme_format {
            return Err(Error::Format(profile.name, commit.scheme_format));
        }
        Ok(plugin)
    }
}
