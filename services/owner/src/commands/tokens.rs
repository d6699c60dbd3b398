//! `renew`, and what other commands say of tokens.

use std::time::Duration;

use holdproof_client::{File, Runway};
use holdproof_runtime::text;
use serde_json::json;

use crate::{cli::Renew, console::Report, error::Error, session::Session, typed};

/// With no schedule to measure them by, this few tokens are worth a warning.
pub(super) const FEW_TOKENS: u64 = 10;
const DAY: Duration = Duration::from_secs(86_400);

pub(super) async fn renew(session: &Session<'_>, renew: Renew) -> Result<(), Error> {
    let (asked, files) = (&renew.files.names, session.select(&renew.files.names).await?);
    session.count_bytes_of(&files);
    let work = async |file: &File| {
        let name = file.name();
        let copy = renew.from.as_ref().map(|from| typed::copy_of(name, from, asked));
        let Some(renewed) = file.renew(renew.tokens.into(), copy.as_deref()).await? else {
            let text = format!("unlimited  {name}  `{}` needs no tokens", file.scheme());
            return Ok(Report::new(text, json!({ "tokens_left": null })));
        };
        let text = format!("renewed  {name}  {} left", text::count(renewed.tokens_left, "token"));
        let report = Report::new(text, json!({ "tokens_left": renewed.tokens_left }));
        Ok(with_runway(report, renewed.runway))
    };
    session.each(&files, work).await;
    Ok(())
}

/// Adds how long the auditor's tokens will last, if it has any to count.
pub(super) fn with_runway(mut report: Report, runway: Option<Runway>) -> Report {
    let Some(runway @ Runway { tokens, time, .. }) = runway else { return report };
    let days = (time.div_duration_f64(DAY) * 10.0).floor() / 10.0;
    report.text += &format!("; the auditor has {} for {days} days", text::count(tokens, "token"));
    if runway.is_short() {
        let time = if days < 1.0 { format!(" ({})", text::period(time)) } else { String::new() };
        report.warnings.push(format!(
            "at this schedule its tokens run out in {days} days{time}; make more with `holdproof renew NAME`"
        ));
    }
    report.with("auditor_tokens_left", tokens).with("days_left", days)
}
