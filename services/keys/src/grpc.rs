//! The gRPC handlers: each checks the caller's role, converts, and calls.

use std::time::Duration;

use holdproof_proto::v1::{self as pb, keys_server::Keys};
use holdproof_records::{Digest, Signed};
use holdproof_runtime::{Peer, Role, RpcError};
use tonic::{Request, Response, Status};

use crate::{Service, roster};

const OTHERS: &[Role] = &[Role::Owner, Role::Storage, Role::Auditor];

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Keys for Service {
    async fn enrol(&self, request: Request<pb::EnrolRequest>) -> Reply<pb::EnrolResponse> {
        let peer = Peer::of(&request)?.clone();
        if peer.party.is_some() {
            return Err(Status::permission_denied("enrolling takes an invite"));
        }
        let enrolment = Signed::verify(request.into_inner().enrolment).map_err(RpcError::from)?;
        Ok(Response::new(pb::EnrolResponse {
            certificate: self.admit(&peer, false, &enrolment).await?,
        }))
    }

    async fn renew(&self, request: Request<pb::RenewRequest>) -> Reply<pb::RenewResponse> {
        Peer::require(&request, OTHERS)?;
        let (peer, is_retired) =
            (Peer::of(&request)?.clone(), Peer::is_from_a_retired_ca(&request));
        let enrolment = Signed::verify(request.into_inner().enrolment).map_err(RpcError::from)?;
        Ok(Response::new(pb::RenewResponse {
            certificate: self.admit(&peer, is_retired, &enrolment).await?,
        }))
    }

    async fn list_revoked(
        &self,
        request: Request<pb::ListRevokedRequest>,
    ) -> Reply<pb::ListRevokedResponse> {
        let (party, peer) = (Peer::require(&request, OTHERS)?, Peer::of(&request)?);
        // This is where the roster first hears of a party that `issue` made, or one that a restored
        // backup has forgotten. The list is needed even while the database is away.
        if !Peer::is_from_a_retired_ca(&request) {
            let _ =
                tokio::time::timeout(Duration::from_secs(1), roster::claim(&self.db, peer, party))
                    .await;
        }
        let enrolments = self.identity.trust.revoked().iter().flat_map(|id| id.0).collect();
        let authorities = self.identity.trust.credentials().ca;
        Ok(Response::new(pb::ListRevokedResponse { enrolments, authorities }))
    }

    async fn list_providers(
        &self,
        request: Request<pb::ListProvidersRequest>,
    ) -> Reply<pb::ListProvidersResponse> {
        Peer::require(&request, &[Role::Owner, Role::Auditor])?;
        Ok(Response::new(pb::ListProvidersResponse { providers: self.providers().await? }))
    }

    async fn evaluate(&self, request: Request<pb::EvaluateRequest>) -> Reply<pb::EvaluateResponse> {
        self.spend_allowance(Peer::require(&request, &[Role::Owner])?).await?;
        let (evaluated, proof) =
            self.oprf.evaluate(&request.get_ref().blinded).map_err(RpcError::from)?;
        Ok(Response::new(pb::EvaluateResponse { evaluated, proof }))
    }

    async fn lease(&self, request: Request<pb::LeaseRequest>) -> Reply<pb::LeaseResponse> {
        let party = Peer::require(&request, &[Role::Owner, Role::Auditor])?;
        let name = Digest::parse(&request.get_ref().name).map_err(RpcError::from)?;
        Ok(Response::new(pb::LeaseResponse { subset: self.next_subset(party, name).await? }))
    }
}
