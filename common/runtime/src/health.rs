//! gRPC health. A service is healthy while all that it needs answers, and it is not draining.
//!
//! That is found out when someone asks, since each look at an object store is paid for.

use std::{
    future::ready,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{
    StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use tokio::{
    sync::Mutex,
    time::{sleep, timeout},
};
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

use crate::{Shutdown, db::Db, text};

/// The reply's metadata has the cause under this key.
pub(crate) const CAUSE: &str = "holdproof-cause";
const PATIENCE: Duration = Duration::from_secs(3);
/// A finding serves for this long, however many ask.
const FRESH: Duration = Duration::from_secs(1);
const WATCH_EVERY: Duration = Duration::from_secs(5);

/// Looks at an object store. Its error is for any enrolled party to read.
pub(crate) type Probe = Box<dyn Fn() -> BoxFuture<'static, Result<(), String>> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Health(Arc<Needs>);

struct Needs {
    name: &'static str,
    db: Db,
    store: Option<Probe>,
    shutdown: Shutdown,
    last: Mutex<Option<(Instant, Result<(), String>)>>,
}

impl Health {
    pub(crate) fn new(
        name: &'static str,
        db: Db,
        store: Option<Probe>,
        shutdown: Shutdown,
    ) -> Self {
        Self(Arc::new(Needs { name, db, store, shutdown, last: Mutex::default() }))
    }

    async fn find(&self) -> Result<(), String> {
        if self.0.shutdown.is_cancelled() {
            return Err("it is draining".into());
        }
        let mut last = self.0.last.lock().await;
        if let Some((_, found)) = last.as_ref().filter(|(time, _)| time.elapsed() < FRESH) {
            return found.clone();
        }
        let found = self.0.look().await;
        last.insert((Instant::now(), found)).1.clone()
    }

    fn knows(&self, request: &HealthCheckRequest) -> Result<(), Status> {
        let known = ["", self.0.name].contains(&request.service.as_str());
        known.then_some(()).ok_or_else(|| Status::not_found("service not registered"))
    }
}

impl Needs {
    async fn look(&self) -> Result<(), String> {
        let silent = |what| format!("its {what} does not answer; its log says more");
        if !matches!(timeout(PATIENCE, self.db.read()).await, Ok(Ok(_))) {
            return Err(silent("database"));
        }
        let Some(probe) = &self.store else { return Ok(()) };
        timeout(PATIENCE, probe()).await.unwrap_or_else(|_| Err(silent("object store")))
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        self.knows(request.get_ref())?;
        let found = self.find().await;
        let mut response = Response::new(reply(found.is_ok()));
        if let Some(cause) = found.err().and_then(|cause| text::from_peer(&cause).parse().ok()) {
            response.metadata_mut().insert(CAUSE, cause);
        }
        Ok(response)
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        self.knows(request.get_ref())?;
        let changes = stream::unfold((self.clone(), None), |(health, last)| async move {
            loop {
                let serving = health.find().await.is_ok();
                if last != Some(serving) {
                    return Some((serving, (health, Some(serving))));
                }
                sleep(WATCH_EVERY).await;
            }
        });
        let changes = changes.take_until(self.0.shutdown.clone().cancelled_owned());
        let statuses = changes.chain(stream::once(ready(false)));
        Ok(Response::new(statuses.map(|serving| Ok(reply(serving))).boxed()))
    }
}

fn reply(serving: bool) -> HealthCheckResponse {
    let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
    HealthCheckResponse { status: status.into() }
}
