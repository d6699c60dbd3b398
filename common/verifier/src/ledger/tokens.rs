//! Tokens, for the schemes that count their audits.
//!
//! The server can answer a token that it has seen before without any data, so each is used once,
//! by one verifier. A token leaves its lot in the transaction that opens its audit, or that sets
//! it aside for the auditor, and never comes back.

use std::time::Duration;

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, FileId, Token,
    checksum::{checked, with_checksum},
    random,
};
use holdproof_runtime::{
    db::{self, Conn},
    sql,
};
use prost::Message;
use zeroize::Zeroizing;

use crate::Error;

/// The most tokens in a lot.
const LOT: usize = 1024;
/// Tokens that will not last this long are worth a warning.
pub const SHORT_RUNWAY: Duration = Duration::from_secs(30 * 86_400);
const MALFORMED: records::Error = records::Error::Malformed("lot of tokens");

/// Tokens of one strength.
pub struct Lot {
    id: [u8; 16],
    tokens: Vec<Token>,
}

/// The tokens that a verifier has not spent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stock {
    /// How many, counting those that could still be leased.
    pub left: u64,
    /// How many of them it has in hand.
    pub in_hand: u64,
    /// The most blocks that one of them covers.
    pub strongest: u64,
}

impl Lot {
    /// Packs a batch into lots.
    pub fn pack(tokens: &[Token]) -> impl Iterator<Item = Self> {
        tokens.chunks(LOT).map(|tokens| Self { id: random(), tokens: tokens.to_vec() })
    }

    /// The message.
    pub fn to_wire(&self) -> pb::TokenLot {
        pb::TokenLot {
            id: self.id.to_vec(),
            tokens: self.tokens.iter().map(Token::to_wire).collect(),
        }
    }

    /// Reads the message.
    pub fn from_wire(wire: pb::TokenLot) -> Result<Self, records::Error> {
        let tokens: Vec<Token> =
            wire.tokens.into_iter().map(Token::from_wire).collect::<Result<_, _>>()?;
        let alike = |token: &Token| {
            token.challenge.scope == tokens[0].challenge.scope && token.expected.len() <= 256
        };
        if !(1..=LOT).contains(&tokens.len()) || !tokens.iter().all(alike) {
            return Err(MALFORMED);
        }
        Ok(Self { id: wire.id.try_into().map_err(|_| MALFORMED)?, tokens })
    }

    fn decode(stored: &[u8]) -> Result<Self, records::Error> {
        let bytes = checked(stored).ok_or(MALFORMED)?;
        Self::from_wire(pb::TokenLot::decode(bytes).map_err(|_| MALFORMED)?)
    }
}

impl Stock {
    /// Whether there is a token that covers `needed` blocks.
    pub fn covers(self, needed: u64) -> Result<(), Error> {
        match self {
            Self { left: 0, .. } => Err(Error::TokensSpent),
            Self { strongest: have, .. } if have < needed => {
                Err(Error::TokensTooWeak { needed, have })
            }
            _ => Ok(()),
        }
    }
}

/// Takes in a lot, unless it has been taken in before.
pub async fn add(tx: &mut Conn, file: FileId, lot: &Lot) -> Result<(), db::Error> {
    insert(tx, file, lot, false).await
}

/// The tokens that this verifier may spend.
pub async fn stock(conn: &mut Conn, file: FileId) -> Result<Stock, db::Error> {
    let totals = sql!(
        "SELECT CAST(COALESCE(SUM(tokens), 0) AS BIGINT), CAST(COALESCE(SUM(in_hand), 0) AS BIGINT),
                COALESCE(MAX(blocks), 0)
         FROM (
             SELECT remaining AS tokens, remaining AS in_hand, blocks FROM token_lots
             WHERE file = $1 AND outgoing = 0
             UNION ALL SELECT unleased, 0, blocks FROM token_batches WHERE file = $1
         ) AS supplies WHERE tokens > 0",
        file,
    );
    totals.one(conn).await.map(|(left, in_hand, strongest)| Stock { left, in_hand, strongest })
}

/// How long the auditor's tokens will last at its schedule, if it counts them.
pub fn runway(status: &pb::FileStatus) -> Option<Duration> {
    // Jitter makes the mean period a twentieth shorter than the one asked for.
    Some(Duration::from_millis((status.every_ms / 20 * 19).saturating_mul(status.tokens_left?)))
}

/// Sets nine tenths of each lot aside for the auditor, which audits far more often than the owner.
pub async fn share(tx: &mut Conn, file: FileId) -> Result<(), db::Error> {
    let lots = sql!(
        "SELECT content, remaining FROM token_lots
         WHERE file = $1 AND outgoing = 0 AND remaining > 0 FOR UPDATE",
        file,
    );
    for (content, remaining) in lots.all::<(Zeroizing<Vec<u8>>, u32)>(tx).await? {
        let mut lot = Lot::decode(&content)?;
        lot.tokens.truncate(remaining as usize);
        set_aside(tx, file, &mut lot).await?;
        set_remaining(tx, file, lot.id, lot.tokens.len() as u64).await?;
    }
    Ok(())
}

/// Takes in a new lot, and sets the auditor's share of it aside.
pub async fn add_shared(tx: &mut Conn, file: FileId, mut lot: Lot) -> Result<(), db::Error> {
    set_aside(tx, file, &mut lot).await?;
    add(tx, file, &lot).await
}

/// The lots that are set aside, and that the auditor has not confirmed.
pub async fn outgoing(conn: &mut Conn, file: FileId) -> Result<Vec<Lot>, db::Error> {
    let lots = sql!("SELECT content FROM token_lots WHERE file = $1 AND outgoing = 1", file);
    let lots: Vec<Zeroizing<Vec<u8>>> = lots.all(conn).await?;
    Ok(lots.iter().map(|content| Lot::decode(content)).collect::<Result<_, _>>()?)
}

/// Forgets a lot that the auditor has confirmed.
pub async fn handed_over(tx: &mut Conn, file: FileId, lot: &Lot) -> Result<(), db::Error> {
    let delete = "DELETE FROM token_lots WHERE file = $1 AND id = $2 AND outgoing = 1";
    sql!(delete, file, lot.id).run(tx).await.map(drop)
}

/// Spends the weakest token that covers `needed` blocks. The file's row must be locked.
pub(crate) async fn spend(tx: &mut Conn, file: FileId, needed: u64) -> Result<Token, Error> {
    let lot = sql!(
        "SELECT content, remaining FROM token_lots
         WHERE file = $1 AND outgoing = 0 AND remaining > 0 AND blocks >= $2
         ORDER BY blocks, remaining LIMIT 1",
        file,
        needed,
    );
    let Some((content, remaining)) = lot.maybe::<(Zeroizing<Vec<u8>>, u64)>(tx).await? else {
        return Err(stock(tx, file).await?.covers(needed).err().unwrap_or(Error::TokensSpent));
    };
    let lot = Lot::decode(&content).map_err(db::Error::from)?;
    let token = lot.tokens.get(remaining as usize - 1).ok_or(db::Error::from(MALFORMED))?;
    set_remaining(tx, file, lot.id, remaining - 1).await?;
    Ok(token.clone())
}

/// Destroys the file's tokens.
pub(crate) async fn erase(tx: &mut Conn, file: FileId) -> Result<(), db::Error> {
    let erase = "UPDATE token_lots SET remaining = 0, content = $2 WHERE file = $1";
    sql!(erase, file, Vec::new()).run(tx).await.map(drop)
}

async fn set_aside(tx: &mut Conn, file: FileId, lot: &mut Lot) -> Result<(), db::Error> {
    // Of a single token, the auditor gets that one.
    let kept = lot.tokens.len().div_ceil(10).min(lot.tokens.len().saturating_sub(1));
    insert(tx, file, &Lot { id: random(), tokens: lot.tokens.split_off(kept) }, true).await
}

async fn insert(tx: &mut Conn, file: FileId, lot: &Lot, outgoing: bool) -> Result<(), db::Error> {
    let Some(first) = lot.tokens.first() else { return Ok(()) };
    let insert = sql!(
        "INSERT INTO token_lots VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING",
        file,
        lot.id,
        first.challenge.scope.blocks(),
        lot.tokens.len() as u64,
        outgoing,
        with_checksum(lot.to_wire().encode_to_vec()),
    );
    insert.run(tx).await.map(drop)
}

async fn set_remaining(
    tx: &mut Conn,
    file: FileId,
    id: [u8; 16],
    left: u64,
) -> Result<(), db::Error> {
    let update =
        sql!(
        "UPDATE token_lots SET remaining = $3, content = CASE WHEN $3 > 0 THEN content ELSE $4 END
         WHERE file = $1 AND id = $2",
        file, id, left, Vec::new(),
    );
    update.run(tx).await.map(drop)
}
