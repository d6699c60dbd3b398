//! `status`.

use std::ffi::OsString;

use holdproof_client::{Auditing, File, Health, Overdue, Status, Timestamp};
use holdproof_runtime::text;
use serde_json::json;

use super::{
    alerts::with_destinations,
    copies::{label, merge, to_check},
    tokens::{FEW_TOKENS, with_runway},
};
use crate::{
    console::Report,
    error::{Error, Exit},
    session::Session,
};

/// Files whose results are held at once.
const PAGE: usize = 8192;

pub(super) async fn status(session: &Session<'_>, names: &[OsString]) -> Result<(), Error> {
    let (Session { owner, console, .. }, files) = (session, session.select(names).await?);
    for page in files.chunks(PAGE) {
        let mut all = Vec::new();
        for file in page {
            all.push(to_check(file).await?);
        }
        let mut found = Vec::new();
        owner.status(&all.concat(), &mut |copy, status| found.push((copy.clone(), status))).await;
        let mut found = found.into_iter();
        for (file, count) in page.iter().zip(all.iter().map(Vec::len)) {
            let worded =
                found.by_ref().take(count).map(|(copy, status): (File, Result<Status, _>)| {
                    let report = status.map(|status| report(&copy, &label(&copy, count), status));
                    (copy, report)
                });
            console.file(file.name().bytes(), merge(file, worded.collect(), "health").await);
        }
    }
    Ok(())
}

fn report(file: &File, label: &str, status: Status) -> Report {
    let Status { health, passed, failed, last_passed, auditing, .. } = status;
    let (exit, advice) = match (health, status.overdue) {
        (Health::Damaged, _) => (Exit::Damage, ""),
        (Health::Overdue, Some(Overdue::Dropped)) => (
            Exit::CouldNotCheck,
            ". The auditor no longer audits it; `holdproof delegate` or `revoke` it",
        ),
        (Health::Overdue, Some(Overdue::TokensSpent)) => {
            (Exit::CouldNotCheck, ". Its tokens are spent; run `holdproof renew NAME`")
        }
        (Health::Overdue, Some(Overdue::Unanswered { wants_every_byte: false, .. })) => (
            Exit::CouldNotCheck,
            ". An audit is still unanswered; `holdproof audit NAME` asks again",
        ),
        (Health::Overdue, Some(Overdue::Unanswered { .. })) => (
            Exit::CouldNotCheck,
            ". An audit is still unanswered; `holdproof verify NAME` settles that",
        ),
        (Health::Overdue, _) => (Exit::CouldNotCheck, ". `holdproof history NAME` says why"),
        (Health::Intact | Health::Unchecked, _) => (Exit::Done, ""),
    };
    let ago = |time| format!(", last {} ago", text::period(Timestamp::now().since(time)));
    let last = last_passed.map(ago).unwrap_or_default();
    let (schedule, next) = match auditing {
        Auditing::Scheduled { every, next } => {
            (format!("audited every {}", text::period(every)), Some(next))
        }
        Auditing::Unknown => {
            ("the auditor did not answer, so those are only your own audits".into(), None)
        }
        Auditing::No => ("not delegated".into(), None),
    };
    let mut text =
        format!("{health:<9}  {label}  {passed} passed{last}; {failed} failed; {schedule}");
    if let Some(every) = status.full_every {
        let last = status.last_full_pass.map_or(", with no full pass yet".into(), |time| {
            format!(", which last passed {} ago", text::period(Timestamp::now().since(time)))
        });
        let word = if status.full_pass_on_word { " by the auditor's word" } else { "" };
        text += &format!(", in full every {}{last}{word}", text::period(every));
    }
    if status.heals {
        text += ", with healing";
    }
    let paused_until = status.paused_until.map(|time| time.to_string());
    text.extend(paused_until.iter().map(|time| format!("; paused until {time}")));
    let fields = json!({
        "paused_until": paused_until,
        "heals": status.heals,
        "health": health.to_string(),
        "delegated": auditing != Auditing::No,
        "audits_passed": passed,
        "audits_failed": failed,
        "last_passed": last_passed.map(|time| time.to_string()),
        "next_audit": next.map(|time| time.to_string()),
        "tokens_left": status.tokens_left,
        "full_every_seconds": status.full_every.map(|every| every.as_secs()),
        "last_full_pass": status.last_full_pass.map(|time| time.to_string()),
        "last_full_pass_on_word": status.full_pass_on_word,
    });
    let mut report = with_runway(Report { exit, ..Report::new(text, fields) }, status.runway);
    if let (None, Some(left)) = (status.runway, status.own_tokens_left) {
        report.text += &format!("; {} left", text::count(left, "token"));
        if (1..=FEW_TOKENS).contains(&left) {
            report
                .warnings
                .push("its tokens are running low; make more with `holdproof renew NAME`".into());
        }
    }
    report.text += advice;
    report = with_destinations(report, &status.destinations);
    report.warnings.extend(status.false_log);
    report.despite_losing(status.lost_version.map(match file.collection() {
        Some(_) => holdproof_client::Error::CollectionRolledBack,
        None => holdproof_client::Error::RolledBack,
    }))
}
