//! The life of a service: its common settings, starting, serving and stopping.

use std::{
    fs::File,
    io::{IsTerminal, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    os::fd::AsFd,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use clap::Args;
use futures::FutureExt;
use holdproof_records::Timestamp;
use prometheus_client::{metrics::gauge::Gauge, registry::Registry};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    task::JoinHandle,
};
use tonic::service::Routes;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{
    Clock, Error, Identity, Invite, Link, Role, ServiceUrl, Shutdown, SystemClock,
    db::{Db, Schema},
    files, handshakes,
    health::{self, Health, Probe},
    server::GrpcServer,
    telemetry::{self, Calls, LogFormat},
    text, tls, within,
};

/// How often a service asks the key server for news.
const REFRESH: Duration = Duration::from_secs(3);

/// Where a service keeps its keys, and where it listens.
#[derive(Args, Clone, Debug)]
pub struct Place {
    /// The folder with this service's keys, and by default its data
    #[arg(long, value_name = "DIR")]
    pub dir: PathBuf,
    /// Where to serve gRPC [default: 127.0.0.1, port 7400 for keys, 7401 for storage, 7402 for the
    /// auditor]
    #[arg(long, value_name = "IP:PORT", value_parser = parse_address)]
    listen: Option<SocketAddr>,
}

/// The settings that every service has.
#[derive(Args, Clone, Debug)]
pub struct Settings {
    /// Its folder and address.
    #[command(flatten)]
    pub place: Place,
    /// An invite to enrol with, if the folder has no keys yet, or after a revocation
    #[arg(long, value_name = "FILE")]
    invite: Option<PathBuf>,
    /// Its database.
    #[command(flatten)]
    pub database: Database,
    /// Where to serve Prometheus metrics, in plain HTTP [default: nowhere]
    #[arg(long, value_name = "IP:PORT", value_parser = parse_address)]
    metrics_listen: Option<SocketAddr>,
    /// What to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = telemetry::parse_filter)]
    log: String,
    /// How to log
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// How long work under way may take to end, after SIGTERM
    #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = text::parse_period)]
    drain: Duration,
    #[command(flatten)]
    handshakes: handshakes::Limits,
    /// What it tells the time by. No flag sets this.
    #[arg(skip = Arc::new(SystemClock) as Arc<dyn Clock>)]
    pub clock: Arc<dyn Clock>,
}

/// Where a service's database is.
#[derive(Args, Clone, Debug)]
#[group(id = "database-settings")]
pub struct Database {
    /// postgres://user@host/database, or sqlite://PATH [default: SQLite, in the folder]
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// A file that holds the Postgres password
    #[arg(long, value_name = "FILE")]
    database_password_file: Option<PathBuf>,
}

/// A service that has its keys and its database, and is about to serve.
pub struct Host {
    /// Who it is.
    pub identity: Identity,
    /// Its database, migrated.
    pub db: Db,
    /// For the service to add its own metrics to.
    pub metrics: Registry,
    /// Cancelled when it should drain.
    pub shutdown: Shutdown,
    settings: Settings,
    store: Option<Probe>,
}

/// A service that is serving.
#[must_use]
pub struct Running(JoinHandle<()>);

impl Place {
    /// Binds the gRPC address.
    pub async fn bind(&self, role: Role) -> Result<TcpListener, Error> {
        bind("listen", self.address(role)).await
    }

    /// Asks the service that runs from this folder whether it is healthy.
    pub async fn check_health(&self, role: Role) -> Result<(), Error> {
        let identity = Identity::load(&self.dir, role)?;
        let address = match self.address(role) {
            SocketAddr::V4(any) if any.ip().is_unspecified() => {
                (Ipv4Addr::LOCALHOST, any.port()).into()
            }
            SocketAddr::V6(any) if any.ip().is_unspecified() => {
                (Ipv6Addr::LOCALHOST, any.port()).into()
            }
            address => address,
        };
        let url = format!("https://{address}").parse().map_err(|e| Error::setting("listen", e))?;
        let host = identity.trust.holder().hosts.into_iter().next().unwrap_or_default();
        let link = Link::via(&identity.trust, role, None, &url, &host)?;
        let mut client = HealthClient::new(link.transport());
        let reply =
            within(Duration::from_secs(8), client.check(HealthCheckRequest::default())).await;
        let reply = reply.map_err(|status| Error::Unreachable(link.explain(&status)))?;
        if reply.get_ref().status() == ServingStatus::Serving {
            return Ok(());
        }
        let cause = reply.metadata().get(health::CAUSE).and_then(|cause| cause.to_str().ok());
        Err(Error::Unreachable(format!("not serving: {}", cause.unwrap_or("its log says why"))))
    }

    fn address(&self, role: Role) -> SocketAddr {
        let port = match role {
            Role::Storage => 7401,
            Role::Auditor => 7402,
            Role::Keys | Role::Owner => 7400,
        };
        self.listen.unwrap_or((Ipv4Addr::LOCALHOST, port).into())
    }
}

impl Settings {
    /// Starts logging, and runs a service until SIGTERM or Ctrl-C.
    pub async fn run<F: Future<Output = Result<Running, Error>>>(
        &self,
        role: Role,
        start: impl FnOnce(TcpListener, Shutdown) -> F,
    ) -> Result<(), Error> {
        telemetry::start_logs(&self.log, self.log_format);
        let shutdown = shutdown_on_signal()?;
        let starting = start(self.place.bind(role).await?, shutdown.clone());
        if let Some(running) = shutdown.run_until_cancelled(starting).await {
            running?.stopped().await;
        }
        Ok(())
    }

    async fn identity(&self, role: Role) -> Result<Identity, Error> {
        let dir = &self.place.dir;
        if !Identity::exists(dir) {
            let invite = self.invite.as_ref();
            let invite = invite.ok_or_else(|| Error::setting("dir", no_keys(dir, role)))?;
            return Identity::enrol(dir, role, Invite::read(invite)?).await;
        }
        let identity = Identity::load(dir, role)?;
        rustix::fs::access(dir, rustix::fs::Access::WRITE_OK).map_err(|error| {
            let dir = dir.display();
            Error::setting("dir", format!("{dir} must be writable, for renewals: {error}"))
        })?;
        // The invite that was spent may well stay in the settings, with or without its file.
        let Some(invite) = self.invite.as_ref().filter(|path| path.exists()) else {
            return Ok(identity);
        };
        let rejoin = async {
            let invite = Invite::read(invite)?;
            if invite.credentials.holder()?.enrolment == identity.trust.holder().enrolment {
                return Ok(identity.clone());
            }
            identity.rejoin(invite).await
        };
        Ok(rejoin.await.unwrap_or_else(|error: Error| {
            tracing::warn!(%error, "cannot rejoin with the invite; going on without it");
            identity.clone()
        }))
    }
}

impl Database {
    /// Whether a service has yet to run with the default database in `dir`.
    pub fn is_unused_default(&self, dir: &Path, role: Role) -> bool {
        self.database.is_none() && !Self::default_path(dir, role).exists()
    }

    /// Opens it, waiting if it is not there yet.
    pub async fn open(&self, dir: &Path, role: Role, schema: &Schema) -> Result<Db, Error> {
        let Some(url) = &self.database else {
            return Db::sqlite(&Self::default_path(dir, role), schema).await;
        };
        let password = self.database_password_file.as_deref().map(files::read_text).transpose()?;
        Db::open(url, password.as_ref().map(|text| text.trim()), schema).await
    }

    fn default_path(dir: &Path, role: Role) -> PathBuf {
        dir.join(format!("{role}.db"))
    }
}

/// What to tell an operator whose folder is empty.
pub fn no_keys(dir: &Path, role: Role) -> String {
    let fix = match role {
        Role::Keys => "run `holdproof-keys init` first".into(),
        _ => format!("pass --invite with a file from `holdproof-keys invite --role {role}`"),
    };
    format!("{} has no keys; {fix}", dir.display())
}

impl Host {
    /// Loads or enrols the identity, and waits for the database.
    pub async fn open(
        settings: &Settings,
        role: Role,
        schema: &Schema,
        shutdown: Shutdown,
    ) -> Result<Self, Error> {
        tls::install_tls_provider();
        let identity = settings.identity(role).await?;
        let db = settings.database.open(&settings.place.dir, role, schema).await?;
        let db = db.with_clock(settings.clock.clone());
        let metrics = Registry::with_prefix("holdproof");
        Ok(Self { identity, db, metrics, shutdown, settings: settings.clone(), store: None })
    }

    /// Keeps the certificate and the revocations current until the shutdown, and gives a link to the
    /// key server, which is at `url` or else where the invite said.
    pub async fn follow_key_server(&mut self, url: Option<&ServiceUrl>) -> Result<Link, Error> {
        let url = url.unwrap_or(&self.identity.endpoints.keys_url).clone();
        let (identity, link) = (self.identity.clone(), self.identity.link(Role::Keys, &url)?);
        let heard: Gauge = Gauge::default();
        let help = "When the revocations were last fetched and the certificate was current";
        self.metrics.register("key_server_heard_timestamp_seconds", help, heard.clone());
        let refresh = move || {
            let (identity, url, heard) = (identity.clone(), url.clone(), heard.clone());
            async move {
                match identity.refresh(&url).await {
                    Ok(()) => _ = heard.set(Timestamp::now().0 / 1000),
                    Err(error) => tracing::warn!(%error, "cannot keep up with the key server"),
                }
            }
        };
        refresh().await;
        tokio::spawn(self.shutdown.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(REFRESH).await;
                refresh().await;
            }
        }));
        Ok(link)
    }

    /// Makes its health depend on an object store too. Any enrolled party can read `probe`'s error.
    pub fn needs_store<F: Future<Output = Result<(), String>> + Send + 'static>(
        &mut self,
        probe: impl Fn() -> F + Send + Sync + 'static,
    ) {
        self.store = Some(Box::new(move || probe().boxed()));
    }

    /// Serves `routes` as the gRPC service `name`, and runs `background` beside it. Both are given
    /// time to end once the shutdown begins.
    pub async fn serve(
        mut self,
        listener: TcpListener,
        name: &'static str,
        routes: Routes,
        background: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Running, Error> {
        let calls = Calls::register(&mut self.metrics);
        let Self { db, shutdown, metrics, settings, identity, store } = self;
        let health = Health::new(name, db.clone(), store, shutdown.clone());
        let server = GrpcServer::new(routes, &identity.trust, health, calls, settings.handshakes)?;
        if let Some(address) = settings.metrics_listen {
            let listener = bind("metrics-listen", address).await?;
            tokio::spawn(telemetry::serve_metrics(listener, metrics, shutdown.clone()));
        }
        let address = listener.local_addr().map_err(|error| Error::setting("listen", error))?;
        tracing::info!(service = name, %address, party = %identity.party(), "serving");
        Ok(Running(tokio::spawn(async move {
            let work = async {
                tokio::join!(server.run(listener, shutdown.clone()), background);
                db.close().await;
            };
            let patience = async {
                shutdown.cancelled().await;
                tracing::info!(service = name, "draining");
                tokio::time::sleep(settings.drain).await;
            };
            tokio::select! {
                biased;
                () = patience => tracing::warn!(service = name, "stopped with work under way"),
                () = work => tracing::info!(service = name, "stopped"),
            }
        })))
    }
}

impl Running {
    /// Waits until the service has drained.
    pub async fn stopped(self) {
        if let Err(Ok(panic)) = self.0.await.map_err(|error| error.try_into_panic()) {
            std::panic::resume_unwind(panic);
        }
    }
}

/// A token that SIGTERM or Ctrl-C cancels.
pub fn shutdown_on_signal() -> Result<Shutdown, Error> {
    let listen = |kind| signal(kind).map_err(|e| Error::Invalid(format!("no signal handler: {e}")));
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    let shutdown = Shutdown::new();
    let guard = shutdown.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        drop(guard);
    });
    Ok(shutdown)
}

/// Runs a program's work, and turns its error into a message and exit code 1.
pub fn main<E: std::fmt::Display>(work: impl Future<Output = Result<ExitCode, E>>) -> ExitCode {
    let result = tokio::runtime::Runtime::new().map_err(|e| e.to_string()).and_then(|runtime| {
        let result = runtime.block_on(work).map_err(|error| error.to_string());
        // A thread may be stuck in a read of a hung disk, or of standard input.
        runtime.shutdown_timeout(Duration::from_millis(500));
        result
    });
    result.unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "error: {error}");
        ExitCode::FAILURE
    })
}

/// Prints a line of a program's result. A closed pipe is the reader's choice, and no error.
pub fn print(line: impl std::fmt::Display) -> Result<(), Error> {
    // `Stdout` itself says nothing if it was opened for reading.
    let (stdout, line) = (std::io::stdout().lock(), format!("{line}\n"));
    let handle = stdout.as_fd().try_clone_to_owned();
    match handle.and_then(|handle| File::from(handle).write_all(line.as_bytes())) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        result => result.map_err(Error::at("standard output")),
    }
}

/// Ends the program as `clap` would, except that help which was not written is an error.
pub fn exit_with(message: clap::Error) -> ! {
    if message.use_stderr() || std::io::stdout().is_terminal() {
        message.exit();
    }
    let printed = print(message.render().to_string().trim_end());
    let printed = printed.inspect_err(|error| _ = writeln!(std::io::stderr(), "error: {error}"));
    std::process::exit(printed.is_err().into())
}

/// Binds the address that the setting `key` gives.
pub async fn bind(key: &str, address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|error| {
        Error::setting(key, format!("cannot listen on {address}: {error}; choose another"))
    })
}

/// Reads a setting that says where to listen.
pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.trim().parse().map_err(|_| "write an IP address and a port, like 0.0.0.0:7401")
}
