//! A volume's health: what the auditor knows and what the owner knows, put together.

use std::{sync::Arc, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{Health, Standing, Timestamp};
use holdproof_verifier::ledger::{self, tokens};

use super::{Volume, tokens::all_tokens};
use crate::{
    catalog::Delegation,
    error::Error,
    remote::auditor::{Runway, standing},
};

/// What is known of a file, from the auditor's audits and the owner's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Status {
    /// All of this, in a word.
    pub health: Health,
    /// Why nothing recent is known, if that is so. Damage outranks it.
    pub overdue: Option<Overdue>,
    /// The number of a version that the server has lost, and gone back from.
    pub lost_version: Option<u64>,
    /// The audits that have passed.
    pub passed: u64,
    /// Those that have failed.
    pub failed: u64,
    /// The latest pass.
    pub last_passed: Option<Timestamp>,
    /// What the auditor does.
    pub auditing: Auditing,
    /// The owner's tokens and the auditor's together, if the scheme counts them.
    pub tokens_left: Option<u64>,
    /// The owner's.
    pub own_tokens_left: Option<u64>,
    /// The auditor's.
    pub runway: Option<Runway>,
}

/// Why a file is overdue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overdue {
    /// The auditor accepted it, and no longer audits it.
    Dropped,
    /// Whoever audits it has no token left.
    TokensSpent,
    /// Nothing has passed for three periods.
    Late,
}

/// What the auditor does with a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Auditing {
    /// Nothing.
    No,
    /// It did not say, so the figures are those of the owner's audits alone.
    Unknown,
    /// It audits it.
    Scheduled {
        /// How often.
        every: Duration,
        /// When next.
        next: Timestamp,
    },
}

impl Volume {
    /// `view` is what the auditor says of it, on our clock.
    pub(crate) async fn status(
        &self,
        view: Result<Option<&pb::FileStatus>, &Arc<Error>>,
    ) -> Result<Status, Error> {
        let (record, mut conn) = (&self.record, self.db().read().await?);
        let view = if record.delegation.is_open() { view } else { Ok(None) };
        let ours = ledger::standing(&mut conn, record.id).await?;
        let counted = self.profile()?.counted();
        let stock = if counted { Some(tokens::stock(&mut conn, record.id).await?) } else { None };
        drop(conn);
        let own_tokens_left = stock.map(|stock| stock.left);

        let live = view.ok().flatten();
        let theirs = live.or(record.final_status.as_ref()).map(standing).unwrap_or_default();
        let all = ours.merge(theirs);
        if let (Err(why), false) = (view, all.is_damaged()) {
            return Err(Error::HealthUnknown(why.clone()));
        }
        if let (Some(_), true, false, Some(began)) =
            (live, theirs.is_damaged(), all.is_damaged(), ours.last_cleared)
        {
            self.report_intact(began).await;
        }
        let auditing = live.filter(|status| status.delegated);
        // An auditor that was restored from a backup has to be told again.
        if auditing.is_some_and(|status| status.version < record.version) {
            self.tell_auditor(None).await?;
        }
        let overdue = match auditing {
            None if view.is_ok() && record.delegation == Delegation::Accepted => {
                Some(Overdue::Dropped)
            }
            _ if auditing.map_or(own_tokens_left, |it| it.tokens_left) == Some(0) => {
                Some(Overdue::TokensSpent)
            }
            Some(status) if status.now > status.overdue_at => Some(Overdue::Late),
            _ => None,
        };
        let Standing { passed, failed, last_passed, .. } = all;
        Ok(Status {
            health: all.health(overdue.is_some()),
            overdue,
            lost_version: if all.is_damaged() { self.lost_version().await? } else { None },
            passed,
            failed,
            last_passed,
            auditing: match auditing {
                Some(status) => Auditing::Scheduled {
                    every: Duration::from_millis(status.every_ms),
                    next: Timestamp(status.next_audit),
                },
                None if view.is_err() => Auditing::Unknown,
                None => Auditing::No,
            },
            tokens_left: stock.map(|ours| all_tokens(ours, auditing)),
            own_tokens_left,
            runway: auditing.and_then(Runway::of),
        })
    }
}
