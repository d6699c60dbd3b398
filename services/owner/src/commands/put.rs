//! `put`.

use std::{collections::HashSet, sync::Arc};

use futures::{StreamExt, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{
    FileId, Manifest, Secret, Share, Table, chunk::ChunkCodec, parity::Parity, random,
};
use holdproof_runtime::{Identity, blocking, text};
use holdproof_schemes::{
    Audits, Plugin, Profile, Setup, TagJob, Tagging, TokenOrder, plan::Strength,
};

use holdproof_verifier::ledger::batches::HeldBatch;

use super::{audit::no_full_audit, list::describe};
use crate::{
    catalog::{self, Entry},
    cli::{Put, Tokens},
    console::Report,
    error::Error,
    name::Name,
    session::{FILES_AT_ONCE, Session},
    transfer::{
        commit::{Reply, draft},
        seal::{Cuts, Tagger, seal},
        source::{Origin, Source},
        walk::{Item, walk},
    },
};

/// How often a file that changes while it is read is read again.
const ATTEMPTS: u32 = 3;
/// Of this many files, the small ones go first, and then all are reported in order.
const WINDOW: usize = 4096;

/// What may be chosen for a new file, beside its scheme.
#[derive(Clone, Copy)]
pub(super) struct Options {
    pub(super) tokens: Tokens,
    pub(super) parity: Option<Share>,
}

/// A file whose chunks the server has, and that is ready to be committed.
pub(super) struct Sent {
    pub(super) secret: Secret,
    pub(super) size: u64,
    pub(super) table: Table,
    pub(super) parity: Option<Parity>,
    pub(super) setup: Setup,
    pub(super) batches: Vec<HeldBatch>,
    pub(super) bytes: u64,
    /// Whether the chunks are those of an earlier owner.
    pub(super) linked: bool,
}

impl Session<'_> {
    pub(super) async fn put(&self, put: Put) -> Result<(), Error> {
        let from_stdin = put.paths.iter().any(|path| path.as_os_str() == "-");
        match (&put.name, put.paths.len()) {
            (Some(_), 2..) => return Err(Error::Usage("--name goes with one path".into())),
            (None, _) if from_stdin => {
                return Err(Error::Usage("standard input needs --name".into()));
            }
            _ => {}
        }
        let scheme = self.negotiate(&put).await?;
        let (paths, name) = (put.paths.clone(), put.name.clone());
        let found = blocking(move || walk(&paths, name.as_deref())).await;
        for (name, error) in found.skipped {
            self.console.file(&name, Err(error));
        }
        self.console.count_bytes(found.items.iter().map(|item| item.size).sum());
        let (scheme, options) = (&scheme, Options { tokens: put.tokens, parity: put.parity });
        for items in found.items.chunks(WINDOW) {
            let small = self.put_small(items, scheme, options).await;
            let results =
                stream::iter(items.iter().zip(small)).map(async |(item, report)| match report {
                    Some(report) => (item, Ok(report)),
                    None => (item, self.put_item(item, scheme, options).await),
                });
            let mut results = results.buffered(FILES_AT_ONCE);
            while let Some((item, result)) = results.next().await {
                let result = result.map(|report| put.warn_of_what_stays(scheme.profile(), report));
                self.console.file(item.name.bytes(), result);
            }
        }
        Ok(())
    }

    /// The server picks from our offer. It cannot pick anything else.
    async fn negotiate(&self, put: &Put) -> Result<Arc<dyn Plugin>, Error> {
        let registry = &self.verifier.registry;
        let mut offered: Vec<String> = put.scheme.iter().map(|name| name.trim().into()).collect();
        if offered.is_empty() {
            let default = registry.profiles().find(|profile| !put.dedup || profile.dedup.is_some());
            offered.extend(default.map(|profile| profile.name.into()));
        }
        let schemes = offered.iter().map(|name| registry.get(name)).collect::<Result<Vec<_>, _>>();
        let schemes = schemes.map_err(|error| Error::Usage(error.to_string()))?;
        if put.tokens != Tokens::default()
            && !schemes.iter().any(|scheme| scheme.profile().counted())
        {
            let problem = "--tokens and --confidence are for schemes that count their audits";
            return Err(Error::Usage(format!("{problem}; see `holdproof schemes`")));
        }
        schemes.iter().try_for_each(|scheme| put.tokens.check(&scheme.profile()))?;
        if put.parity.is_some() && schemes.iter().any(|scheme| scheme.profile().dedup.is_some()) {
            return Err(Error::Usage(
                "--parity cannot go with deduplication, where the chunks are shared".into(),
            ));
        }
        let request = pb::NegotiateRequest { offered: offered.clone() };
        let reply = self.ask_storage(self.verifier.storage().negotiate(request)).await?;
        schemes.into_iter().find(|scheme| scheme.profile().name == reply.chosen).ok_or_else(|| {
            let enabled = Some(text::from_peer(&reply.enabled.join(", "))).filter(|list| !list.is_empty());
            Error::Refused(format!(
                "no scheme in common: you offered {}, and the server has enabled {}; choose with --scheme",
                offered.join(", "),
                enabled.unwrap_or("none".into()),
            ))
        })
    }

    pub(super) async fn put_item(
        &self,
        item: &Item,
        scheme: &Arc<dyn Plugin>,
        options: Options,
    ) -> Result<Report, Error> {
        let _room = self.room_for(item.size).await;
        let mut attempts = if matches!(item.origin, Origin::Stdin) { 1 } else { ATTEMPTS };
        loop {
            attempts -= 1;
            match self.put_once(item, scheme, options).await {
                Err(Error::Changed) if attempts > 0 => {
                    self.console.progress.inc_length(item.size.unwrap_or(0))
                }
                result => return result,
            }
        }
    }

    async fn put_once(
        &self,
        item: &Item,
        scheme: &Arc<dyn Plugin>,
        options: Options,
    ) -> Result<Report, Error> {
        let (origin, home, profile) = (item.origin.clone(), self.home.clone(), scheme.profile());
        let mut source = blocking(move || Source::open(&origin)).await?;
        let (entry, resumed) = self.claim(&item.name, &source, &profile).await?;
        if entry.version > 0 || !profile.updates {
            source = blocking(move || source.spooled(&home)).await?;
        }
        if entry.version > 0 {
            return self.put_again(&entry, &source).await;
        }
        let order =
            options.tokens.order(&profile, source.size().unwrap_or_default(), options.parity);
        let sent = match order {
            Some(order) if profile.dedup.is_some() => {
                self.send_shared(&entry, &source, scheme, order).await?
            }
            order => {
                self.send_new(&entry, &source, &profile, order, options.parity, resumed).await?
            }
        };
        let (bytes_sent, linked) = (sent.bytes, sent.linked);
        let manifest = Manifest {
            parity: sent.parity,
            ..source.manifest(&entry.name, sent.size, sent.secret)
        };
        let (_, mut draft) =
            draft(&self.identity, &entry, &profile, &manifest, None, &sent.table, sent.setup);
        draft.batches = sent.batches.iter().map(HeldBatch::to_wire).collect();
        if !catalog::save_draft(self.db(), &entry, &draft).await? {
            return Err(Error::Refused(
                "another command is storing this name; run this one again".into(),
            ));
        }
        let manifest = draft.manifest.clone();
        if let Reply::Refused(reason) | Reply::Damaged(reason) = self.submit(draft, None).await? {
            self.abandon(&entry).await?;
            return Err(Error::Refused(format!("{reason}; run the command again")));
        }
        let entry = Entry { version: 1, manifest, ..entry };
        Ok(self
            .stored(if linked { "linked" } else { "stored" }, &entry, bytes_sent)?
            .with("deduplicated", linked))
    }

    /// The name's entry: stored, or ready to upload to. Also says if an upload had begun.
    async fn claim(
        &self,
        name: &Name,
        source: &Source,
        profile: &Profile,
    ) -> Result<(Entry, bool), Error> {
        let mut resumed = true;
        loop {
            let mut conn = self.db().read().await?;
            let Some(entry) = catalog::find(&mut conn, name).await? else {
                self.check_relatives(name, source, catalog::relatives(&mut conn, name).await?)?;
                drop(conn);
                resumed =
                    !catalog::reserve(self.db(), name, FileId::random(), profile.name).await?;
                continue;
            };
            let draft =
                if entry.has_draft { catalog::draft(&mut conn, entry.id).await? } else { None };
            drop(conn);
            if let Some(draft) = draft {
                match self.submit(draft, None).await? {
                    Reply::Receipted(_) => {}
                    _ if entry.version == 0 => self.abandon(&entry).await?,
                    _ => catalog::drop_draft(self.db(), entry.id).await?,
                }
            } else if entry.version == 0 && entry.scheme != profile.name {
                self.abandon(&entry).await?;
            } else if !entry.has_draft {
                return Ok((entry, resumed));
            }
        }
    }

    /// A name that is both a file and a folder could not be restored.
    fn check_relatives(
        &self,
        name: &Name,
        source: &Source,
        relatives: Vec<Entry>,
    ) -> Result<(), Error> {
        for other in relatives {
            let upper_is_folder =
                if other.name < *name { self.manifest(&other)?.folder } else { source.is_folder() };
            if !upper_is_folder {
                return Err(Error::Refused(format!(
                    "it and the stored {} would make one name a file and a folder; use --name",
                    other.name
                )));
            }
        }
        Ok(())
    }

    /// Gives up an upload. The name gets a new file id, so nothing signed for this one matters.
    async fn abandon(&self, entry: &Entry) -> Result<(), Error> {
        self.delete(entry.id).await?;
        Ok(catalog::remove(self.db(), entry.id).await?)
    }

    /// Uploads a file under a key of the owner's own.
    async fn send_new(
        &self,
        entry: &Entry,
        source: &Source,
        profile: &Profile,
        order: Option<TokenOrder>,
        share: Option<Share>,
        resumed: bool,
    ) -> Result<Sent, Error> {
        let secret = file_secret(&self.identity, entry.id);
        let tagging = self.tagging(entry, &secret, order).await?;
        let held = if resumed {
            self.chunks_held(entry, source.size(), false).await?
        } else {
            HashSet::new()
        };
        let codec = ChunkCodec::new(&secret, profile.chunking()).into();
        let sealed = seal(source, codec, Tagger::new(vec![tagging.clone()]), Cuts::Fresh(share));
        let uploaded = self.upload(entry, sealed, &held).await?;
        let size = uploaded.size();
        source.check_unchanged(size)?;
        let table =
            Table::new([uploaded.data, uploaded.parity].concat()).map_err(|_| Error::TooLarge)?;
        let parity = share.map(|share| Parity { share, stripes: uploaded.stripes });
        let (mut setup, mut bytes) =
            (blocking(move || tagging.finish()).await, uploaded.bytes_sent);
        if let Some(attachment) = setup.attachment.take() {
            bytes += self.attach(entry, attachment, None).await?;
        }
        Ok(Sent { secret, size, table, parity, setup, batches: Vec::new(), bytes, linked: false })
    }

    /// Starts the file's scheme on one pass over the file.
    pub(super) async fn tagging(
        &self,
        entry: &Entry,
        secret: &Secret,
        tokens: Option<TokenOrder>,
    ) -> Result<Arc<dyn Tagging>, Error> {
        self.tagging_after(entry, secret, tokens, None).await
    }

    /// The same, for the chunks that an update adds to the version with the parameters `parent`.
    pub(crate) async fn tagging_after(
        &self,
        entry: &Entry,
        secret: &Secret,
        tokens: Option<TokenOrder>,
        parent: Option<Vec<u8>>,
    ) -> Result<Arc<dyn Tagging>, Error> {
        let scheme = self.verifier.registry.get(&entry.scheme)?;
        let (file, secret, owner_key) =
            (entry.id, secret.clone(), self.owner_key(&entry.scheme).await?);
        Ok(blocking(move || {
            scheme.tagger(&TagJob {
                file,
                secret: &secret,
                owner_key: &owner_key,
                tokens,
                parent: parent.as_deref(),
            })
        })
        .await?)
    }

    pub(crate) fn stored(
        &self,
        result: &str,
        entry: &Entry,
        bytes_sent: u64,
    ) -> Result<Report, Error> {
        let manifest = self.manifest(entry)?;
        let (size, sent) = (text::size(manifest.size), text::size(bytes_sent));
        let text = format!("{result:<9}  {}  ({size}, {}, sent {sent})", entry.name, entry.scheme);
        let report = describe(text, entry, &manifest).with("bytes_sent", bytes_sent);
        Ok(report.with("deduplicated", false).with("result", result))
    }
}

/// The secret of a file that is not deduplicated.
pub(super) fn file_secret(owner: &Identity, file: FileId) -> Secret {
    owner.seed.derive_for("holdproof v1 file secret", &file.0)
}

impl Put {
    /// A file that was stored before does not take on what is asked for now.
    fn warn_of_what_stays(&self, chosen: Profile, mut report: Report) -> Report {
        if let Some(has) = report.fields["scheme"].as_str()
            && (self.dedup || !self.scheme.is_empty())
            && has != chosen.name
            && !self.scheme.iter().any(|offered| offered.trim() == has)
        {
            report
                .warnings
                .push(format!("it keeps the scheme `{has}`; to change that, `rm` it first"));
        }
        if self.parity.is_some_and(|share| report.fields["parity"] != share.to_string()) {
            report
                .warnings
                .push("it keeps the parity that it had; to change that, `rm` it first".into());
        }
        report
    }
}

impl Tokens {
    /// Refuses what a scheme's tokens cannot be.
    pub(super) fn check(self, profile: &Profile) -> Result<(), Error> {
        if profile.dedup.is_some() && self.confidence == Some(Share::ALL) {
            return Err(no_full_audit(profile));
        }
        Ok(())
    }

    /// The batch to make for a file of this size, if the scheme counts its audits.
    pub(super) fn order(
        self,
        profile: &Profile,
        size: u64,
        parity: Option<Share>,
    ) -> Option<TokenOrder> {
        let Audits::Counted { default_tokens } = profile.audits else { return None };
        let layout = profile.geometry.fixed(size, parity);
        let scope =
            Strength { damage: None, confidence: self.confidence }.scope(profile, layout.blocks());
        Some(TokenOrder {
            count: self.count.unwrap_or(default_tokens),
            scope,
            layout,
            salt: random(),
        })
    }
}
