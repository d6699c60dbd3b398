//! `audit`, and `publish`, which lets others audit.

use std::os::unix::ffi::OsStrExt;

use holdproof_client::{self as client, Audit, Audited, File, PublicAudit, Strength, Verdict};
use holdproof_runtime::text;
use serde_json::{Value, json};

use super::{check::exit_of, copies::check_each, tokens::FEW_TOKENS};
use crate::{
    cli::{self, Export},
    console::Report,
    error::{Error, Exit, explain},
    session::Session,
};

pub(super) async fn audit(session: &Session<'_>, audit: cli::Audit) -> Result<(), Error> {
    // The handshake is a good part of a sampled audit, and can overlap its reading of the catalog.
    session.owner.connect();
    let strength = if audit.full { Strength::FULL } else { audit.sample.into() };
    if let Some(path) = &audit.public {
        let result = session.owner.audit_published(path, strength).await;
        session
            .console
            .file(path.as_os_str().as_bytes(), result.map(|it| public(&text::path(path), it)));
        return Ok(());
    }
    let files = session.select(&audit.files.names).await?;
    let audit = async |copy: &File, label: &str| Ok(own(label, &copy.audit(strength).await?));
    session.each_counted(&files, async |file| check_each(file, &audit).await).await;
    Ok(())
}

pub(super) async fn publish(session: &Session<'_>, publish: Export) -> Result<(), Error> {
    let (files, path) = (session.select_one(&publish.name).await?, text::path(&publish.output));
    let work = async |file: &File| {
        file.publish(publish.target()).await?;
        let text = format!(
            "published  {}  any enrolled party can now run `holdproof audit --public {path}`",
            file.name()
        );
        Ok(Report::new(text, json!({ "id": file.id().to_string(), "path": path })))
    };
    session.each(&files, work).await;
    Ok(())
}

fn own(label: &str, audited: &Audited) -> Report {
    let mut report = report(label, audited, &explain(&client::Error::HalfRemoved));
    if audited.still_damaged {
        let warning = "this sample passed, but damage was found before; only a full audit or `verify` clears that";
        report.warnings.push(warning.into());
    }
    let Some(left) = audited.tokens_left else { return report };
    if left <= FEW_TOKENS {
        let left = text::count(left, "token");
        report
            .warnings
            .push(format!("you have {left} left; make more with `holdproof renew NAME`"));
    }
    report.with("own_tokens_left", left)
}

fn public(path: &str, PublicAudit { id, owner, audited, .. }: PublicAudit) -> Report {
    let label = format!("{path} (file {id} of owner {owner})");
    let mut report = report(&label, &audited, "its owner has deleted it");
    report.next =
        (report.exit == Exit::Damage).then_some("tell its owner to run `holdproof repair`");
    report.with("id", id.to_string()).with("owner", owner.to_string())
}

/// Words an audit, with what to say if the file is deleted.
fn report(name: &str, Audited { audit, skew, .. }: &Audited, if_deleted: &str) -> Report {
    let detail = match audit.verdict {
        Verdict::Passed => summary(audit),
        Verdict::Failed => audit.reason.clone(),
        Verdict::Unanswered => {
            let stop = if audit.reason.ends_with(['.', '?']) { "" } else { "." };
            format!("{}{stop} The challenge stays open until it is answered", audit.reason)
        }
        Verdict::Superseded => if_deleted.into(),
    };
    let skew =
        skew.map(|skew| format!("clock skew: the server's is {} from ours", text::period(skew)));
    let report = Report::new(format!("{:<10}  {name}  {detail}", audit.verdict), fields(audit));
    Report { exit: exit_of(audit.verdict), warnings: Vec::from_iter(skew), ..report }
}

/// What a passed audit checked, and what that shows.
pub(super) fn summary(audit: &Audit) -> String {
    format!(
        "{} ({} of {} blocks, {} of proof, {} ms)",
        text::from_peer(&audit.guarantee),
        audit.blocks_checked,
        audit.blocks_total,
        text::size(audit.proof_bytes),
        audit.elapsed.as_millis(),
    )
}

pub(super) fn fields(audit: &Audit) -> Value {
    json!({
        "time": audit.time.to_string(),
        "verdict": audit.verdict.to_string(),
        "version": audit.version,
        "guarantee": audit.guarantee,
        "blocks_checked": audit.blocks_checked,
        "blocks_total": audit.blocks_total,
        "proof_bytes": audit.proof_bytes,
        "elapsed_ms": audit.elapsed.as_millis() as u64,
        "late": audit.late,
        "reason": Some(&audit.reason).filter(|reason| !reason.is_empty()),
    })
}
