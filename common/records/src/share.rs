//! Percentages, held exactly.

use std::{fmt, str::FromStr};

use crate::Error;

const WHOLE: u32 = 1_000_000_000;
const PERCENT: u32 = WHOLE / 100;
const DECIMALS: usize = 7;

/// A share above 0% and up to 100%, in billionths. Floating point would make 7% of 100 blocks 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(u32);

/// Text that is not a share.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "write a share above 0% and up to 100%, with at most {DECIMALS} decimals, like 1% or 99.9%"
)]
pub struct ParseShareError;

impl Share {
    /// 100%.
    pub const ALL: Self = Self(WHOLE);

    /// A whole number of percent, from 1 to 100.
    pub const fn percent(percent: u32) -> Self {
        assert!(percent >= 1 && percent <= 100);
        Self(percent * PERCENT)
    }

    /// Reads the stored form.
    pub fn from_billionths(billionths: u32) -> Result<Self, Error> {
        match billionths {
            1..=WHOLE => Ok(Self(billionths)),
            _ => Err(Error::Malformed("share")),
        }
    }

    /// The stored form.
    pub fn billionths(self) -> u32 {
        self.0
    }

    /// This share of `n`, rounded up.
    pub fn of(self, n: u64) -> u64 {
        (u128::from(n) * u128::from(self.0)).div_ceil(WHOLE.into()) as u64
    }

    /// The share as a fraction of 1.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / f64::from(WHOLE)
    }

    /// One minus the share, without the rounding that subtracting [`Self::fraction`] would add.
    pub fn complement(self) -> f64 {
        f64::from(WHOLE - self.0) / f64::from(WHOLE)
    }
}

impl FromStr for Share {
    type Err = ParseShareError;

    /// The `%` is required: a bare `0.5` could be meant either way.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.trim().strip_suffix('%').ok_or(ParseShareError)?.trim_end();
        let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
        let digits = format!("{whole}{decimals:0<DECIMALS$}");
        if decimals.len() > DECIMALS || !digits.bytes().all(|b| b.is_ascii_digit()) {
            return Err(ParseShareError);
        }
        digits.parse().ok().and_then(|n| Self::from_billionths(n).ok()).ok_or(ParseShareError)
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:0DECIMALS$}", self.0 / PERCENT, self.0 % PERCENT);
        write!(f, "{}%", text.trim_end_matches('0').trim_end_matches('.'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_it_prints() {
        for text in ["1%", "10%", "100%", "99.9%", "0.0000001%"] {
            assert_eq!(text.parse::<Share>().unwrap().to_string(), text);
        }
        assert_eq!(" .5 % ".parse::<Share>().unwrap().to_string(), "0.5%");
    }

    #[test]
    fn refuses_what_is_not_a_share() {
        for text in ["", "%", "0%", "0.5", "100.1%", "-1%", "+1%", "1e2%", "0.00000001%", "1,5%"] {
            assert_eq!(text.parse::<Share>(), Err(ParseShareError), "{text}");
        }
    }

    #[test]
    fn rounds_up_exactly() {
        assert_eq!(Share::percent(7).of(100), 7);
        assert_eq!(Share::percent(1).of(101), 2);
        assert_eq!(Share::ALL.of(u64::MAX), u64::MAX);
    }
}
