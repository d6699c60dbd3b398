//! Cutting a file into chunks, and encrypting them.

use fastcdc::v2020::{FastCDC, Normalization};
use holdproof_proto::v1 as pb;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::{Error, Mask, Secret, parity::FIXED_STRIPE};

pub(crate) const TAG_LEN: usize = 16;
pub(crate) const NONCE_LEN: usize = 12;
const MIN_PLAINTEXT: usize = 512 << 10;

/// The bytes that encryption adds to a chunk.
pub const OVERHEAD: usize = TAG_LEN + NONCE_LEN;
/// The plaintext in each fixed chunk but the last, and the size that content-defined ones aim at.
pub const FIXED_PLAINTEXT: usize = 1 << 20;
/// The most plaintext in any chunk.
pub const MAX_PLAINTEXT: usize = 2 << 20;
/// The most ciphertext in any chunk.
pub const MAX_LEN: usize = MAX_PLAINTEXT + OVERHEAD;

/// How many blocks of so many bits a chunk of `len` bytes has. The last may be short.
pub fn blocks(len: u32, block_bits: u32) -> u64 {
    (u64::from(len) * 8).div_ceil(block_bits.into())
}

/// Where a file is cut. An empty file is one empty chunk, so there is always something to audit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chunking {
    /// By content, so that an insertion changes only its neighbours.
    ContentDefined,
    /// Every [`FIXED_PLAINTEXT`] bytes, so that the layout follows from the size.
    Fixed,
}

/// Cuts, encrypts and decrypts the chunks of one file.
pub struct ChunkCodec {
    chunking: Chunking,
    key: Secret,
    nonce_key: Secret,
    cut_seed: u64,
    mask: Mask,
}

impl ChunkCodec {
    /// The codec of the file that has this secret.
    pub fn new(file_secret: &Secret, chunking: Chunking) -> Self {
        let seed = file_secret.derive("holdproof v1 chunk boundaries");
        Self {
            chunking,
            key: file_secret.derive("holdproof v1 chunk encryption"),
            nonce_key: file_secret.derive("holdproof v1 chunk nonces"),
            cut_seed: u64::from_le_bytes(std::array::from_fn(|i| seed.expose()[i])),
            mask: Mask::default(),
        }
    }

    /// The same codec, for the copy that has this mask.
    pub fn masked(self, mask: Mask) -> Self {
        Self { mask, ..self }
    }

    /// How far ahead [`Self::cut`] must see.
    pub fn window(&self) -> usize {
        match self.chunking {
            Chunking::ContentDefined => MAX_PLAINTEXT,
            Chunking::Fixed => FIXED_PLAINTEXT,
        }
    }

    /// The length of the chunk that starts `ahead`: a whole window, or all that is left.
    pub fn cut(&self, ahead: &[u8]) -> usize {
        if self.chunking == Chunking::Fixed || ahead.len() <= MIN_PLAINTEXT {
            return ahead.len().min(FIXED_PLAINTEXT);
        }
        let (min, aim, max) = (MIN_PLAINTEXT, FIXED_PLAINTEXT, MAX_PLAINTEXT);
        FastCDC::with_level_and_seed(ahead, min, aim, max, Normalization::Level2, self.cut_seed)
            .cut(0, ahead.len())
            .1
    }

    /// Encrypts the chunk in row `index`.
    ///
    /// The nonce is a keyed hash of the plaintext. The same plaintext gives the same chunk, which
    /// makes a retry idempotent; other plaintext never gets the same nonce, even if the file
    /// changes between tries. Fixed chunks mix in their index, so that no two are alike and the
    /// number of blocks follows from the size.
    pub fn seal(&self, index: u64, plaintext: Vec<u8>) -> Vec<u8> {
        self.seal_under(&self.nonce_key, index, plaintext)
    }

    /// Encrypts parity shard `number` of a stripe, for row `index`. The parity of a single chunk
    /// equals that chunk, and must not turn into the same stored object.
    pub fn seal_parity(&self, index: u64, number: u32, shard: Vec<u8>) -> Vec<u8> {
        let key = self.nonce_key.derive_for("holdproof v1 parity nonces", &number.to_le_bytes());
        self.seal_under(&key, index, shard)
    }

    /// Whether a stripe ends with this chunk, which is its row number `rows`. Like content-defined
    /// chunks, their stripes end where the content says, so that an insertion disturbs only its own.
    pub fn ends_stripe(&self, rows: usize, plaintext: &[u8]) -> bool {
        let marked = || {
            let start = &plaintext[..plaintext.len().min(64)];
            self.nonce_key.derive_for("holdproof v1 stripe ends", start).expose()[0] < 48
        };
        match self.chunking {
            Chunking::Fixed => rows >= FIXED_STRIPE,
            Chunking::ContentDefined => rows >= 28 || (rows >= 16 && marked()),
        }
    }

    /// Completes the recipe of a chunk that this codec has sealed. That gives away the chunk key.
    pub fn disclose(&self, chunk: &[u8], recipe: pb::Recipe) -> pb::Recipe {
        let nonce = chunk[chunk.len().saturating_sub(NONCE_LEN)..].into();
        let len = chunk.len().saturating_sub(OVERHEAD) as u32;
        pb::Recipe { key: self.key.expose().into(), nonce, len, ..recipe }
    }

    /// How the file is cut.
    pub fn chunking(&self) -> Chunking {
        self.chunking
    }

    fn seal_under(&self, nonce_key: &Secret, index: u64, plaintext: Vec<u8>) -> Vec<u8> {
        let mut hasher = blake3::Hasher::new_keyed(nonce_key.expose());
        hasher.update(&plaintext);
        if self.chunking == Chunking::Fixed {
            hasher.update(&index.to_le_bytes());
        }
        let mut nonce = [0; NONCE_LEN];
        hasher.finalize_xof().fill(&mut nonce);
        let mut chunk = seal(&self.key, nonce, &[], plaintext);
        self.mask.apply(&mut chunk);
        chunk
    }

    /// Decrypts a chunk.
    pub fn open(&self, mut chunk: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.mask.apply(&mut chunk);
        open(&self.key, &[], chunk).ok_or(Error::Mismatch("the chunk does not decrypt"))
    }
}

/// Gives `ciphertext ‖ tag ‖ nonce`. With the nonce last, both directions work in place.
pub(crate) fn seal(
    key: &Secret,
    nonce: [u8; NONCE_LEN],
    context: &[u8],
    mut buffer: Vec<u8>,
) -> Vec<u8> {
    let tag = encrypt(key, nonce, context, &mut buffer);
    buffer.reserve_exact(OVERHEAD);
    buffer.extend_from_slice(&tag);
    buffer.extend_from_slice(&nonce);
    buffer
}

/// Encrypts in place, and gives the tag. GCM is counter mode and that.
pub(crate) fn encrypt(
    key: &Secret,
    nonce: [u8; NONCE_LEN],
    context: &[u8],
    bytes: &mut [u8],
) -> [u8; TAG_LEN] {
    let tag = cipher(key)
        .seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::from(context), bytes)
        .expect("AES-GCM takes up to 64 GiB");
    std::array::from_fn(|i| tag.as_ref()[i])
}

pub(crate) fn open(key: &Secret, context: &[u8], mut buffer: Vec<u8>) -> Option<Vec<u8>> {
    let (sealed, nonce) = buffer.split_last_chunk_mut::<NONCE_LEN>()?;
    let nonce = Nonce::assume_unique_for_key(*nonce);
    let len = cipher(key).open_in_place(nonce, Aad::from(context), sealed).ok()?.len();
    buffer.truncate(len);
    Some(buffer)
}

/// In a portable build, `ring`'s AES-GCM is four times as fast as the `aes-gcm` crate's. It does not
/// wipe its round keys, so they are made for one message and never leave the stack.
fn cipher(key: &Secret) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose()).expect("a secret is 32 bytes"))
}

#[cfg(test)]
mod tests {
    use aes_gcm::{Aes256Gcm, KeyInit, aead::Aead};

    use super::*;

    fn codec(key: u8, chunking: Chunking) -> ChunkCodec {
        ChunkCodec::new(&Secret::from([key; 32]), chunking)
    }

    fn noise(len: usize) -> Vec<u8> {
        let mut data = vec![0; len];
        blake3::Hasher::new().finalize_xof().fill(&mut data);
        data
    }

    fn cuts(codec: &ChunkCodec, mut data: &[u8]) -> Vec<usize> {
        let mut lengths = Vec::new();
        while !data.is_empty() {
            let len = codec.cut(&data[..data.len().min(codec.window())]);
            lengths.push(len);
            data = &data[len..];
        }
        lengths
    }

    #[test]
    fn every_changed_or_missing_byte_is_refused() {
        let codec = codec(1, Chunking::Fixed);
        let chunk = codec.seal(0, b"ward 7".to_vec());
        assert_eq!(codec.open(chunk.clone()).unwrap(), b"ward 7");
        for at in 0..chunk.len() {
            let mut changed = chunk.clone();
            changed[at] ^= 1;
            assert!(codec.open(changed).is_err());
            assert!(codec.open(chunk[..at].to_vec()).is_err());
        }
    }

    #[test]
    fn another_implementation_of_the_cipher_makes_the_same_chunk() {
        let codec = codec(1, Chunking::Fixed);
        let other = Aes256Gcm::new(codec.key.expose().into());
        for plaintext in [0, 1, 4099].map(noise) {
            let chunk = codec.seal(0, plaintext.clone());
            let (sealed, nonce) = chunk.split_last_chunk::<NONCE_LEN>().unwrap();
            assert_eq!(other.encrypt(nonce.into(), &plaintext[..]).unwrap(), sealed);
        }
    }

    #[test]
    fn the_nonce_follows_the_plaintext_and_for_fixed_chunks_the_index() {
        let nonce = |chunking, index, text: &[u8]| {
            codec(1, chunking).seal(index, text.to_vec()).split_off(text.len() + TAG_LEN)
        };
        let by_content = Chunking::ContentDefined;
        assert_eq!(nonce(by_content, 0, b"a"), nonce(by_content, 1, b"a"));
        assert_ne!(nonce(by_content, 0, b"a"), nonce(by_content, 0, b"b"));
        assert_ne!(nonce(Chunking::Fixed, 0, b"a"), nonce(Chunking::Fixed, 1, b"a"));
    }

    #[test]
    fn an_insertion_moves_only_nearby_cuts() {
        let codec = codec(1, Chunking::ContentDefined);
        let mut data = noise(24 << 20);
        let before = cuts(&codec, &data);
        data.splice(5 << 20..5 << 20, *b"inserted");
        let changed = cuts(&codec, &data).iter().filter(|len| !before.contains(len)).count();
        assert!((1..=2).contains(&changed), "{changed} chunks changed");
        let all_but_last = &before[..before.len() - 1];
        assert!(all_but_last.iter().all(|len| (MIN_PLAINTEXT..=MAX_PLAINTEXT).contains(len)));
    }

    #[test]
    fn cuts_depend_on_the_file_secret() {
        let data = noise(8 << 20);
        let by_key = |key| cuts(&codec(key, Chunking::ContentDefined), &data);
        assert_ne!(by_key(1), by_key(2));
    }
}
