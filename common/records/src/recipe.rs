//! Making a chunk, or any stretch of one, from files that lie in the clear.
//!
//! A chunk has one nonce for good. Two plaintexts under it would show an auditor their difference,
//! and after a block has been zeroed, that is the plaintext itself. So ciphertext comes only from
//! bytes that are known to be the adopted ones: by GCM's tag where all of them are at hand, and else
//! by a checksum for each block.

use std::ops::Range;

use aes::Aes256;
use ctr::{
    Ctr32BE,
    cipher::{KeyIvInit, StreamCipher},
};
use holdproof_proto::v1 as pb;
use prost::Message;

use crate::{
    ChunkId, Digest, Error, PartyId, Secret,
    chunk::{self, FIXED_PLAINTEXT, NONCE_LEN, OVERHEAD, TAG_LEN},
};

/// In a recipe, and in a request to read.
pub const MAX_RANGES: usize = 1024;
/// Of a path within a place.
pub const MAX_PATH: usize = 4095;
/// Of all the paths in a recipe, or in a request to read.
pub const MAX_PATHS: usize = 256 << 10;
/// Of the bytes that one request reads.
pub const MAX_READ: u64 = 8 << 20;

const FORMAT: u8 = 1;
const BLOCK: usize = 4096;
/// It is keyed, so whoever writes in the place can only guess at it.
const CHECKSUM_LEN: usize = 8;
const MALFORMED: Error = Error::Malformed("recipe");

/// A recipe whose parts fit together.
pub struct Recipe {
    folder: pb::PlaceFolder,
    key: Secret,
    nonce: [u8; NONCE_LEN],
    prefix: Vec<u8>,
    ranges: Vec<pb::FileRange>,
    len: usize,
    /// These three are known once it has been [adopted](Self::adopt).
    owner: PartyId,
    tag: [u8; TAG_LEN],
    checksums: Vec<u8>,
}

/// Whole blocks of a chunk's plaintext.
#[derive(Clone, Debug)]
pub struct Window(Range<usize>);

/// Bytes of a file that go into a window.
pub struct Ingredient<'a> {
    /// Below the recipe's folder.
    pub path: &'a [u8],
    /// What the whole file must have.
    pub size: u64,
    /// In the file.
    pub offset: u64,
    /// In the window's buffer.
    pub within: Range<usize>,
}

/// Whether this is one or more names joined by `/`, none of which could lead out of a folder.
pub fn is_plain(path: &[u8]) -> bool {
    let is_name = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
    path.len() <= MAX_PATH && path.split(|byte| *byte == b'/').all(is_name)
}

/// Two paths, either of which may be empty.
pub fn join(folder: &[u8], below: &[u8]) -> Vec<u8> {
    [folder, if folder.is_empty() || below.is_empty() { b"" } else { b"/" }, below].concat()
}

/// Whether these ranges are within the limits, and name nothing outside their folder.
pub fn are_plain(folder: &pb::PlaceFolder, ranges: &[pb::FileRange]) -> bool {
    let fits = |it: &pb::FileRange| it.len as usize <= FIXED_PLAINTEXT && it.offset < 1 << 62;
    (folder.path.is_empty() || is_plain(&folder.path))
        && ranges.len() <= MAX_RANGES
        && ranges.iter().map(|it| it.path.len()).sum::<usize>() <= MAX_PATHS
        && ranges.iter().all(|it| is_plain(&it.path) && fits(it))
}

impl Window {
    /// The length of its buffer, which has room for the tag and the nonce.
    pub fn room(&self) -> usize {
        self.0.len() + OVERHEAD
    }

    /// Where the bytes of the chunk that it was made for are in that buffer.
    pub fn find(&self, bytes: &Range<u64>) -> Range<usize> {
        bytes.start as usize - self.0.start..bytes.end as usize - self.0.start
    }
}

impl Recipe {
    /// Checks what an owner has sent.
    pub fn from_wire(wire: Option<pb::Recipe>) -> Result<Self, Error> {
        let pb::Recipe { folder, key, nonce, prefix, ranges, len } = wire.ok_or(MALFORMED)?;
        let (folder, len) = (folder.ok_or(MALFORMED)?, len as usize);
        let is_whole = are_plain(&folder, &ranges)
            && !ranges.is_empty()
            && ranges.iter().all(|it| it.offset + u64::from(it.len) <= it.size)
            && prefix.len() + ranges.iter().map(|it| it.len as usize).sum::<usize>() <= len
            && (1..=FIXED_PLAINTEXT).contains(&len);
        let (key, nonce) = (Secret::parse(&key)?, nonce.try_into().map_err(|_| MALFORMED)?);
        let (owner, tag, checksums) = (PartyId([0; 32]), [0; TAG_LEN], Vec::new());
        let recipe = Self { folder, key, nonce, prefix, ranges, len, owner, tag, checksums };
        is_whole.then_some(recipe).ok_or(MALFORMED)
    }

    /// Takes `buffer`, which has been filled for [all](Self::all) of it, as the bytes that it stands for.
    /// Gives the id of the chunk that they make.
    pub fn adopt(&mut self, owner: PartyId, mut buffer: Vec<u8>) -> ChunkId {
        buffer.truncate(self.len);
        (self.owner, self.checksums) = (owner, self.checksums_of(&buffer));
        let chunk = chunk::seal(&self.key, self.nonce, &[], buffer);
        self.tag.copy_from_slice(&chunk[self.len..][..TAG_LEN]);
        ChunkId::of(&chunk)
    }

    /// The bytes to store: a format, a hash of the rest, and a `StoredRecipe`. Damage to the key or the
    /// nonce must not pass for a recipe.
    pub fn encode(self) -> Vec<u8> {
        let Self { folder, key, nonce, prefix, ranges, len, owner, tag, checksums } = self;
        let (folder, key, nonce) = (Some(folder), key.expose().into(), nonce.into());
        let recipe = Some(pb::Recipe { folder, key, nonce, prefix, ranges, len: len as u32 });
        let (owner, tag) = (owner.to_vec(), tag.into());
        let body = pb::StoredRecipe { recipe, owner, tag, checksums }.encode_to_vec();
        [&[FORMAT], &Digest::of(&body).0[..], &body].concat()
    }

    /// Reads what [`Self::encode`] made.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let rest = bytes.strip_prefix(&[FORMAT]).ok_or(MALFORMED)?;
        let (digest, body) = rest.split_first_chunk().ok_or(MALFORMED)?;
        let body = Some(body).filter(|body| Digest::of(body).0 == *digest).ok_or(MALFORMED)?;
        let pb::StoredRecipe { recipe, owner, tag, checksums } =
            holdproof_proto::decode(body, 8 * MAX_RANGES).ok_or(MALFORMED)?;
        let (owner, tag) = (PartyId::parse(&owner)?, tag.try_into().map_err(|_| MALFORMED)?);
        Ok(Self { owner, tag, checksums, ..Self::from_wire(recipe)? })
    }

    /// Where its files are.
    pub fn folder(&self) -> &pb::PlaceFolder {
        &self.folder
    }

    /// Who adopted it.
    pub fn owner(&self) -> PartyId {
        self.owner
    }

    /// The length of its chunk.
    pub fn chunk_len(&self) -> u32 {
        (self.len + OVERHEAD) as u32
    }

    /// The window for its whole chunk.
    pub fn all(&self) -> Window {
        Window(0..self.len)
    }

    /// The least window for these bytes of its chunk.
    pub fn window(&self, bytes: &Range<u64>) -> Window {
        let start = (bytes.start as usize).min(self.len - 1) / BLOCK * BLOCK;
        Window(start..(bytes.end as usize).next_multiple_of(BLOCK).clamp(start + 1, self.len))
    }

    /// Fills in the parts of a window's buffer that come from no file, and gives the others. An empty
    /// file is in the windows on both sides of it.
    pub fn lay_out(&self, Window(window): &Window, buffer: &mut [u8]) -> Vec<Ingredient<'_>> {
        let clip = |at: usize| at.clamp(window.start, window.end) - window.start;
        let (mut end, mut all) = (self.prefix.len(), Vec::new());
        buffer[..clip(end)].copy_from_slice(&self.prefix[window.start.min(end)..][..clip(end)]);
        for pb::FileRange { path, size, offset, len } in &self.ranges {
            let start = end;
            end += *len as usize;
            let within = clip(start)..clip(end);
            if !within.is_empty() || (*len == 0 && (window.start..=window.end).contains(&start)) {
                let offset = offset + window.start.saturating_sub(start) as u64;
                all.push(Ingredient { path, size: *size, offset, within });
            }
        }
        buffer[clip(end)..].fill(0);
        all
    }

    /// Turns a window's buffer into those bytes of the chunk. If it has not been filled with the adopted
    /// bytes, it is wiped instead, and the result is false.
    #[must_use]
    pub fn encrypt(&self, Window(window): &Window, buffer: &mut [u8]) -> bool {
        let (text, end) = buffer.split_at_mut(window.len());
        let is_adopted = if window.len() == self.len {
            chunk::encrypt(&self.key, self.nonce, &[], text) == self.tag
        } else {
            let known = self.checksums.get(window.start / BLOCK * CHECKSUM_LEN..);
            let is_adopted = known.is_some_and(|it| it.starts_with(&self.checksums_of(text)));
            // GCM counts blocks of 16 bytes, and spends the first two numbers on its tag.
            let mut counter = [0; 16];
            counter[..NONCE_LEN].copy_from_slice(&self.nonce);
            counter[NONCE_LEN..].copy_from_slice(&(2 + window.start as u32 / 16).to_be_bytes());
            Ctr32BE::<Aes256>::new(self.key.expose().into(), &counter.into()).apply_keystream(text);
            is_adopted
        };
        end[..TAG_LEN].copy_from_slice(&self.tag);
        end[TAG_LEN..].copy_from_slice(&self.nonce);
        if !is_adopted {
            buffer.fill(0);
        }
        is_adopted
    }

    fn checksums_of(&self, plaintext: &[u8]) -> Vec<u8> {
        let key = self.key.derive_for("holdproof v1 block checksums", &self.nonce);
        let hashes = plaintext.chunks(BLOCK).map(|block| blake3::keyed_hash(key.expose(), block));
        hashes.flat_map(|hash| <[u8; 32]>::from(hash).into_iter().take(CHECKSUM_LEN)).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::chunk::{ChunkCodec, Chunking};

    const SIZES: [u64; 5] = [5000, 0, 1, 9000, 0];

    fn content(size: u64) -> Vec<u8> {
        (0..size).map(|at| (at * 7 + size) as u8 | 1).collect()
    }

    /// A chunk as its owner seals it, and its recipe.
    fn sealed() -> (Vec<u8>, pb::Recipe) {
        let range = |size| pb::FileRange { path: b"a/b".into(), size, offset: 0, len: size as u32 };
        let mut plaintext = [b"prefix".into(), SIZES.map(content).concat()].concat();
        plaintext.resize(4 * BLOCK - OVERHEAD, 0);
        let codec = ChunkCodec::new(&Secret::random(), Chunking::ContentDefined);
        let (folder, prefix, ranges) =
            (Some(Default::default()), b"prefix".into(), SIZES.map(range).into());
        let (chunk, recipe) =
            (codec.seal(0, plaintext), pb::Recipe { folder, prefix, ranges, ..Default::default() });
        (chunk.clone(), codec.disclose(&chunk, recipe))
    }

    fn filled(recipe: &Recipe, window: &Window) -> Vec<u8> {
        let mut buffer = vec![0xAA; window.room()];
        for Ingredient { size, offset, within, .. } in recipe.lay_out(window, &mut buffer) {
            let len = within.len();
            buffer[within].copy_from_slice(&content(size)[offset as usize..][..len]);
        }
        buffer
    }

    fn adopted() -> (Vec<u8>, Vec<u8>) {
        let (chunk, wire) = sealed();
        let mut recipe = Recipe::from_wire(Some(wire)).unwrap();
        let buffer = filled(&recipe, &recipe.all());
        assert_eq!(recipe.adopt(PartyId([1; 32]), buffer), ChunkId::of(&chunk));
        (chunk, recipe.encode())
    }

    proptest! {
        #[test]
        fn any_stretch_is_the_owners_ciphertext_or_else_nothing(
            start in prop_oneof![0..16_384u64, Just(0), 16_350..16_384u64],
            len in prop_oneof![1..16_384u64, Just(16_384)],
            changed: prop::sample::Index,
        ) {
            let (chunk, stored) = adopted();
            let (recipe, bytes) = (Recipe::decode(&stored).unwrap(), start..(start + len).min(16_384));
            let window = recipe.window(&bytes);
            let mut buffer = filled(&recipe, &window);
            let mut other = buffer.clone();
            assert!(recipe.encrypt(&window, &mut buffer));
            assert!(buffer[window.find(&bytes)] == chunk[bytes.start as usize..bytes.end as usize]);

            other[changed.index(window.0.len())] ^= 1;
            assert!(!recipe.encrypt(&window, &mut other) && other.iter().all(|byte| *byte == 0));
        }
    }

    #[test]
    fn the_whole_chunk_needs_its_empty_files_too() {
        let recipe = Recipe::decode(&adopted().1).unwrap();
        let all = recipe.lay_out(&recipe.all(), &mut vec![0; recipe.all().room()]);
        assert_eq!(Vec::from_iter(all.iter().map(|it| it.size)), SIZES);
    }

    #[test]
    fn a_stored_recipe_with_any_byte_changed_is_refused() {
        let stored = adopted().1;
        for at in 0..stored.len() {
            let mut damaged = stored.clone();
            damaged[at] ^= 1;
            assert!(Recipe::decode(&damaged).is_err(), "{at}");
        }
    }

    #[test]
    fn a_recipe_that_leads_out_or_does_not_fit_is_refused() {
        let changes: [fn(&mut pb::Recipe); 10] = [
            |it| it.ranges[0].path = b"../a".into(),
            |it| it.ranges[0].path = b"/etc/a".into(),
            |it| it.ranges[0].path = b"a/./b".into(),
            |it| it.folder = Some(pb::PlaceFolder { place: "".into(), path: b"a/..".into() }),
            |it| it.ranges[0].offset = u64::MAX,
            |it| it.ranges[0].size = 1,
            |it| it.ranges.clear(),
            |it| it.ranges = vec![it.ranges[1].clone(); MAX_RANGES + 1],
            |it| it.len = 100,
            |it| it.len = u32::MAX,
        ];
        for (number, change) in changes.into_iter().enumerate() {
            let mut wire = sealed().1;
            change(&mut wire);
            assert!(Recipe::from_wire(Some(wire)).is_err(), "{number}");
        }
    }
}
