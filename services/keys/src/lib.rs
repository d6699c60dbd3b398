//! The key server: keeps the certificate authority, and lets invited parties join.

mod authority;
mod cli;
mod enrol;

use holdproof_proto::v1::keys_server::{KeysServer, SERVICE_NAME};
use holdproof_runtime::{
    Error, Role, Shutdown,
    db::Schema,
    service::{Host, Running, Settings},
};
use tokio::net::TcpListener;
use tonic::service::Routes;

pub use crate::{authority::Authority, cli::main};

const SCHEMA: Schema =
    Schema { name: "keys", migrations: &[include_str!("../migrations/0001_enrolments.sql")] };

/// Serves on `listener` until `shutdown`.
pub async fn start(
    settings: &Settings,
    listener: TcpListener,
    shutdown: Shutdown,
) -> Result<Running, Error> {
    let authority = Authority::load(&settings.place.dir)?;
    let host = Host::open(settings, Role::Keys, &SCHEMA, shutdown).await?;
    let service = enrol::Service { authority, db: host.db.clone() };
    host.serve(listener, SERVICE_NAME, Routes::new(KeysServer::new(service)), async {}).await
}
