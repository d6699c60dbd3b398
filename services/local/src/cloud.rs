//! Setting up and running all the services from one folder.

use std::{
    ffi::OsString,
    fs::File,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_keys::Authority;
use holdproof_runtime::{
    Clock, Endpoints, Error, Identity, Invite, ProviderName, Role, ServiceUrl, Shutdown,
    SystemClock, config, files, service::Running,
};
use holdproof_schemes::Registry;
use tokio::net::TcpListener;

const DEFAULT_PORT: u16 = 7400;

/// A key server, an auditor and one storage server or more, serving on loopback.
pub struct Cloud {
    endpoints: Endpoints,
    further: Vec<(ProviderName, ServiceUrl)>,
    /// In the order in which they started.
    services: Vec<(Running, Shutdown)>,
    _lock: File,
}

/// What a cloud may have beyond the least.
#[derive(Default)]
pub(crate) struct Options {
    /// `storage`, `storage2` and so on; with `None`, those that it has. The further ones take the ports
    /// after the dashboard's.
    pub(crate) providers: Option<u8>,
    /// What `storage` offers to every owner.
    pub(crate) places: Vec<(String, PathBuf)>,
    /// Settings of the auditor, each as `KEY=VALUE`.
    pub(crate) auditor: Vec<String>,
}

impl Cloud {
    /// Starts from `dir`, after making whatever it lacks. The services and the dashboard take `port`
    /// and the three after it; with 0, any free ones; with `None`, the ones they had.
    pub async fn start(dir: &Path, port: Option<u16>, registry: Registry) -> Result<Self, Error> {
        Self::start_with_clock(dir, port, registry, Arc::new(SystemClock)).await
    }

    /// The same, for services that go by this clock and not the machine's.
    pub async fn start_with_clock(
        dir: &Path,
        port: Option<u16>,
        registry: Registry,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, Error> {
        Self::start_with(dir, port, &Options::default(), registry, clock).await
    }

    pub(crate) async fn start_with(
        dir: &Path,
        port: Option<u16>,
        Options { providers, places, auditor: asked }: &Options,
        registry: Registry,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, Error> {
        let _lock = lock(dir)?;
        let folder = |role: Role| dir.join(role.to_string());
        let known = Identity::exists(&folder(Role::Keys))
            .then(|| Identity::load(&folder(Role::Keys), Role::Keys));
        let ports = match (port, known.transpose()?.map(|identity| identity.endpoints)) {
            (Some(0), _) => [0; 3],
            (None, Some(old)) => {
                [old.keys_url, old.storage_url, old.auditor_url].map(|url| url.port())
            }
            (port, _) => {
                [0, 1, 2].map(|offset| port.unwrap_or(DEFAULT_PORT).saturating_add(offset))
            }
        };
        let (keys, keys_url) = listen(ports[0]).await?;
        let (storage, storage_url) = listen(ports[1]).await?;
        let (auditor, auditor_url) = listen(ports[2]).await?;
        let endpoints = Endpoints { keys_url, storage_url, auditor_url };
        // No identity names the dashboard's port, so if it was not asked for, any will do.
        let next = if ports[2] == 0 { 0 } else { ports[2].saturating_add(1) };
        let dashboard = match listen(next).await {
            Err(_) if port.is_none() => 0,
            free => free.map(|_| next)?,
        };
        let watching = [
            format!("--dashboard-listen=127.0.0.1:{dashboard}"),
            "--webhook-hosts=localhost,127.0.0.1,[::1]".into(),
        ];

        let hosts = ["localhost".to_owned()];
        for role in [Role::Keys, Role::Storage, Role::Auditor] {
            if Identity::exists(&folder(role)) {
                Identity::set_endpoints(&folder(role), &endpoints)?;
            } else if role == Role::Keys {
                Authority::create(&folder(role), endpoints.clone(), &hosts)?;
            } else {
                Authority::load(&folder(Role::Keys))?.issue(&folder(role), role, &hosts)?;
            }
        }

        let (mut stores, mut further) = (vec![(folder(Role::Storage), storage)], Vec::new());
        for number in 2..=providers.unwrap_or(u8::MAX) {
            let name: ProviderName =
                format!("storage{number}").parse().map_err(|it: &str| Error::Invalid(it.into()))?;
            if providers.is_none() && !Identity::exists(&dir.join(name.as_str())) {
                break;
            }
            let wanted = if next == 0 { 0 } else { next.saturating_add(u16::from(number) - 1) };
            let (listener, url) =
                add_provider(dir, &name, wanted, port.is_none(), &endpoints).await?;
            stores.push((dir.join(name.as_str()), listener));
            further.push((name, url));
        }

        let (flags, mut services) =
            (|dir: PathBuf| vec![OsString::from("--dir"), dir.into()], Vec::new());
        let (settings, stop) = (
            config::from_flags::<holdproof_keys::Settings>(flags(folder(Role::Keys)))?,
            Shutdown::new(),
        );
        services.push((
            holdproof_keys::start(&settings.with_clock(clock.clone()), keys, stop.clone()).await?,
            stop,
        ));
        let offer = |(name, path): &(String, PathBuf)| {
            [format!("--in-place={name}={}", path.display()), format!("--in-place-for={name}=*")]
        };
        let mut offers = Vec::from_iter(places.iter().flat_map(offer).map(OsString::from));
        for (folder, listener) in stores {
            let flags = [flags(folder), std::mem::take(&mut offers)].concat();
            let settings =
                config::from_flags::<holdproof_storage::Settings>(flags)?.with_clock(clock.clone());
            let stop = Shutdown::new();
            services.push((
                holdproof_storage::start(&settings, registry.clone(), listener, stop.clone())
                    .await?,
                stop,
            ));
        }
        let watching =
            watching.into_iter().chain(asked.iter().map(|setting| format!("--{setting}")));
        let flags = [flags(folder(Role::Auditor)), watching.map(OsString::from).collect()].concat();
        let (settings, stop) = (
            config::from_flags::<holdproof_auditor::Settings>(flags)?.with_clock(clock),
            Shutdown::new(),
        );
        services.push((
            holdproof_auditor::start(&settings, registry, auditor, stop.clone()).await?,
            stop,
        ));
        Ok(Self { endpoints, further, services, _lock })
    }

    /// Where the services are.
    pub fn endpoints(&self) -> &Endpoints {
        &self.endpoints
    }

    /// The providers beside `storage`.
    pub(crate) fn further(&self) -> &[(ProviderName, ServiceUrl)] {
        &self.further
    }

    /// A fresh invite for an owner of the cloud that lives in `dir`.
    pub fn invite(dir: &Path) -> Result<Invite, Error> {
        let keys = dir.join(Role::Keys.to_string());
        if !Identity::exists(&keys) {
            let dir = dir.display();
            return Err(Error::Invalid(format!(
                "{dir} has no keys; run `holdproof-local up --dir {dir}` first"
            )));
        }
        Authority::load(&keys)?.invite(Role::Owner, &[], "", Authority::INVITE_LIFE)
    }

    /// Where the cloud that lives in `dir` keeps its chunks.
    pub fn objects(dir: &Path) -> PathBuf {
        dir.join(Role::Storage.to_string()).join("objects")
    }

    /// Drains and stops the services, the auditor first, so that its last audits are answered.
    pub async fn stop(self) {
        for (service, shutdown) in self.services.into_iter().rev() {
            shutdown.cancel();
            service.stopped().await;
        }
    }
}

/// Gives a further provider its keys, if it has none, and a port: `wanted`, unless it `may_move`. It
/// then takes the one that it had, or else `wanted`, or else any.
async fn add_provider(
    dir: &Path,
    name: &ProviderName,
    wanted: u16,
    may_move: bool,
    endpoints: &Endpoints,
) -> Result<(TcpListener, ServiceUrl), Error> {
    let (authority, folder) =
        (Authority::load(&dir.join(Role::Keys.to_string()))?, dir.join(name.as_str()));
    let had = authority.provider_url(name).ok().filter(|_| may_move);
    let (listener, url) = match listen(had.map_or(wanted, |url| url.port())).await {
        Err(_) if may_move => listen(0).await?,
        free => free?,
    };
    let authority = authority.for_provider(name.clone(), Some(&url))?;
    match Identity::exists(&folder) {
        true => Identity::set_endpoints(&folder, endpoints)?,
        false => _ = authority.issue(&folder, Role::Storage, &["localhost".into()])?,
    }
    Ok((listener, url))
}

/// The system drops the lock when the process ends, however it ends.
fn lock(dir: &Path) -> Result<File, Error> {
    files::create_private_dir(dir)?;
    let folder = File::open(dir).map_err(Error::at(dir))?;
    match folder.try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => {
            Err(Error::Invalid(format!("{} is being served already", dir.display())))
        }
        _ => Ok(folder),
    }
}

async fn listen(port: u16) -> Result<(TcpListener, ServiceUrl), Error> {
    let busy = |error| {
        Error::Invalid(format!("cannot listen on port {port}: {error}; choose another --port"))
    };
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(busy)?;
    let url = format!("https://{}", listener.local_addr().map_err(busy)?).parse();
    Ok((listener, url.map_err(|problem: &str| Error::Invalid(problem.into()))?))
}
