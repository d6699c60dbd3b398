//! Logs, metrics, and the request id that ties one piece of work together across services.

use std::{io::IsTerminal, sync::Arc, time::Instant};

use axum::{Router, extract::State, http::header::CONTENT_TYPE, routing::get};
use futures::{FutureExt, future::BoxFuture};
use holdproof_records::random;
use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::net::TcpListener;
use tonic::{Code, Request, Status, body::Body, service::Routes};
use tower::ServiceExt;
use tracing::Instrument;
use tracing_subscriber::EnvFilter;

use crate::Shutdown;

const REQUEST_ID_HEADER: &str = "x-request-id";

tokio::task_local! {
    static REQUEST_ID: String;
}

/// The labels of one metric.
pub type Labels = Vec<(&'static str, String)>;

/// How log lines are written to standard error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "service", derive(clap::ValueEnum))]
pub enum LogFormat {
    /// For people.
    Text,
    /// One JSON object a line.
    Json,
}

/// Checks a log filter: a level, and perhaps levels for some modules.
pub fn parse_filter(text: &str) -> Result<String, String> {
    let level = |directive: &str| {
        let level = directive.rsplit('=').next().unwrap_or_default();
        level.parse::<tracing::level_filters::LevelFilter>().is_ok()
    };
    if text.split(',').all(level) && EnvFilter::try_new(text).is_ok() {
        Ok(text.into())
    } else {
        Err("write error, warn, info or debug, or a list like info,holdproof_storage=debug".into())
    }
}

/// Starts logging, unless it has started.
pub fn start_logs(filter: &str, format: LogFormat) {
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // The database library reports each notice and slow statement; failures reach us anyway.
    let logs = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("sqlx=error,object_store=warn,{filter}")))
        .with_writer(std::io::stderr)
        .with_ansi(colour)
        // Reporting that the log cannot be written, as on a full disk, would panic.
        .log_internal_errors(false);
    let _ = match format {
        LogFormat::Text => logs.try_init(),
        LogFormat::Json => logs.json().flatten_event(true).with_span_list(false).try_init(),
    };
}

/// Runs `work` under a fresh request id, which its logs and its calls to other services carry.
pub async fn new_request<T>(work: impl Future<Output = T>) -> T {
    under_request(hex::encode(random::<8>()), work).await
}

/// The request that a task is doing, for work that goes on in other tasks or threads.
#[derive(Clone)]
pub struct CurrentRequest(Option<String>);

impl CurrentRequest {
    /// That of the calling task, if it has one.
    pub fn get() -> Self {
        Self(REQUEST_ID.try_with(Clone::clone).ok())
    }

    /// Runs `work` as a part of it.
    pub async fn scope<T>(self, work: impl Future<Output = T>) -> T {
        match self.0 {
            Some(id) => under_request(id, work).await,
            None => work.await,
        }
    }
}

async fn under_request<T>(id: String, work: impl Future<Output = T>) -> T {
    let span = tracing::error_span!("request", request_id = %id);
    REQUEST_ID.scope(id, work.instrument(span)).await
}

pub(crate) fn attach_request_id(mut request: Request<()>) -> Result<Request<()>, Status> {
    if let Ok(Ok(id)) = REQUEST_ID.try_with(|id| id.parse()) {
        request.metadata_mut().insert(REQUEST_ID_HEADER, id);
    }
    Ok(request)
}

/// Buckets for durations, from a millisecond to four minutes.
pub fn seconds_histogram() -> Histogram {
    Histogram::new(exponential_buckets(0.001, 4.0, 10))
}

/// Counts, times and logs each call.
#[derive(Clone)]
pub(crate) struct Calls {
    count: Family<Labels, Counter>,
    seconds: Family<Labels, Histogram, fn() -> Histogram>,
}

impl Calls {
    pub(crate) fn register(metrics: &mut Registry) -> Self {
        let calls = Self {
            count: Family::default(),
            seconds: Family::new_with_constructor(seconds_histogram),
        };
        metrics.register("grpc_calls", "Calls, by method and status code", calls.count.clone());
        metrics.register("grpc_call_seconds", "Time until a reply began", calls.seconds.clone());
        calls
    }

    pub(crate) fn serve(
        &self,
        routes: Routes,
        request: http::Request<Body>,
    ) -> BoxFuture<'static, Result<http::Response<Body>, std::convert::Infallible>> {
        let plain = |id: &&str| {
            id.len() <= 64 && id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        let id = request.headers().get(REQUEST_ID_HEADER).and_then(|id| id.to_str().ok());
        let id = id.filter(plain).map_or_else(|| hex::encode(random::<8>()), str::to_owned);
        let calls = self.clone();
        under_request(id, async move {
            let (path, started) = (request.uri().path().to_owned(), Instant::now());
            let response = routes.oneshot(request).await?;
            let status = Status::from_header_map(response.headers());
            calls.record(path, &status.unwrap_or_else(|| Status::ok("")), started);
            Ok(response)
        })
        .boxed()
    }

    fn record(&self, path: String, status: &Status, started: Instant) {
        // A caller must not be able to make up labels.
        let method = if status.code() == Code::Unimplemented { "unknown".into() } else { path };
        let (code, elapsed) = (format!("{:?}", status.code()), started.elapsed());
        let elapsed_ms = elapsed.as_millis() as u64;
        if status.code() != Code::Ok {
            tracing::warn!(method, code, elapsed_ms, reason = status.message(), "call refused");
        } else if method.starts_with("/holdproof.") && !method.ends_with("/ListRevoked") {
            tracing::info!(method, elapsed_ms, "call answered");
        }
        self.seconds
            .get_or_create(&vec![("method", method.clone())])
            .observe(elapsed.as_secs_f64());
        self.count.get_or_create(&vec![("method", method), ("code", code)]).inc();
    }
}

/// Serves `/metrics` in plain HTTP. Metrics hold counts, and nothing about any one file or party.
pub(crate) async fn serve_metrics(listener: TcpListener, metrics: Registry, shutdown: Shutdown) {
    let render = async |State(metrics): State<Arc<Registry>>| {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &metrics);
        ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
    };
    let app = Router::new().route("/metrics", get(render)).with_state(Arc::new(metrics));
    shutdown.run_until_cancelled(axum::serve(listener, app).into_future()).await;
}
