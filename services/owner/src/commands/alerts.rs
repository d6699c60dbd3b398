//! `alerts test`, and how a destination is shown.

use std::ffi::OsString;

use holdproof_client::{Destination, File};
use serde_json::{Value, json};

use crate::{
    console::Report,
    error::{Error, Exit},
    session::Session,
};

pub(super) async fn test(session: &Session<'_>, name: &OsString) -> Result<(), Error> {
    let work = async |file: &File| {
        let tried = file.test_alerts().await?;
        let line = |it: &Destination| match &it.failure {
            None => format!("delivered  {}  {it}", file.name()),
            Some((_, reason)) => format!("failed     {}  {it}: {reason}", file.name()),
        };
        let entry = |it: &Destination| {
            let mut fields = fields(it);
            fields["delivered"] = it.failure.is_none().into();
            fields
        };
        let text = Vec::from_iter(tried.iter().map(line)).join("\n");
        let report = Report::new(
            text,
            json!({ "destinations": tried.iter().map(entry).collect::<Value>() }),
        );
        let has_failed = tried.iter().any(|it| it.failure.is_some());
        Ok(Report { exit: if has_failed { Exit::CouldNotCheck } else { Exit::Done }, ..report })
    };
    session.each(&session.select_one(name).await?, work).await;
    Ok(())
}

/// Adds a file's destinations to its status, with a line for each that is failing.
pub(super) fn with_destinations(mut report: Report, destinations: &[Destination]) -> Report {
    for destination in destinations {
        if let Some((since, reason)) = &destination.failure {
            report.text +=
                &format!("\n  the {destination} has been failing since {since}: {reason}");
        }
    }
    report.with("destinations", destinations.iter().map(fields).collect::<Value>())
}

fn fields(Destination { kind, format, to, failure, .. }: &Destination) -> Value {
    json!({
        "kind": kind,
        "format": format.map(|it| it.name()),
        "to": to,
        "failing_since": failure.as_ref().map(|(since, _)| since.to_string()),
        "reason": failure.as_ref().map(|(_, reason)| reason),
    })
}
