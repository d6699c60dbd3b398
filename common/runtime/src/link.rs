//! The client's end of a connection to a service.

use std::{
    error::Error as _,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use holdproof_records::PartyId;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, task::JoinHandle};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tonic::{
    Request, Status,
    service::interceptor::InterceptedService,
    transport::{Channel, Endpoint},
};

use crate::{
    Error, ProviderName, Role, ServiceUrl, Trust,
    connection::Connection,
    rpc::{FRAME, STREAM_WINDOW},
    telemetry, text,
    tls::{self, unusable},
};

/// Room for several streams, so that a paused download cannot block the one that it waits for.
const CONNECTION_WINDOW: u32 = 8 * STREAM_WINDOW;
const CONNECT: Duration = Duration::from_secs(10);

/// What the generated clients are built on.
pub type Transport = InterceptedService<Channel, fn(Request<()>) -> Result<Request<()>, Status>>;

/// A connection that is made when it is first used, and made again when it breaks.
#[derive(Clone)]
pub struct Link {
    channel: Channel,
    dialler: Arc<Dialler>,
}

struct Dialler {
    trust: Trust,
    role: Role,
    /// Which storage server it must be, if that matters.
    provider: Option<ProviderName>,
    url: ServiceUrl,
    name: ServerName<'static>,
    /// The party of the latest server that was reached.
    seen: Mutex<Option<PartyId>>,
    /// A connection that was begun before the first call.
    early: Mutex<Option<JoinHandle<io::Result<Dialled>>>>,
}

type Dialled = TokioIo<Connection<TlsStream<TcpStream>, ()>>;

impl Link {
    /// A link that accepts only a server with this role.
    pub fn new(trust: &Trust, role: Role, url: &ServiceUrl) -> Result<Self, Error> {
        Self::via(trust, role, None, url, url.host())
    }

    /// A link that accepts only the storage server with this name.
    pub fn to_provider(
        trust: &Trust,
        name: &ProviderName,
        url: &ServiceUrl,
    ) -> Result<Self, Error> {
        Self::via(trust, Role::Storage, Some(name.clone()), url, url.host())
    }

    /// `host` is what the server's certificate must name.
    pub(crate) fn via(
        trust: &Trust,
        role: Role,
        provider: Option<ProviderName>,
        url: &ServiceUrl,
        host: &str,
    ) -> Result<Self, Error> {
        let dialler = Arc::new(Dialler {
            trust: trust.clone(),
            role,
            provider,
            url: url.clone(),
            name: host.to_owned().try_into().map_err(unusable)?,
            seen: Mutex::default(),
            early: Mutex::default(),
        });
        let connector = {
            let dialler = dialler.clone();
            tower::service_fn(move |_| dialler.clone().connect())
        };
        // The dialler brings the TLS, so `tonic` is given an address for which it adds none.
        let channel = Endpoint::from_static("http://dialler")
            .origin(url.to_string().parse().map_err(unusable)?)
            .connect_timeout(CONNECT)
            .http2_keep_alive_interval(Duration::from_secs(15))
            .keep_alive_timeout(Duration::from_secs(45))
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME)
            .connect_with_connector_lazy(connector);
        Ok(Self { channel, dialler })
    }

    /// Begins to connect, for a call that is about to be made.
    pub fn prepare(&self) {
        *self.dialler.early() = Some(tokio::spawn(self.dialler.clone().dial()));
    }

    /// For a generated client. Calls carry the current request id.
    pub fn transport(&self) -> Transport {
        InterceptedService::new(self.channel.clone(), telemetry::attach_request_id)
    }

    /// The party that the server's certificate names, once a call has been answered.
    pub fn peer(&self) -> Option<PartyId> {
        *self.dialler.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Why a call over this link failed, for a person.
    pub fn explain(&self, status: &Status) -> String {
        let Dialler { role, provider, url, .. } = &*self.dialler;
        let name = provider.as_ref().filter(|name| !name.is_default());
        let name = name.map(|name| format!(" `{name}`")).unwrap_or_default();
        format!("{}{name} at {url}: {}", role.title(), explain(status))
    }
}

impl Dialler {
    async fn connect(self: Arc<Self>) -> io::Result<Dialled> {
        let early = self.early().take();
        match early {
            Some(early) => early.await?,
            None => self.dial().await,
        }
    }

    fn early(&self) -> MutexGuard<'_, Option<JoinHandle<io::Result<Dialled>>>> {
        self.early.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// TLS checks the server's chain and name, and this its role. Otherwise, where services share a
    /// host name, a storage server could stand in for the auditor and be handed audit keys.
    async fn dial(self: Arc<Self>) -> io::Result<Dialled> {
        let stream = TcpStream::connect((self.url.host(), self.url.port())).await?;
        stream.set_nodelay(true)?;
        let accepted = self.trust.accepted();
        let config = tls::client_config(&self.trust, &accepted).map_err(io::Error::other)?;
        let mut stream =
            TlsConnector::from(Arc::new(config)).connect(self.name.clone(), stream).await?;
        // So that a whole frame goes out with one system call.
        stream.get_mut().1.set_buffer_limit(Some(2 * FRAME as usize));
        let (peer, chain) = tls::peer(stream.get_ref().1)?;
        if peer.role != self.role || peer.party.is_none() {
            return Err(io::Error::other(format!("the peer is not {}", self.role.title())));
        }
        if let (Some(wanted), Some(found)) = (&self.provider, peer.provider())
            && found != *wanted
        {
            return Err(io::Error::other(format!("the peer is `{found}`, not `{wanted}`")));
        }
        if self.trust.is_revoked(peer.enrolment) {
            return Err(io::Error::other("its certificate has been revoked"));
        }
        *self.seen.lock().unwrap_or_else(PoisonError::into_inner) = peer.party;
        Ok(TokioIo::new(Connection::new(
            stream,
            (),
            self.trust.clone().until_lapsed(peer, chain, accepted),
        )))
    }
}

/// The most telling part of a failed call, safe to show.
pub fn explain(status: &Status) -> String {
    let cause = std::iter::successors(status.source(), |error| (*error).source()).last();
    let words = cause.map_or_else(|| status.message().to_owned(), ToString::to_string);
    text::from_peer(if words.is_empty() { status.code().description() } else { &words })
}

/// Gives a call a deadline. The transport's own timeouts do not cover a streamed body.
pub async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    tokio::time::timeout(deadline, call).await.unwrap_or_else(|_| {
        Err(Status::deadline_exceeded(format!("no answer within {}", text::period(deadline))))
    })
}
