//! What a server still owes from challenges that can no longer be asked as they were.
//!
//! If an update ended a challenge, a server could stall on each one that touches a lost chunk, and
//! wait for a luckier draw. So the blocks that were asked stay owed, under their chunks' ids.

use holdproof_proto::v1::{self as pb, debt::Owed as WireOwed};
use holdproof_records::{BlockRun, Error, Scope, Table, Timestamp, Token};
use holdproof_schemes::{Geometry, Layout};

use crate::pending::Pending;

const MALFORMED: Error = Error::Malformed("debt");

#[derive(Clone)]
pub(crate) struct Debt {
    /// That of the audit which it comes from.
    pub(crate) id: [u8; 16],
    pub(crate) since: Timestamp,
    /// Whether the owner has it from the auditor.
    pub(crate) inherited: bool,
    pub(crate) owed: Owed,
}

#[derive(Clone)]
pub(crate) enum Owed {
    /// Those of these that are still in the file.
    Blocks(Vec<BlockRun>),
    /// The answer to a token that another verifier has spent.
    Token(Token),
    /// Nobody knows which blocks, so only a check of every byte will do.
    Everything,
}

impl Debt {
    /// What `pending` asks of the version whose record table is `table`.
    pub(crate) fn of(pending: &Pending, table: Option<&Table>) -> Self {
        let geometry = Geometry { block_bits: pending.block_bits, tag_len: 0 };
        let (challenge, layout) = (&pending.token.challenge, |table| Layout::new(geometry, table));
        let runs = |layout: Layout| match &challenge.scope {
            // Before an update moved its chunks, a full audit may have stalled on any other range.
            Scope::Range(range) if *range != (0..layout.blocks()) => None,
            _ => layout.runs_of(challenge),
        };
        let owed = match pending.spent_a_token() {
            true => Owed::Token(pending.token.clone()),
            false => {
                let table = table.filter(|_| pending.block_bits > 0);
                table.map(layout).and_then(runs).map_or(Owed::Everything, Owed::Blocks)
            }
        };
        Self { id: pending.id, since: pending.first_asked, inherited: false, owed }
    }

    pub(crate) fn to_list(debts: &[Self]) -> pb::Debts {
        let wire = |debt: &Self| pb::Debt {
            id: debt.id.to_vec(),
            since: debt.since.0,
            inherited: debt.inherited,
            owed: Some(match &debt.owed {
                Owed::Blocks(runs) => WireOwed::Blocks(BlockRun::to_list(runs)),
                Owed::Token(token) => WireOwed::Token(token.to_wire()),
                Owed::Everything => WireOwed::Everything(true),
            }),
        };
        pb::Debts { debts: debts.iter().map(wire).collect() }
    }

    pub(crate) fn from_list(wire: pb::Debts) -> Result<Vec<Self>, Error> {
        let debt = |wire: pb::Debt| {
            Ok(Self {
                id: wire.id.try_into().map_err(|_| MALFORMED)?,
                since: Timestamp(wire.since),
                inherited: wire.inherited,
                owed: match wire.owed.ok_or(MALFORMED)? {
                    WireOwed::Blocks(list) => Owed::Blocks(BlockRun::from_list(&list)?),
                    WireOwed::Token(token) => Owed::Token(Token::from_wire(token)?),
                    WireOwed::Everything(_) => Owed::Everything,
                },
            })
        };
        wire.debts.into_iter().map(debt).collect()
    }
}

impl Owed {
    pub(crate) fn is_everything(&self) -> bool {
        matches!(self, Self::Everything)
    }
}
