//! Signatures over statements.

use std::ops::Deref;

use holdproof_proto::v1 as pb;
use prost::Message;

use crate::{Digest, Error, PartyId, SigningKey, verified};

/// Something that a party signs.
pub trait Statement: Sized {
    /// Completes the domain string `holdproof v1 <NAME>`, so no kind can pass for another.
    const NAME: &'static str;
    /// Bounds what a peer can make another party store.
    const MAX_BODY: usize = 8 << 10;
    /// Whether the same one comes up at every audit, so that its check is worth remembering.
    const RECURS: bool = false;
    /// Its message.
    type Wire: Message + Default;

    /// The message.
    fn to_wire(&self) -> Self::Wire;
    /// Reads the message.
    fn from_wire(wire: Self::Wire) -> Result<Self, Error>;
}

/// A statement whose signature holds. Only signing or verifying makes one.
///
/// It keeps the bytes that were signed, since protobuf has no canonical encoding.
#[derive(Clone, Debug)]
pub struct Signed<T> {
    statement: T,
    signer: PartyId,
    body: Vec<u8>,
    signature: [u8; 64],
}

impl<T: Statement> Signed<T> {
    /// Signs `statement`.
    pub fn new(statement: T, key: &SigningKey) -> Self {
        let wire = statement.to_wire();
        Self::with_wire(statement, &wire, key)
    }

    /// Signs `wire`, which says all that `statement` does, and perhaps more.
    pub(crate) fn with_wire(statement: T, wire: &T::Wire, key: &SigningKey) -> Self {
        let body = wire.encode_to_vec();
        let signature = key.sign(&Self::message(&body));
        Self { statement, signer: key.party(), body, signature }
    }

    /// Checks that the statement is signed by whoever it says. The caller decides if that party
    /// had the right to.
    pub fn verify(wire: Option<pb::Signed>) -> Result<Self, Error> {
        let malformed = Error::Malformed(T::NAME);
        let wire = wire.filter(|wire| wire.body.len() <= T::MAX_BODY).ok_or(malformed.clone())?;
        let signer = PartyId::parse(&wire.signer)?;
        let signature = wire.signature.try_into().map_err(|_| malformed.clone())?;
        let holds = if T::RECURS { verified::holds_again } else { verified::holds };
        if !holds(signer, &signature, &Self::message(&wire.body)) {
            return Err(Error::BadSignature(T::NAME));
        }
        let statement = T::from_wire(T::Wire::decode(&wire.body[..]).map_err(|_| malformed)?)?;
        Ok(Self { statement, signer, body: wire.body, signature })
    }

    /// Checks that the statement is signed by `signer`.
    pub fn verify_from(wire: Option<pb::Signed>, signer: PartyId) -> Result<Self, Error> {
        Some(Self::verify(wire)?)
            .filter(|signed| signed.signer == signer)
            .ok_or(Error::BadSignature(T::NAME))
    }

    /// Reads and checks what [`Self::encode`] stored.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        Self::verify(pb::Signed::decode(bytes).ok())
    }

    /// The bytes to store.
    pub fn encode(&self) -> Vec<u8> {
        self.to_wire().encode_to_vec()
    }

    /// The message to send.
    pub fn to_wire(&self) -> pb::Signed {
        pb::Signed {
            body: self.body.clone(),
            signer: self.signer.to_vec(),
            signature: self.signature.to_vec(),
        }
    }

    /// Who signed it.
    pub fn signer(&self) -> PartyId {
        self.signer
    }

    /// How another statement refers to this one.
    pub fn digest(&self) -> Digest {
        Digest::of(&[&self.signer.0[..], &Self::message(&self.body)].concat())
    }

    /// The message that was signed.
    pub(crate) fn signed_wire(&self) -> T::Wire {
        T::Wire::decode(&self.body[..]).unwrap_or_default()
    }

    fn message(body: &[u8]) -> Vec<u8> {
        [b"holdproof v1 ", T::NAME.as_bytes(), b"\0", body].concat()
    }
}

impl<T> Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.statement
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Deletion, FileId, Grant, Revocation, Secret};

    fn deletion() -> Signed<Deletion> {
        Signed::new(Deletion { file: FileId::random() }, &SigningKey::from_seed(&Secret::random()))
    }

    /// Each is tried twice, after the true bytes have been accepted.
    fn refuses_any_changed_bit<T: Statement>(signed: &Signed<T>, file: fn(&T) -> FileId) {
        let bytes = signed.encode();
        assert_eq!(file(&Signed::<T>::decode(&bytes).unwrap()), file(signed));
        for bit in (0..bytes.len() * 8).flat_map(|bit| [bit; 2]) {
            let mut changed = bytes.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(Signed::<T>::decode(&changed).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn any_changed_bit_is_refused_whether_or_not_checks_are_remembered() {
        refuses_any_changed_bit(&deletion(), |deletion| deletion.file);
        let grant = Grant { file: FileId::random(), auditor: None, serial: 1 };
        let grant = Signed::new(grant, &SigningKey::from_seed(&Secret::random()));
        refuses_any_changed_bit(&grant, |grant| grant.file);
    }

    #[test]
    fn one_kind_cannot_pass_for_another() {
        // The two have the same body: a revocation's serial of 0 is not encoded.
        let error = Signed::<Revocation>::verify(Some(deletion().to_wire())).unwrap_err();
        assert_eq!(error, Error::BadSignature("revocation"));
    }

    #[test]
    fn another_signer_is_refused() {
        let (ours, theirs) = (deletion(), deletion());
        assert!(Signed::<Deletion>::verify_from(Some(ours.to_wire()), ours.signer()).is_ok());
        assert!(Signed::<Deletion>::verify_from(Some(theirs.to_wire()), ours.signer()).is_err());
    }
}
