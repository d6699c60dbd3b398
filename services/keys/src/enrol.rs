//! Trading an invite for a certificate.

use holdproof_records::{Digest, Enrolment, PartyId, Signed, Timestamp};
use holdproof_runtime::{Role, RpcError, db, sql};
use rcgen::{PKCS_ECDSA_P256_SHA256, PublicKeyData, SignatureAlgorithm};
use tonic::Status;

use crate::Service;

impl Service {
    pub(crate) async fn admit(
        &self,
        role: Role,
        invite: Digest,
        hosts: &[String],
        enrolment: &Signed<Enrolment>,
    ) -> Result<String, RpcError> {
        // Otherwise anyone with an invite could replay another party's request.
        if enrolment.invite != invite {
            return Err(Status::invalid_argument("the enrolment names another invite").into());
        }
        let key = P256Key(enrolment.tls_key);
        let party = enrolment.signer();
        if self.spend(invite, party, role).await? != party {
            let problem = "this invite has been used; ask the key server's operator for another";
            return Err(Status::permission_denied(problem).into());
        }
        tracing::info!(%party, %role, "enrolled");
        let certificate = self.authority.certify(role, party, hosts, &key);
        Ok(certificate.map_err(|error| Status::internal(error.to_string()))?)
    }

    /// Spends the invite if nobody has, and says who did.
    async fn spend(
        &self,
        invite: Digest,
        party: PartyId,
        role: Role,
    ) -> Result<PartyId, db::Error> {
        let mut tx = self.db.write().await?;
        let spender = sql!(
            "INSERT INTO enrolments VALUES ($1, $2, $3, $4)
             ON CONFLICT (invite) DO UPDATE SET party = enrolments.party RETURNING party",
            invite,
            party,
            role.to_string().as_str(),
            Timestamp::now(),
        );
        let spender = spender.one(&mut tx).await?;
        tx.commit().await?;
        Ok(spender)
    }
}

/// An uncompressed point. One that is not on the curve gets a certificate that nobody can use.
struct P256Key([u8; 65]);

impl PublicKeyData for P256Key {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ECDSA_P256_SHA256
    }
}
