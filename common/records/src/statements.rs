//! The statements that parties sign. `statements.proto` specifies their bytes.

use holdproof_proto::v1::{self as pb, grant::Grantee, response::Answer as WireAnswer};
use prost::Message;

use crate::{
    Challenge, ChunkId, Digest, Error, FileId, GenerationId, PartyId, Root, Signed, SigningKey,
    Statement, Table, Timestamp,
};

/// Owner: "this is a version of my file".
#[derive(Clone, Debug)]
pub struct Commit {
    /// The file.
    pub file: FileId,
    /// Counts from 1.
    pub version: u64,
    /// The hash of the record table.
    pub root: Root,
    /// The version that this one changes; none if it stands alone.
    pub parent: Option<Parent>,
    /// The length of the record table.
    pub rows: u64,
    /// The negotiated scheme.
    pub scheme: String,
    /// The version of that scheme's opaque bytes.
    pub scheme_format: u32,
    /// Its public parameters.
    pub params: Vec<u8>,
    /// Lets a verifier notice that its own key is damaged before it blames the server.
    pub audit_key_digest: Digest,
    /// Binds the sealed manifest.
    pub manifest_digest: Digest,
}

/// The version before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parent {
    /// Its root.
    pub root: Root,
    /// Its commit. A file can come back to an earlier root, but never to an earlier commit.
    pub commit: Digest,
}

/// Owner: "remove this file for good".
#[derive(Clone, Debug)]
pub struct Deletion {
    /// The file.
    pub file: FileId,
}

/// Server: "I have carried out this commit or deletion".
#[derive(Clone, Debug)]
pub struct Receipt {
    /// Who asked.
    pub owner: PartyId,
    /// The file.
    pub file: FileId,
    /// The committed version; 0 for a deletion.
    pub version: u64,
    /// The commit or deletion.
    pub statement: Digest,
    /// On the server's clock.
    pub time: Timestamp,
}

/// Owner: "this auditor may challenge this file".
#[derive(Clone, Debug)]
pub struct Grant {
    /// The file.
    pub file: FileId,
    /// Who may; `None` for every enrolled party.
    pub auditor: Option<PartyId>,
    /// Orders the grant against revocations.
    pub serial: u64,
}

/// Owner: "every grant up to this serial is void".
#[derive(Clone, Debug)]
pub struct Revocation {
    /// The file.
    pub file: FileId,
    /// The newest grant that is void.
    pub serial: u64,
}

/// Server: "this is my answer".
#[derive(Clone, Debug)]
pub struct Response {
    /// The receipt that was presented.
    pub receipt: Digest,
    /// The file that it is for.
    pub file: FileId,
    /// The version that it is for.
    pub version: u64,
    /// What was asked, if it was a proof of a sample or a range.
    pub challenge: Option<Challenge>,
    /// On the server's clock.
    pub time: Timestamp,
    /// What the server has to say.
    pub answer: Answer,
}

/// What a server signs beside a [`Response`] to a challenge, so that a reader with no record table
/// can tell what the proof covers. A 0.1.0 server signs none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The blocks in the version.
    pub blocks_total: Option<u64>,
    /// For a range of whole chunks, the hash of their ids.
    pub chunks: Option<Digest>,
    /// For a challenge that lists its blocks, [its digest](crate::Listing::digest).
    pub listed: Option<Digest>,
}

/// The substance of a [`Response`].
#[derive(Clone, Debug)]
pub enum Answer {
    /// Here is the proof with this digest.
    Proof(Digest),
    /// I do not have this chunk whole.
    LacksChunk(ChunkId),
    /// I do not have the attachment with this digest.
    LacksAttachment(Digest),
    /// I do not have the record table whole.
    LacksTable,
    /// The bytes that I have for this chunk have this hash.
    Holds(ChunkId, ChunkId),
    /// I have only this older version; 0 for none.
    HasVersion(u64),
    /// The owner has committed a later version.
    Newer(Box<Version>),
    /// The owner has deleted the file.
    Deleted(Signed<Deletion>),
}

/// A party: "certify this TLS key as mine".
#[derive(Clone, Debug)]
pub struct Enrolment {
    /// The id that its invite gave, and that each of its certificates repeats.
    pub id: Digest,
    /// An uncompressed P-256 point.
    pub tls_key: [u8; 65],
}

/// A commit together with the server's receipt for that very commit.
#[derive(Clone, Debug)]
pub struct Version {
    commit: Signed<Commit>,
    receipt: Signed<Receipt>,
}

impl Version {
    /// Checks that the two belong together.
    pub fn new(commit: Signed<Commit>, receipt: Signed<Receipt>) -> Result<Self, Error> {
        let named = (receipt.owner, receipt.file, receipt.version, receipt.statement);
        if named != (commit.signer(), commit.file, commit.version, commit.digest()) {
            return Err(Error::Mismatch("the receipt is for another commit"));
        }
        Ok(Self { commit, receipt })
    }

    /// The owner's half.
    pub fn commit(&self) -> &Signed<Commit> {
        &self.commit
    }

    /// The server's half.
    pub fn receipt(&self) -> &Signed<Receipt> {
        &self.receipt
    }

    /// How the next version refers to this one.
    pub fn as_parent(&self) -> Parent {
        Parent { root: self.commit.root, commit: self.commit.digest() }
    }

    /// Whether this is a later version of the same file, between the same two parties.
    pub fn follows(&self, earlier: &Self) -> bool {
        let lineage = |Self { commit, receipt }: &Self| {
            (commit.file, commit.signer(), receipt.signer(), commit.audit_key_digest)
        };
        lineage(self) == lineage(earlier) && self.commit.version > earlier.commit.version
    }

    /// The message.
    pub fn to_wire(&self) -> pb::Version {
        pb::Version { commit: Some(self.commit.to_wire()), receipt: Some(self.receipt.to_wire()) }
    }

    /// Reads and checks the message.
    pub fn from_wire(wire: Option<pb::Version>) -> Result<Self, Error> {
        let wire = wire.ok_or(Error::Malformed("version"))?;
        Self::new(Signed::verify(wire.commit)?, Signed::verify(wire.receipt)?)
    }

    /// The bytes to store.
    pub fn encode(&self) -> Vec<u8> {
        self.to_wire().encode_to_vec()
    }

    /// Reads and checks what [`Self::encode`] stored.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        Self::from_wire(pb::Version::decode(bytes).ok())
    }
}

impl Signed<Response> {
    /// Signs a response together with its extent.
    pub fn with_extent(response: Response, extent: Extent, key: &SigningKey) -> Self {
        let bytes = |digest: Option<Digest>| digest.map(|it| it.to_vec()).unwrap_or_default();
        let wire = pb::Response {
            blocks_total: extent.blocks_total.unwrap_or_default(),
            chunks_digest: bytes(extent.chunks),
            listed_digest: bytes(extent.listed),
            ..Statement::to_wire(&response)
        };
        Self::with_wire(response, &wire, key)
    }

    /// The extent that was signed with it.
    pub fn extent(&self) -> Extent {
        let wire = self.signed_wire();
        Extent {
            blocks_total: Some(wire.blocks_total).filter(|total| *total > 0),
            chunks: Digest::parse(&wire.chunks_digest).ok(),
            listed: Digest::parse(&wire.listed_digest).ok(),
        }
    }
}

impl Signed<Commit> {
    /// Signs a commit together with its generation, if it names one, and whether it is `in_place`.
    pub fn with_generation(
        commit: Commit,
        id: Option<GenerationId>,
        in_place: bool,
        key: &SigningKey,
    ) -> Self {
        let generation = id.map(|id| id.0.into()).unwrap_or_default();
        let wire = pb::Commit { generation, in_place, ..Statement::to_wire(&commit) };
        Self::with_wire(commit, &wire, key)
    }

    /// Whether its chunks may be made from files that others can change.
    pub fn is_in_place(&self) -> bool {
        self.signed_wire().in_place
    }

    /// Copies that have the same one have corresponding rows.
    pub fn generation(&self) -> GenerationId {
        GenerationId::parse(&self.signed_wire().generation)
            .unwrap_or(GenerationId::implied(self.manifest_digest))
    }
}

impl Signed<Grant> {
    /// Signs a grant that, if it `heals`, also lets its auditor read chunks and put lost ones back.
    pub fn with_healing(grant: Grant, heals: bool, key: &SigningKey) -> Self {
        let wire = pb::Grant { heals, ..Statement::to_wire(&grant) };
        Self::with_wire(grant, &wire, key)
    }

    /// Whether it is such a grant. One to everyone never is.
    pub fn heals(&self) -> bool {
        self.auditor.is_some() && self.signed_wire().heals
    }
}

/// Databases keep counters as signed integers.
fn counter(value: u64) -> Result<u64, Error> {
    i64::try_from(value).map(|_| value).map_err(|_| Error::Malformed("version or serial"))
}

impl Statement for Commit {
    const NAME: &'static str = "commit";
    const RECURS: bool = true;
    type Wire = pb::Commit;

    fn to_wire(&self) -> pb::Commit {
        pb::Commit {
            file: self.file.to_vec(),
            version: self.version,
            root: self.root.to_vec(),
            parent: self
                .parent
                .map(|it| pb::Parent { root: it.root.to_vec(), commit: it.commit.to_vec() }),
            rows: self.rows,
            scheme: self.scheme.clone(),
            scheme_format: self.scheme_format,
            params: self.params.clone(),
            audit_key_digest: self.audit_key_digest.to_vec(),
            manifest_digest: self.manifest_digest.to_vec(),
            generation: Vec::new(),
            in_place: false,
        }
    }

    fn from_wire(wire: pb::Commit) -> Result<Self, Error> {
        let parent = |it: pb::Parent| {
            Ok(Parent { root: Root::parse(&it.root)?, commit: Digest::parse(&it.commit)? })
        };
        if wire.version == 0 {
            return Err(Error::Malformed(Self::NAME));
        }
        if !(1..=Table::MAX_ROWS).contains(&wire.rows) {
            return Err(Error::Mismatch("a record table has from 1 to 2,097,152 rows"));
        }
        Ok(Self {
            file: FileId::parse(&wire.file)?,
            version: counter(wire.version)?,
            root: Root::parse(&wire.root)?,
            parent: wire.parent.map(parent).transpose()?,
            rows: wire.rows,
            scheme: wire.scheme,
            scheme_format: wire.scheme_format,
            params: wire.params,
            audit_key_digest: Digest::parse(&wire.audit_key_digest)?,
            manifest_digest: Digest::parse(&wire.manifest_digest)?,
        })
    }
}

impl Statement for Deletion {
    const NAME: &'static str = "deletion";
    type Wire = pb::Deletion;

    fn to_wire(&self) -> pb::Deletion {
        pb::Deletion { file: self.file.to_vec() }
    }

    fn from_wire(wire: pb::Deletion) -> Result<Self, Error> {
        Ok(Self { file: FileId::parse(&wire.file)? })
    }
}

impl Statement for Receipt {
    const NAME: &'static str = "receipt";
    const RECURS: bool = true;
    type Wire = pb::Receipt;

    fn to_wire(&self) -> pb::Receipt {
        pb::Receipt {
            owner: self.owner.to_vec(),
            file: self.file.to_vec(),
            version: self.version,
            statement: self.statement.to_vec(),
            time: self.time.0,
        }
    }

    fn from_wire(wire: pb::Receipt) -> Result<Self, Error> {
        Ok(Self {
            owner: PartyId::parse(&wire.owner)?,
            file: FileId::parse(&wire.file)?,
            version: counter(wire.version)?,
            statement: Digest::parse(&wire.statement)?,
            time: Timestamp(wire.time),
        })
    }
}

impl Statement for Grant {
    const NAME: &'static str = "grant";
    const RECURS: bool = true;
    type Wire = pb::Grant;

    fn to_wire(&self) -> pb::Grant {
        let grantee =
            self.auditor.map_or(Grantee::Everyone(true), |it| Grantee::Auditor(it.to_vec()));
        pb::Grant {
            file: self.file.to_vec(),
            grantee: Some(grantee),
            serial: self.serial,
            heals: false,
        }
    }

    fn from_wire(wire: pb::Grant) -> Result<Self, Error> {
        Ok(Self {
            file: FileId::parse(&wire.file)?,
            auditor: match wire.grantee {
                Some(Grantee::Auditor(party)) => Some(PartyId::parse(&party)?),
                Some(Grantee::Everyone(true)) => None,
                _ => return Err(Error::Malformed(Self::NAME)),
            },
            serial: counter(wire.serial)?,
        })
    }
}

impl Statement for Revocation {
    const NAME: &'static str = "revocation";
    type Wire = pb::Revocation;

    fn to_wire(&self) -> pb::Revocation {
        pb::Revocation { file: self.file.to_vec(), serial: self.serial }
    }

    fn from_wire(wire: pb::Revocation) -> Result<Self, Error> {
        Ok(Self { file: FileId::parse(&wire.file)?, serial: counter(wire.serial)? })
    }
}

impl Statement for Response {
    const NAME: &'static str = "response";
    /// A commit and its receipt fit.
    const MAX_BODY: usize = 24 << 10;
    type Wire = pb::Response;

    fn to_wire(&self) -> pb::Response {
        let answer = match &self.answer {
            Answer::Proof(digest) => WireAnswer::ProofDigest(digest.to_vec()),
            Answer::LacksChunk(chunk) => WireAnswer::LacksChunk(chunk.to_vec()),
            Answer::LacksAttachment(digest) => WireAnswer::LacksAttachment(digest.to_vec()),
            Answer::LacksTable => WireAnswer::LacksTable(true),
            Answer::Holds(chunk, hash) => {
                WireAnswer::Holds(pb::Holds { chunk: chunk.to_vec(), hash: hash.to_vec() })
            }
            Answer::HasVersion(version) => WireAnswer::HasVersion(*version),
            Answer::Newer(version) => WireAnswer::Newer(version.to_wire()),
            Answer::Deleted(deletion) => WireAnswer::Deletion(deletion.to_wire()),
        };
        pb::Response {
            receipt: self.receipt.to_vec(),
            file: self.file.to_vec(),
            version: self.version,
            challenge: self.challenge.as_ref().map(Challenge::to_wire),
            time: self.time.0,
            answer: Some(answer),
            ..Default::default()
        }
    }

    fn from_wire(wire: pb::Response) -> Result<Self, Error> {
        let answer = match wire.answer.ok_or(Error::Malformed(Self::NAME))? {
            WireAnswer::ProofDigest(digest) => Answer::Proof(Digest::parse(&digest)?),
            WireAnswer::LacksChunk(chunk) => Answer::LacksChunk(ChunkId::parse(&chunk)?),
            WireAnswer::LacksAttachment(digest) => Answer::LacksAttachment(Digest::parse(&digest)?),
            WireAnswer::LacksTable(_) => Answer::LacksTable,
            WireAnswer::Holds(it) => {
                Answer::Holds(ChunkId::parse(&it.chunk)?, ChunkId::parse(&it.hash)?)
            }
            WireAnswer::HasVersion(version) => Answer::HasVersion(version),
            WireAnswer::Newer(version) => Answer::Newer(Version::from_wire(Some(version))?.into()),
            WireAnswer::Deletion(deletion) => Answer::Deleted(Signed::verify(Some(deletion))?),
        };
        Ok(Self {
            receipt: Digest::parse(&wire.receipt)?,
            file: FileId::parse(&wire.file)?,
            version: wire.version,
            challenge: wire.challenge.map(|wire| Challenge::from_wire(Some(wire))).transpose()?,
            time: Timestamp(wire.time),
            answer,
        })
    }
}

impl Statement for Enrolment {
    const NAME: &'static str = "enrolment";
    type Wire = pb::Enrolment;

    fn to_wire(&self) -> pb::Enrolment {
        pb::Enrolment { id: self.id.to_vec(), tls_key: self.tls_key.to_vec() }
    }

    fn from_wire(wire: pb::Enrolment) -> Result<Self, Error> {
        let tls_key = wire.tls_key.try_into().map_err(|_| Error::Malformed("P-256 key"))?;
        Ok(Self { id: Digest::parse(&wire.id)?, tls_key })
    }
}
