//! The key server: lets invited parties join, and makes deduplication possible without ever
//! learning a file's key.

mod authority;
mod ca;
mod cli;
mod dedup;
mod enrol;
mod grpc;
mod members;
mod providers;
mod roster;

use std::{
    num::{NonZeroU32, NonZeroU64},
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};

use clap::Args;
use holdproof_proto::v1::keys_server::{KeysServer, SERVICE_NAME};
use holdproof_records::oprf;
use holdproof_runtime::{
    Clock, Error, Identity, Role, Shutdown,
    db::{Db, Schema},
    service::{self, Host, Running},
    text,
};
use tokio::net::TcpListener;
use tonic::service::Routes;

pub use crate::{authority::Authority, cli::main};

const SCHEMA: Schema = Schema {
    name: "keys",
    migrations: &[
        include_str!("../migrations/0001_keys.sql"),
        include_str!("../migrations/0002_providers.sql"),
        include_str!("../migrations/0003_lease_counts.sql"),
    ],
};

/// The key server's settings.
#[derive(Args, Clone, Debug)]
#[group(id = "keys")]
pub struct Settings {
    #[command(flatten)]
    service: service::Settings,
    /// How long a certificate lasts. Its holder renews it when half of that has passed
    #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = text::parse_period)]
    certificate_life: Duration,
    /// How many keys for deduplicated files an owner may get at once, and in each period
    #[arg(long, value_name = "N", default_value = "20000")]
    dedup_limit: NonZeroU32,
    /// That period
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = text::parse_period)]
    dedup_period: Duration,
    /// How many batches of tokens each party may be the first to lease from
    #[arg(long, value_name = "N", default_value = "10000000")]
    lease_quota: NonZeroU64,
}

impl Settings {
    /// The same settings, for a service that goes by this clock and not the machine's.
    pub fn with_clock(mut self, clock: Arc<dyn Clock>) -> Self {
        self.service.clock = clock;
        self
    }
}

struct Service {
    /// It is read again at each tick, since its operator may replace it.
    authority: RwLock<Arc<Authority>>,
    identity: Identity,
    /// Of the certificates that it signs.
    life: Duration,
    oprf: oprf::Server,
    db: Db,
    dedup_limit: NonZeroU32,
    dedup_period: Duration,
    lease_quota: NonZeroU64,
}

impl Service {
    fn authority(&self) -> Arc<Authority> {
        self.authority.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Serves on `listener` until `shutdown`.
pub async fn start(
    settings: &Settings,
    listener: TcpListener,
    shutdown: Shutdown,
) -> Result<Running, Error> {
    let authority = Authority::load(&settings.service.place.dir)?;
    let host = Host::open(&settings.service, Role::Keys, &SCHEMA, shutdown).await?;
    let service = Arc::new(Service {
        authority: Arc::new(authority).into(),
        identity: host.identity.clone(),
        life: settings.certificate_life,
        oprf: oprf::Server::new(&host.identity.seed),
        db: host.db.clone(),
        dedup_limit: settings.dedup_limit,
        dedup_period: settings.dedup_period,
        lease_quota: settings.lease_quota,
    });
    // A folder that cannot be written to is warned of at each tick.
    match service.refresh().await {
        Ok(()) | Err(Error::File { .. }) => {}
        Err(error) => return Err(error),
    }
    let upkeep = host.shutdown.clone().run_until_cancelled_owned(service.clone().keep_current());
    let routes = Routes::new(KeysServer::from_arc(service));
    host.serve(listener, SERVICE_NAME, routes, async { _ = upkeep.await }).await
}
