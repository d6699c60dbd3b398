//! The server's end of connections: TLS, health, reflection, and draining.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::mpsc,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Status,
    body::Body,
    service::Routes,
    transport::{Server, server::Connected},
};
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{
    Caller, Credentials, Error, Shutdown,
    db::Db,
    rpc::{CONNECTION_WINDOW, FRAME, STREAM_WINDOW},
    telemetry::Calls,
    tls,
};

const HANDSHAKE: Duration = Duration::from_secs(10);
/// The one call that the holder of an invite may make.
const ENROL: &str = "/holdproof.v1.Keys/Enrol";

pub(crate) struct GrpcServer {
    routes: Routes,
    acceptor: TlsAcceptor,
    health: HealthReporter,
    calls: Calls,
}

impl GrpcServer {
    pub(crate) fn new(routes: Routes, tls: &Credentials, calls: Calls) -> Result<Self, Error> {
        let (health, health_service) = tonic_health::server::health_reporter();
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(holdproof_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let broken = |error| Error::Invalid(format!("cannot serve reflection: {error}"));
        let routes = routes
            .add_service(health_service)
            .add_service(reflection().build_v1().map_err(broken)?)
            .add_service(reflection().build_v1alpha().map_err(broken)?)
            .prepare();
        let acceptor = Arc::new(tls::server_config(tls)?).into();
        Ok(Self { routes, acceptor, health, calls })
    }

    /// Serves until `shutdown`, and then until the calls under way have ended.
    pub(crate) async fn run(self, name: &str, listener: TcpListener, db: Db, shutdown: Shutdown) {
        let Self { routes, acceptor, health, calls } = self;
        let (sender, connections) = mpsc::channel(64);
        tokio::spawn(
            shutdown.clone().run_until_cancelled_owned(accept(listener, acceptor, sender)),
        );
        let service = tower::service_fn(move |request: http::Request<Body>| {
            let member = matches!(request.extensions().get(), Some(Caller::Member { .. }));
            let allowed = member || request.uri().path() == ENROL;
            let call = allowed.then(|| calls.serve(routes.clone(), request));
            async move {
                match call {
                    Some(call) => call.await,
                    None => Ok(Status::permission_denied("an invite only enrols").into_http()),
                }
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
        let (served, ()) = tokio::join!(serve, report_health(health, name, db, &shutdown));
        if let Err(error) = served {
            tracing::error!(%error, "the server stopped");
        }
    }
}

/// A service is healthy while its database answers and it is not draining.
async fn report_health(health: HealthReporter, name: &str, db: Db, shutdown: &Shutdown) {
    let report = async |status| {
        health.set_service_status("", status).await;
        health.set_service_status(name, status).await;
    };
    let watch = async {
        let mut last = None;
        loop {
            let status =
                if db.answers().await { ServingStatus::Serving } else { ServingStatus::NotServing };
            if last.replace(status) != Some(status) {
                report(status).await;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    };
    shutdown.run_until_cancelled(watch).await;
    report(ServingStatus::NotServing).await;
}

/// Shakes hands in a task for each client, so that a slow one holds up nobody.
async fn accept(listener: TcpListener, tls: TlsAcceptor, out: mpsc::Sender<io::Result<Client>>) {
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
        let (tls, out) = (tls.clone(), out.clone());
        tokio::spawn(async move {
            match Client::greet(stream, tls).await {
                Ok(client) => drop(out.send(Ok(client)).await),
                Err(error) => tracing::info!(%from, %error, "connection refused"),
            }
        });
    }
}

/// A connection from a holder of one of our CA's certificates.
struct Client {
    stream: TlsStream<TcpStream>,
    caller: Caller,
}

impl Client {
    async fn greet(stream: TcpStream, tls: TlsAcceptor) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let stream = tokio::time::timeout(HANDSHAKE, tls.accept(stream)).await??;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let caller = certificate.and_then(|der| Caller::from_certificate(der));
        let caller = caller.ok_or_else(|| io::Error::other("the certificate names no party"))?;
        Ok(Self { stream, caller })
    }
}

impl Connected for Client {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Client {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Client {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
