//! Getting a certificate from the key server: the first with an invite, and each next with the last.

use std::{path::Path, time::Duration};

use holdproof_proto::v1::{self as pb, keys_client::KeysClient};
use holdproof_records::{Digest, Enrolment, Secret, Signed, SigningKey, Timestamp};
use rcgen::KeyPair;
use tonic::{Code, Response, Status};

use crate::{
    Credentials, Error, Identity, Invite, Link, Role, ServiceUrl, Transport, Trust, blocking,
    explain, tls, within,
};

impl Identity {
    /// Spends `invite` on a new identity in `dir`. If that fails it can be tried again, and keeps
    /// its seed: the key server may have recorded it.
    pub async fn enrol(dir: &Path, role: Role, invite: Invite) -> Result<Self, Error> {
        invite.check(role)?;
        let (seed, tls_key) = Self::begin(dir)?;
        invite.spend(dir, role, &seed, tls_key).await
    }

    /// Spends `invite` on this same party, which is how one that was revoked comes back.
    pub async fn rejoin(&self, invite: Invite) -> Result<Self, Error> {
        let role = self.trust.holder().role;
        invite.check(role)?;
        // The CA may have been replaced since we last heard, and this key never is.
        if invite.oprf_key != self.oprf_key {
            return Err(Error::Invalid("the invite is from another key server".into()));
        }
        invite.spend(&self.dir, role, &self.seed, Credentials::new_key()?).await
    }

    /// Gets a certificate for a fresh TLS key. The request is signed by the party's own key, so a
    /// stolen TLS key is of use only until it expires.
    pub(crate) async fn renew(&self, keys: &ServiceUrl, patience: Duration) -> Result<(), Error> {
        let tls_key = Credentials::new_key()?;
        let enrolment = request(self.trust.holder().enrolment, &tls_key, &self.key)?;
        let call = |mut client: KeysClient<Transport>| async move {
            client.renew(pb::RenewRequest { enrolment }).await
        };
        let certificate = ask(&self.trust, keys, patience, call).await?.certificate;
        let identity = self.clone();
        blocking(move || identity.adopt(certificate, &tls_key)).await
    }
}

impl Invite {
    fn check(&self, role: Role) -> Result<(), Error> {
        let holder = self.credentials.holder()?;
        Err(Error::Invalid(if holder.party.is_some() {
            "the invite's certificate is not an invite's".into()
        } else if holder.role != role {
            format!("the invite is for {}, not {}", holder.role.title(), role.title())
        } else if holder.valid.end < Timestamp::now() {
            format!("the invite expired at {}; ask for another", holder.valid.end)
        } else {
            return Ok(());
        }))
    }

    async fn spend(
        self,
        dir: &Path,
        role: Role,
        seed: &Secret,
        tls_key: KeyPair,
    ) -> Result<Identity, Error> {
        let trust = Trust::new(self.credentials.clone())?;
        let enrolment = request(trust.holder().enrolment, &tls_key, &SigningKey::from_seed(seed))?;
        let call = |mut client: KeysClient<Transport>| async move {
            client.enrol(pb::EnrolRequest { enrolment }).await
        };
        let reply = ask(&trust, &self.endpoints.keys_url, Duration::from_secs(30), call).await?;
        let (certificate, key) = (reply.certificate, tls_key.serialize_pem().into());
        let credentials = Credentials { certificate, key, ..self.credentials };
        Identity::finish(dir, role, &credentials, &self.endpoints, self.oprf_key)
    }
}

/// Makes one call to the key server, on a connection of its own: the certificate may be new.
pub(crate) async fn ask<T, Call: Future<Output = Result<Response<T>, Status>>>(
    trust: &Trust,
    keys: &ServiceUrl,
    patience: Duration,
    call: impl FnOnce(KeysClient<Transport>) -> Call,
) -> Result<T, Error> {
    let link = Link::new(trust, Role::Keys, keys)?;
    let reply = within(patience, call(KeysClient::new(link.transport()))).await;
    reply.map(Response::into_inner).map_err(|status| match status.code() {
        Code::PermissionDenied | Code::InvalidArgument => Error::Invalid(explain(&status)),
        _ => Error::Unreachable(link.explain(&status)),
    })
}

fn request(id: Digest, tls_key: &KeyPair, key: &SigningKey) -> Result<Option<pb::Signed>, Error> {
    let tls_key = tls_key.public_key_raw().try_into().map_err(tls::unusable)?;
    Ok(Some(Signed::new(Enrolment { id, tls_key }, key).to_wire()))
}
