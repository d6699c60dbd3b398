//! The key of a deduplicated file, by the verifiable OPRF of RFC 9497 (ristretto255-SHA512).
//!
//! Equal files must get equal keys, but a key that followed from the file alone could be guessed
//! offline. So it takes the key server's help, which is rate-limited. The key server sees neither
//! the file's fingerprint nor the key, and proves that it answers everyone with the same function.

use rand_core::OsRng;
use voprf::{
    BlindedElement, EvaluationElement, Group, Proof, Ristretto255, VoprfClient, VoprfServer,
};

use crate::{Error, Secret};

/// The key server's public key.
pub type PublicKey = [u8; 32];

/// The key server's side.
pub struct Server(VoprfServer<Ristretto255>);

/// An owner's side of one evaluation.
pub struct Client {
    state: VoprfClient<Ristretto255>,
    fingerprint: Secret,
}

/// Works out a file's fingerprint, which is not any checksum that might be published with it.
pub struct Fingerprint(blake3::Hasher);

impl Server {
    /// The function of the key server that has this seed.
    pub fn new(seed: &Secret) -> Self {
        let seed = seed.derive("holdproof v1 oprf key");
        Self(VoprfServer::new_from_seed(seed.expose(), b"").expect("a seed this short gives a key"))
    }

    /// What invites pin.
    pub fn public_key(&self) -> PublicKey {
        Ristretto255::serialize_elem(self.0.get_public_key()).into()
    }

    /// The evaluated element and its proof.
    pub fn evaluate(&self, blinded: &[u8]) -> Result<(Vec<u8>, Vec<u8>), Error> {
        let blinded = BlindedElement::deserialize(blinded).ok().filter(|_| blinded.len() == 32);
        let result =
            self.0.blind_evaluate(&mut OsRng, &blinded.ok_or(Error::Malformed("element"))?);
        Ok((result.message.serialize().to_vec(), result.proof.serialize().to_vec()))
    }
}

impl Client {
    /// Begins, and gives the blinded element to send.
    pub fn blind(fingerprint: &Secret) -> (Self, Vec<u8>) {
        let blinded = VoprfClient::blind(fingerprint.expose(), &mut OsRng)
            .expect("32 bytes are a valid input");
        (
            Self { state: blinded.state, fingerprint: fingerprint.clone() },
            blinded.message.serialize().to_vec(),
        )
    }

    /// The file's secret, if the answer is proved under `key`.
    pub fn finish(&self, evaluated: &[u8], proof: &[u8], key: &PublicKey) -> Result<Secret, Error> {
        let finish = || {
            let (evaluated, proof) =
                (EvaluationElement::deserialize(evaluated)?, Proof::deserialize(proof)?);
            self.state.finalize(
                self.fingerprint.expose(),
                &evaluated,
                &proof,
                Ristretto255::deserialize_elem(key)?,
            )
        };
        let output = finish().map_err(|_| {
            Error::Mismatch("its answer is not proved under the key in your invite")
        })?;
        Ok(blake3::derive_key("holdproof v1 shared file secret", &output).into())
    }
}

impl Fingerprint {
    /// What one fixed chunk of plaintext adds. Threads can work these out side by side.
    pub fn part(plaintext: &[u8]) -> [u8; 32] {
        blake3::derive_key("holdproof v1 fingerprint part", plaintext)
    }

    /// Adds the next part.
    pub fn push(&mut self, part: &[u8; 32]) {
        self.0.update(part);
    }

    /// The fingerprint of the parts so far. Whoever has it can get the file's key.
    pub fn finish(&self) -> Secret {
        Secret::from(*self.0.finalize().as_bytes())
    }
}

impl Default for Fingerprint {
    fn default() -> Self {
        Self(blake3::Hasher::new_derive_key("holdproof v1 fingerprint"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key_of(
        fingerprint: u8,
        server: &Server,
        pinned: &Server,
    ) -> (Vec<u8>, Result<[u8; 32], Error>) {
        let (client, blinded) = Client::blind(&Secret::from([fingerprint; 32]));
        let (evaluated, proof) = server.evaluate(&blinded).unwrap();
        (blinded, client.finish(&evaluated, &proof, &pinned.public_key()).map(|key| *key.expose()))
    }

    #[test]
    fn equal_files_get_equal_keys_from_requests_that_differ() {
        let server = Server::new(&Secret::random());
        let [first, again, other] = [1, 1, 2].map(|file| key_of(file, &server, &server));
        assert!(first.1.is_ok() && first.1 == again.1 && first.1 != other.1);
        assert_ne!(first.0, again.0);
    }

    #[test]
    fn a_key_server_cannot_give_one_owner_another_function() {
        let (pinned, other) = (Server::new(&Secret::random()), Server::new(&Secret::random()));
        assert!(key_of(1, &other, &pinned).1.is_err());
        assert_ne!(key_of(1, &other, &other).1, key_of(1, &pinned, &pinned).1);
    }

    #[test]
    fn the_identity_and_stray_bytes_are_not_evaluated() {
        let (server, (_, blinded)) =
            (Server::new(&Secret::random()), Client::blind(&Secret::random()));
        for bytes in [&[0; 32][..], &[0xFF; 32], &blinded[..31], &[&blinded[..], &[0]].concat()] {
            assert!(server.evaluate(bytes).is_err());
        }
    }
}
