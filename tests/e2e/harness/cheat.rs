//! A storage server that lies. It has the real one's keys, asks the real one for the honest
//! answer, and then says what the test tells it to.

use std::sync::{Arc, Mutex};

use futures::{StreamExt, stream::BoxStream};
use holdproof_proto::v1::{
    self as pb,
    storage_client::StorageClient,
    storage_server::{Storage, StorageServer},
};
use holdproof_records::{Answer, Asked, Challenge, Response as Said, Signed, SigningKey};
use holdproof_runtime::{MAX_REPLY, Transport};
use tonic::{Request, Response, Status, Streaming, service::Routes};

use super::{Cloud, Owner, relay::Front};

type Lie = Box<dyn FnMut(pb::ProveResponse) -> Result<pb::ProveResponse, Status> + Send>;
type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub(crate) struct Cheat {
    pub(crate) url: String,
    pub(crate) key: SigningKey,
    state: Arc<State>,
    _front: Front,
}

struct State {
    honest: StorageClient<Transport>,
    key: SigningKey,
    lie: Mutex<Lie>,
    asked: Mutex<Vec<Asked>>,
    /// What to answer to any offer of schemes.
    choice: Mutex<String>,
    /// If set, the chunks to list as whole. Transfers are then honest.
    claimed_whole: Mutex<Option<Vec<Vec<u8>>>>,
}

impl Cheat {
    /// Stands in front of the real server, for the files of `owner`. It starts out honest.
    pub(crate) fn start(cloud: &Cloud, owner: &Owner) -> Self {
        let honest = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
        let state = Arc::new(State {
            honest: honest.max_decoding_message_size(MAX_REPLY),
            key: cloud.storage.identity().key,
            lie: Mutex::new(Box::new(Ok)),
            asked: Mutex::default(),
            choice: Mutex::default(),
            claimed_whole: Mutex::default(),
        });
        let (_front, url) =
            Front::start(&cloud.storage, Routes::new(StorageServer::from_arc(state.clone())));
        Self { url, key: cloud.storage.identity().key, state, _front }
    }

    /// From now on, passes each honest answer through `lie`.
    pub(crate) fn lie(
        &self,
        lie: impl FnMut(pb::ProveResponse) -> Result<pb::ProveResponse, Status> + Send + 'static,
    ) {
        *self.state.lie.lock().unwrap() = Box::new(lie);
    }

    /// From now on, changes each honest statement and its proof, and signs the result.
    pub(crate) fn sign(&self, mut change: impl FnMut(&mut Said, &mut Vec<u8>) + Send + 'static) {
        let key = self.key.clone();
        self.lie(move |pb::ProveResponse { response, mut proof }| {
            let mut said = (*Signed::<Said>::verify(response).unwrap()).clone();
            change(&mut said, &mut proof);
            Ok(pb::ProveResponse { response: Some(Signed::new(said, &key).to_wire()), proof })
        });
    }

    pub(crate) fn choose(&self, scheme: &str) {
        *self.state.choice.lock().unwrap() = scheme.into();
    }

    pub(crate) fn claim_whole(&self, chunks: Vec<Vec<u8>>) {
        *self.state.claimed_whole.lock().unwrap() = Some(chunks);
    }

    /// Every challenge so far.
    pub(crate) fn asked(&self) -> Vec<Challenge> {
        self.state.asked.lock().unwrap().iter().map(Asked::challenge).collect()
    }

    /// An owner's command, sent here.
    pub(crate) fn aimed(&self, words: &str) -> String {
        format!("{words} --storage-url {}", self.url)
    }
}

fn not_served<T>() -> Reply<T> {
    Err(Status::unimplemented("the cheat does not serve this"))
}

#[tonic::async_trait]
impl Storage for State {
    type ListChunksStream = Replies<pb::ListChunksResponse>;
    type ListFilesStream = Replies<pb::StoredVersion>;
    type GetTableStream = Replies<pb::TablePage>;
    type FetchStream = Replies<pb::FetchResponse>;
    type ListPlaceStream = Replies<pb::ListPlaceResponse>;

    async fn prove(&self, request: Request<pb::ProveRequest>) -> Reply<pb::ProveResponse> {
        let request = request.into_inner();
        self.asked.lock().unwrap().push(Asked::from_wire(request.challenge.clone()).unwrap());
        let honest = self.honest.clone().prove(request).await?.into_inner();
        tokio::task::block_in_place(|| (self.lie.lock().unwrap())(honest)).map(Response::new)
    }

    /// Ends every download at once, as if it were complete.
    async fn fetch(&self, request: Request<pb::FetchRequest>) -> Reply<Self::FetchStream> {
        if self.claimed_whole.lock().unwrap().is_some() {
            return Ok(self
                .honest
                .clone()
                .fetch(request.into_inner())
                .await?
                .map(StreamExt::boxed));
        }
        Ok(Response::new(futures::stream::empty().boxed()))
    }

    /// Sends a record table that never ends.
    async fn get_table(
        &self,
        request: Request<pb::GetTableRequest>,
    ) -> Reply<Self::GetTableStream> {
        if self.claimed_whole.lock().unwrap().is_some() {
            return Ok(self
                .honest
                .clone()
                .get_table(request.into_inner())
                .await?
                .map(StreamExt::boxed));
        }
        Ok(Response::new(
            futures::stream::repeat(pb::TablePage { rows: vec![1; 36], ..Default::default() })
                .map(Ok)
                .boxed(),
        ))
    }

    async fn negotiate(&self, _: Request<pb::NegotiateRequest>) -> Reply<pb::NegotiateResponse> {
        let chosen = self.choice.lock().unwrap().clone();
        Ok(Response::new(pb::NegotiateResponse { enabled: vec![chosen.clone()], chosen }))
    }

    /// Takes the chunks, and keeps none.
    async fn upload(
        &self,
        request: Request<Streaming<pb::UploadRequest>>,
    ) -> Reply<pb::UploadResponse> {
        if self.claimed_whole.lock().unwrap().is_some() {
            return self.honest.clone().upload(request.into_inner().map(Result::unwrap)).await;
        }
        request.into_inner().count().await;
        Ok(Response::new(pb::UploadResponse {}))
    }

    /// Gives a receipt under a key that is not the server's, so that it could be disowned.
    async fn commit_version(
        &self,
        request: Request<Streaming<pb::CommitVersionRequest>>,
    ) -> Reply<pb::CommitVersionResponse> {
        use holdproof_records::{Commit, Receipt, Secret, Timestamp};
        if self.claimed_whole.lock().unwrap().is_some() {
            return self
                .honest
                .clone()
                .commit_version(request.into_inner().map(Result::unwrap))
                .await;
        }
        let first = request.into_inner().message().await?.and_then(|message| message.part);
        let Some(pb::commit_version_request::Part::Header(header)) = first else {
            return not_served();
        };
        let commit = Signed::<Commit>::verify(header.commit).unwrap();
        let (owner, statement) = (commit.signer(), commit.digest());
        let receipt =
            Receipt { owner, file: commit.file, version: 1, statement, time: Timestamp::now() };
        let receipt = Signed::new(receipt, &SigningKey::from_seed(&Secret::random()));
        Ok(Response::new(pb::CommitVersionResponse { receipt: Some(receipt.to_wire()) }))
    }

    /// Swears that every chunk is whole.
    async fn exhibit(&self, request: Request<pb::ExhibitRequest>) -> Reply<pb::ExhibitResponse> {
        let honest = self.honest.clone().exhibit(request.into_inner()).await?.into_inner();
        let mut said = (*Signed::<Said>::verify(honest.response).unwrap()).clone();
        if let Answer::LacksChunk(chunk) | Answer::Holds(chunk, _) = said.answer {
            said.answer = Answer::Holds(chunk, chunk);
        }
        Ok(Response::new(pb::ExhibitResponse {
            response: Some(Signed::new(said, &self.key).to_wire()),
        }))
    }

    async fn attach(&self, request: Request<pb::AttachRequest>) -> Reply<pb::AttachResponse> {
        self.honest.clone().attach(request.into_inner()).await
    }

    async fn store_small(
        &self,
        _: Request<pb::StoreSmallRequest>,
    ) -> Reply<pb::StoreSmallResponse> {
        not_served()
    }

    async fn make_room(&self, _: Request<pb::MakeRoomRequest>) -> Reply<pb::MakeRoomResponse> {
        not_served()
    }

    async fn heal(&self, _: Request<pb::HealRequest>) -> Reply<pb::HealResponse> {
        not_served()
    }

    async fn list_place(&self, _: Request<pb::ListPlaceRequest>) -> Reply<Self::ListPlaceStream> {
        not_served()
    }

    async fn read_place(&self, _: Request<pb::ReadPlaceRequest>) -> Reply<pb::ReadPlaceResponse> {
        not_served()
    }

    async fn claim(&self, _: Request<pb::ClaimRequest>) -> Reply<pb::ClaimResponse> {
        not_served()
    }

    async fn prove_ownership(
        &self,
        _: Request<pb::ProveOwnershipRequest>,
    ) -> Reply<pb::ProveOwnershipResponse> {
        not_served()
    }

    async fn check_copy(&self, _: Request<pb::CheckCopyRequest>) -> Reply<pb::CheckCopyResponse> {
        not_served()
    }

    async fn get_version(
        &self,
        request: Request<pb::GetVersionRequest>,
    ) -> Reply<pb::StoredVersion> {
        self.honest.clone().get_version(request.into_inner()).await
    }

    async fn list_chunks(
        &self,
        _: Request<pb::ListChunksRequest>,
    ) -> Reply<Self::ListChunksStream> {
        let chunks = self.claimed_whole.lock().unwrap().clone().unwrap_or_default();
        Ok(Response::new(futures::stream::iter([Ok(pb::ListChunksResponse { chunks })]).boxed()))
    }

    async fn list_files(&self, _: Request<pb::ListFilesRequest>) -> Reply<Self::ListFilesStream> {
        not_served()
    }

    async fn revoke_grants(
        &self,
        _: Request<pb::RevokeGrantsRequest>,
    ) -> Reply<pb::RevokeGrantsResponse> {
        not_served()
    }

    async fn delete(&self, _: Request<pb::DeleteRequest>) -> Reply<pb::DeleteResponse> {
        not_served()
    }
}
