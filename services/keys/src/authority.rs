//! The deployment's certificate authority.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use holdproof_records::{Digest, PartyId, Secret, SigningKey, Timestamp, oprf, random};
use holdproof_runtime::{
    Credentials, Endpoints, Error, Identity, Invite, Peer, ProviderName, Role, ServiceUrl,
    service::no_keys,
};
use rcgen::{DnType, ExtendedKeyUsagePurpose, KeyPair, KeyUsagePurpose, PublicKeyData, SanType};

use crate::{
    ca::{Ca, cannot_certify, params},
    providers,
};

const DAY: Duration = Duration::from_secs(86_400);
/// Of the certificates that are made with no server running. Their renewals follow its setting.
const FIRST_LIFE: Duration = DAY.saturating_mul(30);

/// Signs invites and certificates. It needs only the key server's folder, not the running server.
pub struct Authority {
    pub(crate) ca: Ca,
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
        let name = format!("Holdproof CA {:.16}", SigningKey::from_seed(&seed).party().to_string());
        let oprf_key = oprf::Server::new(&seed).public_key();
        let provider = (ProviderName::default(), endpoints.storage_url.clone());
        let authority =
            Self { ca: Ca::create(dir, &name)?, endpoints, oprf_key, dir: dir.into(), provider };
        authority.complete(dir, Role::Keys, &seed, &tls_key, hosts)?;
        Ok(authority)
    }

    /// Reads the CA in `dir`.
    pub fn load(dir: &Path) -> Result<Self, Error> {
        if !Identity::exists(dir) {
            return Err(Error::setting("dir", no_keys(dir, Role::Keys)));
        }
        let Identity { trust, endpoints, oprf_key, .. } = Identity::load(dir, Role::Keys)?;
        let ca = Ca::load(dir, &trust.credentials().ca)?;
        let provider = (ProviderName::default(), endpoints.storage_url.clone());
        Ok(Self { ca, endpoints, oprf_key, dir: dir.into(), provider })
    }

    /// Puts a new CA in the place of this one, whose certificates are accepted for `overlap` more.
    pub(crate) fn replace(self, overlap: Duration) -> Result<(), Error> {
        Ca::replace(&self.dir, &self.ca.accepted_and_retired().0, Timestamp::now() + overlap)
    }

    /// As it is in its folder now.
    pub(crate) fn reloaded(&self) -> Result<Self, Error> {
        let ca = Ca::load(&self.dir, &self.ca.accepted_and_retired().0)?;
        let Self { endpoints, oprf_key, dir, provider, .. } = self;
        Ok(Self {
            ca,
            endpoints: endpoints.clone(),
            oprf_key: *oprf_key,
            dir: dir.clone(),
            provider: provider.clone(),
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
        invite.oprf_key == self.oprf_key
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
        self.ca.sign(&params, key)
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
        Credentials {
            ca: self.ca.accepted_and_retired().0,
            certificate,
            key: key.serialize_pem().into(),
        }
    }
}
