//! The way in: enrolling, opening a home, and what is done to several files at once.

use std::{collections::HashMap, path::Path, sync::Arc};

use futures::{StreamExt, stream};
use holdproof_records::{FileId, PartyId};
use holdproof_runtime::{Identity, Invite, ProviderName, Role, blocking};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::health::Report;

use crate::{
    catalog,
    collection::{
        Collection,
        adopt::{AdoptOptions, Adopted, adopt},
        snapshot::{SnapshotOptions, Taken, snapshot},
    },
    config::{Config, Upkeep},
    disk::{
        source::Input,
        target::{GetOptions, Target},
        walk::Item,
    },
    error::Error,
    file::{
        File,
        get::{EachDownload, get_all},
        put::{PutOptions, Putting},
        update::update,
        written::Written,
    },
    fixity::write::NewBag,
    home::Home,
    name::Name,
    progress::{EachFile, Notice},
    providers::{self, ProviderInfo},
    recover::{Recovered, recover},
    recovery_key::RecoveryKey,
    remote::auditor::DashboardLink,
    volume::{Site, Volume, group::Group, publish::PublicAudit, status::Status},
};

const STATUSES_PER_CALL: usize = 256;
const LOGS_AT_ONCE: usize = 8;

/// An open home, and its links to the services. Each link is made when it is first needed.
pub struct Owner {
    site: Site,
}

impl Owner {
    /// Makes keys in a home that has none, joins with the invite in a file, and opens the home.
    /// For an invite, `-` is standard input.
    pub async fn init(config: &Config, invite: &Path) -> Result<Self, Error> {
        config.check()?;
        if Identity::exists(&config.home) {
            return Err(Error::HasKeys(config.home.clone()));
        }
        Identity::enrol(&config.home, Role::Owner, read_invite(config, invite).await?).await?;
        Self::open(config).await
    }

    /// The same, with the keys of a lost home; [`Self::recover`] then brings its files back. If the
    /// home has these keys already, it is only opened.
    pub async fn init_from(
        config: &Config,
        invite: &Path,
        key: &RecoveryKey,
    ) -> Result<Self, Error> {
        key.install(&config.home)?;
        match Identity::exists(&config.home) {
            true => Self::open(config).await,
            false => Self::init(config, invite).await,
        }
    }

    /// Joins again with a new invite, after being revoked. Keys and files stay as they are.
    pub async fn rejoin(config: &Config, invite: &Path) -> Result<PartyId, Error> {
        Ok(config.identity()?.rejoin(read_invite(config, invite).await?).await?.party())
    }

    /// Opens a home that has keys.
    pub async fn open(config: &Config) -> Result<Self, Error> {
        config.check()?;
        let home = Arc::new(Home::open(config).await?);
        let provider = home.provider(&ProviderName::default());
        if config.upkeep >= Upkeep::Certificate {
            home.refresh_if_due().await;
            tokio::spawn(Home::keep_refreshing(Arc::downgrade(&home)));
        }
        let owner = Self { site: Site { home, provider } };
        if config.upkeep >= Upkeep::Full {
            owner.tell_auditor().await?;
            providers::finish_deletions(&owner.site.home).await?;
        }
        Ok(owner)
    }

    /// Closes the catalog, for its [`File`]s too. Dropping the owner loses nothing, but may leave a
    /// journal beside the catalog.
    pub async fn close(self) {
        self.site.home.db.close().await;
    }

    /// The owner's public key.
    pub fn key(&self) -> PartyId {
        self.site.home.identity.party()
    }

    /// The storage servers that the key server lists, and whether each answers.
    pub async fn providers(&self) -> Vec<ProviderInfo> {
        providers::list(&self.site.home).await
    }

    /// Begins to connect to the provider `storage`, so that the handshake overlaps what comes next.
    pub fn connect(&self) {
        self.site.provider.verifier.link.prepare();
    }

    /// Stores one file. If the name has this content already, every byte is checked and mended.
    pub async fn put(
        &self,
        name: &Name,
        input: Input,
        options: &PutOptions,
    ) -> Result<Written, Error> {
        let putting = Putting::negotiate(&self.site, options).await?;
        let (name, fence) = (name.clone(), self.site.home.fence.clone());
        let item = blocking(move || Item::file(name, input, &fence)).await?;
        self.site.home.progress.begin(item.size);
        putting.put(&item).await
    }

    /// Stores files and folders, each under `name` or else the last part of its path. A file that
    /// fails stops no other.
    pub async fn put_all(
        &self,
        inputs: Vec<Input>,
        name: Option<Name>,
        options: &PutOptions,
        each: EachFile<'_, Written>,
    ) -> Result<(), Error> {
        Putting::negotiate(&self.site, options).await?.put_all(inputs, name, each).await;
        Ok(())
    }

    /// Adds a snapshot of a folder to the collection with this `name`, or else with the last part of its
    /// path. That is made if it is new. An interrupted snapshot carries on from its last checkpoint.
    pub async fn snapshot(
        &self,
        folder: &Path,
        name: Option<Name>,
        options: &SnapshotOptions,
    ) -> Result<Taken, Error> {
        snapshot(&self.site, folder, name, options).await
    }

    /// Begins to audit a folder where a provider already has it, or takes in what is new there. `place` is
    /// the name that the provider offers it under, and perhaps `/` and a path in it. The collection has
    /// this `name`, or else the last part of that. An interrupted adoption carries on.
    pub async fn adopt(
        &self,
        place: &[u8],
        name: Option<Name>,
        options: &AdoptOptions,
    ) -> Result<Adopted, Error> {
        adopt(&self.site, place, name, options).await
    }

    /// Makes a folder for a BagIt bag, unless an empty one is there.
    pub async fn new_bag(&self, path: &Path) -> Result<NewBag, Error> {
        let (home, path) = (self.site.home.clone(), path.to_owned());
        blocking(move || NewBag::create(&home.fence, path, home.db.now())).await
    }

    /// The collection that has this name or that it lies in, and the rest of the name.
    pub async fn collection_at<'a>(
        &self,
        name: &'a Name,
    ) -> Result<Option<(Collection, &'a [u8])>, Error> {
        let mut conn = self.site.home.db.read().await?;
        let mut entries = catalog::relatives(&mut conn, name).await?;
        entries.extend(catalog::find(&mut conn, name).await?);
        entries.retain(|it| it.record.version > 0 && it.name <= *name);
        let found = entries.into_iter().find_map(|it| File::new(&self.site, it).collection());
        Ok(found.map(|it| {
            let rest = name.bytes().get(it.name().bytes().len() + 1..).unwrap_or_default();
            (it, rest)
        }))
    }

    /// Makes a stored file or folder equal to a local one, sending only what has changed, and
    /// what the server is found to have lost. Files that have left the folder stay stored.
    pub async fn update(
        &self,
        name: &Name,
        input: Input,
        each: EachFile<'_, Written>,
    ) -> Result<(), Error> {
        update(&self.site, &self.files(Some(name)).await?, name, input, each).await
    }

    /// Downloads files together, and then gives their folders their modes and times. A file that
    /// fails stops no other, and none takes the place of another.
    pub async fn get_all(
        &self,
        files: &[(File, Target)],
        options: GetOptions,
        each: EachDownload<'_>,
    ) -> Result<(), Error> {
        get_all(&self.site.home, files, options, each).await
    }

    /// The stored file with this name.
    pub async fn file(&self, name: &Name) -> Result<File, Error> {
        let entry = catalog::find(&mut self.site.home.db.read().await?, name).await?;
        let entry = entry.filter(|entry| entry.record.version > 0).ok_or(Error::NotFound)?;
        Ok(File::new(&self.site, entry))
    }

    /// The stored files with this name or under it, or all of them, in the order of their names.
    pub async fn files(&self, under: Option<&Name>) -> Result<Vec<File>, Error> {
        let mut files = self.files_and_uploads(under).await?;
        files.retain(|file| file.volume.record.version > 0);
        Ok(files)
    }

    /// The same, with uploads that never finished. Those can only be [removed](File::remove).
    pub async fn files_and_uploads(&self, under: Option<&Name>) -> Result<Vec<File>, Error> {
        let entries = catalog::under(&mut self.site.home.db.read().await?, under).await?;
        Ok(entries.into_iter().map(|entry| File::new(&self.site, entry)).collect())
    }

    /// The health of each of these files. The auditor is asked about many at once, and once it has
    /// failed to answer, it is not waited for again.
    pub async fn status(
        &self,
        files: &[File],
        each: &mut (dyn FnMut(&File, Result<Status, Error>) + Send),
    ) {
        let mut theirs = Ok(HashMap::new());
        for files in files.chunks(STATUSES_PER_CALL) {
            let mut volumes = Vec::new();
            for file in files {
                volumes.push(file.volume.current().await);
            }
            if theirs.is_ok() {
                theirs = self.auditors_view(&volumes).await.map_err(Arc::new);
            }
            let view = |file: &File| {
                theirs
                    .as_ref()
                    .map(|all| all.get(&file.volume.id().to_vec()).cloned())
                    .map_err(Arc::clone)
            };
            let views: Vec<_> = files.iter().map(view).collect();
            let status = |(index, view): (usize, _)| files[index].status(view);
            let mut statuses =
                stream::iter(views.into_iter().enumerate()).map(status).buffered(LOGS_AT_ONCE);
            for file in files {
                let Some(status) = statuses.next().await else { break };
                // What is left of the batch is under way, and the next is not waited for.
                if let Err(Error::HealthUnknown(why)) = &status
                    && matches!(**why, Error::Unreachable(_))
                {
                    theirs = Err(why.clone());
                }
                each(file, status);
            }
        }
    }

    /// Audits someone else's file, given what they [published](File::publish).
    pub async fn audit_published(
        &self,
        path: &Path,
        strength: Strength,
    ) -> Result<PublicAudit, Error> {
        self.site.audit_published(path, strength).await
    }

    /// Asks the auditor for the key that signs its logs and its alerts.
    pub async fn auditor_key(&self) -> Result<PartyId, Error> {
        self.site.home.auditor.identify().await
    }

    /// A link to the auditor's dashboard, or to one file's page there.
    pub async fn dashboard(&self, page: Option<&File>) -> Result<DashboardLink, Error> {
        self.site.home.auditor.dashboard(page.map(|file| file.volume.id())).await
    }

    /// Rebuilds the catalog from the servers' lists, and checks those against each other and the auditor's. A file
    /// that was never delegated could be left out, with no way to tell. It is safe to run again.
    pub async fn recover(&self, each: EachFile<'_, Recovered>) -> Result<(), Error> {
        recover(&self.site, each).await
    }

    /// Sends the versions and volumes that the auditor has missed. If it is down, they wait for the next time.
    async fn tell_auditor(&self) -> Result<(), Error> {
        let untold = catalog::untold(&mut self.site.home.db.read().await?).await?;
        for record in untold {
            let (is_first, volume) =
                (record.collection == Some(record.id), self.site.volume(record));
            let told = async {
                if is_first {
                    Group::known(&volume).await?.join_delegation().await?;
                }
                volume.tell_auditor(None).await
            };
            if let Err(Error::Unreachable(_)) = told.await {
                break;
            }
        }
        Ok(())
    }

    async fn auditors_view(
        &self,
        volumes: &[Result<Volume, Error>],
    ) -> Result<HashMap<Vec<u8>, Report>, Error> {
        let delegated = volumes.iter().flatten().filter(|it| it.record.delegation.is_open());
        let (home, ids): (_, Vec<FileId>) = (&self.site.home, delegated.map(Volume::id).collect());
        if ids.is_empty() {
            return Ok(HashMap::new());
        }
        let asked = home.db.now();
        let (statuses, call) = (home.auditor.statuses(&ids).await?, asked..home.db.now());
        let reports: Vec<Report> =
            statuses.into_iter().map(|status| Report { status, call: call.clone() }).collect();
        if let Some(skew) = reports.first().and_then(Report::skew) {
            home.progress.notice(Notice::AuditorClockSkew(skew));
        }
        Ok(reports.into_iter().map(|it| (it.status.file.clone(), it)).collect())
    }
}

async fn read_invite(config: &Config, path: &Path) -> Result<Invite, Error> {
    let path = path.to_owned();
    let invite = blocking(move || Invite::read(&path)).await?;
    Ok(Invite { endpoints: config.endpoints(&invite.endpoints), ..invite })
}
