//! The third-party auditor: audits delegated files on a schedule, and keeps the log.

mod accept;
mod advance;
mod alerts;
mod bounds;
mod cli;
mod collections;
mod copies;
mod dashboard;
mod delegations;
mod grpc;
mod heal;
mod health;
mod metrics;
mod owners;
mod schedule;
mod scheduler;
mod slots;

use std::{num::NonZeroU16, sync::Arc, time::Duration};

use clap::Args;
use futures::FutureExt;
use holdproof_proto::v1::auditor_server::{AuditorServer, SERVICE_NAME};
use holdproof_records::SigningKey;
use holdproof_runtime::{
    Clock, Error, Link, MAX_REQUEST, Memory, ProviderName, Role, ServiceUrl, Shutdown, Trust,
    db::Schema,
    parse_provider_url,
    service::{self, Host, Running},
    text,
};
use holdproof_schemes::Registry;
use holdproof_verifier::{Verifier, ledger, providers::Providers};
use tokio::{net::TcpListener, sync::Notify};
use tonic::service::Routes;

pub use crate::cli::main;
use crate::metrics::Metrics;

const SCHEMA: Schema = Schema {
    name: "auditor",
    migrations: &[
        ledger::MIGRATION_1,
        include_str!("../migrations/0002_delegations.sql"),
        ledger::MIGRATION_3,
        include_str!("../migrations/0004_collections.sql"),
        include_str!("../migrations/0005_copies.sql"),
        Providers::MIGRATION,
        include_str!("../migrations/0007_pauses.sql"),
        include_str!("../migrations/0008_destinations.sql"),
        include_str!("../migrations/0009_bounds.sql"),
        ledger::MIGRATION_OUTLINES,
    ],
};

/// The auditor's settings.
#[derive(Args, Clone, Debug)]
#[group(id = "auditor")]
pub struct Settings {
    #[command(flatten)]
    service: service::Settings,
    /// Where the storage server is [default: where the invite said]
    #[arg(long, value_name = "URL")]
    storage_url: Option<ServiceUrl>,
    /// Where further storage servers are [default: where the key server says]
    #[arg(long, value_name = "NAME=URL,...", value_delimiter = ',', value_parser = parse_provider_url)]
    provider_url: Vec<(ProviderName, ServiceUrl)>,
    /// Where the key server is [default: where the invite said]
    #[arg(long, value_name = "URL")]
    keys_url: Option<ServiceUrl>,
    /// How many audits this replica runs at once, beside up to three times as many that are slow
    #[arg(long, value_name = "N", default_value = "16")]
    concurrency: NonZeroU16,
    /// How long the storage server has to answer, plus extra time for the data that it must read
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = text::parse_period)]
    deadline: Duration,
    /// How long after a replica dies its audits are taken over
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = text::parse_period)]
    lease: Duration,
    #[command(flatten)]
    bounds: bounds::Bounds,
    #[command(flatten)]
    alerts: alerts::Settings,
    #[command(flatten)]
    dashboard: dashboard::Settings,
}

impl Settings {
    /// The same settings, for a service that goes by this clock and not the machine's.
    pub fn with_clock(mut self, clock: Arc<dyn Clock>) -> Self {
        self.service.clock = clock;
        self
    }
}

/// What the calls and the scheduler work with. All that lasts is in the database, so any number of
/// these can share one.
struct Auditor {
    key: SigningKey,
    trust: Trust,
    memory: Memory,
    /// That of `storage`. All of them share its ledger.
    verifier: Verifier,
    providers: Providers,
    concurrency: usize,
    lease: Duration,
    bounds: bounds::Bounds,
    alerts: alerts::Channels,
    /// Where browsers reach the dashboard, if there is one.
    dashboard: Option<url::Url>,
    /// Wakes the scheduler.
    work_added: Notify,
    metrics: Metrics,
}

/// Serves on `listener`, and audits, until `shutdown`.
pub async fn start(
    settings: &Settings,
    registry: Registry,
    listener: TcpListener,
    shutdown: Shutdown,
) -> Result<Running, Error> {
    let mut host = Host::open(&settings.service, Role::Auditor, &SCHEMA, shutdown).await?;
    let alerts = settings.alerts.open(host.identity.key.clone())?;
    let named = settings.provider_url.iter().rfind(|(name, _)| name.is_default());
    let storage = settings.storage_url.as_ref().or(named.map(|(_, url)| url));
    let storage = storage.unwrap_or(&host.identity.endpoints.storage_url).clone();
    let link = Link::to_provider(&host.identity.trust, &ProviderName::default(), &storage)?;
    let keys = host.follow_key_server(settings.keys_url.as_ref()).await?;
    let (site, dashboard) = settings.dashboard.bind().await?;
    let verifier =
        Verifier { db: host.db.clone(), link, keys, registry, patience: settings.deadline };
    let (trust, first) = (&host.identity.trust, verifier.clone());
    let auditor = Arc::new(Auditor {
        providers: Providers::open(trust, first, &storage, &settings.provider_url).await?,
        key: host.identity.key.clone(),
        trust: host.identity.trust.clone(),
        memory: Memory::default(),
        verifier,
        concurrency: settings.concurrency.get().into(),
        lease: settings.lease,
        bounds: settings.bounds.clone(),
        alerts,
        dashboard,
        work_added: Notify::new(),
        metrics: Metrics::register(&mut host.metrics),
    });
    let (it, stop) = (|| auditor.clone(), || host.shutdown.clone());
    let work = futures::future::join5(
        it().schedule(stop()),
        futures::future::join(it().watch_the_clock(stop()), it().keep_within_bounds(stop())),
        it().follow_providers(stop()),
        it().send_alerts(stop()),
        it().serve_dashboard(site, stop()),
    );
    let service = AuditorServer::new(grpc::Service(auditor)).max_decoding_message_size(MAX_REQUEST);
    host.serve(listener, SERVICE_NAME, Routes::new(service), work.map(drop)).await
}
