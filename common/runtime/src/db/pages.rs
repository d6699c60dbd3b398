//! Record tables as a storage server and a verifier both keep them: in small pages, of which a change
//! writes only those that differ, and an audit reads only those that it needs.
//!
//! A table of several pages has its [`Outline`] beside the first. One from 0.1.0 has larger pages, and
//! no outline.

use std::ops::Range;

use holdproof_records::{Commit, Excerpt, Outline, Table, TableBuilder};

use super::{BATCH, Conn, Error, Value};
use crate::{blocking, sql};

/// The statements for one SQL table of pages. [`pages!`](crate::pages) makes them.
#[doc(hidden)]
pub struct Pages {
    /// Reads every page.
    pub all: &'static str,
    /// Reads those with some numbers.
    pub some: &'static str,
    /// Reads the first, and the outline.
    pub first: &'static str,
    /// Deletes those from a number on.
    pub trim: &'static str,
    /// Adds or replaces some.
    pub write: &'static str,
}

/// The [`Pages`] in the SQL table with this name, whose first column has the name `$key`.
#[doc(hidden)]
#[macro_export]
#[rustfmt::skip]
macro_rules! pages {
    ($table:literal, $key:literal) => {
        $crate::db::Pages {
            all: concat!("SELECT content FROM ", $table, " WHERE ", $key, " = $1 ORDER BY page"),
            some: concat!(
                "SELECT page, content FROM ", $table, " WHERE ", $key, " = $1 AND page IN ({}) ORDER BY page"
            ),
            first: concat!("SELECT content, outline FROM ", $table, " WHERE ", $key, " = $1 AND page = 0"),
            trim: concat!("DELETE FROM ", $table, " WHERE ", $key, " = $1 AND page >= $2"),
            write: concat!(
                "INSERT INTO ", $table, " VALUES {} ON CONFLICT (", $key, ", page)
                 DO UPDATE SET content = excluded.content, outline = excluded.outline"
            ),
        }
    };
}

/// What the first page shows of a table.
#[doc(hidden)]
pub enum Known {
    /// All of it.
    Whole(Table),
    /// Where to find the rest.
    Outline(Outline),
    /// Only reading the rest can tell if it is damaged.
    Nothing,
}

impl Known {
    /// From the first page of the table of `commit`, and what is beside that.
    pub fn of(commit: &Commit, block_bits: u32, page: Vec<u8>, outline: Option<Vec<u8>>) -> Self {
        match outline.and_then(|stored| Outline::decode(&stored)) {
            Some(outline) if outline.is_of(commit.root, block_bits) => Self::Outline(outline),
            _ => Table::from_pages(commit, vec![page]).map_or(Self::Nothing, Self::Whole),
        }
    }
}

impl Pages {
    /// The table of `commit`, checked against its root; `None` if it is not there whole.
    pub async fn table(
        &self,
        conn: &mut Conn,
        key: Value,
        commit: &Commit,
    ) -> Result<Option<Table>, Error> {
        let table = sql!(self.all, key).fold(
            conn,
            TableBuilder::of_stored(commit),
            TableBuilder::push_stored,
        );
        Ok(table.await?.finish().ok())
    }

    /// Reads its first page.
    pub async fn open(
        &self,
        conn: &mut Conn,
        key: Value,
        commit: &Commit,
        block_bits: u32,
    ) -> Result<Known, Error> {
        let found = sql!(self.first, key).maybe(conn).await?;
        Ok(found
            .map_or(Known::Nothing, |(page, outline)| Known::of(commit, block_bits, page, outline)))
    }

    /// The chunks that have these blocks; `None` if their pages are not as `outline` says.
    pub async fn excerpt(
        &self,
        conn: &mut Conn,
        key: Value,
        outline: &Outline,
        blocks: &[Range<u64>],
    ) -> Result<Option<Excerpt>, Error> {
        let mut pages = Vec::new();
        for numbers in outline.pages_of(blocks).chunks(BATCH) {
            pages.extend(
                sql!(self.some, key.clone()).list(numbers.iter().copied()).all(conn).await?,
            );
        }
        Ok(outline.excerpt(blocks, &pages))
    }

    /// Stores `table` in place of any other. The caller has locked out other writers.
    ///
    /// With no `block_bits` it gets an outline only if the other had one. `parent` is the other, if that has
    /// just been read whole; only then are pages kept, since any of them might be damaged.
    pub async fn put(
        &self,
        tx: &mut Conn,
        key: Value,
        table: &Table,
        block_bits: Option<u32>,
        parent: Option<&Table>,
    ) -> Result<(), Error> {
        let count = table.rows().len().div_ceil(Outline::PAGE_ROWS);
        let (mut old, mut new) = (None, None);
        if count > 1 {
            let stored =
                sql!(self.first, key.clone()).maybe::<(Vec<u8>, Option<Vec<u8>>)>(tx).await?;
            old = stored.and_then(|(_, outline)| Outline::decode(&outline?));
        }
        if let Some(bits) =
            block_bits.or(old.as_ref().map(Outline::block_bits)).filter(|_| count > 1)
        {
            old = old.filter(|old| parent.is_some_and(|parent| old.is_of(parent.root(), bits)));
            let (table, earlier) = (table.clone(), parent.cloned().zip(old.clone()));
            let make = move || Outline::of(&table, bits, earlier.as_ref().map(|(a, b)| (a, b)));
            new = Some(blocking(make).await);
        }
        let is_kept = |page| old.iter().zip(&new).any(|(old, new)| old.shares_page(new, page));
        let changed = Vec::from_iter((0..count).filter(|page| *page == 0 || !is_kept(*page)));
        sql!(self.trim, key.clone(), count as u64).run(tx).await?;
        for pages in changed.chunks(BATCH) {
            let row = |&page: &usize| {
                let outline = new.as_ref().filter(|_| page == 0).map(Outline::encode);
                [
                    key.clone(),
                    (page as u64).into(),
                    Outline::page(table, page).into(),
                    outline.into(),
                ]
            };
            sql!(self.write).rows(pages.iter().map(row)).run(tx).await?;
        }
        Ok(())
    }
}
