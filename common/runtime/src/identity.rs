//! A party's keys and certificate, as kept in its folder.
//!
//! | file | holds |
//! |---|---|
//! | `seed.key` | the secret from which the signing key, and an owner's other keys, derive |
//! | `tls-key.pem`, `certificate.pem`, `ca.pem` | what TLS needs |
//! | `identity.toml` | the folder's format, the service addresses and the pinned OPRF key; written last |

use std::{io::ErrorKind, path::Path, time::Duration};

use holdproof_proto::v1::{self as pb, keys_client::KeysClient};
use holdproof_records::{Enrolment, PartyId, Secret, Signed, SigningKey, Timestamp, oprf};
use rcgen::KeyPair;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use tonic::Code;
use zeroize::Zeroizing;

use crate::{
    Caller, Endpoints, Error, Invite, Link, Role, ServiceUrl, armour, explain, files, peer, tls,
    within,
};

const FORMAT: u32 = 1;
const INDEX: &str = "identity.toml";
const SEED: &str = "seed.key";
const SEED_KIND: &str = "seed";
const CA: &str = "ca.pem";
const CERTIFICATE: &str = "certificate.pem";
const TLS_KEY: &str = "tls-key.pem";

/// An enrolled party.
#[derive(Clone)]
pub struct Identity {
    /// The root of all its keys.
    pub seed: Secret,
    /// Signs its statements.
    pub key: SigningKey,
    /// For TLS.
    pub credentials: Credentials,
    /// Where the services are.
    pub endpoints: Endpoints,
    /// Pinned from the invite.
    pub oprf_key: oprf::PublicKey,
}

/// A certificate, its key, and the CA that it and its peers come from. All are PEM.
#[derive(Clone)]
pub struct Credentials {
    /// The CA's certificate.
    pub ca: String,
    /// Ours.
    pub certificate: String,
    /// Its P-256 key.
    pub key: Zeroizing<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Index {
    format: u32,
    #[serde(with = "hex")]
    oprf_key: oprf::PublicKey,
    endpoints: Endpoints,
}

impl Identity {
    /// Whether a party has finished enrolling in `dir`.
    pub fn exists(dir: &Path) -> bool {
        dir.join(INDEX).exists()
    }

    /// Reads the identity in `dir`, which must have this role.
    pub fn load(dir: &Path, role: Role) -> Result<Self, Error> {
        let Index { endpoints, oprf_key, .. } = read_index(&dir.join(INDEX))?;
        let seed = read_seed(&dir.join(SEED))?;
        let read = |name| files::read_text(&dir.join(name));
        let credentials = Credentials {
            ca: read(CA)?.to_string(),
            certificate: read(CERTIFICATE)?.to_string(),
            key: read(TLS_KEY)?,
        };
        let key = SigningKey::from_seed(&seed);
        let problem = match credentials.holder() {
            Some(Caller::Member { role: held, .. }) if held != role => {
                format!("these are the keys of {}, not of {}", held.title(), role.title())
            }
            Some(Caller::Member { party, .. }) if party == key.party() => {
                return Ok(Self { seed, key, credentials, endpoints, oprf_key });
            }
            _ => format!("{CERTIFICATE} does not belong to {SEED}; restore both from a backup"),
        };
        Err(Error::Invalid(format!("{}: {problem}", dir.display())))
    }

    /// Spends `invite` on a new identity in `dir`. If that fails it can be tried again, and keeps
    /// its seed: the key server may have recorded it.
    pub async fn enrol(dir: &Path, role: Role, invite: Invite) -> Result<Self, Error> {
        let id = match invite.credentials.holder() {
            Some(Caller::Invitee { role: invited, invite, .. }) if invited == role => invite,
            Some(Caller::Invitee { role: invited, .. }) => {
                let (invited, wanted) = (invited.title(), role.title());
                return Err(Error::Invalid(format!("the invite is for {invited}, not {wanted}")));
            }
            _ => return Err(Error::Invalid("the invite's certificate is not an invite's".into())),
        };
        let expiry = invite.credentials.der().and_then(|der| peer::expiry(&der));
        if let Some(expiry) = expiry.filter(|expiry| *expiry < Timestamp::now()) {
            return Err(Error::Invalid(format!("the invite expired at {expiry}; ask for another")));
        }
        let url = &invite.endpoints.keys_url;
        let link = Link::new(&invite.credentials, Role::Keys, url)?;
        let (seed, tls_key) = Self::begin(dir)?;
        let key = SigningKey::from_seed(&seed);
        let point = tls_key.public_key_raw().try_into().map_err(tls::unusable)?;
        let enrolment = Enrolment { invite: id, tls_key: point };
        let request = pb::EnrolRequest { enrolment: Some(Signed::new(enrolment, &key).to_wire()) };
        let mut client = KeysClient::new(link.transport());
        let reply = within(Duration::from_secs(30), client.enrol(request)).await;
        let reply = reply.map_err(|status| match status.code() {
            Code::PermissionDenied | Code::InvalidArgument => Error::Invalid(explain(&status)),
            _ => Error::Unreachable(link.explain(&status)),
        })?;
        let (ca, certificate) = (invite.credentials.ca, reply.into_inner().certificate);
        let credentials = Credentials { ca, certificate, key: tls_key.serialize_pem().into() };
        Self::finish(dir, role, &credentials, &invite.endpoints, invite.oprf_key)
    }

    /// The first half of making an identity: the seed, and the TLS key that needs a certificate.
    pub fn begin(dir: &Path) -> Result<(Secret, KeyPair), Error> {
        if Self::exists(dir) {
            let dir = dir.display();
            return Err(Error::Invalid(format!(
                "{dir} already has keys, which are never overwritten"
            )));
        }
        Ok((Self::plant(dir, &Secret::random())?, Credentials::new_key()?))
    }

    /// Gives `dir` this seed unless it has one, and gives the one that it has now.
    pub fn plant(dir: &Path, seed: &Secret) -> Result<Secret, Error> {
        files::create_private_dir(dir)?;
        let text = Zeroizing::new(format!("{}\n", *armour::wrap(SEED_KIND, seed.expose())));
        match files::create_private(&dir.join(SEED), text.as_bytes()) {
            Err(Error::File { source, .. }) if source.kind() == ErrorKind::AlreadyExists => {}
            result => result?,
        }
        read_seed(&dir.join(SEED))
    }

    /// The second half: keeps the certificate.
    pub fn finish(
        dir: &Path,
        role: Role,
        credentials: &Credentials,
        endpoints: &Endpoints,
        oprf_key: oprf::PublicKey,
    ) -> Result<Self, Error> {
        let party = SigningKey::from_seed(&read_seed(&dir.join(SEED))?).party();
        if credentials.holder() != Some(Caller::Member { role, party }) {
            return Err(Error::Invalid("the key server certified another key than ours".into()));
        }
        files::replace_private(&dir.join(CA), credentials.ca.as_bytes())?;
        files::replace_private(&dir.join(TLS_KEY), credentials.key.as_bytes())?;
        files::replace_private(&dir.join(CERTIFICATE), credentials.certificate.as_bytes())?;
        write_index(dir, &Index { format: FORMAT, oprf_key, endpoints: endpoints.clone() })?;
        Self::load(dir, role)
    }

    /// Records where the services now are.
    pub fn set_endpoints(dir: &Path, endpoints: &Endpoints) -> Result<(), Error> {
        write_index(dir, &Index { endpoints: endpoints.clone(), ..read_index(&dir.join(INDEX))? })
    }

    /// Who this is.
    pub fn party(&self) -> PartyId {
        self.key.party()
    }

    /// A link to the service with this role. Nothing is sent until the first call.
    pub fn link(&self, role: Role, url: &ServiceUrl) -> Result<Link, Error> {
        Link::new(&self.credentials, role, url)
    }
}

impl Credentials {
    /// A fresh key for a certificate: P-256, which every gRPC client accepts.
    pub fn new_key() -> Result<KeyPair, Error> {
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(tls::unusable)
    }

    fn holder(&self) -> Option<Caller> {
        Caller::from_certificate(&self.der()?)
    }

    /// A name that the certificate is good for.
    pub(crate) fn first_host(&self) -> Option<String> {
        peer::hosts(&self.der()?).into_iter().next()
    }

    fn der(&self) -> Option<CertificateDer<'static>> {
        CertificateDer::from_pem_slice(self.certificate.as_bytes()).ok()
    }
}

fn write_index(dir: &Path, index: &Index) -> Result<(), Error> {
    let text = toml::to_string(index).map_err(|error| Error::Invalid(error.to_string()))?;
    files::replace_private(&dir.join(INDEX), text.as_bytes())
}

fn read_index(path: &Path) -> Result<Index, Error> {
    let invalid = |problem: &str| Error::Invalid(format!("{}: {problem}", path.display()));
    let table: toml::Table =
        files::read_text(path)?.parse().map_err(|e: toml::de::Error| invalid(e.message()))?;
    if table.get("format").and_then(toml::Value::as_integer) > Some(FORMAT.into()) {
        return Err(invalid("written by a newer release; upgrade Holdproof"));
    }
    table.try_into().map_err(|error: toml::de::Error| invalid(error.message()))
}

fn read_seed(path: &Path) -> Result<Secret, Error> {
    armour::unwrap(SEED_KIND, &files::read_text(path)?)
        .and_then(|bytes| Secret::parse(&bytes).map_err(|error| error.to_string()))
        .map_err(|problem| Error::Invalid(format!("{}: {problem}", path.display())))
}
