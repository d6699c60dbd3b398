//! What the parties share at run time: identities, mutual TLS, databases, settings, telemetry and
//! shutdown.
//!
//! The feature `service` adds what only a program needs: its flags, its settings and its `main`.
#![cfg_attr(not(feature = "service"), allow(dead_code))]

pub mod armour;
mod authorities;
mod clock;
#[cfg(feature = "service")]
pub mod config;
mod connection;
pub mod db;
mod enrol;
pub mod files;
mod gate;
mod handshakes;
mod health;
mod identity;
mod invite;
mod link;
#[cfg(feature = "service")]
pub mod manual;
mod peer;
mod provider;
mod rations;
mod rpc;
mod server;
#[cfg(feature = "service")]
pub mod service;
pub mod telemetry;
pub mod text;
mod tls;
mod trust;
mod upkeep;
mod webhook;

use std::{io, path::PathBuf};

pub use clock::{Clock, SystemClock};
pub use identity::Identity;
pub use invite::{Endpoints, Invite, ServiceUrl};
pub use link::{Link, Transport, explain, within};
pub use peer::{Peer, Role};
pub use provider::{ProviderName, parse_provider_url};
pub use rations::{Memory, Ration, Rations};
pub use rpc::{MAX_REPLY, MAX_REQUEST, RpcError, blocking, detached, next_message};
pub use tls::install_tls_provider;
pub use tokio_util::sync::CancellationToken as Shutdown;
pub use trust::{Credentials, Trust};
pub use webhook::WebhookFormat;

/// Why a party could not start, or join.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A file could not be read or written.
    #[error("{}: {source}", path.display())]
    File {
        /// Which.
        path: PathBuf,
        /// Why.
        source: io::Error,
    },
    /// Something that a person supplied is wrong. The text names it, and the fix.
    #[error("{0}")]
    Invalid(String),
    /// A service could not be reached.
    #[error("{0}")]
    Unreachable(String),
    /// The database failed.
    #[error(transparent)]
    Database(#[from] db::Error),
}

impl Error {
    /// For `map_err`: says which file an I/O error is about.
    pub fn at(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { path: path.into(), source }
    }

    /// A problem with the setting `key`, named in all three ways that it can be given.
    pub fn setting(key: &str, problem: impl std::fmt::Display) -> Self {
        Self::Invalid(format!("setting {}: {problem}", describe_setting(key)))
    }
}

fn describe_setting(key: &str) -> String {
    format!("`{key}` (--{key}, {})", setting_variable(key))
}

fn setting_variable(key: &str) -> String {
    format!("HOLDPROOF_{}", key.to_uppercase().replace('-', "_"))
}
