//! The gRPC handlers: each checks the caller's role, converts, and calls.

use std::sync::Arc;

use holdproof_proto::v1::{self as pb, auditor_server};
use holdproof_records::PartyId;
use holdproof_runtime::{Peer, Role};
use tonic::{Request, Response, Status, Streaming};

use crate::Auditor;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct Service(pub(crate) Arc<Auditor>);

fn owner<T>(request: &Request<T>) -> Result<PartyId, Status> {
    Peer::require(request, &[Role::Owner])
}

#[tonic::async_trait]
impl auditor_server::Auditor for Service {
    async fn identify(&self, request: Request<pb::IdentifyRequest>) -> Reply<pb::IdentifyResponse> {
        owner(&request)?;
        Ok(Response::new(pb::IdentifyResponse { auditor: self.0.key.party().to_vec() }))
    }

    async fn delegate(
        &self,
        request: Request<Streaming<pb::DelegateRequest>>,
    ) -> Reply<pb::DelegateResponse> {
        let status = self.0.delegate(owner(&request)?, request.into_inner()).await?;
        Ok(Response::new(pb::DelegateResponse { status: Some(status) }))
    }

    async fn advance(
        &self,
        request: Request<Streaming<pb::AdvanceRequest>>,
    ) -> Reply<pb::AdvanceResponse> {
        self.0.advance(owner(&request)?, request.into_inner()).await?;
        Ok(Response::new(pb::AdvanceResponse {}))
    }

    async fn add_tokens(
        &self,
        request: Request<pb::AddTokensRequest>,
    ) -> Reply<pb::AddTokensResponse> {
        let status = self.0.add_tokens(owner(&request)?, request.into_inner()).await?;
        Ok(Response::new(pb::AddTokensResponse { status: Some(status) }))
    }

    async fn revoke(&self, request: Request<pb::RevokeRequest>) -> Reply<pb::RevokeResponse> {
        Ok(Response::new(self.0.revoke(owner(&request)?, request.into_inner().revocation).await?))
    }

    async fn forget(&self, request: Request<pb::ForgetRequest>) -> Reply<pb::ForgetResponse> {
        self.0.forget(owner(&request)?, request.into_inner().deletion).await?;
        Ok(Response::new(pb::ForgetResponse {}))
    }

    async fn report_intact(
        &self,
        request: Request<pb::ReportIntactRequest>,
    ) -> Reply<pb::ReportIntactResponse> {
        self.0.report_intact(owner(&request)?, request.into_inner()).await?;
        Ok(Response::new(pb::ReportIntactResponse {}))
    }

    async fn pause(&self, request: Request<pb::PauseRequest>) -> Reply<pb::PauseResponse> {
        let status = self.0.pause(owner(&request)?, request.into_inner().pause).await?;
        Ok(Response::new(pb::PauseResponse { status: Some(status) }))
    }

    async fn get_status(
        &self,
        request: Request<pb::GetStatusRequest>,
    ) -> Reply<pb::GetStatusResponse> {
        Ok(Response::new(self.0.statuses(owner(&request)?, request.into_inner()).await?))
    }

    async fn list_delegations(
        &self,
        request: Request<pb::ListDelegationsRequest>,
    ) -> Reply<pb::ListDelegationsResponse> {
        Ok(Response::new(self.0.list(owner(&request)?, request.get_ref()).await?))
    }

    async fn get_history(
        &self,
        request: Request<pb::GetHistoryRequest>,
    ) -> Reply<pb::GetHistoryResponse> {
        let records = self.0.history(owner(&request)?, request.into_inner()).await?;
        Ok(Response::new(pb::GetHistoryResponse { records }))
    }

    async fn test_alerts(
        &self,
        request: Request<pb::TestAlertsRequest>,
    ) -> Reply<pb::TestAlertsResponse> {
        let destinations = self.0.test_alerts(owner(&request)?, &request.get_ref().file).await?;
        Ok(Response::new(pb::TestAlertsResponse { destinations }))
    }

    async fn open_dashboard(
        &self,
        request: Request<pb::OpenDashboardRequest>,
    ) -> Reply<pb::OpenDashboardResponse> {
        let holder = (owner(&request)?, Peer::of(&request)?.enrolment);
        Ok(Response::new(self.0.login_link(holder, &request.get_ref().file).await?))
    }
}
