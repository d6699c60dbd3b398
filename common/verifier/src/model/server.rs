//! The storage server, and the line to it. It also keeps the truth that the invariants go by.

use std::{sync::Arc, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Answer, Asked, Challenge, ChunkId, Digest, Extent, Receipt, Response, Row, Signed, SigningKey,
    Table, Timestamp, Version,
};
use holdproof_runtime::Clock;
use holdproof_schemes::{Layout, Query, plan::Strength};
use tokio::sync::Notify;
use tonic::Status;

use super::{
    scheme,
    world::{Conduct, FILE, World},
};
use crate::{Error, Subject, outside::Outside};

pub(super) struct Server {
    pub(super) key: SigningKey,
    pub(super) clock: Arc<dyn Clock>,
    /// From version 1.
    pub(super) versions: Vec<(Version, Table)>,
    pub(super) is_away: bool,
    /// A chunk of the newest version.
    pub(super) lost: Option<Row>,
    /// When an honest verifier first asked for some of it.
    pub(super) touched: Option<Timestamp>,
    pub(super) given: Vec<Given>,
    last_reply: Option<pb::ProveResponse>,
}

/// A proof that the server has signed for, or a download.
pub(super) struct Given {
    /// As the server has signed it.
    pub(super) time: Timestamp,
    pub(super) version: u64,
    pub(super) blocks: u64,
    pub(super) whole_chunks: Vec<ChunkId>,
    pub(super) is_right: bool,
}

/// One verifier's way to the server, for one audit. Things happen while it waits.
pub(super) struct Line<'a> {
    pub(super) world: &'a World<'a>,
    pub(super) is_honest: bool,
    /// Told when the verifier's process is to die.
    pub(super) crash: Notify,
}

impl Server {
    pub(super) fn new(key: SigningKey, clock: Arc<dyn Clock>) -> Self {
        let (versions, given) = (Vec::new(), Vec::new());
        Self {
            key,
            clock,
            versions,
            is_away: false,
            lost: None,
            touched: None,
            given,
            last_reply: None,
        }
    }

    pub(super) fn newest(&self) -> (Version, Table) {
        self.versions.last().unwrap().clone()
    }

    pub(super) fn restore(&mut self) {
        (self.lost, self.touched) = (None, None);
    }

    fn version_in(&self, access: Option<pb::Access>) -> (Version, Table) {
        let receipt = Signed::<Receipt>::verify(access.unwrap().receipt).unwrap();
        self.versions[receipt.version as usize - 1].clone()
    }

    fn sign(
        &self,
        of: &Version,
        asked: (Option<Challenge>, Extent),
        answer: Answer,
    ) -> Signed<Response> {
        let (receipt, version) = (of.receipt().digest(), of.commit().version);
        let response = Response {
            receipt,
            file: FILE,
            version,
            challenge: asked.0,
            time: self.clock.now(),
            answer,
        };
        Signed::with_extent(response, asked.1, &self.key)
    }
}

impl World<'_> {
    pub(super) fn lose(&self) {
        let mut server = self.server();
        if self.cast.server != Conduct::Honest && server.lost.is_none() {
            let lost = self.pick(server.newest().1.rows());
            server.lost = Some(lost);
            self.note(format_args!("  {} blocks", lost.len));
        }
    }

    fn prove(&self, request: pb::ProveRequest) -> Result<pb::ProveResponse, Status> {
        let (mut server, cheats) = (self.server(), self.cast.server != Conduct::Honest);
        let ((version, table), (newest, _)) = (server.version_in(request.access), server.newest());
        let asked = Asked::from_wire(request.challenge).unwrap();
        let listed =
            if let Asked::Listed(listing) = &asked { Some(listing.digest()) } else { None };
        if server.is_away {
            return Err(Status::unavailable("away"));
        }
        if listed.is_some() && self.cast.server_is_old {
            return Err(Status::invalid_argument("no scope"));
        }
        let layout = Arc::new(Layout::new(self.scheme.profile().geometry, &table));
        let query = Query::of(&asked, &*self.scheme, FILE, layout).unwrap();
        let lacks = server.lost.filter(|lost| query.spans().any(|it| it.chunk == *lost));
        let is_behind = newest.follows(&version);
        let mut proof = scheme::proof(&query).to_vec();
        let answer = match lacks {
            // A cheat may go on proving a version that the verifier does not know to be old.
            _ if is_behind && (!cheats || self.one_in(2)) => Answer::Newer(newest.into()),
            None => Answer::Proof(Digest::of(&proof)),
            Some(_) if self.cast.server == Conduct::Stalls => {
                return Err(Status::internal("stalled"));
            }
            Some(lost) => match self.below(10) {
                0 => Answer::LacksChunk(lost.id),
                1 => {
                    proof = vec![0; 32];
                    Answer::Proof(Digest::of(&proof))
                }
                2 => Answer::Newer(version.clone().into()),
                3 => return server.last_reply.clone().ok_or(Status::internal("stalled")),
                4 | 5 => return Err(Status::invalid_argument("no such challenge")),
                6 => return Err(Status::aborted("the file has changed")),
                _ => return Err(Status::deadline_exceeded("stalled")),
            },
        };
        let is_proof = matches!(answer, Answer::Proof(_));
        let extent =
            if is_proof && !self.cast.server_is_old { query.extent() } else { Extent::default() };
        let challenge = listed.is_none().then(|| asked.challenge());
        let response = server.sign(&version, (challenge, Extent { listed, ..extent }), answer);
        if is_proof {
            let whole = query.spans().filter(|it| it.count == it.chunk.len);
            server.given.push(Given {
                time: response.time,
                version: response.version,
                blocks: query.challenge().scope.blocks(),
                whole_chunks: whole.map(|it| it.chunk.id).collect(),
                is_right: lacks.is_none(),
            });
        } else {
            proof.clear();
        }
        Ok(server
            .last_reply
            .insert(pb::ProveResponse { response: Some(response.to_wire()), proof })
            .clone())
    }

    pub(super) fn exhibit(&self, request: pb::ExhibitRequest) -> Result<Signed<Response>, Status> {
        let server = self.server();
        let ((version, table), (newest, _)) = (server.version_in(request.access), server.newest());
        let ids: Vec<ChunkId> =
            request.chunks.iter().map(|id| ChunkId::parse(id).unwrap()).collect();
        let admits = self.cast.server == Conduct::Lies && self.one_in(4);
        let lacks = |id: &&ChunkId| {
            table.rows().iter().all(|row| row.id != **id)
                || server.lost.is_some_and(|it| admits && it.id == **id)
        };
        let answer = match ids.iter().find(lacks) {
            _ if server.is_away => return Err(Status::unavailable("away")),
            _ if newest.follows(&version) => Answer::Newer(newest.into()),
            Some(id) => Answer::LacksChunk(*id),
            None => Answer::Holds(ids[0], ids[0]),
        };
        Ok(server.sign(&version, Default::default(), answer))
    }

    /// Notes that an honest verifier wants some of these chunks, whether or not the server hears of it.
    pub(super) fn touch(&self, mut chunks: impl Iterator<Item = Row>) {
        let mut server = self.server();
        if server.lost.is_some_and(|lost| chunks.any(|it| it == lost)) {
            server.touched.get_or_insert(self.now());
            self.note(format_args!("  touched"));
        }
    }
}

impl Outside for Line<'_> {
    async fn prove(
        &self,
        request: pb::ProveRequest,
        query: &Query,
    ) -> Result<pb::ProveResponse, Status> {
        let world = self.world;
        world.note(format_args!("  asked {:?}", query.challenge().scope));
        world.check_debt(&request);
        if self.is_honest {
            world.touch(query.spans().map(|span| span.chunk));
        }
        world.pass(Duration::from_millis(5));
        match world.mischance() {
            0 => world.update().await,
            1 => {
                self.crash.notify_one();
                std::future::pending().await
            }
            2 => world.lose(),
            _ => {}
        }
        let reply = world.prove(request);
        world.pass(Duration::from_millis(5));
        reply
    }

    async fn exhibit(&self, request: pb::ExhibitRequest) -> Result<pb::ExhibitResponse, Status> {
        Ok(pb::ExhibitResponse { response: Some(self.world.exhibit(request)?.to_wire()) })
    }

    async fn table(&self, access: pb::Access, _: &Version) -> Result<Table, Status> {
        Ok(self.world.server().version_in(Some(access)).1)
    }

    async fn more_tokens(&self, _: &Subject, _: Strength) -> Result<bool, Error> {
        Ok(false)
    }

    fn explain(&self, status: &Status) -> String {
        status.message().into()
    }

    fn seed(&self) -> [u8; 32] {
        self.world.bytes()
    }
}
