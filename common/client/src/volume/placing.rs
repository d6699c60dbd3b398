//! Choosing where an item is kept: agreeing on a scheme with each provider, and adding copies.

use std::sync::Arc;

use futures::future::join_all;
use holdproof_records::FileId;
use holdproof_runtime::ProviderName;
use holdproof_schemes::Plugin;

use super::{Site, Volume, copies::Copies};
use crate::{
    catalog::{self, Record},
    error::Error,
};

/// Where new items go, and under which scheme.
pub(crate) struct Placing {
    /// The first provider that answered.
    pub(crate) site: Site,
    pub(crate) scheme: Arc<dyn Plugin>,
}

impl Site {
    /// The same home at another provider.
    pub(crate) fn at(&self, name: &ProviderName) -> Self {
        Self { home: self.home.clone(), provider: self.home.provider(name) }
    }

    /// The providers with these names, or with none, this one.
    pub(crate) async fn named(&self, names: &[ProviderName]) -> Result<Vec<Self>, Error> {
        let mut sites = Vec::from_iter(names.is_empty().then(|| self.clone()));
        for name in names {
            if self.home.providers.listed(name).await?.is_none() {
                return Err(Error::NoSuchProvider(name.clone()));
            } else if sites.iter().all(|site: &Self| site.provider.name != *name) {
                sites.push(self.at(name));
            }
        }
        Ok(sites)
    }
}

impl Placing {
    /// The first of the `offer` that all of `sites` have enabled. One that is away has no say.
    pub(crate) async fn agree(sites: &[Site], offer: &[Arc<dyn Plugin>]) -> Result<Self, Error> {
        let answers = join_all(sites.iter().map(|site| site.provider.negotiate(offer))).await;
        let (mut agreed, mut away) = (None::<(&Site, Vec<Arc<dyn Plugin>>)>, None);
        for (site, answer) in sites.iter().zip(answers) {
            match (answer, &mut agreed) {
                (Err(error @ Error::Unreachable(_)), _) => away = away.or(Some(error)),
                (answer, None) => agreed = Some((site, answer?)),
                (answer, Some((_, common))) => {
                    let theirs = Vec::from_iter(answer?.iter().map(|it| it.profile().id()));
                    let ours = Vec::from_iter(common.iter().map(|it| it.profile().id()));
                    common.retain(|it| theirs.contains(&it.profile().id()));
                    if common.is_empty() {
                        return Err(Error::NoCommonScheme {
                            offered: ours.join(", "),
                            enabled: theirs.join(", "),
                        });
                    }
                }
            }
        }
        let (site, mut schemes) = agreed.ok_or_else(|| away.unwrap_or(Error::Gone))?;
        Ok(Self { site: site.clone(), scheme: schemes.swap_remove(0) })
    }
}

impl Volume {
    /// Those of `sites` where its item has no copy.
    pub(crate) async fn lacking(&self, sites: &[Site]) -> Result<Vec<Site>, Error> {
        let copies = Copies::known(self).await?;
        let has = |site: &&Site| {
            copies.all.iter().any(|it| it.volume.record.provider == site.provider.name)
        };
        Ok(sites.iter().filter(|site| !has(site)).cloned().collect())
    }

    /// Gives its item a copy at each of `sites` that has none. Each is behind until it is filled.
    pub(crate) async fn add_copies(&self, sites: &[Site]) -> Result<(), Error> {
        let (lacking, scheme) = (self.lacking(sites).await?, self.scheme()?);
        // A stored item keeps its scheme, which they may not have been asked about.
        if self.record.version > 0 && !lacking.is_empty() {
            match Placing::agree(&lacking, std::slice::from_ref(&scheme)).await {
                Ok(_) | Err(Error::Unreachable(_)) => {}
                Err(error) => return Err(error),
            }
        }
        for site in lacking {
            self.add_copy(site.new_record(FileId::random(), &scheme.profile())).await?;
        }
        Ok(())
    }

    /// Gives its item a copy with the id and the provider of `new`.
    pub(crate) async fn add_copy(&self, new: Record) -> Result<Self, Error> {
        let (collection, original) =
            (self.record.collection.and(Some(new.id)), Some(self.original()));
        let new = Record { collection, original, ..new };
        match catalog::copies::add(self.db(), &new).await? {
            true => self.site().volume(new).current().await,
            false => Err(Error::Gone),
        }
    }
}
