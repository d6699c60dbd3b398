//! Who is at the other end of a connection, as its certificate says.

use std::{fmt, net::IpAddr, ops::Range, time::Duration};

use holdproof_records::{Digest, PartyId, Timestamp};
use tonic::{Request, Status};
use x509_parser::prelude::{ASN1Time, FromDer, GeneralName, X509Certificate};

/// Stands where a member's certificate names its party.
const INVITED: &str = "invited";

/// What a party is enrolled as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "service", derive(clap::ValueEnum))]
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
pub struct Peer {
    /// What it is, or with an invite, what it may become.
    pub role: Role,
    /// Who it is. `None` for the holder of an invite, who may enrol and do nothing else.
    pub party: Option<PartyId>,
    /// Stays the same from an invite through every renewal. This is what a revocation names.
    pub enrolment: Digest,
    /// The names that it may serve under.
    pub hosts: Vec<String>,
    /// What the maker of an invite called it.
    pub label: String,
    /// When the certificate is accepted.
    pub valid: Range<Timestamp>,
}

impl Peer {
    /// Certificates start this far in the past, so that a party with a slow clock can use one at once.
    pub const BACKDATE: Duration = Duration::from_secs(86_400);

    /// The party that sent `request`, if it has one of these roles.
    pub fn require<T>(request: &Request<T>, roles: &[Role]) -> Result<PartyId, Status> {
        let peer = Self::of(request)?;
        let party = peer.party.filter(|_| roles.contains(&peer.role));
        party.ok_or_else(|| Status::permission_denied(format!("this call is not for {peer}")))
    }

    /// Whoever sent `request`.
    pub fn of<T>(request: &Request<T>) -> Result<&Self, Status> {
        request.extensions().get().ok_or_else(|| Status::unauthenticated("no client certificate"))
    }

    /// Whether the certificate behind `request` is from a retired CA. Only the key server lets one in.
    pub fn is_from_a_retired_ca<T>(request: &Request<T>) -> bool {
        request.extensions().get::<crate::gate::Retired>().is_some()
    }

    /// The URIs that a certificate carries to name this peer.
    pub fn uris(&self) -> [String; 2] {
        let party = self.party.map_or(INVITED.into(), |party| party.to_string());
        [
            format!("holdproof:{}:{party}", self.role),
            format!("holdproof:enrolment:{}", self.enrolment),
        ]
    }

    /// Whether half of the certificate's life has passed, or a clock has left it in the future.
    pub fn wants_renewal(&self) -> bool {
        let Range { start, end } = self.valid;
        !(start..end - end.since(start + Self::BACKDATE) / 2).contains(&Timestamp::now())
    }

    /// Reads a certificate. Its chain is for the TLS library to check.
    pub fn from_certificate(der: &[u8]) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let names = &certificate.subject_alternative_name().ok()??.value.general_names;
        let mut uris = names.iter().filter_map(|name| match name {
            GeneralName::URI(uri) => uri.strip_prefix("holdproof:")?.split_once(':'),
            _ => None,
        });
        let ((role, party), ("enrolment", enrolment)) = (uris.next()?, uris.next()?) else {
            return None;
        };
        let id = |text: &str| hex::decode(text).ok()?.try_into().ok();
        let time = |time: ASN1Time| Timestamp(time.timestamp().saturating_mul(1000));
        let label = certificate.subject().iter_organizational_unit().next();
        Some(Self {
            role: Role::ALL.into_iter().find(|it| it.name() == role)?,
            party: if party == INVITED { None } else { Some(PartyId(id(party)?)) },
            enrolment: Digest(id(enrolment)?),
            hosts: names.iter().filter_map(host).collect(),
            label: label.and_then(|label| label.as_str().ok()).unwrap_or_default().into(),
            valid: time(certificate.validity().not_before)..time(certificate.validity().not_after),
        })
    }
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
    const ALL: [Self; 4] = [Self::Owner, Self::Storage, Self::Auditor, Self::Keys];

    /// As it is in certificates.
    fn name(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Storage => "storage",
            Self::Auditor => "auditor",
            Self::Keys => "keys",
        }
    }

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
        f.write_str(self.name())
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.party.map_or("the holder of an invite", |_| self.role.title()))
    }
}
