//! `dashboard`.

use std::{ffi::OsString, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_runtime::text;
use serde_json::json;

use crate::{console::Report, error::Error, session::Session};

impl Session<'_> {
    pub(super) async fn dashboard(&self, name: Option<OsString>) -> Result<(), Error> {
        let mut request = pb::OpenDashboardRequest::default();
        if let Some(name) = name {
            let Some(entry) = self.select_one(&name).await?.pop() else { return Ok(()) };
            request.file = entry.id.to_vec();
        }
        let link = self.ask_auditor(self.auditor().open_dashboard(request)).await?;
        let (url, valid) =
            (text::printable(link.url.as_bytes()), Duration::from_millis(link.valid_ms));
        self.console.whole(Report::new(
            url.clone(),
            json!({ "url": url, "valid_seconds": valid.as_secs() }),
        ));
        self.console.hint(format_args!(
            "Open this in a browser. It works once, within {}.",
            text::period(valid)
        ));
        Ok(())
    }
}
