//! The file itself: its chunks, its versions and its tokens.

use holdproof_records::{Challenge, Commit, Digest, Receipt, Row, Signed, Table, Token, Version};
use holdproof_runtime::db::Conn;
use holdproof_schemes::Layout;

use super::{
    scheme,
    world::{FILE, STRENGTHS, World},
};
use crate::ledger::{
    self,
    tokens::{self, Lot},
};

impl World<'_> {
    pub(super) async fn put(&self) {
        let (version, table) = self.commit((0..10).map(|i| self.chunk(i % 2 == 0)).collect());
        let mut tx = self.owner.db.write().await.unwrap();
        ledger::watch(&mut tx, &version, &table, &[], None).await.unwrap();
        self.make_tokens(&mut tx).await;
        tx.commit().await.unwrap();
    }

    pub(super) async fn update(&self) {
        if self.server().is_away || !self.scheme.profile().updates {
            return;
        }
        let mut rows = self.server().newest().1.rows().to_vec();
        let (at, to) = (self.below(rows.len()), self.below(rows.len()));
        match self.below(6) {
            0 => rows.insert(at, self.chunk(self.one_in(2))),
            1 if rows.len() > 2 => _ = rows.remove(at),
            2 => rows.swap(at, to),
            _ => rows[at] = self.chunk(rows[at].len > 9),
        }
        let (version, table) = self.commit(rows);
        self.note(format_args!("  version {}", version.commit().version));
        let desk = *self.desk();
        let told = desk.is_active && !desk.is_away && !self.one_in(4);
        for party in [&self.owner].into_iter().chain(told.then_some(&self.auditor)) {
            let mut tx = party.db.write().await.unwrap();
            ledger::adopt(&mut tx, &version, &table).await.unwrap();
            tx.commit().await.unwrap();
        }
    }

    /// Most samples miss a small one.
    fn chunk(&self, is_large: bool) -> Row {
        let len = if is_large { 95 + self.below(50) } else { 1 + self.below(4) };
        Row { len: len as u32, ..Row::of(&self.bytes::<32>()) }
    }

    fn commit(&self, rows: Vec<Row>) -> (Version, Table) {
        let (mut server, table) = (self.server(), Table::new(rows).unwrap());
        let commit = Commit {
            file: FILE,
            version: server.versions.len() as u64 + 1,
            root: table.root(),
            parent: server.versions.last().map(|(version, _)| version.as_parent()),
            rows: table.rows().len() as u64,
            scheme: self.scheme.profile().name.into(),
            scheme_format: 1,
            params: Vec::new(),
            audit_key_digest: Digest::of(&[]),
            manifest_digest: Digest::of(&[]),
        };
        let commit = Signed::new(commit, &self.owner.key);
        let (owner, version, statement) = (commit.signer(), commit.version, commit.digest());
        let receipt = Receipt { owner, file: FILE, version, statement, time: server.clock.now() };
        let version = Version::new(commit, Signed::new(receipt, &server.key)).unwrap();
        if server.lost.is_some_and(|lost| !table.rows().contains(&lost)) {
            server.restore();
        }
        server.versions.push((version, table));
        server.newest()
    }

    pub(super) async fn make_tokens(&self, tx: &mut Conn) {
        let (profile, (_, table)) = (self.scheme.profile(), self.server().newest());
        let layout = std::sync::Arc::new(Layout::new(profile.geometry, &table));
        for strength in [0, 1, 3, 5].map(|i| STRENGTHS[i]).iter().filter(|_| profile.counted()) {
            let token = |_| {
                let challenge =
                    Challenge::new(self.bytes(), strength.scope(&profile, layout.blocks()));
                let query = self.scheme.query(FILE, layout.clone(), challenge.clone()).unwrap();
                Token { challenge, expected: scheme::proof(&query).to_vec().into() }
            };
            let lot = Lot::pack(&Vec::from_iter((0..10).map(token))).next().unwrap();
            tokens::add(tx, FILE, &lot).await.unwrap();
        }
    }
}
