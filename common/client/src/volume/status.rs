//! A volume's health: what the auditor knows and what the owner knows, put together.

use std::{sync::Arc, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{Health, Standing, Timestamp};
use holdproof_verifier::{
    health::{self, Assessment, Report},
    ledger::{self, tokens},
    walk::Seen,
};

use super::{Volume, tokens::all_tokens};
use crate::{
    catalog::{self, Delegation},
    error::Error,
    remote::{alerts::Destination, auditor::Runway},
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
    /// The latest check of every byte that passed.
    pub last_full_pass: Option<Timestamp>,
    /// Whether it is only the auditor's word that this one was of every byte.
    pub full_pass_on_word: bool,
    /// What the auditor does.
    pub auditing: Auditing,
    /// How often it audits every byte, if it does.
    pub full_every: Option<Duration>,
    /// Set while its audits are paused.
    pub paused_until: Option<Timestamp>,
    /// Whether it may mend one copy from another.
    pub heals: bool,
    /// Where its alerts go, and its heartbeat.
    pub destinations: Vec<Destination>,
    /// Why its log is not to be believed, if it is not.
    pub false_log: Option<String>,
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
    /// No audit has passed or failed for three periods.
    Late,
    /// The server has left a challenge of the owner's open, or one that the owner took over by revoking.
    Unanswered {
        /// When it was first asked.
        since: Timestamp,
        /// Whether only a check of every byte can answer it now.
        wants_every_byte: bool,
    },
    /// The auditor's log does not check out.
    FalseLog,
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

/// What the auditor says of a volume, or why it does not.
pub(crate) type View = Result<Option<Report>, Arc<Error>>;

impl Volume {
    pub(crate) async fn status(&self, view: View) -> Result<Status, Error> {
        let record = &self.record;
        let (mut view, mut false_log) =
            (if record.delegation.is_open() { view } else { Ok(None) }, None);
        if let Ok(Some(report)) = &mut view {
            match self.hold_to_log(report).await {
                Ok(()) => {}
                Err(error @ (Error::FalseLog(_) | Error::LogChanged(_))) => {
                    false_log = Some(error.to_string())
                }
                Err(error @ Error::Catalog(_)) => return Err(error),
                // Damage that it has reported still stands.
                Err(_) if health::standing(&report.status).is_damaged() => {}
                Err(error) => view = Err(error.into()),
            }
        }
        let mut conn = self.db().read().await?;
        let ours = ledger::standing(&mut conn, record.id).await?;
        let silence = ledger::silence(&mut conn, record.id).await?;
        let seen = catalog::seen(&mut conn, record.id).await?.log.unwrap_or_default();
        let hearsay = catalog::hearsay_pass(&mut conn, record.id).await?;
        let counted = self.profile()?.counted();
        let stock = if counted { Some(tokens::stock(&mut conn, record.id).await?) } else { None };
        drop(conn);
        let own_tokens_left = stock.map(|stock| stock.left);

        let report = view.as_ref().ok().and_then(Option::as_ref);
        let live = report.map(Report::on_our_clock);
        let assessed = Assessment::new(
            ours,
            silence,
            live.as_ref().or(record.final_status.as_ref()),
            self.db().now(),
        );
        let all = assessed.standing;
        if let (Err(why), false) = (&view, all.is_damaged()) {
            return Err(Error::HealthUnknown(why.clone()));
        }
        let they_see_damage = live.as_ref().is_some_and(|it| health::standing(it).is_damaged());
        if let (true, false, Some(began)) = (they_see_damage, all.is_damaged(), ours.last_cleared) {
            self.report_intact(began).await;
        }
        let auditing: Option<&pb::FileStatus> = live.as_ref().filter(|status| status.delegated);
        // An auditor that was restored from a backup has to be told again.
        if auditing.is_some_and(|status| status.version < record.version) {
            self.tell_auditor(None).await?;
        }
        let overdue = match auditing {
            None if view.is_ok() && record.delegation == Delegation::Accepted => {
                Some(Overdue::Dropped)
            }
            _ if false_log.is_some() => Some(Overdue::FalseLog),
            _ if auditing.map_or(own_tokens_left, |it| it.tokens_left) == Some(0) => {
                Some(Overdue::TokensSpent)
            }
            _ if assessed.late => Some(Overdue::Late),
            _ => assessed.silence.map(|it| Overdue::Unanswered {
                since: it.since,
                wants_every_byte: it.wants_every_byte,
            }),
        };
        let (own_full, their_full) =
            (ours.last_cleared.map(|it| it.time), seen.last_cleared.map(|it| Timestamp(it.time)));
        let Standing { passed, failed, last_passed, .. } = all;
        Ok(Status {
            health: assessed.health(overdue.is_some()),
            overdue,
            lost_version: if all.is_damaged() { self.lost_version().await? } else { None },
            passed,
            failed,
            last_passed,
            last_full_pass: own_full.max(their_full),
            full_pass_on_word: if their_full > own_full {
                seen.cleared_on_word
            } else {
                hearsay.is_some() && hearsay == own_full
            },
            full_every: auditing
                .map(|it| Duration::from_millis(it.full_every_ms))
                .filter(|it| !it.is_zero()),
            paused_until: auditing.and_then(|it| it.paused_until).map(Timestamp),
            heals: auditing.is_some_and(|it| it.heals),
            destinations: auditing
                .iter()
                .flat_map(|it| &it.destinations)
                .map(Destination::of)
                .collect(),
            false_log,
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

    /// Checks what is new in the auditor's log, and takes from its report what that does not bear out.
    pub(super) async fn hold_to_log(&self, report: &mut Report) -> Result<(), Error> {
        let (id, mut conn) = (self.id(), self.db().read().await?);
        let (ours, silence) =
            (ledger::standing(&mut conn, id).await?, ledger::silence(&mut conn, id).await?);
        let (mut seen, delegated) =
            (catalog::seen(&mut conn, id).await?, catalog::delegated_at(&mut conn, id).await?);
        drop(conn);
        let (vouch, mut checked) = (report.would_help(ours, silence), Ok(()));
        if vouch || !seen.is_as_in(&report.status) {
            match self.auditors_log(&self.watched().await?, 0, vouch).await {
                Ok((_, log)) => {
                    if let Some(began) = log.vouched.and_then(|pass| report.date(pass)) {
                        let mut tx = self.db().write().await?;
                        ledger::vouch(&mut tx, id, began).await?;
                        tx.commit().await?;
                    }
                    seen = log.seen;
                }
                // What we have seen there before still stands.
                Err(error @ (Error::FalseLog(_) | Error::LogChanged(_))) => checked = Err(error),
                Err(error) => return Err(error),
            }
        }
        let mut log = seen.log.unwrap_or_default();
        report.hold_to(&mut log, ours, delegated);
        if seen.log.is_some_and(|before| before != log) {
            catalog::set_seen(self.db(), id, &Seen { log: Some(log), ..seen }).await?;
        }
        checked
    }

    /// What the auditor says of it now.
    pub(crate) async fn view(&self) -> View {
        if !self.record.delegation.is_open() {
            return Ok(None);
        }
        let (asked, status) =
            (self.db().now(), self.home.auditor.statuses(&[self.id()]).await?.pop());
        Ok(status.map(|status| Report { status, call: asked..self.db().now() }))
    }
}
