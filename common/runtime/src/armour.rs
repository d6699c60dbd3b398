//! Secrets as one line of text, for people to copy: `holdproof-<kind>-v1:`, and then in base64url
//! the bytes and the first four of their BLAKE3 hash.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use holdproof_records::Digest;
use zeroize::Zeroizing;

const FORMAT: &str = "1";
const CHECKSUM_LEN: usize = 4;

/// The line for `bytes`.
pub fn wrap(kind: &str, bytes: &[u8]) -> Zeroizing<String> {
    let checked = Zeroizing::new([bytes, &Digest::of(bytes).0[..CHECKSUM_LEN]].concat());
    format!("holdproof-{kind}-v{FORMAT}:{}", BASE64.encode(&*checked)).into()
}

/// The bytes of such a line. Mail and chat wrap long lines, so white space is ignored wherever it is.
pub fn unwrap(kind: &str, text: &str) -> Result<Zeroizing<Vec<u8>>, String> {
    let (prefix, name) = (format!("holdproof-{kind}-v"), kind.replace('-', " "));
    let visible = |c: &char| !c.is_whitespace() && !matches!(c, '\u{200B}' | '\u{FEFF}');
    let text = Zeroizing::new(text.chars().filter(visible).collect::<String>());
    let parts =
        text.trim_matches(['"', '\'', '`']).strip_prefix(&prefix).and_then(|it| it.split_once(':'));
    let (format, body) =
        parts.ok_or_else(|| format!("no {name} is there; one starts with `{prefix}{FORMAT}:`"))?;
    if format != FORMAT {
        return Err(format!(
            "the {name} has a newer format than this release reads; upgrade Holdproof"
        ));
    }
    let bytes = Zeroizing::new(BASE64.decode(body).unwrap_or_default());
    match bytes.split_last_chunk::<CHECKSUM_LEN>() {
        Some((body, checksum)) if Digest::of(body).0.starts_with(checksum) => {
            Ok(body.to_vec().into())
        }
        _ => Err(format!("the {name} is cut short or changed; copy all of it again")),
    }
}
