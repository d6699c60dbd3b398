//! The storage server: keeps chunks and answers challenges. It is trusted with nothing.

mod access;
mod adopted;
mod attach;
mod browse;
mod cli;
mod collector;
mod commit;
mod exhibit;
mod fetch;
mod grpc;
mod heal;
mod index;
mod layout;
mod link;
mod marker;
mod metrics;
mod objects;
mod places;
mod prove;
mod quota;
mod reserve;
mod s3;
mod scan;
mod settings;
mod small;
mod throttle;
mod update;
mod upload;
mod write;

use std::{sync::Arc, time::Duration};

use holdproof_proto::v1::storage_server::{SERVICE_NAME, StorageServer};
use holdproof_records::SigningKey;
use holdproof_runtime::{
    Error, MAX_REQUEST, Memory, Role, RpcError, Shutdown,
    db::Db,
    explain,
    service::{Host, Running},
};
use holdproof_schemes::Registry;
use tokio::{net::TcpListener, sync::Notify, time::timeout};
use tonic::{Code, Status, service::Routes};

pub use crate::{cli::main, settings::Settings};
use crate::{
    marker::Marker, metrics::Metrics, objects::Objects, places::Places, quota::Quotas,
    reserve::Reserve, throttle::Throttle, upload::Uploads, write::Writer,
};

/// What every call works with. All that lasts is in the database and the object store, so any
/// number of these can share the two.
struct Server {
    key: SigningKey,
    db: Db,
    objects: Objects,
    places: Arc<Places>,
    marker: Marker,
    registry: Registry,
    /// The ids of the schemes and formats that new files may use.
    enabled: Vec<String>,
    /// How long an object is left alone before it is indexed, and after it has left its file.
    grace: Duration,
    /// How long an unfinished upload waits to be resumed.
    keep_unfinished: Duration,
    writer: Writer,
    reserve: Option<Reserve>,
    cores: usize,
    quotas: Quotas,
    uploads: Uploads,
    memory: Memory,
    grant_rate: Throttle,
    owner_rate: Throttle,
    /// Wakes the collector.
    garbage_added: Notify,
    metrics: Metrics,
}

impl Server {
    /// Fails unless the object store is the one that the database goes with.
    async fn check_store(&self) -> Result<index::store::Store, RpcError> {
        self.marker.check(&self.db, &self.objects).await
    }

    /// Whether the store passes that check with little delay.
    async fn store_answers(&self) -> bool {
        matches!(timeout(self.objects.timeout / 4, self.check_store()).await, Ok(Ok(_)))
    }

    async fn store_health(self: Arc<Self>) -> Result<(), String> {
        self.check_store().await.map_err(|error| explain(&error.into()))?;
        self.objects.probe().await.map_err(|status| explain(&status))
    }

    /// Whether a read that failed like this concerns its object alone, as with a bad sector or an
    /// archived object, and so can be worked around.
    async fn fails_alone(&self, failure: &Status) -> bool {
        failure.code() == Code::Unavailable && self.store_answers().await
    }
}

/// Serves on `listener` until `shutdown`.
pub async fn start(
    settings: &Settings,
    registry: Registry,
    listener: TcpListener,
    shutdown: Shutdown,
) -> Result<Running, Error> {
    let enabled = settings.enabled_schemes(&registry)?;
    let mut host = Host::open(&settings.service, Role::Storage, &index::SCHEMA, shutdown).await?;
    host.follow_key_server(settings.keys_url.as_ref()).await?;
    let server = Arc::new(Server {
        key: host.identity.key.clone(),
        db: host.db.clone(),
        objects: Objects::open(settings).await?,
        places: Places::open(settings)?.into(),
        marker: Marker::of(host.identity.party()),
        registry,
        enabled,
        grace: settings.collect_after,
        keep_unfinished: settings.keep_unfinished,
        writer: Writer::new(),
        reserve: host.db.file().map(Reserve::beside),
        cores: std::thread::available_parallelism().map_or(2, usize::from),
        quotas: settings.quotas.clone(),
        uploads: Uploads::new(settings),
        memory: Memory::default(),
        grant_rate: Throttle::new(settings.grant_rate),
        owner_rate: Throttle::new(settings.owner_rate),
        garbage_added: Notify::new(),
        metrics: Metrics::register(&mut host.metrics),
    });
    // If this fails it has been logged, and is tried again by each call that depends on it.
    server.store_answers().await;
    let probed = server.clone();
    host.needs_store(move || probed.clone().store_health());
    let collector = host.shutdown.clone().run_until_cancelled_owned(server.clone().collect());
    let service = StorageServer::new(grpc::Service(server)).max_decoding_message_size(MAX_REQUEST);
    host.serve(listener, SERVICE_NAME, Routes::new(service), async { _ = collector.await }).await
}
