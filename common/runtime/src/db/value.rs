//! Our types as columns. Both engines share only integers, text and bytes.

use std::time::Duration;

use holdproof_records::{
    self as records, ChunkId, Digest, FileId, PartyId, Share, Signed, Statement, Timestamp, Version,
};
use sqlx::{Row, ValueRef, any::AnyRow};
use zeroize::Zeroizing;

use super::Error;
use crate::ProviderName;

/// A value for a placeholder. Postgres needs to know the type even of a null.
#[derive(Clone)]
pub enum Value {
    /// `BIGINT`.
    Integer(Option<i64>),
    /// `BYTEA`.
    Bytes(Option<Vec<u8>>),
    /// `TEXT`.
    Text(Option<String>),
}

/// A type that one column can be read as.
pub trait Column: Sized {
    /// Reads the column at `index`.
    fn read(row: &AnyRow, index: usize) -> Result<Self, Error>;
}

/// A type that a whole row can be read as: a column, or a tuple of them.
pub trait Columns: Sized {
    /// Reads the row.
    fn read(row: &AnyRow) -> Result<Self, Error>;
}

const OUT_OF_RANGE: records::Error = records::Error::Malformed("number");

fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

macro_rules! write_as {
    ($($kind:ident: $type:ty => $convert:expr;)*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }

        impl From<Option<$type>> for Value {
            fn from(value: Option<$type>) -> Self {
                Self::$kind(value.map($convert))
            }
        }
    )*};
}

write_as! {
    Integer: u64 => signed;
    Integer: i64 => |n| n;
    Integer: u32 => i64::from;
    Integer: bool => i64::from;
    Integer: Timestamp => |time| time.0;
    Integer: Duration => |duration| signed(duration.as_millis());
    Integer: Share => |share| share.billionths().into();
    Text: &str => str::to_owned;
    Text: &ProviderName => ProviderName::to_string;
    Bytes: Vec<u8> => |bytes| bytes;
    Bytes: &[u8] => <[u8]>::to_vec;
    Bytes: [u8; 16] => Vec::from;
    Bytes: FileId => |id| id.to_vec();
    Bytes: ChunkId => |id| id.to_vec();
    Bytes: PartyId => |id| id.to_vec();
    Bytes: Digest => |id| id.to_vec();
    Bytes: &Version => Version::encode;
}

impl<T: Statement> From<&Signed<T>> for Value {
    fn from(statement: &Signed<T>) -> Self {
        statement.encode().into()
    }
}

macro_rules! read_as {
    ($($type:ty: $stored:ty => $convert:expr;)*) => {$(
        impl Column for $type {
            fn read(row: &AnyRow, index: usize) -> Result<Self, Error> {
                let convert: fn($stored) -> Result<Self, records::Error> = $convert;
                Ok(convert(row.try_get(index)?)?)
            }
        }
    )*};
}

read_as! {
    u64: i64 => |n| n.try_into().or(Err(OUT_OF_RANGE));
    u32: i64 => |n| n.try_into().or(Err(OUT_OF_RANGE));
    i64: i64 => Ok;
    bool: i64 => |n| Ok(n != 0);
    Timestamp: i64 => |n| Ok(Timestamp(n));
    Duration: i64 => |n| n.try_into().map(Duration::from_millis).or(Err(OUT_OF_RANGE));
    Share: i64 => |n| Share::from_billionths(n.try_into().or(Err(OUT_OF_RANGE))?);
    String: String => Ok;
    ProviderName: String => |name| name.parse().or(Err(records::Error::Malformed("provider")));
    Vec<u8>: Vec<u8> => Ok;
    Zeroizing<Vec<u8>>: Vec<u8> => |bytes| Ok(bytes.into());
    [u8; 16]: Vec<u8> => |bytes| bytes.try_into().or(Err(records::Error::Malformed("id")));
    FileId: Vec<u8> => |bytes| FileId::parse(&bytes);
    ChunkId: Vec<u8> => |bytes| ChunkId::parse(&bytes);
    PartyId: Vec<u8> => |bytes| PartyId::parse(&bytes);
    Digest: Vec<u8> => |bytes| Digest::parse(&bytes);
    Version: Vec<u8> => |bytes| Version::decode(&bytes);
}

impl<T: Statement> Column for Signed<T> {
    fn read(row: &AnyRow, index: usize) -> Result<Self, Error> {
        Ok(Self::decode(&<Vec<u8> as Column>::read(row, index)?)?)
    }
}

impl<T: Column> Column for Option<T> {
    fn read(row: &AnyRow, index: usize) -> Result<Self, Error> {
        if row.try_get_raw(index)?.is_null() { Ok(None) } else { T::read(row, index).map(Some) }
    }
}

impl<T: Column> Columns for T {
    fn read(row: &AnyRow) -> Result<Self, Error> {
        <T as Column>::read(row, 0)
    }
}

macro_rules! tuples {
    ($last:ident) => {};
    ($first:ident $($rest:ident)+) => {
        impl<$first: Column, $($rest: Column),+> Columns for ($first, $($rest),+) {
            fn read(row: &AnyRow) -> Result<Self, Error> {
                let mut index = 0;
                Ok((<$first as Column>::read(row, index)?, $({
                    index += 1;
                    <$rest as Column>::read(row, index)?
                }),+))
            }
        }
        tuples!($($rest)+);
    };
}

tuples!(A B C D E F G H I J K L M);
