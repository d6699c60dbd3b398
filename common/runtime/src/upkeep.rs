//! Keeping up with the key server: renewing in time, and hearing who has been revoked and which
//! CAs to accept.
//!
//! While it is away, a party goes on with the certificate and the list that it has. So an outage
//! there stops no audit, and a revocation that was not heard still ends with the certificate.

use std::{
    fs::{self, File},
    io::ErrorKind,
    time::{Duration, SystemTime},
};

use holdproof_proto::v1::{self as pb, keys_client::KeysClient};
use holdproof_records::{Digest, Timestamp};

use crate::{Error, Identity, ServiceUrl, Transport, armour, blocking, enrol::ask, files};

/// Its time of change is when the key server was last asked.
const REVOKED: &str = "revoked";
const KIND: &str = "revoked";
const PATIENCE: Duration = Duration::from_secs(5);

impl Identity {
    /// Renews the certificate if that is due, and fetches the revocations and the CAs.
    pub async fn refresh(&self, keys: &ServiceUrl) -> Result<(), Error> {
        let renew_if =
            async |is_due| if is_due { self.renew(keys, PATIENCE).await } else { Ok(()) };
        let renewed = renew_if(self.trust.holder().wants_renewal()).await;
        let call = |mut client: KeysClient<Transport>| async move {
            client.list_revoked(pb::ListRevokedRequest {}).await
        };
        let (heard, result) = match renewed {
            Ok(()) | Err(Error::File { .. }) => {
                match ask(&self.trust, keys, PATIENCE, call).await {
                    Ok(reply) => (reply, renewed),
                    Err(error) => (Default::default(), Err(error)),
                }
            }
            Err(error) => (Default::default(), Err(error)),
        };
        let (identity, has_authorities) = (self.clone(), !heard.authorities.is_empty());
        let noted = blocking(move || {
            let revoked = identity.note_revoked(ids(&heard.enrolments));
            revoked.and(if has_authorities {
                identity.accept_authorities(&heard.authorities)
            } else {
                Ok(())
            })
        });
        let noted = noted.await;
        let is_replaced = has_authorities && !self.trust.is_from_the_latest_ca();
        result.and(renew_if(is_replaced).await).and(noted)
    }

    /// Whether any process has refreshed this folder, or tried to, within `time`.
    pub fn refreshed_within(&self, time: Duration) -> bool {
        let changed = fs::metadata(self.dir.join(REVOKED)).and_then(|file| file.modified());
        changed.is_ok_and(|changed| Timestamp::now().distance(changed.into()) < time)
    }

    /// Shuts these enrolments out at once, and from later runs too.
    pub fn note_revoked(&self, enrolments: impl IntoIterator<Item = Digest>) -> Result<(), Error> {
        let (path, news) = (self.dir.join(REVOKED), self.trust.revoke(enrolments));
        let bytes: Vec<u8> = self.trust.revoked().iter().flat_map(|id| id.0).collect();
        let text = format!("{}\n", *armour::wrap(KIND, &bytes));
        // A list that is shorter on disk is one that an earlier call could not save.
        let saved = |file: &File| file.metadata().is_ok_and(|it| it.len() >= text.len() as u64);
        match File::open(&path).ok().filter(|file| !news && saved(file)) {
            Some(file) => file.set_modified(SystemTime::now()).map_err(Error::at(path)),
            None => files::replace_private(&path, text.as_bytes()),
        }
    }

    pub(crate) fn recall_revoked(&self) -> Result<(), Error> {
        let path = self.dir.join(REVOKED);
        // Unlike the other files here, this one may be long.
        let text = match files::read_text_up_to(&path, 8 << 20) {
            Err(Error::File { source, .. }) if source.kind() == ErrorKind::NotFound => {
                return Ok(());
            }
            text => text?,
        };
        let bytes = armour::unwrap(KIND, &text).map_err(|problem| {
            Error::Invalid(format!("{}: {problem}, or delete it to fetch another", path.display()))
        })?;
        self.trust.revoke(ids(&bytes));
        Ok(())
    }
}

fn ids(bytes: &[u8]) -> impl Iterator<Item = Digest> + '_ {
    bytes.as_chunks().0.iter().copied().map(Digest)
}
