//! The third-party auditor.

use std::{ops::Range, time::Duration};

use holdproof_proto::v1::{self as pb, auditor_client::AuditorClient};
use holdproof_records::{FileId, Mark, PartyId, Standing, Timestamp};
use holdproof_runtime::{Link, MAX_REPLY, Transport, text};
use holdproof_verifier::{
    SKEW,
    ledger::tokens::{self, SHORT_RUNWAY},
};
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
        let request = pb::GetStatusRequest { files: ids.iter().map(|id| id.to_vec()).collect() };
        Ok(self.ask(self.client().get_status(request)).await?.files)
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

/// How far the auditor's clock is from `now`, if that is worth a warning.
pub(crate) fn skew(status: &pb::FileStatus, now: Timestamp) -> Option<Duration> {
    Some(now.distance(Timestamp(status.now))).filter(|skew| *skew > SKEW)
}

/// Moves the times that decide between damaged and cleared to our clock. The auditor read its own
/// at some point of the `call`; each time is moved by the end of that span that favours damage.
pub(crate) fn on_our_clock(mut status: pb::FileStatus, call: Range<Timestamp>) -> pb::FileStatus {
    let (damaged, theirs) = (standing(&status).is_damaged(), Timestamp(status.now));
    let moved = |time: i64, ours: Timestamp| (ours - theirs.since(Timestamp(time))).0;
    if skew(&status, call.end).is_some() {
        status.last_passed = status.last_passed.map(|time| moved(time, call.start));
    }
    let mark = |mark: pb::Mark, ours| pb::Mark { time: moved(mark.time, ours), ..mark };
    // A check from before its clock was set back cannot be placed.
    status.last_cleared =
        status.last_cleared.filter(|it| it.time <= theirs.0).map(|it| mark(it, call.start));
    status.last_failed = status.last_failed.filter(|_| damaged).map(|it| mark(it, call.end));
    status
}

pub(crate) fn standing(status: &pb::FileStatus) -> Standing {
    Standing {
        passed: status.audits_passed,
        failed: status.audits_failed,
        last_passed: status.last_passed.map(Timestamp),
        last_failed: status.last_failed.map(Mark::from_wire),
        last_cleared: status.last_cleared.map(Mark::from_wire),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const MINUTE: Duration = Duration::from_secs(60);

    fn mark(time: Timestamp) -> Mark {
        Mark { version: 1, time }
    }

    #[test]
    fn a_check_from_the_auditors_future_clears_nothing() {
        let now = Timestamp(0) + HOUR * 24;
        let last_cleared = Some(mark(now + HOUR).to_wire());
        let status = pb::FileStatus { now: now.0, last_cleared, ..Default::default() };
        let ours = Standing { last_failed: Some(mark(now - MINUTE)), ..Standing::default() };
        assert!(ours.merge(standing(&on_our_clock(status, now..now))).is_damaged());
    }

    #[test]
    fn an_auditor_an_hour_ahead_cannot_clear_damage_that_we_found_later() {
        let now = Timestamp(0) + HOUR * 24;
        let last_cleared = Some(mark(now + HOUR - MINUTE * 2).to_wire());
        let status = pb::FileStatus { now: (now + HOUR).0, last_cleared, ..Default::default() };
        let ours = Standing { last_failed: Some(mark(now - MINUTE)), ..Standing::default() };
        assert!(ours.merge(standing(&on_our_clock(status, now..now))).is_damaged());
    }

    #[test]
    fn we_cannot_clear_damage_that_an_auditor_an_hour_behind_found_later() {
        let now = Timestamp(0) + HOUR * 24;
        let last_failed = Some(mark(now - HOUR - MINUTE).to_wire());
        let status = pb::FileStatus { now: (now - HOUR).0, last_failed, ..Default::default() };
        let ours = Standing { last_cleared: Some(mark(now - MINUTE * 2)), ..Standing::default() };
        assert!(ours.merge(standing(&on_our_clock(status, now..now))).is_damaged());
    }
}
