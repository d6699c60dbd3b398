//! Storing files under names that are new, or that have this content already.

use std::sync::Arc;

use futures::{StreamExt, stream};
use holdproof_records::{FileId, Share, Timestamp, Verdict};
use holdproof_runtime::{ProviderName, blocking};
use holdproof_schemes::{Plugin, Profile, Registry};

use super::{
    FILES_AT_ONCE,
    folders::modes_differ,
    written::{Outcome, Warning, Written},
};
use crate::{
    catalog,
    collection::spread::{Spread, change, level},
    disk::{
        source::{Input, Source},
        walk::{Item, walk},
    },
    error::{Error, ErrorKind},
    home::Home,
    name::Name,
    progress::{EachFile, Notice},
    volume::{
        Site, Volume,
        commit::Reply,
        copies::Copies,
        create::{Created, Extras},
        placing::Placing,
        tokens::Tokens,
    },
};

/// How many times in all a file that changes while it is read is tried.
const ATTEMPTS: u32 = 3;
/// Of this many files, the small ones go first, and then all are reported in order.
const WINDOW: usize = 4096;

/// How to store new files. Start from the default, and change what you need.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PutOptions {
    /// The names of audit schemes, in order of preference. With none, the registry's first is used.
    pub schemes: Vec<String>,
    /// With no `schemes`, use the first that shares one stored copy among owners.
    pub dedup: bool,
    /// Store this much more, from which lost chunks can be rebuilt with no local copy.
    pub parity: Option<Share>,
    /// For a scheme that counts its audits.
    pub tokens: Tokens,
    /// The providers to keep a copy at, beside any that have one. A new file goes to `storage` by default.
    pub to: Vec<ProviderName>,
}

/// A way to store new files, with the scheme agreed on.
pub(crate) struct Putting<'a> {
    /// The first of `sites` that answers.
    pub(super) site: Site,
    pub(super) sites: Vec<Site>,
    pub(super) scheme: Arc<dyn Plugin>,
    pub(super) options: &'a PutOptions,
}

impl PutOptions {
    /// Every format of each scheme that is wanted, if the other options can go with them.
    fn offer(&self, registry: &Registry) -> Result<Vec<Arc<dyn Plugin>>, Error> {
        let mut names: Vec<&str> = self.schemes.iter().map(String::as_str).collect();
        if names.is_empty() {
            let default = registry.profiles().find(|it| !self.dedup || it.dedup.is_some());
            names.extend(default.map(|profile| profile.name));
        }
        let formats: Result<Vec<_>, _> = names.iter().map(|name| registry.formats(name)).collect();
        let schemes = formats.map_err(Error::UnknownScheme)?.concat();
        let mut profiles = schemes.iter().map(|scheme| scheme.profile());
        if self.tokens != Tokens::default() && !profiles.clone().any(|it| it.counted()) {
            return Err(Error::TokensNotCounted);
        }
        profiles.clone().try_for_each(|it| self.tokens.check(&it))?;
        if self.parity.is_some() && profiles.any(|it| it.dedup.is_some()) {
            return Err(Error::ParityWithDedup);
        }
        Ok(schemes)
    }
}

impl<'a> Putting<'a> {
    pub(crate) async fn negotiate(site: &Site, options: &'a PutOptions) -> Result<Self, Error> {
        let (offer, sites) = (options.offer(&site.home.registry)?, site.named(&options.to).await?);
        let Placing { site, scheme } = match Placing::agree(&sites, &offer).await {
            // A name that is stored already may have a copy elsewhere. A new one fails as it is sent.
            Err(Error::Unreachable(_))
                if options.to.is_empty() && site.home.providers.all().len() > 1 =>
            {
                Placing { site: site.clone(), scheme: offer.first().ok_or(Error::Gone)?.clone() }
            }
            placing => placing?,
        };
        Ok(Self { site, sites, scheme, options })
    }

    /// Stores all that is found at `inputs`. A file that fails stops no other.
    pub(crate) async fn put_all(
        &self,
        inputs: Vec<Input>,
        name: Option<Name>,
        each: EachFile<'_, Written>,
    ) {
        let home = &self.site.home;
        for items in list(home, inputs, name, home.db.now(), each).await.0.chunks(WINDOW) {
            let batched = self.put_small(items).await;
            let results = items.iter().zip(batched).map(|(item, result)| async move {
                match result {
                    Some(result) => (item, result),
                    None => (item, self.put(item).await),
                }
            });
            let mut results = stream::iter(Vec::from_iter(results)).buffered(FILES_AT_ONCE);
            while let Some((item, result)) = results.next().await {
                each(item.name.bytes(), result);
            }
        }
    }

    pub(crate) async fn put(&self, item: &Item) -> Result<Written, Error> {
        let home = &self.site.home;
        let _room = home.room_for(item.size).await;
        let mut attempts = if item.origin.is_stream() { 1 } else { ATTEMPTS };
        loop {
            attempts -= 1;
            match self.put_once(item).await {
                Err(Error::Changed) if attempts > 0 => home.progress.grow(item.size.unwrap_or(0)),
                result => return result,
            }
        }
    }

    async fn put_once(&self, item: &Item) -> Result<Written, Error> {
        let (name, origin, dir) = (&item.name, item.origin.clone(), self.site.home.dir.clone());
        let profile = self.scheme.profile();
        let mut source = blocking(move || Source::open(&origin)).await?;
        let (volume, resumed) = self.claim(name, &source, &profile).await?;
        if volume.record.version > 0 || !profile.updates {
            source = blocking(move || source.spooled(&dir)).await?;
        }
        if volume.record.version > 0 {
            return self.put_all_again(item, &volume, &source).await;
        }
        volume.add_copies(&self.sites).await?;
        let (source, extras) =
            (&source, Extras { tokens: self.options.tokens, parity: self.options.parity });
        let create = |lead: Volume| async move {
            // A commit that was left at another provider has just been finished.
            if lead.record.version > 0 {
                let source = blocking({
                    let (source, dir) = (source.clone(), lead.home.dir.clone());
                    move || source.spooled(&dir)
                });
                return self.put_again(item, &lead, &source.await?).await;
            }
            let Created { volume, bytes_sent, linked } =
                lead.create(item, source, extras, resumed).await?;
            Written::new(
                name,
                &volume,
                if linked { Outcome::Linked } else { Outcome::Stored },
                bytes_sent,
            )
        };
        let written = Written::spread(change(&volume, source.size().is_some(), create).await?);
        let is_empty = item.origin.is_stream() && written.file.size == 0;
        Ok(written.warning(is_empty.then_some(Warning::EmptyInput { replaced: 0 })))
    }

    /// For a name that is stored already: adds any copies that were asked for, and checks them all.
    async fn put_all_again(
        &self,
        item: &Item,
        volume: &Volume,
        source: &Source,
    ) -> Result<Written, Error> {
        let new = if self.options.to.is_empty() {
            Vec::new()
        } else {
            volume.lacking(&self.sites).await?
        };
        if !new.is_empty() {
            let stored = Copies::source(volume, false).await?.load_latest().await?;
            stored.check_copy(source).await.map_err(|error| error.if_differs(Error::NameTaken))?;
            volume.add_copies(&new).await?;
        }
        let (Spread { mut copies, bytes_sent, .. }, mut all) =
            (level(volume).await?, None::<Written>);
        for copy in copies.current().await? {
            match (self.put_again(item, &copy, source).await, &mut all) {
                (Err(error), _) if copies.are_several() && error.kind() != ErrorKind::Failed => {
                    copies.blame(copy.id(), error)
                }
                (written, None) => all = Some(written?),
                (written, Some(all)) => all.add_mending(&written?),
            }
        }
        let Some(done) = all else { return Err(copies.lead().await.err().unwrap_or(Error::Gone)) };
        let outcome = if bytes_sent > 0 && done.outcome == Outcome::Unchanged {
            Outcome::Stored
        } else {
            done.outcome
        };
        Ok(Written::spread(Spread { done: Written { outcome, ..done }, copies, bytes_sent }))
    }

    /// "Already stored" would be a claim about the server, so every byte is checked before it is made.
    async fn put_again(
        &self,
        item: &Item,
        volume: &Volume,
        source: &Source,
    ) -> Result<Written, Error> {
        let mut stored = volume.load_latest().await?;
        if source.is_folder() != stored.manifest.folder {
            return Err(Error::NameTaken);
        }
        let repaired = stored.mend(Some(source)).await;
        let repaired = repaired.map_err(|error| error.if_differs(Error::NameTaken))?;
        if repaired.checked.verdict != Verdict::Passed {
            return Err(Error::NotMended(repaired.into()));
        }
        let outcome = if repaired.was_damaged { Outcome::Mended } else { Outcome::Unchanged };
        let written = Written::new(&item.name, &stored.volume, outcome, repaired.bytes_sent)?;
        let other_attributes = source.attributes_differ(&stored.manifest)
            || modes_differ(&stored.around.folders, &item.folders);
        let written = written.warning(other_attributes.then_some(Warning::KeepsAttributes));

        let (PutOptions { schemes, dedup, parity, .. }, has) = (self.options, &written.file);
        let other_scheme = (*dedup || !schemes.is_empty())
            && has.scheme != self.scheme.profile().name
            && !schemes.contains(&has.scheme);
        let other_parity = parity.is_some() && *parity != has.parity;
        let written = written.warning(other_scheme.then_some(Warning::KeepsScheme));
        Ok(written.warning(other_parity.then_some(Warning::KeepsParity)))
    }

    /// The name's volume: stored, or ready to upload to. Also says if an upload had begun.
    async fn claim(
        &self,
        name: &Name,
        source: &Source,
        profile: &Profile,
    ) -> Result<(Volume, bool), Error> {
        let (db, mut resumed) = (&self.site.home.db, true);
        loop {
            let Some(entry) = catalog::find(&mut db.read().await?, name).await? else {
                self.site.check_relatives(name, source.is_folder()).await?;
                resumed =
                    !catalog::reserve(db, name, &self.site.new_record(FileId::random(), profile))
                        .await?;
                continue;
            };
            let volume = self.site.volume(entry.record);
            volume.check_is_file()?;
            let is_new = volume.record.version == 0;
            let is_wanted = volume.record.scheme == profile.id()
                && self.sites.iter().any(|site| site.provider.name == volume.record.provider);
            // With several copies, a provider may be away, and commits are finished in their turn.
            if volume.record.has_draft
                && (is_new && !is_wanted || volume.siblings().await?.is_empty())
            {
                match volume.submit_draft().await? {
                    None | Some(Reply::Receipted(_)) => {}
                    Some(_) if is_new => volume.abandon().await?,
                    Some(_) => catalog::drop_draft(db, volume.id()).await?,
                }
            } else if is_new && !is_wanted {
                volume.abandon().await?;
            } else {
                return Ok((volume, resumed));
            }
        }
    }
}

/// What there is to store at `inputs`, and whether that is all. The rest is reported.
pub(super) async fn list(
    home: &Home,
    inputs: Vec<Input>,
    name: Option<Name>,
    seen: Timestamp,
    each: EachFile<'_, Written>,
) -> (Vec<Item>, bool) {
    let fence = home.fence.clone();
    let found = blocking(move || walk(&inputs, name.as_ref(), &fence, seen)).await;
    let (size, is_all) = (found.size(), found.skipped.is_empty());
    found.left_out.into_iter().for_each(|path| home.progress.notice(Notice::HomeLeftOut(path)));
    found.skipped.into_iter().for_each(|(name, error)| each(&name, Err(error)));
    home.progress.begin(size);
    (found.items, is_all)
}
