//! The client's end of a connection to a service.

use std::{error::Error as _, sync::Arc, time::Duration};

use holdproof_records::PartyId;
use tonic::{
    Request, Status,
    service::interceptor::InterceptedService,
    transport::{Channel, ClientTlsConfig, Endpoint},
};

use crate::{
    Credentials, Error, Role, ServiceUrl,
    rpc::{FRAME, STREAM_WINDOW},
    telemetry, text,
    tls::{RoleVerifier, unusable},
};

/// Room for several streams, so that a paused download cannot block the one that it waits for.
const CONNECTION_WINDOW: u32 = 8 * STREAM_WINDOW;
const CONNECT: Duration = Duration::from_secs(10);

/// What the generated clients are built on.
pub type Transport = InterceptedService<Channel, fn(Request<()>) -> Result<Request<()>, Status>>;

/// A connection that is made when it is first used, and made again when it breaks.
#[derive(Clone, Debug)]
pub struct Link {
    channel: Channel,
    verifier: Arc<RoleVerifier>,
    role: Role,
    url: ServiceUrl,
}

impl Link {
    /// A link that accepts only a server with this role.
    pub fn new(credentials: &Credentials, role: Role, url: &ServiceUrl) -> Result<Self, Error> {
        Self::via(credentials, role, url, url.host())
    }

    /// The same, where the server's certificate names another host than `url` does.
    pub(crate) fn via(
        credentials: &Credentials,
        role: Role,
        url: &ServiceUrl,
        host: &str,
    ) -> Result<Self, Error> {
        let verifier = Arc::new(RoleVerifier::new(credentials, role)?);
        let ours =
            tonic::transport::Identity::from_pem(&credentials.certificate, &*credentials.key);
        let tls = ClientTlsConfig::new().identity(ours).domain_name(host).timeout(CONNECT);
        let channel = Endpoint::from_shared(url.to_string())
            .and_then(|endpoint| endpoint.tls_config_with_verifier(tls, verifier.clone()))
            .map_err(unusable)?
            .connect_timeout(CONNECT)
            .http2_keep_alive_interval(Duration::from_secs(15))
            .keep_alive_timeout(Duration::from_secs(45))
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME)
            .connect_lazy();
        Ok(Self { channel, verifier, role, url: url.clone() })
    }

    /// For a generated client. Calls carry the current request id.
    pub fn transport(&self) -> Transport {
        InterceptedService::new(self.channel.clone(), telemetry::attach_request_id)
    }

    /// The party that the server's certificate names, once a call has been answered.
    pub fn peer(&self) -> Option<PartyId> {
        self.verifier.seen()
    }

    /// Why a call over this link failed, for a person.
    pub fn explain(&self, status: &Status) -> String {
        format!("{} at {}: {}", self.role.title(), self.url, explain(status))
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
