//! Setting up and running the three services from one folder.

use std::{
    ffi::OsString,
    fs::File,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_keys::Authority;
use holdproof_runtime::{
    Clock, Endpoints, Error, Identity, Invite, Role, ServiceUrl, Shutdown, SystemClock, config,
    files, service::Running,
};
use holdproof_schemes::Registry;
use tokio::net::TcpListener;

const DEFAULT_PORT: u16 = 7400;

/// The three services, serving on loopback.
pub struct Cloud {
    endpoints: Endpoints,
    services: [Running; 3],
    shutdowns: [Shutdown; 3],
    _lock: File,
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

        let shutdowns: [Shutdown; 3] = Default::default();
        let flags = |role| vec![OsString::from("--dir"), folder(role).into()];
        let stop = |i: usize| shutdowns[i].clone();
        let for_keys: holdproof_keys::Settings = config::from_flags(flags(Role::Keys))?;
        let for_storage: holdproof_storage::Settings = config::from_flags(flags(Role::Storage))?;
        let for_auditor: holdproof_auditor::Settings = config::from_flags(
            [flags(Role::Auditor), watching.map(OsString::from).into()].concat(),
        )?;
        let (for_keys, for_storage, for_auditor) = (
            for_keys.with_clock(clock.clone()),
            for_storage.with_clock(clock.clone()),
            for_auditor.with_clock(clock),
        );
        let services = [
            holdproof_keys::start(&for_keys, keys, stop(0)).await?,
            holdproof_storage::start(&for_storage, registry.clone(), storage, stop(1)).await?,
            holdproof_auditor::start(&for_auditor, registry, auditor, stop(2)).await?,
        ];
        Ok(Self { endpoints, services, shutdowns, _lock })
    }

    /// Where the services are.
    pub fn endpoints(&self) -> &Endpoints {
        &self.endpoints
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
        for (service, shutdown) in self.services.into_iter().zip(self.shutdowns).rev() {
            shutdown.cancel();
            service.stopped().await;
        }
    }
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
