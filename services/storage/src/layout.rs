//! Reading as much of a record table as a challenge needs.

use holdproof_records::Asked;
use holdproof_runtime::{
    RpcError, blocking,
    db::{Conn, Known},
};
use holdproof_schemes::{Layout, Query};

use crate::{
    Server,
    access::{Held, table_of},
    index::versions::TABLES,
};

/// With fewer rows, laying a table out costs less than handing it to another thread.
const SHORT_TABLE: usize = 1024;

impl Server {
    /// `None` if the table is lost or damaged, which only a reading of all of it may decide.
    pub(crate) async fn layout_for(
        &self,
        mut conn: Conn,
        Held { version, scheme, holder, .. }: &Held,
        asked: &Asked,
    ) -> Result<Option<Layout>, RpcError> {
        let (commit, profile) = (version.commit(), scheme.profile());
        let geometry = profile.geometry;
        let known = TABLES.open(&mut conn, holder.into(), commit, geometry.block_bits).await?;
        if let Known::Outline(outline) = &known
            && let Some(blocks) = Query::needs(&profile, asked, outline.blocks())
            && let Some(chunks) = TABLES.excerpt(&mut conn, holder.into(), outline, &blocks).await?
        {
            return Ok(Some(Layout::excerpt(geometry, outline.blocks(), chunks)));
        }
        let table = match &known {
            Known::Whole(table) => Some(table.clone()),
            _ => table_of(&mut conn, holder, version).await?,
        };
        drop(conn);
        let Some(table) = table else { return Ok(None) };
        if matches!(known, Known::Nothing) {
            // This gives it an outline. If that fails, the next proof is only as slow as this one.
            _ = self.store_again(commit, None, &table).await;
        }
        Ok(Some(match table.rows().len() {
            ..SHORT_TABLE => Layout::new(geometry, &table),
            _ => blocking(move || Layout::new(geometry, &table)).await,
        }))
    }
}
