//! A party's keys and certificate, as kept in its folder. `docs/formats.md` specifies the files.

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

use holdproof_records::{PartyId, Secret, SigningKey, oprf};
use rcgen::KeyPair;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Credentials, Endpoints, Error, Link, Role, ServiceUrl, Trust, armour, files};

const FORMAT: u32 = 1;
/// Written last, so a folder that has it has the rest.
const INDEX: &str = "identity.toml";
const SEED: &str = "seed.key";
const SEED_KIND: &str = "seed";
const CA: &str = "ca.pem";
/// The key and then its certificate. In one file, a renewal replaces both or neither.
const TLS: &str = "tls.pem";

/// An enrolled party.
#[derive(Clone)]
pub struct Identity {
    /// The root of all its keys.
    pub seed: Secret,
    /// Signs its statements.
    pub key: SigningKey,
    /// For TLS.
    pub trust: Trust,
    /// Where the services are.
    pub endpoints: Endpoints,
    /// Pinned from the invite.
    pub oprf_key: oprf::PublicKey,
    pub(crate) dir: PathBuf,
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
        let tls = files::read_text(&dir.join(TLS))?;
        let (key, certificate) = tls.split_at(tls.find("-----BEGIN CERTIFICATE").unwrap_or(0));
        let credentials = Credentials {
            ca: files::read_text(&dir.join(CA))?.to_string(),
            certificate: certificate.into(),
            key: key.to_owned().into(),
        };
        let invalid = |problem: String| Error::Invalid(format!("{}: {problem}", dir.display()));
        let trust = Trust::new(credentials).map_err(|error| invalid(error.to_string()))?;
        let (key, holder) = (SigningKey::from_seed(&seed), trust.holder());
        if holder.role != role {
            let (held, wanted) = (holder.role.title(), role.title());
            return Err(invalid(format!("these are the keys of {held}, not of {wanted}")));
        }
        if holder.party != Some(key.party()) {
            return Err(invalid(format!(
                "{TLS} does not belong to {SEED}; restore both from a backup"
            )));
        }
        let identity = Self { seed, key, trust, endpoints, oprf_key, dir: dir.into() };
        identity.recall_revoked()?;
        Ok(identity)
    }

    /// The first half of making an identity: the seed, and the TLS key that needs a certificate.
    pub fn begin(dir: &Path) -> Result<(Secret, KeyPair), Error> {
        if Self::exists(dir) {
            let dir = dir.display();
            return Err(Error::Invalid(format!(
                "{dir} already has keys, which are never overwritten"
            )));
        }
        Ok((Self::keep_seed(dir, &Secret::random())?, Credentials::new_key()?))
    }

    /// Gives `dir` this seed unless it has one, and gives the one that it has now.
    pub fn keep_seed(dir: &Path, seed: &Secret) -> Result<Secret, Error> {
        files::create_private_dir(dir)?;
        let text = Zeroizing::new(format!("{}\n", *armour::wrap(SEED_KIND, seed.expose())));
        match files::create_private(&dir.join(SEED), text.as_bytes()) {
            Err(Error::File { source, .. }) if source.kind() == ErrorKind::AlreadyExists => {}
            result => result?,
        }
        read_seed(&dir.join(SEED))
    }

    /// The same as [`Self::keep_seed`].
    #[deprecated = "use `keep_seed`"]
    pub fn plant(dir: &Path, seed: &Secret) -> Result<Secret, Error> {
        Self::keep_seed(dir, seed)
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
        let holder = credentials.holder()?;
        if (holder.role, holder.party) != (role, Some(party)) {
            return Err(Error::Invalid("the key server certified another key than ours".into()));
        }
        files::replace_private(&dir.join(CA), credentials.ca.as_bytes())?;
        write_tls(dir, credentials)?;
        write_index(dir, &Index { format: FORMAT, oprf_key, endpoints: endpoints.clone() })?;
        Self::load(dir, role)
    }

    /// Takes a new certificate for the same enrolment. It is in use even if it cannot be saved.
    pub fn adopt(&self, certificate: String, key: &KeyPair) -> Result<(), Error> {
        let (old, key) = (self.trust.credentials(), key.serialize_pem().into());
        let credentials = Credentials { certificate, key, ..old };
        if credentials.holder()?.uris() != self.trust.holder().uris() {
            return Err(Error::Invalid("the key server certified another party".into()));
        }
        self.trust.present(credentials.clone())?;
        write_tls(&self.dir, &credentials)
    }

    /// Accepts these CAs from now on, the current one first. That holds even if they cannot be saved.
    pub fn accept_authorities(&self, pem: &str) -> Result<(), Error> {
        self.trust.accept(pem)?;
        let path = self.dir.join(CA);
        match files::read_text(&path) {
            Ok(saved) if **saved == *pem => Ok(()),
            _ => files::replace_private(&path, pem.as_bytes()),
        }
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
        Link::new(&self.trust, role, url)
    }
}

fn write_tls(dir: &Path, Credentials { key, certificate, .. }: &Credentials) -> Result<(), Error> {
    let both = Zeroizing::new([key.as_str(), certificate].concat());
    files::replace_private(&dir.join(TLS), both.as_bytes())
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
