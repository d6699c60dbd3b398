//! The key server: lets invited parties join, and makes deduplication possible without ever
//! learning a file's key.

mod authority;
mod cli;
mod dedup;
mod enrol;
mod grpc;

use std::{num::NonZeroU32, time::Duration};

use clap::Args;
use holdproof_proto::v1::keys_server::{KeysServer, SERVICE_NAME};
use holdproof_records::oprf;
use holdproof_runtime::{
    Error, Role, Shutdown,
    db::{Db, Schema},
    service::{self, Host, Running},
    text,
};
use tokio::net::TcpListener;
use tonic::service::Routes;

pub use crate::{authority::Authority, cli::main};

const SCHEMA: Schema =
    Schema { name: "keys", migrations: &[include_str!("../migrations/0001_keys.sql")] };

/// The key server's settings.
#[derive(Args, Clone, Debug)]
#[group(id = "keys")]
pub struct Settings {
    #[command(flatten)]
    service: service::Settings,
    /// How many keys for deduplicated files an owner may get at once, and in each period
    #[arg(long, value_name = "N", default_value = "20000")]
    dedup_limit: NonZeroU32,
    /// That period
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = text::parse_period)]
    dedup_period: Duration,
}

struct Service {
    authority: Authority,
    oprf: oprf::Server,
    db: Db,
    dedup_limit: NonZeroU32,
    dedup_period: Duration,
}

/// Serves on `listener` until `shutdown`.
pub async fn start(
    settings: &Settings,
    listener: TcpListener,
    shutdown: Shutdown,
) -> Result<Running, Error> {
    let authority = Authority::load(&settings.service.place.dir)?;
    let host = Host::open(&settings.service, Role::Keys, &SCHEMA, shutdown).await?;
    let service = Service {
        authority,
        oprf: oprf::Server::new(&host.identity.seed),
        db: host.db.clone(),
        dedup_limit: settings.dedup_limit,
        dedup_period: settings.dedup_period,
    };
    host.serve(listener, SERVICE_NAME, Routes::new(KeysServer::new(service)), async {}).await
}
