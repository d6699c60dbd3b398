//! `delegate` and `revoke`.

use std::ffi::OsString;

use holdproof_client::{Delegated, File, Terms};
use holdproof_runtime::text;
use serde_json::json;

use super::{copies, tokens::with_runway};
use crate::{cli::Delegate, console::Report, error::Error, session::Session};

pub(super) async fn delegate(session: &Session<'_>, delegate: Delegate) -> Result<(), Error> {
    let files = session.select(&delegate.files.names).await?;
    if files.is_empty() {
        return Ok(());
    }
    // If the auditor is away, that is said once and not for each file.
    session.owner.auditor_key().await?;
    let mut terms = Terms::every(delegate.every);
    (terms.full_every, terms.strength) = (delegate.full_every, delegate.sample.into());
    (terms.share_name, terms.heal) = (delegate.share_names, delegate.heal);
    // A variable that is set and empty names nothing.
    let (to, given) = (delegate.destinations, |url: &String| !url.is_empty());
    (terms.webhook, terms.heartbeat) = (to.webhook.filter(given), to.heartbeat.filter(given));
    (terms.webhook_format, terms.emails) = (to.webhook_format.unwrap_or_default(), to.email);
    let work = async |file: &File| {
        let (mut report, copies) =
            (delegated(file, &terms, file.delegate(&terms).await?), file.copy_states().await?);
        if terms.heal && copies.len() == 1 {
            report.warnings.push("it has only one copy, so there is nothing to heal it from; `holdproof copy NAME --to` adds one".into());
        }
        Ok(copies::listed(report, &copies))
    };
    session.each_counted(&files, work).await;
    Ok(())
}

pub(super) async fn revoke(session: &Session<'_>, names: &[OsString]) -> Result<(), Error> {
    let work = async |file: &File| {
        let what = if file.revoke().await? { "revoked" } else { "not delegated" };
        Ok(Report::new(format!("{what}  {}", file.name()), json!({ "delegated": false })))
    };
    session.each_counted(&session.select(names).await?, work).await;
    Ok(())
}

fn delegated(file: &File, terms: &Terms, Delegated { auditor, runway, .. }: Delegated) -> Report {
    let mut text = format!("delegated  {}  every {}", file.name(), text::period(terms.every));
    if let Some(full_every) = terms.full_every {
        text += &format!(", in full every {}", text::period(full_every));
    }
    if terms.heal {
        text += ", with healing";
    }
    if terms.webhook.is_some() {
        text += &format!(", with alerts signed by {auditor}");
    }
    if !terms.emails.is_empty() {
        text += ", with alerts by email";
    }
    if terms.heartbeat.is_some() {
        text += ", with a heartbeat";
    }
    let fields = json!({
        "delegated": true,
        "every_seconds": terms.every.as_secs(),
        "heals": terms.heal,
        "auditor": auditor.to_string(),
    });
    with_runway(Report::new(text, fields), runway)
}
