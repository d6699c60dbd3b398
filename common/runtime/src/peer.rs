//! Who is at the other end of a connection, as its certificate says.

use std::{fmt, net::IpAddr};

use clap::ValueEnum;
use holdproof_records::{Digest, PartyId, Timestamp};
use tonic::{Request, Status};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

/// What a party is enrolled as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Role {
    /// Stores files.
    Owner,
    /// A storage server.
    Storage,
    /// A third-party auditor.
    Auditor,
    /// The key server.
    Keys,
}

/// The holder of a certificate from our CA.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// An enrolled party.
    Member {
        /// What it is.
        role: Role,
        /// Who it is.
        party: PartyId,
    },
    /// Someone with an invite, who may enrol and do nothing else.
    Invitee {
        /// What it may become.
        role: Role,
        /// Names the invite.
        invite: Digest,
        /// The names that it may serve under.
        hosts: Vec<String>,
    },
}

impl Caller {
    /// The party that sent `request`, if it has one of these roles.
    pub fn require<T>(request: &Request<T>, roles: &[Role]) -> Result<PartyId, Status> {
        match Self::of(request)? {
            Self::Member { role, party } if roles.contains(role) => Ok(*party),
            caller => Err(Status::permission_denied(format!("this call is not for {caller}"))),
        }
    }

    /// Whoever sent `request`.
    pub fn of<T>(request: &Request<T>) -> Result<&Self, Status> {
        request.extensions().get().ok_or_else(|| Status::unauthenticated("no client certificate"))
    }

    /// The URI that a certificate carries to name this caller.
    pub fn uri(&self) -> String {
        match self {
            Self::Member { role, party } => format!("holdproof:{role}:{party}"),
            Self::Invitee { role, invite, .. } => format!("holdproof:invited-{role}:{invite}"),
        }
    }

    /// Reads a certificate. Its chain is for the TLS library to check.
    pub(crate) fn from_certificate(der: &[u8]) -> Option<Self> {
        let (role, key) = names(der)?.into_iter().find_map(|name| match name {
            GeneralName::URI(uri) => uri.strip_prefix("holdproof:")?.split_once(':'),
            _ => None,
        })?;
        let key = hex::decode(key).ok()?.try_into().ok()?;
        let parse = |role| Role::from_str(role, false).ok();
        Some(match role.strip_prefix("invited-") {
            None => Self::Member { role: parse(role)?, party: PartyId(key) },
            Some(role) => {
                Self::Invitee { role: parse(role)?, invite: Digest(key), hosts: hosts(der) }
            }
        })
    }
}

/// The host names and addresses in a certificate.
pub(crate) fn hosts(der: &[u8]) -> Vec<String> {
    names(der).unwrap_or_default().iter().filter_map(host).collect()
}

/// When a certificate stops being accepted.
pub(crate) fn expiry(der: &[u8]) -> Option<Timestamp> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    Some(Timestamp(certificate.validity().not_after.timestamp().saturating_mul(1000)))
}

fn names(der: &[u8]) -> Option<Vec<GeneralName<'_>>> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    Some(certificate.subject_alternative_name().ok()??.value.general_names.clone())
}

fn host(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(name) => Some(name.into()),
        GeneralName::IPAddress(bytes) => <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
            .map(|address| address.to_string())
            .ok(),
        _ => None,
    }
}

impl Role {
    /// For messages: "the storage server".
    pub fn title(self) -> &'static str {
        match self {
            Self::Owner => "an owner",
            Self::Storage => "the storage server",
            Self::Auditor => "the auditor",
            Self::Keys => "the key server",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().unwrap_or_default().get_name())
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Member { role, .. } => role.title(),
            Self::Invitee { .. } => "the holder of an invite",
        })
    }
}
