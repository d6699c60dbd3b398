//! The gRPC handlers: each checks the caller's role, converts, and calls.

use holdproof_proto::v1::{self as pb, keys_server::Keys};
use holdproof_records::{Digest, Signed};
use holdproof_runtime::{Caller, Role, RpcError};
use tonic::{Request, Response, Status};

use crate::Service;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Keys for Service {
    async fn enrol(&self, request: Request<pb::EnrolRequest>) -> Reply<pb::EnrolResponse> {
        let Caller::Invitee { role, invite, hosts } = Caller::of(&request)?.clone() else {
            return Err(Status::permission_denied("enrolling takes an invite"));
        };
        let enrolment = Signed::verify(request.into_inner().enrolment).map_err(RpcError::from)?;
        let certificate = self.admit(role, invite, &hosts, &enrolment).await?;
        Ok(Response::new(pb::EnrolResponse { certificate }))
    }

    async fn evaluate(&self, request: Request<pb::EvaluateRequest>) -> Reply<pb::EvaluateResponse> {
        self.spend_allowance(Caller::require(&request, &[Role::Owner])?).await?;
        let (evaluated, proof) =
            self.oprf.evaluate(&request.get_ref().blinded).map_err(RpcError::from)?;
        Ok(Response::new(pb::EvaluateResponse { evaluated, proof }))
    }

    async fn lease(&self, request: Request<pb::LeaseRequest>) -> Reply<pb::LeaseResponse> {
        Caller::require(&request, &[Role::Owner, Role::Auditor])?;
        let name = Digest::parse(&request.get_ref().name).map_err(RpcError::from)?;
        Ok(Response::new(pb::LeaseResponse { subset: self.next_subset(name).await? }))
    }
}
