//! What verifiers sign about their audits.

use holdproof_proto::v1 as pb;

use crate::{Digest, Error, FileId, Mark, Pause, Response, Signed, Statement, Timestamp, Verdict};

/// A verifier: "this is what I found, and it follows that entry".
#[derive(Clone, Debug)]
pub struct LogEntry {
    /// The file.
    pub file: FileId,
    /// The entry before; none in the first.
    pub previous: Option<Digest>,
    /// The verdict, as in `audit`.
    pub verdict: Verdict,
    /// What was checked, and when.
    pub audit: pb::AuditEntry,
    /// The server's last answer in the audit.
    pub response: Option<Signed<Response>>,
    /// Its answer about a chunk: an admission, or what dates a check that had no challenge.
    pub exhibit: Option<Signed<Response>>,
}

/// Owner: "I put together the evidence with this hash".
#[derive(Clone, Debug)]
pub struct Seal(pub Digest);

impl LogEntry {
    /// Which version it is about, and when.
    pub fn mark(&self) -> Mark {
        Mark { version: self.audit.version, time: Timestamp(self.audit.time) }
    }

    /// The pause that it is about, if it is no audit. The reader must see that the owner has signed it.
    pub fn pause(&self) -> Option<Signed<Pause>> {
        let wire = self.audit.pause.clone().filter(|_| self.verdict == Verdict::Superseded)?;
        Signed::<Pause>::verify(Some(wire)).ok().filter(|pause| pause.file == self.file)
    }

    /// Whether it tells of damage or of its repair, and so may never be folded into a checkpoint.
    pub fn lasts(&self) -> bool {
        let is_repair = self.audit.ends_damage || self.audit.healed_chunks > 0;
        self.verdict == Verdict::Failed || self.exhibit.is_some() || is_repair
    }

    /// All that the server signed in it.
    pub fn responses(&self) -> impl Iterator<Item = &Signed<Response>> {
        self.response.iter().chain(&self.exhibit)
    }
}

impl Statement for LogEntry {
    const NAME: &'static str = "log entry";
    /// Two responses fit, however a server pads them.
    const MAX_BODY: usize = 64 << 10;
    type Wire = pb::LogEntry;

    fn to_wire(&self) -> pb::LogEntry {
        pb::LogEntry {
            file: self.file.to_vec(),
            previous: self.previous.map(|digest| digest.to_vec()).unwrap_or_default(),
            audit: Some(self.audit.clone()),
            response: self.response.as_ref().map(Signed::to_wire),
            exhibit: self.exhibit.as_ref().map(Signed::to_wire),
        }
    }

    fn from_wire(wire: pb::LogEntry) -> Result<Self, Error> {
        let audit = wire
            .audit
            .filter(|audit| audit.number > 0 && (audit.number == 1) == wire.previous.is_empty());
        let audit = audit.ok_or(Error::Malformed(Self::NAME))?;
        let signed = |wire: Option<pb::Signed>| wire.map(|it| Signed::verify(Some(it))).transpose();
        Ok(Self {
            file: FileId::parse(&wire.file)?,
            previous: (audit.number > 1).then(|| Digest::parse(&wire.previous)).transpose()?,
            verdict: Verdict::from_wire(audit.verdict())?,
            audit,
            response: signed(wire.response)?,
            exhibit: signed(wire.exhibit)?,
        })
    }
}

impl Statement for Seal {
    const NAME: &'static str = "seal";
    type Wire = pb::Seal;

    fn to_wire(&self) -> pb::Seal {
        pb::Seal { digest: self.0.to_vec() }
    }

    fn from_wire(wire: pb::Seal) -> Result<Self, Error> {
        Digest::parse(&wire.digest).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::{Secret, SigningKey};

    #[test]
    fn an_entry_can_hold_two_of_the_longest_responses() {
        let key = SigningKey::from_seed(&Secret::random());
        let padded = |len: usize| {
            let answer = Some(pb::response::Answer::HasVersion(0));
            let response = pb::Response {
                receipt: vec![0; 32],
                file: vec![0; 16],
                answer,
                ..Default::default()
            };
            let mut body = response.encode_to_vec();
            // A field that nobody knows, again and again.
            body.extend([0xF8, 0x7F, 0].repeat((len - body.len()) / 3));
            let signature = key.sign(&[b"holdproof v1 response\0", &body[..]].concat()).into();
            Signed::<Response>::verify(Some(pb::Signed {
                body,
                signer: key.party().to_vec(),
                signature,
            }))
        };
        assert!(padded(Response::MAX_BODY + 3).is_err());
        let longest = Some(padded(Response::MAX_BODY).unwrap());
        let audit = pb::AuditEntry {
            number: 1,
            verdict: pb::Verdict::Failed.into(),
            reason: "x".repeat(4096),
            ..Default::default()
        };
        let (file, verdict) = (FileId::random(), Verdict::Failed);
        let entry = LogEntry {
            file,
            previous: None,
            verdict,
            audit,
            response: longest.clone(),
            exhibit: longest,
        };
        assert!(Signed::<LogEntry>::decode(&Signed::new(entry, &key).encode()).is_ok());
    }
}
