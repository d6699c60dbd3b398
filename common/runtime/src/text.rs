//! Reading and writing the small things that people type and see.

use std::{fmt::Write, ops::RangeInclusive, os::unix::ffi::OsStrExt, path::Path, time::Duration};

use bytesize::ByteSize;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// What a period or a timeout can be: from a second to 100 years.
pub const PERIODS: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(100 * 365 * 86_400);

/// Reads a duration like `90s`, `6h` or `7d`, of at least a second.
pub fn parse_period(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .ok()
        .filter(|period| PERIODS.contains(period))
        .ok_or_else(|| "write a duration from 1s to 100 years, like 90s, 6h or 7d".into())
}

/// Reads a size like `4096`, `10MiB` or `1.5TB`.
///
/// It may be the offset of an edit, so it is exact, and `10M` is refused as ambiguous. [`ByteSize`]
/// guesses at that, and reads `4.1MB` as 4,099,999.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = (0u32..).zip(UNITS).find_map(|(power, name)| {
        if unit.is_empty() || unit.eq_ignore_ascii_case(name) {
            Some(1024u128.pow(power))
        } else {
            unit.eq_ignore_ascii_case(&name.replace('i', "")).then(|| 1000u128.pow(power))
        }
    });
    let (whole, decimals) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    let bytes = || {
        let digits = u128::from(format!("{whole}{decimals}").parse::<u64>().ok()?);
        let divisor = 10u128.checked_pow(u32::try_from(decimals.len()).ok()?)?;
        u64::try_from(digits * scale? / divisor)
            .ok()
            .filter(|_| decimals.is_empty() || scale > Some(1))
    };
    bytes().ok_or_else(|| "write a size like 4096, 10MiB or 1.5TB".into())
}

/// A size for people: `512 B`, `4.0 KiB`.
pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// A duration for people, in its largest unit: `90 min` reads `1.5h`.
pub fn period(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    let (length, unit) = [(86_400.0, "d"), (3_600.0, "h"), (60.0, "m")]
        .into_iter()
        .find(|(length, _)| seconds >= length * 0.999)
        .unwrap_or((1.0, "s"));
    format!("{}{unit}", (seconds / length * 10.0).round() / 10.0)
}

/// A number and a noun that agree: `1 file`, `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Bytes that a terminal will show and not obey. Different bytes give different text.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for part in bytes.utf8_chunks() {
        for c in part.valid().chars() {
            let reorders = matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders || c == '\\' {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        for byte in part.invalid() {
            let _ = write!(text, "\\x{byte:02X}");
        }
    }
    text
}

/// The same for a path.
pub fn path(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

/// Words from a peer, made safe to show and to store.
pub fn from_peer(words: &str) -> String {
    let short: String = words.chars().take(400).collect();
    short.split('\\').map(|part| printable(part.as_bytes())).collect::<Vec<_>>().join("\\")
}

/// The text of a file, however an editor saved it: with a byte-order mark, or as UTF-16.
pub(crate) fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Some(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in
            [("4096", 4096), ("10MiB", 10 << 20), ("1.5 kb", 1500), ("0", 0), ("4.1MB", 4_100_000)]
        {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["", "MiB", "-1", "1.5", "10M", "17EiB", "1e3"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!([size(0), size(4112), size(u64::MAX)], ["0 B", "4.0 KiB", "16.0 EiB"]);
    }

    #[test]
    fn periods() {
        assert_eq!(parse_period("90m").map(period).unwrap(), "1.5h");
        assert_eq!(period(Duration::from_millis(3_599_900)), "1h");
        for text in ["0s", "500ms", "6", "soon", "1000years"] {
            assert!(parse_period(text).is_err(), "{text}");
        }
    }

    #[test]
    fn names_stay_text_and_stay_distinct() {
        assert_eq!(printable(b"a\n\x1b[2J\xFE"), r"a\n\u{1b}[2J\xFE");
        assert_eq!(printable("r\u{e9}sum\u{e9}\u{202E}".as_bytes()), "r\u{e9}sum\u{e9}\\u{202e}");
        assert_ne!(printable(b"\xFE"), printable(br"\xFE"));
    }

    #[test]
    fn windows_files_read_like_clean_ones() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for saved in [
            b"\xEF\xBB\xBFa\r\nb".to_vec(),
            utf16("\u{FEFF}a\r\nb", u16::to_le_bytes),
            utf16("\u{FEFF}a\r\nb", u16::to_be_bytes),
            utf16("a\nb", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&saved).unwrap(), "a\nb");
        }
        assert_eq!(decode(b"caf\xE9"), None);
    }
}
