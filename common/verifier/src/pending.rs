//! An audit that has begun. It is on disk before the server hears of it, and stays until it has passed
//! or failed, or has turned into a debt. So no stalling, crash or update makes a challenge go away.

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Challenge, Error, Scope, Share, Timestamp, Token,
    checksum::{checked, with_checksum},
};
use prost::Message;
use zeroize::Zeroizing;

#[derive(Clone)]
pub(crate) struct Pending {
    pub(crate) id: [u8; 16],
    pub(crate) version: u64,
    pub(crate) first_asked: Timestamp,
    pub(crate) token: Token,
    pub(crate) damage: Share,
    pub(crate) proof_bytes: u64,
    /// The size of a block; 0 if 0.1.0 opened the audit.
    pub(crate) block_bits: u32,
}

impl Pending {
    pub(crate) fn spent_a_token(&self) -> bool {
        !self.token.expected.is_empty()
    }

    /// Whether it is a full audit that asks for one range after another.
    pub(crate) fn goes_by_ranges(&self) -> bool {
        matches!(self.token.challenge.scope, Scope::Range(_)) && !self.spent_a_token()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let wire = pb::PendingAudit {
            id: self.id.to_vec(),
            version: self.version,
            first_asked: self.first_asked.0,
            challenge: Some(self.token.challenge.to_wire()),
            expected: self.token.expected.to_vec(),
            damage: self.damage.billionths(),
            proof_bytes: self.proof_bytes,
            block_bits: self.block_bits,
        };
        with_checksum(wire.encode_to_vec())
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Error> {
        const MALFORMED: Error = Error::Malformed("open audit");
        let bytes = checked(bytes).ok_or(MALFORMED)?;
        let wire = pb::PendingAudit::decode(bytes).map_err(|_| MALFORMED)?;
        let challenge = Challenge::from_wire(wire.challenge)?;
        Ok(Self {
            id: wire.id.try_into().map_err(|_| MALFORMED)?,
            version: wire.version,
            first_asked: Timestamp(wire.first_asked),
            token: Token { challenge, expected: Zeroizing::new(wire.expected) },
            damage: Share::from_billionths(wire.damage)?,
            proof_bytes: wire.proof_bytes,
            block_bits: wire.block_bits,
        })
    }
}
