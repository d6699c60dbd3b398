//! A go-between with a service's own keys. It sees each call, and can pass it on, lose it, or answer
//! with any bytes at all.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, RwLock},
};

use axum::{
    body::{Body, Bytes},
    extract::Request,
    response::Response,
};
use futures::{FutureExt, Stream, StreamExt, future::BoxFuture, stream};
use holdproof_records::PartyId;
use holdproof_runtime::{Identity, Peer, Shutdown, Transport, config, db::Schema, service::Host};
use http_body_util::BodyExt;
use prost::Message;
use tonic::{Status, service::Routes};
use tower::ServiceExt;

use super::{Service, block_on, unique};

type Handler = Arc<dyn Fn(Call) -> BoxFuture<'static, Response> + Send + Sync>;

pub(crate) struct Relay {
    pub(crate) url: String,
    handler: Arc<RwLock<Handler>>,
    _front: Front,
}

/// A server in this process that answers as `service`, until it is dropped.
pub(crate) struct Front(Shutdown);

pub(crate) struct Call {
    pub(crate) caller: PartyId,
    pub(crate) method: String,
    request: Request,
    upstream: Transport,
}

impl Front {
    /// Also gives its URL.
    pub(crate) fn start(service: &Service, routes: Routes) -> (Self, String) {
        let database = format!("sqlite://{}", service.dir.with_file_name(unique()).display());
        let flags =
            vec!["--dir".into(), service.dir.clone().into(), "--database".into(), database.into()];
        let (shutdown, schema) = (Shutdown::new(), Schema { name: "front", migrations: &[] });
        block_on(async {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
            let (url, settings) = (
                format!("https://{}", listener.local_addr().unwrap()),
                config::from_flags(flags).unwrap(),
            );
            let host =
                Host::open(&settings, service.role, &schema, shutdown.clone()).await.unwrap();
            drop(host.serve(listener, "front", routes, async {}).await.unwrap());
            (Self(shutdown), url)
        })
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl Relay {
    /// Stands in front of `service`, for these callers. It starts out passing everything on.
    pub(crate) fn start(service: &Service, callers: &[Identity]) -> Self {
        let links = callers.iter().map(|caller| (caller.party(), service.link(caller).transport()));
        let links: HashMap<PartyId, Transport> = links.collect();
        let handler = Arc::new(RwLock::new(Arc::new(|call: Call| call.pass().boxed()) as Handler));
        let current = handler.clone();
        let serve = move |request: Request| {
            let caller = request.extensions().get::<Peer>().unwrap().party.unwrap();
            let method = request.uri().path().rsplit('/').next().unwrap().into();
            current.read().unwrap()(Call {
                caller,
                method,
                request,
                upstream: links[&caller].clone(),
            })
        };
        let (_front, url) = Front::start(service, axum::Router::new().fallback(serve).into());
        Self { url, handler, _front }
    }

    pub(crate) fn on<F: Future<Output = Response> + Send + 'static>(
        &self,
        handle: impl Fn(Call) -> F + Send + Sync + 'static,
    ) {
        *self.handler.write().unwrap() = Arc::new(move |call| handle(call).boxed());
    }
}

impl Call {
    /// The request, if it is a single message.
    pub(crate) async fn message<M: Message + Default>(&mut self) -> Option<M> {
        let bytes = std::mem::take(self.request.body_mut()).collect().await.ok()?.to_bytes();
        *self.request.body_mut() = bytes.clone().into();
        M::decode(bytes.get(5..)?).ok()
    }

    pub(crate) async fn pass(self) -> Response {
        match self.upstream.oneshot(self.request.map(tonic::body::Body::new)).await {
            Ok(reply) => reply.map(Body::new),
            Err(_) => lost(),
        }
    }

    /// Passes it on, and gives the first message of the reply.
    pub(crate) async fn honest_answer(self) -> Vec<u8> {
        let bytes = self
            .pass()
            .await
            .into_body()
            .collect()
            .await
            .map(|it| it.to_bytes())
            .unwrap_or_default();
        let Some(([_, len @ ..], rest)) = bytes.split_first_chunk::<5>() else { return Vec::new() };
        rest[..u32::from_be_bytes(*len) as usize].to_vec()
    }
}

/// What a caller sees of a broken connection.
pub(crate) fn lost() -> Response {
    Status::unavailable("lost on the way").into_http()
}

/// A reply of these messages, and then of success.
pub(crate) fn reply(messages: impl Stream<Item = Vec<u8>> + Send + 'static) -> Response {
    let framed = messages.map(|message| {
        Ok::<Bytes, Infallible>(
            [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into(),
        )
    });
    let mut trailers = axum::http::HeaderMap::new();
    Status::ok("").add_header(&mut trailers).unwrap();
    let body = Body::from_stream(framed).with_trailers(async { Some(Ok(trailers)) });
    Response::builder().header("content-type", "application/grpc").body(Body::new(body)).unwrap()
}

pub(crate) fn reply_once(message: Vec<u8>) -> Response {
    reply(stream::iter([message]))
}
