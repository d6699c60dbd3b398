//! Reading a file from the ledger: whole, or only as far as one challenge needs.

use std::sync::Arc;

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, Asked, Digest, FileId, Grant, Outline, Signed, Table, TableBuilder, Version,
};
use holdproof_runtime::{
    blocking,
    db::{self, Db, Known, Sql},
    sql,
};
use holdproof_schemes::{Layout, Plugin, Query, Registry};
use zeroize::Zeroizing;

use super::{TABLES, Watched};
use crate::Error;

/// A file that is being audited. It is a [`Watched`] whose record table may have been left unread.
#[derive(Clone)]
pub(crate) struct Subject {
    pub(crate) version: Version,
    /// It has the number of blocks, and if there is an `outline`, only the chunks of one challenge.
    pub(crate) layout: Arc<Layout>,
    pub(crate) scheme: Arc<dyn Plugin>,
    pub(crate) audit_key: Zeroizing<Vec<u8>>,
    grant: Option<Signed<Grant>>,
    outline: Option<Arc<Outline>>,
}

/// A file's row, and its first page with what is beside that.
struct First {
    version: Version,
    grant: Option<Signed<Grant>>,
    audit_key: Zeroizing<Vec<u8>>,
    outline: Option<Vec<u8>>,
    page: Vec<u8>,
}

type Row =
    (Option<Version>, Option<Signed<Grant>>, Option<Zeroizing<Vec<u8>>>, Option<Vec<u8>>, Vec<u8>);

impl From<&Watched> for Subject {
    fn from(Watched { version, layout, scheme, audit_key, grant, .. }: &Watched) -> Self {
        let (version, layout, scheme) = (version.clone(), layout.clone(), scheme.clone());
        Self {
            version,
            layout,
            scheme,
            audit_key: audit_key.clone(),
            grant: grant.clone(),
            outline: None,
        }
    }
}

impl Subject {
    /// Reads no more than the first page, if that will do.
    pub(crate) async fn open(db: &Db, registry: &Registry, file: FileId) -> Result<Self, Error> {
        let first = First::read(db, file).await?;
        let (scheme, First { version, grant, audit_key, outline, page }) =
            (first.scheme(registry)?, first);
        let geometry = scheme.profile().geometry;
        let (layout, outline) =
            match Known::of(version.commit(), geometry.block_bits, page, outline) {
                Known::Whole(table) => (Layout::new(geometry, &table), None),
                Known::Outline(it) => {
                    (Layout::excerpt(geometry, it.blocks(), Vec::new()), Some(it.into()))
                }
                Known::Nothing => {
                    let whole = load(db, registry, file).await?;
                    return Ok(add_outline(db, &whole).await.map(|()| (&whole).into())?);
                }
            };
        Ok(Self { version, layout: layout.into(), scheme, audit_key, grant, outline })
    }

    pub(crate) fn id(&self) -> FileId {
        self.version.commit().file
    }

    pub(crate) fn access(&self, version: &Version) -> pb::Access {
        super::access(version, self.grant.as_ref())
    }

    /// Whether its layout has every chunk.
    pub(crate) fn is_whole(&self) -> bool {
        self.outline.is_none()
    }

    /// The same version, with the chunks that this challenge needs. `None` if that takes them all, or if
    /// the ledger's pages are no longer those of this version.
    pub(crate) async fn ready_for(
        self: &Arc<Self>,
        db: &Db,
        asked: &Asked,
    ) -> Result<Option<Arc<Self>>, Error> {
        let (Some(outline), profile) = (&self.outline, self.scheme.profile()) else {
            return Ok(Some(self.clone()));
        };
        let Some(blocks) = Query::needs(&profile, asked, outline.blocks()) else { return Ok(None) };
        let chunks =
            TABLES.excerpt(&mut db.read().await?, self.id().into(), outline, &blocks).await?;
        let layout =
            chunks.map(|it| Layout::excerpt(profile.geometry, outline.blocks(), it).into());
        Ok(layout.map(|layout| Self { layout, ..Self::clone(self) }.into()))
    }
}

impl First {
    async fn read(db: &Db, file: FileId) -> Result<Self, Error> {
        select(file, 0)
            .maybe(&mut db.read().await?)
            .await?
            .and_then(Self::of)
            .ok_or(Error::NotWatched)
    }

    fn of((version, grant, audit_key, outline, page): Row) -> Option<Self> {
        Some(Self { version: version?, grant, audit_key: audit_key?, outline, page })
    }

    /// Also checks the key.
    fn scheme(&self, registry: &Registry) -> Result<Arc<dyn Plugin>, Error> {
        let (commit, wrong) = (self.version.commit(), "the audit key is not the one committed to");
        let scheme = registry.for_commit(commit)?;
        match Digest::of(&self.audit_key) == commit.audit_key_digest {
            true => Ok(scheme),
            false => Err(db::Error::from(records::Error::Mismatch(wrong)).into()),
        }
    }

    async fn with(
        self,
        registry: &Registry,
        table: impl FnOnce() -> Result<Table, records::Error> + Send + 'static,
    ) -> Result<Watched, Error> {
        let (scheme, Self { version, grant, audit_key, .. }) = (self.scheme(registry)?, self);
        let checked = blocking(move || {
            let table = table()?;
            let layout = Layout::new(scheme.profile().geometry, &table).into();
            Ok::<_, db::Error>(Watched { version, table, layout, scheme, audit_key, grant })
        });
        Ok(checked.await?)
    }
}

pub(crate) async fn load(db: &Db, registry: &Registry, file: FileId) -> Result<Watched, Error> {
    let add = |found: &mut Option<(First, TableBuilder)>, row: Row| match found {
        Some((_, table)) => table.push_stored(row.4),
        None => {
            *found = First::of(row).map(|mut first| {
                let mut table = TableBuilder::of_stored(first.version.commit());
                table.push_stored(std::mem::take(&mut first.page));
                (first, table)
            })
        }
    };
    let found = select(file, u32::MAX).fold(&mut db.read().await?, None, add).await?;
    let (first, table) = found.ok_or(Error::NotWatched)?;
    first.with(registry, || table.finish()).await
}

/// As [`load`], for one who may have the table already.
pub(crate) async fn load_with(
    db: &Db,
    registry: &Registry,
    file: FileId,
    table: Table,
) -> Result<Watched, Error> {
    match First::read(db, file).await? {
        first if first.version.commit().root == table.root() => {
            first.with(registry, || Ok(table)).await
        }
        _ => load(db, registry, file).await,
    }
}

/// One statement, so that the pages are those of the version.
fn select(file: FileId, last_page: u32) -> Sql {
    sql!(
        "SELECT CASE WHEN page = 0 THEN version END, CASE WHEN page = 0 THEN access_grant END,
                CASE WHEN page = 0 THEN audit_key END, outline, content
         FROM watched JOIN watched_pages USING (file) WHERE file = $1 AND page <= $2 ORDER BY page",
        file,
        last_page,
    )
}

/// A table gets its first outline here, where its scheme is known. Later versions inherit one.
async fn add_outline(db: &Db, file: &Watched) -> Result<(), db::Error> {
    let (mut tx, bits) = (db.write().await?, file.scheme.profile().geometry.block_bits);
    let known = sql!("SELECT version FROM watched WHERE file = $1 FOR UPDATE", file.id());
    let known: Option<Version> = known.maybe(&mut tx).await?;
    if known.is_some_and(|it| it.commit().root == file.table.root()) {
        TABLES.put(&mut tx, file.id().into(), &file.table, Some(bits), None).await?;
    }
    tx.commit().await
}
