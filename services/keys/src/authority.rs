//! The deployment's certificate authority.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use holdproof_records::{Digest, PartyId, Secret, SigningKey, Timestamp, oprf, random};
use holdproof_runtime::{
    Credentials, Endpoints, Error, Identity, Invite, Peer, ProviderName, Role, ServiceUrl, files,
    service::no_keys,
};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PublicKeyData, SanType,
};
use time::OffsetDateTime;
use zeroize::Zeroizing;

use crate::providers;

const CA_KEY: &str = "ca-key.pem";
const DAY: Duration = Duration::from_secs(86_400);
const CA_LIFE: Duration = DAY.saturating_mul(50 * 365);
/// Of the certificates that are made with no server running. Their renewals follow its setting.
const FIRST_LIFE: Duration = DAY.saturating_mul(30);

/// Signs invites and certificates. It needs only the key server's folder, not the running server.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
    endpoints: Endpoints,
    oprf_key: oprf::PublicKey,
    dir: PathBuf,
    /// The storage server that it invites or makes.
    provider: (ProviderName, ServiceUrl),
}

impl Authority {
    /// How long an invite lasts, unless its maker says.
    pub const INVITE_LIFE: Duration = DAY.saturating_mul(7);

    /// Makes a CA in `dir`, and the key server's own identity. `hosts` are its names beside the one
    /// in its URL.
    pub fn create(dir: &Path, endpoints: Endpoints, hosts: &[String]) -> Result<Self, Error> {
        let (seed, tls_key) = Identity::begin(dir)?;
        let key = Credentials::new_key()?;
        let name = format!("Holdproof CA {:.16}", SigningKey::from_seed(&seed).party().to_string());
        let mut params = params(&name, &[], CA_LIFE)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let certificate = params.self_signed(&key).map_err(cannot_certify)?.pem();
        // Nothing was signed with a key that an interrupted attempt may have left.
        files::replace_private(&dir.join(CA_KEY), Zeroizing::new(key.serialize_pem()).as_bytes())?;
        let oprf_key = oprf::Server::new(&seed).public_key();
        let (issuer, provider) =
            (Issuer::new(params, key), (ProviderName::default(), endpoints.storage_url.clone()));
        let authority =
            Self { issuer, certificate, endpoints, oprf_key, dir: dir.into(), provider };
        authority.complete(dir, Role::Keys, &seed, &tls_key, hosts)?;
        Ok(authority)
    }

    /// Reads the CA in `dir`.
    pub fn load(dir: &Path) -> Result<Self, Error> {
        if !Identity::exists(dir) {
            return Err(Error::setting("dir", no_keys(dir, Role::Keys)));
        }
        let Identity { trust, endpoints, oprf_key, .. } = Identity::load(dir, Role::Keys)?;
        let credentials = trust.credentials();
        let issuer = KeyPair::from_pem(&files::read_text(&dir.join(CA_KEY))?)
            .and_then(|key| Issuer::from_ca_cert_pem(&credentials.ca, key))
            .map_err(|error| Error::Invalid(format!("{}: {error}", dir.join(CA_KEY).display())))?;
        let provider = (ProviderName::default(), endpoints.storage_url.clone());
        Ok(Self {
            issuer,
            certificate: credentials.ca,
            endpoints,
            oprf_key,
            dir: dir.into(),
            provider,
        })
    }

    /// The same CA, for inviting or making the storage server with this name. A `url` is recorded as
    /// its address; it needs one the first time.
    pub fn for_provider(self, name: ProviderName, url: Option<&ServiceUrl>) -> Result<Self, Error> {
        match url {
            Some(url) if !name.is_default() => providers::set_url(&self.dir, &name, url)?,
            Some(url) if *url != self.endpoints.storage_url => {
                let problem =
                    "`storage` has the address that `init` gave it; choose another --name";
                return Err(Error::Invalid(problem.into()));
            }
            _ => {}
        }
        let url = self.provider_url(&name)?;
        Ok(Self { provider: (name, url), ..self })
    }

    /// Where the storage server with this name is.
    pub fn provider_url(&self, name: &ProviderName) -> Result<ServiceUrl, Error> {
        if name.is_default() {
            return Ok(self.endpoints.storage_url.clone());
        }
        providers::url(&self.dir, name)?
            .ok_or_else(|| Error::Invalid(format!("provider `{name}` has no address; give --url")))
    }

    /// An invite for one party to enrol with this role.
    pub fn invite(
        &self,
        role: Role,
        hosts: &[String],
        label: &str,
        life: Duration,
    ) -> Result<Invite, Error> {
        let key = Credentials::new_key()?;
        let invitee = Peer { label: label.into(), ..self.newcomer(role, None, hosts) };
        let certificate = self.certify(invitee, &key, life)?;
        Ok(Invite {
            credentials: self.credentials(certificate, &key),
            endpoints: self.endpoints.clone(),
            oprf_key: self.oprf_key,
        })
    }

    /// Makes a whole identity in `dir`, with no invite. This is for services that the CA's own
    /// operator runs, since the keys pass through its hands.
    pub fn issue(&self, dir: &Path, role: Role, hosts: &[String]) -> Result<Identity, Error> {
        let (seed, tls_key) = Identity::begin(dir)?;
        self.complete(dir, role, &seed, &tls_key, hosts)
    }

    pub(crate) fn has_made(&self, invite: &Invite) -> bool {
        invite.credentials.ca.split_whitespace().eq(self.certificate.split_whitespace())
    }

    /// A certificate for `holder`, from now on. Only an invite's has the label.
    pub(crate) fn certify(
        &self,
        holder: Peer,
        key: &impl PublicKeyData,
        life: Duration,
    ) -> Result<String, Error> {
        let mut params = params("Holdproof", &holder.hosts, life)?;
        for uri in holder.uris() {
            params.subject_alt_names.push(SanType::URI(uri.try_into().map_err(cannot_certify)?));
        }
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if holder.party.is_some() && holder.role != Role::Owner {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        if holder.party.is_none() && !holder.label.is_empty() {
            params.distinguished_name.push(DnType::OrganizationalUnitName, holder.label);
        }
        Ok(params.signed_by(key, &self.issuer).map_err(cannot_certify)?.pem())
    }

    /// The holder of a new enrolment, who has no certificate yet.
    fn newcomer(&self, role: Role, party: Option<PartyId>, hosts: &[String]) -> Peer {
        let (enrolment, hosts) = (Digest(random()), self.hosts(role, hosts));
        Peer {
            role,
            party,
            enrolment,
            hosts,
            label: String::new(),
            valid: Timestamp(0)..Timestamp(0),
        }
    }

    fn complete(
        &self,
        dir: &Path,
        role: Role,
        seed: &Secret,
        key: &KeyPair,
        hosts: &[String],
    ) -> Result<Identity, Error> {
        let party = SigningKey::from_seed(seed).party();
        let certificate = self.certify(self.newcomer(role, Some(party), hosts), key, FIRST_LIFE)?;
        Identity::finish(
            dir,
            role,
            &self.credentials(certificate, key),
            &self.endpoints,
            self.oprf_key,
        )
    }

    /// A service answers to the host in its URL, and to any others given. An owner serves nothing.
    fn hosts(&self, role: Role, others: &[String]) -> Vec<String> {
        let url = match role {
            Role::Owner => return Vec::new(),
            Role::Storage => &self.provider.1,
            Role::Auditor => &self.endpoints.auditor_url,
            Role::Keys => &self.endpoints.keys_url,
        };
        let others = others.iter().filter(|host| *host != url.host()).cloned();
        let name = self.provider.0.host().filter(|_| role == Role::Storage);
        std::iter::once(url.host().to_owned()).chain(name).chain(others).collect()
    }

    fn credentials(&self, certificate: String, key: &KeyPair) -> Credentials {
        Credentials { ca: self.certificate.clone(), certificate, key: key.serialize_pem().into() }
    }
}

fn params(name: &str, hosts: &[String], life: Duration) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::new(hosts).map_err(cannot_certify)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(random::<16>().to_vec().into());
    params.not_before = OffsetDateTime::now_utc() - Peer::BACKDATE;
    params.not_after = OffsetDateTime::now_utc() + life.min(CA_LIFE);
    Ok(params)
}

fn cannot_certify(error: rcgen::Error) -> Error {
    Error::Invalid(format!("cannot make a certificate: {error}"))
}
