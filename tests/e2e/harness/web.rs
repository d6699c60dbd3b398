//! HTTP on loopback: a client, a browser, and a receiver of webhooks.

use std::{
    collections::VecDeque,
    process::Command,
    sync::{Arc, Mutex},
};

use axum::http::{HeaderMap, Method, StatusCode, Uri};
use serde_json::Value;

use super::{Output, block_on};

pub(crate) struct Page {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: String,
}

pub(crate) fn get(url: &str, cookie: &str) -> Page {
    request(Method::GET, url, cookie)
}

/// Follows no redirect.
pub(crate) fn request(method: Method, url: &str, cookie: &str) -> Page {
    holdproof_runtime::install_tls_provider();
    block_on(async {
        let client =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let reply = client
            .build()
            .unwrap()
            .request(method, url)
            .header("cookie", cookie)
            .send()
            .await
            .unwrap();
        Page {
            status: reply.status().as_u16(),
            headers: reply.headers().clone(),
            body: reply.text().await.unwrap(),
        }
    })
}

/// What Chromium has made of a page after `seconds` on the page's own clock. It can reach loopback only.
pub(crate) fn browse(url: &str, seconds: u32) -> Output {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--no-proxy-server",
        "--enable-logging=stderr",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    Output::of(chromium.args([&format!("--virtual-time-budget={seconds}000"), "--dump-dom", url]))
        .expect(0)
}

#[derive(Clone)]
pub(crate) struct Post {
    pub(crate) path: String,
    pub(crate) signature: String,
    pub(crate) body: String,
}

#[derive(Clone, Default)]
pub(crate) struct Receiver {
    pub(crate) url: String,
    pub(crate) posts: Arc<Mutex<Vec<Post>>>,
    /// The statuses to answer with, before 200. A 429 asks for two hours of quiet.
    pub(crate) script: Arc<Mutex<VecDeque<u16>>>,
}

impl Receiver {
    pub(crate) fn start() -> Self {
        block_on(async {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            let url = format!("http://{}/hook-secret", listener.local_addr().unwrap());
            let receiver = Self { url, ..Self::default() };
            let Self { posts, script, .. } = receiver.clone();
            let take = move |uri: Uri, headers: HeaderMap, body: String| async move {
                let signature =
                    headers.get("holdproof-signature").map_or("", |it| it.to_str().unwrap()).into();
                posts.lock().unwrap().push(Post { path: uri.path().into(), signature, body });
                let status = script.lock().unwrap().pop_front().unwrap_or(200);
                let wait = if status == 429 { "7200" } else { "0" };
                (
                    StatusCode::from_u16(status).unwrap(),
                    [("location", "/redirected"), ("retry-after", wait)],
                )
            };
            tokio::spawn(axum::serve(listener, axum::Router::new().fallback(take)).into_future());
            receiver
        })
    }

    pub(crate) fn alerts(&self) -> Vec<Value> {
        self.posts
            .lock()
            .unwrap()
            .iter()
            .map(|post| serde_json::from_str(&post.body).unwrap())
            .collect()
    }

    pub(crate) fn events(&self) -> Vec<String> {
        self.alerts().iter().map(|alert| alert["event"].as_str().unwrap().into()).collect()
    }
}
