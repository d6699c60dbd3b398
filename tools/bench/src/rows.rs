//! Giving a collection's volume the rows of a terabyte, on a small disk. The chunks are real, and tiny.
//! They are in stripes that no index names, as after a crash, so every audit covers them.

use std::{path::Path, sync::Arc};

use futures::{Stream, StreamExt, stream};
use holdproof_proto::v1::{
    self as pb, commit_version_request as commit, storage_client::StorageClient, upload_request,
};
use holdproof_records::{
    Commit, Digest, Manifest, Row, Signed, Table, TableBuilder, Version,
    chunk::{ChunkCodec, Chunking},
    random,
};
use holdproof_runtime::{Identity, MAX_REPLY, Role, Transport};
use holdproof_schemes::{Chunk, Registry, TagJob, Tagging};

use crate::Fallible;

/// As in a full stripe.
const STRIPE: usize = 20;

/// Adds about `count` rows to the only volume that this owner has. It must have no parity.
pub(crate) async fn add(home: &Path, count: usize) -> Fallible<()> {
    let owner = Identity::load(home, Role::Owner)?;
    let link = owner.link(Role::Storage, &owner.endpoints.storage_url)?;
    let mut storage = StorageClient::new(link.transport()).max_decoding_message_size(MAX_REPLY);
    let mut listed = storage.list_files(pb::ListFilesRequest {}).await?.into_inner();
    let stored = listed.message().await?.ok_or("the owner has no volume")?;
    let version = Version::from_wire(stored.version)?;
    let (file, mut rows) =
        (version.commit().file, table(&mut storage, &version).await?.rows().to_vec());
    let (manifest, mut around) = Manifest::open_with(&stored.manifest, &owner.seed, file)?;

    let scheme = Registry::standard().for_commit(version.commit())?;
    let job = TagJob { file, secret: &manifest.secret, owner_key: &[], tokens: None, parent: None };
    let codec = ChunkCodec::new(&manifest.secret, Chunking::ContentDefined);
    let chunks =
        Vec::from_iter((0..count / STRIPE * STRIPE).map(|_| codec.seal(0, random::<18>().into())));
    rows.extend(chunks.iter().map(|chunk| Row::of(chunk)));
    let header = pb::upload_request::Header { file: file.to_vec(), scheme: scheme.profile().id() };
    let parts = stream::iter([upload_request::Part::Header(header)])
        .chain(tagged(scheme.tagger(&job)?, chunks));
    storage.upload(parts.map(|part| pb::UploadRequest { part: Some(part) })).await?;

    let member = around.member.as_mut().ok_or("it is no collection")?;
    member.stripes.extend(vec![STRIPE as u32; count / STRIPE]);
    let (table, manifest) = (Table::new(rows)?, manifest.seal_with(&around, &owner.seed, file));
    let next = Commit {
        version: version.commit().version + 1,
        parent: Some(version.as_parent()),
        root: table.root(),
        rows: table.rows().len() as u64,
        manifest_digest: Digest::of(&manifest),
        ..Commit::clone(version.commit())
    };
    let header = commit::Header {
        commit: Some(Signed::new(next, &owner.key).to_wire()),
        manifest,
        replaces: 0,
    };
    let pages = table.to_wire(None).into_iter().map(commit::Part::Page);
    let parts = [commit::Part::Header(header)].into_iter().chain(pages);
    storage
        .commit_version(stream::iter(
            parts.map(|part| pb::CommitVersionRequest { part: Some(part) }),
        ))
        .await?;
    Ok(())
}

async fn table(storage: &mut StorageClient<Transport>, version: &Version) -> Fallible<Table> {
    let access = Some(pb::Access { receipt: Some(version.receipt().to_wire()), grant: None });
    let mut pages = storage.get_table(pb::GetTableRequest { access }).await?.into_inner();
    let mut table = TableBuilder::new(version.commit());
    while let Some(page) = pages.message().await? {
        table.push(&page, None)?;
    }
    Ok(table.finish()?)
}

fn tagged(
    tagging: Arc<dyn Tagging>,
    chunks: Vec<Vec<u8>>,
) -> impl Stream<Item = upload_request::Part> {
    stream::iter(chunks).map(move |data| {
        let id = Row::of(&data).id;
        let tags = tagging.tag(Chunk { id, row: 0, data: &data }).into();
        upload_request::Part::Chunk(pb::Chunk { id: id.to_vec().into(), data: data.into(), tags })
    })
}
