//! The gRPC handlers: each checks the caller's role, converts, and calls.

use std::sync::Arc;

use holdproof_proto::v1::{self as pb, storage_server::Storage};
use holdproof_records::Asked;
use holdproof_runtime::{Peer, Role, RpcError};
use tonic::{Request, Response, Status, Streaming};

use crate::{Server, fetch::Replies};

const OWNER: &[Role] = &[Role::Owner];
const AUDITOR: &[Role] = &[Role::Auditor];
const VERIFIER: &[Role] = &[Role::Owner, Role::Auditor];

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct Service(pub(crate) Arc<Server>);

#[tonic::async_trait]
impl Storage for Service {
    type ListChunksStream = Replies<pb::ListChunksResponse>;
    type ListFilesStream = Replies<pb::StoredVersion>;
    type GetTableStream = Replies<pb::TablePage>;
    type FetchStream = Replies<pb::FetchResponse>;
    type ListPlaceStream = Replies<pb::ListPlaceResponse>;

    async fn negotiate(
        &self,
        request: Request<pb::NegotiateRequest>,
    ) -> Reply<pb::NegotiateResponse> {
        Peer::require(&request, OWNER)?;
        let enabled = self.0.enabled.clone();
        let chosen = request.into_inner().offered.into_iter().find(|name| enabled.contains(name));
        Ok(Response::new(pb::NegotiateResponse { chosen: chosen.unwrap_or_default(), enabled }))
    }

    async fn upload(
        &self,
        request: Request<Streaming<pb::UploadRequest>>,
    ) -> Reply<pb::UploadResponse> {
        self.0.upload(Peer::require(&request, OWNER)?, request.into_inner()).await?;
        Ok(Response::new(pb::UploadResponse {}))
    }

    async fn list_chunks(
        &self,
        request: Request<pb::ListChunksRequest>,
    ) -> Reply<Self::ListChunksStream> {
        if let Ok(auditor) = Peer::require(&request, AUDITOR) {
            let access = self.0.authorise_healing(auditor, request.into_inner().access).await?;
            return Ok(Response::new(self.0.clone().list_granted(&access).await?));
        }
        let owner = Peer::require(&request, OWNER)?;
        Ok(Response::new(self.0.clone().list(owner, request.into_inner()).await?))
    }

    async fn attach(&self, request: Request<pb::AttachRequest>) -> Reply<pb::AttachResponse> {
        let held = self.0.attach(Peer::require(&request, OWNER)?, request.into_inner()).await?;
        Ok(Response::new(pb::AttachResponse { held }))
    }

    async fn claim(&self, request: Request<pb::ClaimRequest>) -> Reply<pb::ClaimResponse> {
        Ok(Response::new(
            self.0.claim(Peer::require(&request, OWNER)?, request.into_inner()).await?,
        ))
    }

    async fn prove_ownership(
        &self,
        request: Request<pb::ProveOwnershipRequest>,
    ) -> Reply<pb::ProveOwnershipResponse> {
        let accepted = self.0.link(Peer::require(&request, OWNER)?, request.into_inner()).await?;
        Ok(Response::new(pb::ProveOwnershipResponse { accepted }))
    }

    async fn check_copy(
        &self,
        request: Request<pb::CheckCopyRequest>,
    ) -> Reply<pb::CheckCopyResponse> {
        let proof =
            self.0.check_copy(Peer::require(&request, OWNER)?, request.into_inner()).await?;
        Ok(Response::new(pb::CheckCopyResponse { proof }))
    }

    async fn commit_version(
        &self,
        request: Request<Streaming<pb::CommitVersionRequest>>,
    ) -> Reply<pb::CommitVersionResponse> {
        let receipt = self.0.commit(Peer::require(&request, OWNER)?, request.into_inner()).await?;
        Ok(Response::new(pb::CommitVersionResponse { receipt: Some(receipt.to_wire()) }))
    }

    async fn store_small(
        &self,
        request: Request<pb::StoreSmallRequest>,
    ) -> Reply<pb::StoreSmallResponse> {
        let owner = Peer::require(&request, OWNER)?;
        let receipts = self.0.store_small(owner, request.into_inner()).await?;
        Ok(Response::new(pb::StoreSmallResponse { receipts }))
    }

    async fn get_version(
        &self,
        request: Request<pb::GetVersionRequest>,
    ) -> Reply<pb::StoredVersion> {
        let owner = Peer::require(&request, OWNER)?;
        Ok(Response::new(self.0.version(owner, &request.get_ref().file).await?))
    }

    async fn get_table(
        &self,
        request: Request<pb::GetTableRequest>,
    ) -> Reply<Self::GetTableStream> {
        let caller = Peer::require(&request, VERIFIER)?;
        let access = self.0.authorise(caller, request.into_inner().access).await?;
        Ok(Response::new(self.0.table(&access).await?))
    }

    async fn fetch(&self, request: Request<pb::FetchRequest>) -> Reply<Self::FetchStream> {
        let (caller, role) = (Peer::require(&request, VERIFIER)?, Peer::of(&request)?.role);
        let mut request = request.into_inner();
        let access = match request.access.take() {
            access if role == Role::Auditor => self.0.authorise_healing(caller, access).await?,
            // Any other grant allows challenges, not downloads.
            access => {
                self.0.authorise(caller, access.map(|it| pb::Access { grant: None, ..it })).await?
            }
        };
        Ok(Response::new(self.0.clone().fetch(access, request).await?))
    }

    async fn heal(&self, request: Request<pb::HealRequest>) -> Reply<pb::HealResponse> {
        let auditor = Peer::require(&request, AUDITOR)?;
        let pb::HealRequest { access, chunk } = request.into_inner();
        let access = self.0.authorise_healing(auditor, access).await?;
        self.0.clone().heal(access, chunk.unwrap_or_default()).await?;
        Ok(Response::new(pb::HealResponse {}))
    }

    async fn list_files(
        &self,
        request: Request<pb::ListFilesRequest>,
    ) -> Reply<Self::ListFilesStream> {
        Ok(Response::new(self.0.files_of(Peer::require(&request, OWNER)?)))
    }

    async fn prove(&self, request: Request<pb::ProveRequest>) -> Reply<pb::ProveResponse> {
        let caller = Peer::require(&request, VERIFIER)?;
        let pb::ProveRequest { access, challenge } = request.into_inner();
        let access = self.0.authorise(caller, access).await?;
        let asked = Asked::from_wire(challenge).map_err(RpcError::from)?;
        Ok(Response::new(self.0.prove(&access, asked).await?))
    }

    async fn make_room(
        &self,
        request: Request<pb::MakeRoomRequest>,
    ) -> Reply<pb::MakeRoomResponse> {
        self.0.make_room(Peer::require(&request, OWNER)?, request.into_inner()).await?;
        Ok(Response::new(pb::MakeRoomResponse {}))
    }

    async fn exhibit(&self, request: Request<pb::ExhibitRequest>) -> Reply<pb::ExhibitResponse> {
        let caller = Peer::require(&request, VERIFIER)?;
        let pb::ExhibitRequest { access, chunks } = request.into_inner();
        let access = self.0.authorise(caller, access).await?;
        Ok(Response::new(pb::ExhibitResponse {
            response: Some(self.0.exhibit(&access, &chunks).await?),
        }))
    }

    async fn revoke_grants(
        &self,
        request: Request<pb::RevokeGrantsRequest>,
    ) -> Reply<pb::RevokeGrantsResponse> {
        self.0.revoke(Peer::require(&request, OWNER)?, request.into_inner().revocation).await?;
        Ok(Response::new(pb::RevokeGrantsResponse {}))
    }

    async fn delete(&self, request: Request<pb::DeleteRequest>) -> Reply<pb::DeleteResponse> {
        let owner = Peer::require(&request, OWNER)?;
        let receipt = self.0.delete(owner, request.into_inner().deletion).await?;
        Ok(Response::new(pb::DeleteResponse { receipt: Some(receipt.to_wire()) }))
    }

    async fn list_place(
        &self,
        request: Request<pb::ListPlaceRequest>,
    ) -> Reply<Self::ListPlaceStream> {
        let owner = Peer::require(&request, OWNER)?;
        Ok(Response::new(
            self.0.list_place(owner, request.into_inner().folder.unwrap_or_default())?,
        ))
    }

    async fn read_place(
        &self,
        request: Request<pb::ReadPlaceRequest>,
    ) -> Reply<pb::ReadPlaceResponse> {
        let owner = Peer::require(&request, OWNER)?;
        Ok(Response::new(self.0.read_place(owner, request.into_inner()).await?))
    }
}
