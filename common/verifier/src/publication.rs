//! The file that lets any enrolled party audit a file whose scheme needs no secret.

use holdproof_proto::v1 as pb;
use holdproof_records::{Error, Grant, Signed, Table, Version};
use prost::Message;

use crate::framing::Kind;

const KIND: Kind = Kind { title: "publication", magic: b"holdproof-public-v", format: b"1\n" };
/// The pages of the largest record table, and room to spare.
const MAX_FIELDS: usize = 256;

/// A version, and its owner's leave for everyone to ask about it.
pub struct Publication {
    /// What the server is held to.
    pub version: Version,
    /// Open to everyone.
    pub grant: Signed<Grant>,
    /// The version's record table.
    pub table: Table,
}

impl Publication {
    /// The largest record table, and room to spare.
    pub const MAX_LEN: u64 = 80 << 20;

    /// The bytes of the file.
    pub fn encode(&self) -> Vec<u8> {
        let wire = pb::Publication {
            version: Some(self.version.to_wire()),
            grant: Some(self.grant.to_wire()),
            pages: self.table.pages().collect(),
        };
        KIND.wrap(&wire.encode_to_vec())
    }

    /// Reads them, and checks that the parts belong together.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let wire: pb::Publication = holdproof_proto::decode(KIND.body(bytes)?, MAX_FIELDS)
            .ok_or(Error::Malformed(KIND.title))?;
        let version = Version::from_wire(wire.version)?;
        let grant = Signed::<Grant>::verify_from(wire.grant, version.commit().signer())?;
        if (grant.file, grant.auditor) != (version.commit().file, None) {
            return Err(Error::Mismatch("its grant is not an open one for that file"));
        }
        Ok(Self { table: Table::from_pages(version.commit(), wire.pages)?, version, grant })
    }
}
