//! `dashboard`.

use std::ffi::OsString;

use holdproof_client::DashboardLink;
use holdproof_runtime::text;
use serde_json::json;

use crate::{console::Report, error::Error, session::Session};

pub(super) async fn dashboard(session: &Session<'_>, name: Option<OsString>) -> Result<(), Error> {
    let mut page = None;
    if let Some(name) = name {
        let Some(file) = session.select_one(&name).await?.pop() else { return Ok(()) };
        page = Some(file);
    }
    let DashboardLink { url, valid_for, .. } = session.owner.dashboard(page.as_ref()).await?;
    let fields = json!({ "url": url, "valid_seconds": valid_for.as_secs() });
    session.console.whole(Report::new(url, fields));
    let within = text::period(valid_for);
    session.console.hint(format_args!("Open this in a browser. It works once, within {within}."));
    Ok(())
}
