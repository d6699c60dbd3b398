//! The dashboard: pages that show one owner's files, and can change nothing.

mod charts;
mod file;
mod login;
mod overview;
mod page;

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Router,
    http::{HeaderValue, StatusCode, header},
    middleware,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use clap::Args;
use holdproof_runtime::{Error, Shutdown, db, service};
use maud::html;
use tokio::net::TcpListener;
use url::Url;

use crate::Auditor;

const HEADERS: [(header::HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

#[derive(Args, Clone, Debug)]
#[group(id = "dashboard")]
pub(crate) struct Settings {
    /// Where to serve the dashboard, in plain HTTP; beyond this machine, put TLS in front [default: nowhere]
    #[arg(long, value_name = "IP:PORT", value_parser = service::parse_address)]
    dashboard_listen: Option<SocketAddr>,
    /// Where browsers reach the dashboard [default: where it listens]
    #[arg(long, value_name = "URL", value_parser = parse_origin)]
    dashboard_url: Option<Url>,
}

/// Why there is no page.
enum Trouble {
    NotLoggedIn,
    NotFound,
    Database(db::Error),
}

impl Settings {
    /// Gives what to serve on, and the address to put in links. A replica may have only the second.
    pub(crate) async fn bind(&self) -> Result<(Option<TcpListener>, Option<Url>), Error> {
        let Some(address) = self.dashboard_listen else {
            return Ok((None, self.dashboard_url.clone()));
        };
        let listener = service::bind("dashboard-listen", address).await?;
        let bound = listener.local_addr().ok().filter(|address| !address.ip().is_unspecified());
        let url = self.dashboard_url.clone().or_else(|| format!("http://{}", bound?).parse().ok());
        let url = url.ok_or_else(|| {
            Error::setting("dashboard-url", "say where browsers reach the dashboard")
        })?;
        Ok((Some(listener), Some(url)))
    }
}

impl Auditor {
    pub(crate) async fn serve_dashboard(
        self: Arc<Self>,
        listener: Option<TcpListener>,
        shutdown: Shutdown,
    ) {
        let Some(listener) = listener else { return };
        let asset = |kind: &'static str, text: &'static str| {
            get(move || async move { ([(header::CONTENT_TYPE, kind)], text) })
        };
        let routes = Router::new()
            .route("/", get(overview::show))
            .route("/files/{id}", get(file::show))
            .route("/login", get(login::enter))
            .route("/logout", post(login::leave))
            .route("/style.css", asset("text/css", include_str!("style.css")))
            .route("/refresh.js", asset("text/javascript", include_str!("refresh.js")))
            .route("/icon.svg", asset("image/svg+xml", include_str!("icon.svg")))
            .fallback(async || Trouble::NotFound)
            .layer(middleware::map_response(async |mut response: Response| {
                response
                    .headers_mut()
                    .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
                response
            }));
        shutdown
            .run_until_cancelled(axum::serve(listener, routes.with_state(self)).into_future())
            .await;
    }
}

impl From<db::Error> for Trouble {
    fn from(error: db::Error) -> Self {
        Self::Database(error)
    }
}

impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        let (status, title, advice) = match self {
            Self::NotLoggedIn => (
                StatusCode::UNAUTHORIZED,
                "Not logged in",
                html! { "Run " code { "holdproof dashboard" } " for a new link. Each one works once." },
            ),
            Self::NotFound => (
                StatusCode::NOT_FOUND,
                "No such page",
                html! { "Only files that you have delegated are here. " a href="/" { "See them all" } "." },
            ),
            Self::Database(error) => {
                tracing::error!(%error, "cannot make a page");
                (
                    StatusCode::SERVICE_UNAVAILABLE,
                    "Nothing is known just now",
                    html! { "The auditor cannot reach its database." },
                )
            }
        };
        (
            status,
            page::frame(
                title,
                None,
                html! { section.card.alone { h1 { (title) } p { (advice) } } },
            ),
        )
            .into_response()
    }
}

/// The value of `key` in a URL's query.
fn parameter(query: Option<&str>, key: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(query?.as_bytes());
    pairs.find(|(name, _)| name == key).map(|(_, value)| value.into())
}

fn parse_origin(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https") && url.path() == "/");
    url.ok_or("write a URL with no path, like https://audit.example.org")
}
