//! The third-party auditor.

use std::time::Duration;

use holdproof_proto::v1::{self as pb, auditor_client::AuditorClient};
use holdproof_records::{FileId, Grant, PartyId, Signed};
use holdproof_runtime::{Link, MAX_REPLY, Transport, text};
use holdproof_verifier::ledger::tokens::{self, SHORT_RUNWAY};
use tonic::{Response, Status};

use super::{ask, failure};
use crate::error::Error;

pub(crate) struct Auditor {
    pub(crate) link: Link,
    pub(crate) patience: Duration,
}

/// How long the auditor's tokens for a file will last at its schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Runway {
    /// How many it has.
    pub tokens: u64,
    /// How long they last.
    pub time: Duration,
}

/// A way into the auditor's dashboard. It works once.
#[derive(Clone)]
#[non_exhaustive]
pub struct DashboardLink {
    /// It holds a secret. Control characters are escaped.
    pub url: String,
    /// How soon it must be used.
    pub valid_for: Duration,
}

impl Auditor {
    pub(crate) fn client(&self) -> AuditorClient<Transport> {
        AuditorClient::new(self.link.transport()).max_decoding_message_size(MAX_REPLY)
    }

    pub(crate) async fn ask<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        ask(&self.link, self.patience, call).await
    }

    pub(crate) fn failure(&self, status: &Status) -> Error {
        failure(&self.link, status)
    }

    /// Asks for its key, which must be the one in its certificate.
    pub(crate) async fn identify(&self) -> Result<PartyId, Error> {
        let claimed = self.ask(self.client().identify(pb::IdentifyRequest {})).await?.auditor;
        self.link.peer().filter(|party| party.0[..] == claimed).ok_or(Error::BadAuditor)
    }

    /// The same, with no call if it has answered one before.
    pub(crate) async fn key(&self) -> Result<PartyId, Error> {
        match self.link.peer() {
            Some(key) => Ok(key),
            None => self.identify().await,
        }
    }

    /// What it says of those of these volumes that it knows.
    pub(crate) async fn statuses(&self, ids: &[FileId]) -> Result<Vec<pb::FileStatus>, Error> {
        let request = pb::GetStatusRequest {
            files: ids.iter().map(|id| id.to_vec()).collect(),
            grant: false,
        };
        Ok(self.ask(self.client().get_status(request)).await?.files)
    }

    /// The grant of `owner` by which it audits this volume, if it shows one.
    pub(crate) async fn grant(
        &self,
        id: FileId,
        owner: PartyId,
    ) -> Result<Option<Signed<Grant>>, Error> {
        let request = pb::GetStatusRequest { files: vec![id.to_vec()], grant: true };
        let grant = self.ask(self.client().get_status(request)).await?.grant;
        let (auditor, grant) =
            (Some(self.key().await?), Signed::<Grant>::verify_from(grant, owner));
        Ok(grant.ok().filter(|it| (it.file, it.auditor, it.serial > 0) == (id, auditor, true)))
    }

    pub(crate) async fn dashboard(&self, page: Option<FileId>) -> Result<DashboardLink, Error> {
        let request =
            pb::OpenDashboardRequest { file: page.map(|id| id.to_vec()).unwrap_or_default() };
        let link = self.ask(self.client().open_dashboard(request)).await?;
        let valid_for = Duration::from_millis(link.valid_ms);
        Ok(DashboardLink { url: text::printable(link.url.as_bytes()), valid_for })
    }
}

impl Runway {
    pub(crate) fn of(status: &pb::FileStatus) -> Option<Self> {
        Some(Self { tokens: status.tokens_left?, time: tokens::runway(status)? })
    }

    /// Whether there are some, and more should be made soon.
    pub fn is_short(&self) -> bool {
        self.time < SHORT_RUNWAY && self.tokens > 0
    }
}
