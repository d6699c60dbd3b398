//! As much of the [age](https://age-encryption.org/v1) format as a recovery key needs: one
//! passphrase, one chunk of up to 64 KiB, and armour. The `age` tool reads and writes the same.
//!
//! ```text
//! age-encryption.org/v1
//! -> scrypt SALT WORK
//! the file key, encrypted under scrypt of the passphrase
//! --- the HMAC of all before this space, under a key from the file key
//! a nonce of 16 bytes, and the content, encrypted under a key from the file key and that nonce
//! ```

use base64::{
    Engine,
    prelude::{BASE64_STANDARD as PADDED, BASE64_STANDARD_NO_PAD as UNPADDED},
};
use holdproof_records::random;
use ring::{
    aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey},
    hkdf::{HKDF_SHA256, KeyType, Okm, Salt},
    hmac::{self, HMAC_SHA256},
};
use zeroize::Zeroizing;

pub(super) const BEGIN: &str = "-----BEGIN AGE ENCRYPTED FILE-----";
pub(super) const END: &str = "-----END AGE ENCRYPTED FILE-----";
const START: &str = "age-encryption.org/v1\n-> scrypt ";
/// Each key encrypts one message, so its nonce is fixed. That of the content says: chunk 0, the last.
const KEY_NONCE: [u8; 12] = [0; 12];
const CONTENT_NONCE: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];

/// scrypt takes `2^work` KiB.
pub(super) fn seal(content: &[u8], passphrase: &str, work: u8) -> String {
    let (file_key, salt, nonce) = (Zeroizing::new(random::<16>()), random(), random::<16>());
    let wrapping = wrapping_key(passphrase, &salt, work).expect("we choose the work");
    let wrapped = UNPADDED.encode(encrypt(&wrapping, KEY_NONCE, &*file_key));
    let header = format!("{START}{} {work}\n{wrapped}\n---", UNPADDED.encode(salt));
    let mac = UNPADDED.encode(hmac::sign(&header_key(&*file_key), header.as_bytes()));
    let content = encrypt(&content_key(&*file_key, &nonce), CONTENT_NONCE, content);
    let file = [format!("{header} {mac}\n").as_bytes(), &nonce, &content].concat();
    let lines: String = file.chunks(48).map(|line| PADDED.encode(line) + "\n").collect();
    format!("{BEGIN}\n{lines}{END}\n")
}

/// `None` if the passphrase is wrong, if anything has been changed, or if it would take more work.
pub(super) fn open(text: &str, passphrase: &str, most_work: u8) -> Option<Zeroizing<Vec<u8>>> {
    let armoured = text.trim().strip_prefix(BEGIN)?.strip_suffix(END)?;
    let file = PADDED.decode(armoured.split_whitespace().collect::<String>()).ok()?;
    let mut lines = file.strip_prefix(START.as_bytes())?.splitn(4, |byte| *byte == b'\n');
    let mut line = || str::from_utf8(lines.next()?).ok();
    let (stanza, wrapped, mac) = (line()?, line()?, line()?.strip_prefix("--- ")?);
    let (nonce, content) = lines.next()?.split_first_chunk::<16>()?;

    let (salt, work) = stanza.split_once(' ')?;
    let salt = UNPADDED.decode(salt).ok()?.try_into().ok()?;
    let work = work.parse().ok().filter(|work| (1..=most_work).contains(work))?;
    let wrapping = wrapping_key(passphrase, &salt, work)?;
    let file_key = decrypt(&wrapping, KEY_NONCE, &UNPADDED.decode(wrapped).ok()?)?;
    let header = format!("{START}{stanza}\n{wrapped}\n---");
    hmac::verify(&header_key(&file_key), header.as_bytes(), &UNPADDED.decode(mac).ok()?).ok()?;
    decrypt(&content_key(&file_key, nonce), CONTENT_NONCE, content)
}

fn wrapping_key(passphrase: &str, salt: &[u8; 16], work: u8) -> Option<LessSafeKey> {
    let salt = [b"age-encryption.org/v1/scrypt", &salt[..]].concat();
    let (params, mut key) = (scrypt::Params::new(work, 8, 1).ok()?, Zeroizing::new([0; 32]));
    scrypt::scrypt(passphrase.as_bytes(), &salt, &params, &mut *key).ok()?;
    UnboundKey::new(&CHACHA20_POLY1305, &*key).ok().map(LessSafeKey::new)
}

fn header_key(file_key: &[u8]) -> hmac::Key {
    derive(file_key, &[], b"header", HMAC_SHA256)
}

fn content_key(file_key: &[u8], nonce: &[u8; 16]) -> LessSafeKey {
    LessSafeKey::new(derive(file_key, nonce, b"payload", &CHACHA20_POLY1305))
}

fn derive<T: KeyType, Key: for<'a> From<Okm<'a, T>>>(
    file_key: &[u8],
    salt: &[u8],
    label: &[u8],
    kind: T,
) -> Key {
    let secret = Salt::new(HKDF_SHA256, salt).extract(file_key);
    secret.expand(&[label], kind).expect("HKDF can give 32 bytes").into()
}

fn encrypt(key: &LessSafeKey, nonce: [u8; 12], plaintext: &[u8]) -> Vec<u8> {
    let (nonce, mut bytes) = (Nonce::assume_unique_for_key(nonce), plaintext.to_vec());
    key.seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes).expect("it is short");
    bytes
}

fn decrypt(key: &LessSafeKey, nonce: [u8; 12], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (nonce, mut bytes) = (Nonce::assume_unique_for_key(nonce), Zeroizing::new(sealed.to_vec()));
    let len = key.open_in_place(nonce, Aad::empty(), &mut bytes).ok()?.len();
    bytes.truncate(len);
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_only_unchanged_with_its_passphrase_and_within_the_work_allowed() {
        let sealed = seal(b"content", "sesame", 2);
        assert_eq!(**open(&sealed, "sesame", 2).unwrap(), *b"content");
        assert!(open(&sealed, "Sesame", 2).is_none());
        assert!(open(&sealed, "sesame", 1).is_none());

        let body: String = sealed.lines().filter(|line| !line.starts_with('-')).collect();
        let file = PADDED.decode(body).unwrap();
        let opens = |file: &[u8]| open(&[BEGIN, &PADDED.encode(file), END].join("\n"), "sesame", 4);
        assert!(opens(&file).is_some());
        for at in 0..file.len() {
            let mut changed = file.clone();
            changed[at] ^= 1;
            assert!(opens(&changed).is_none() && opens(&file[..at]).is_none(), "byte {at}");
        }
    }
}
