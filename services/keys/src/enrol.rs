//! Trading an invite for a certificate.

use holdproof_proto::v1::{self as pb, keys_server::Keys};
use holdproof_records::{Digest, Enrolment, PartyId, Signed, Timestamp};
use holdproof_runtime::{
    Caller, Role, RpcError,
    db::{self, Db},
    sql,
};
use rcgen::{PKCS_ECDSA_P256_SHA256, PublicKeyData, SignatureAlgorithm};
use tonic::{Request, Response, Status};

use crate::Authority;

pub(crate) struct Service {
    pub(crate) authority: Authority,
    pub(crate) db: Db,
}

#[tonic::async_trait]
impl Keys for Service {
    async fn enrol(
        &self,
        request: Request<pb::EnrolRequest>,
    ) -> Result<Response<pb::EnrolResponse>, Status> {
        let Caller::Invitee { role, invite, hosts } = Caller::of(&request)?.clone() else {
            return Err(Status::permission_denied("enrolling takes an invite"));
        };
        let enrolment = Signed::verify(request.into_inner().enrolment).map_err(RpcError::from)?;
        let certificate = self.admit(role, invite, &hosts, &enrolment).await?;
        Ok(Response::new(pb::EnrolResponse { certificate }))
    }
}

impl Service {
    async fn admit(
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
