//! The server's end of connections: TLS, reflection, and draining.

use std::{io, sync::Arc, time::Duration};

use http_body_util::BodyExt;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, body::Body, service::Routes, transport::Server};
use tonic_health::pb::health_server::HealthServer;

use crate::{
    Error, Shutdown, Trust,
    connection::Connection,
    gate::{Gate, Visit},
    handshakes::{Handshakes, Limits},
    health::Health,
    rpc::{CONNECTION_WINDOW, FRAME, STREAM_WINDOW},
    telemetry::Calls,
    tls,
};

const HANDSHAKE: Duration = Duration::from_secs(10);

type Client = Connection<TlsStream<TcpStream>, Arc<Visit>>;

pub(crate) struct GrpcServer {
    routes: Routes,
    acceptor: TlsAcceptor,
    gate: Arc<Gate>,
    calls: Calls,
    limits: Limits,
}

impl GrpcServer {
    pub(crate) fn new(
        routes: Routes,
        trust: &Trust,
        health: Health,
        calls: Calls,
        limits: Limits,
    ) -> Result<Self, Error> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(holdproof_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let broken = |error| Error::Invalid(format!("cannot serve reflection: {error}"));
        let routes = routes
            .add_service(HealthServer::new(health))
            .add_service(reflection().build_v1().map_err(broken)?)
            .add_service(reflection().build_v1alpha().map_err(broken)?)
            .prepare();
        let acceptor = Arc::new(tls::server_config(trust)?).into();
        Ok(Self { routes, acceptor, gate: Gate::new(trust.clone()).into(), calls, limits })
    }

    /// Serves until `shutdown`, and then until the calls under way have ended.
    pub(crate) async fn run(self, listener: TcpListener, shutdown: Shutdown) {
        let Self { routes, acceptor, gate, calls, limits } = self;
        let (sender, connections) = mpsc::channel(64);
        tokio::spawn(shutdown.clone().run_until_cancelled_owned(accept(
            listener,
            acceptor,
            gate.clone(),
            Handshakes::new(limits),
            sender,
        )));
        let service = tower::service_fn(move |mut request: http::Request<Body>| {
            let visit = request.extensions_mut().remove::<Arc<Visit>>();
            let visit = visit.ok_or_else(|| Status::unauthenticated("no client certificate"));
            let call = visit.and_then(|visit| {
                let place = gate.admit(&visit, request.uri().path())?;
                request.extensions_mut().insert(visit.peer.clone());
                if let Some(retired) = visit.retired {
                    request.extensions_mut().insert(retired);
                }
                Ok((place, calls.serve(routes.clone(), request)))
            });
            async move {
                let (place, call) = match call {
                    Ok(admitted) => admitted,
                    Err(refusal) => return Ok(refusal.into_http()),
                };
                // A call is open until the last of its reply has been sent.
                let hold = move |frame| (frame, &place).0;
                call.await.map(|reply| reply.map(|body| Body::new(body.map_frame(hold))))
            }
        });
        let serve = Server::builder()
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME)
            .max_concurrent_streams(256)
            .http2_keepalive_interval(Some(Duration::from_secs(30)))
            .http2_keepalive_timeout(Some(Duration::from_secs(60)))
            .serve_with_incoming_shutdown(
                service,
                ReceiverStream::new(connections),
                shutdown.cancelled(),
            );
        if let Err(error) = serve.await {
            tracing::error!(%error, "the server stopped");
        }
    }
}

async fn accept(
    listener: TcpListener,
    tls: TlsAcceptor,
    gate: Arc<Gate>,
    mut handshakes: Handshakes,
    out: mpsc::Sender<io::Result<Client>>,
) {
    loop {
        let (stream, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                // Most likely out of file handles, which time may mend.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            }
        };
        let (tls, gate, out) = (tls.clone(), gate.clone(), out.clone());
        let handshake = async move {
            match greet(stream, tls, &gate).await {
                Ok(client) => drop(out.send(Ok(client)).await),
                Err(error) => tracing::info!(%from, %error, "connection refused"),
            }
        };
        handshakes.begin(from.ip(), handshake).await;
    }
}

async fn greet(stream: TcpStream, tls: TlsAcceptor, gate: &Gate) -> io::Result<Client> {
    stream.set_nodelay(true)?;
    let stream = tokio::time::timeout(HANDSHAKE, tls.accept(stream)).await??;
    let peer = tls::peer(stream.get_ref().1)?;
    Ok(gate.connect(stream, peer))
}
