//! `evidence export` and `evidence verify`.

use holdproof_client::{Case, Conclusion, ErrorKind, Exported, File, Signers, check_evidence};
use holdproof_runtime::text;
use serde_json::{Value, json};

use super::copies::label_at;
use crate::{
    cli::{Check, Export},
    console::Report,
    error::{Error, Exit, explain},
    session::Session,
};

pub(super) async fn export(session: &Session<'_>, export: Export) -> Result<(), Error> {
    let (files, path) = (session.select_one(&export.name).await?, text::path(&export.output));
    let work = async |file: &File| {
        let copies = file.copy_states().await?.len();
        Ok(exported(file, copies, &path, file.export_evidence(export.target()).await?))
    };
    session.each(&files, work).await;
    Ok(())
}

fn exported(file: &File, copies: usize, path: &str, exported: Exported) -> Report {
    let ((finding, mut fields), size) = (finding(&exported.case), text::size(exported.bytes));
    let label = label_at(file, &exported.provider, copies);
    let text = format!("exported   {label}  ({size}, to {path})\n  it shows {finding}");
    fields["provider"] = exported.provider.as_str().into();
    fields["path"] = path.into();
    let warnings = [
        exported
            .no_auditors_log
            .map(|why| format!("it holds only your own log: {}", explain(&why))),
        exported
            .server_not_asked
            .map(|why| format!("the server could not be asked for more: {}", explain(&why))),
    ];
    Report { warnings: warnings.into_iter().flatten().collect(), ..Report::new(text, fields) }
}

/// What a bundle shows and how strongly, in words and as fields.
fn finding(case: &Case) -> (String, Value) {
    let (Case { conclusion, reason, .. }, coverage) = (case, case.coverage.as_ref());
    let strength = coverage.map(|it| {
        format!(
            "\n  strength {} ({} of {} blocks)",
            it.guarantee, it.blocks_checked, it.blocks_total
        )
    });
    let fields = json!({
        "finding": conclusion.to_string(),
        "reason": reason,
        "time": case.time.map(|time| time.to_string()),
        "blocks_checked": coverage.map(|it| it.blocks_checked),
        "blocks_total": coverage.map(|it| it.blocks_total),
        "guarantee": coverage.map(|it| &it.guarantee),
        "on_word": coverage.map(|it| it.on_word),
        "rechecked": case.rechecked,
    });
    (format!("{conclusion}: {reason}{}", strength.unwrap_or_default()), fields)
}

pub(super) async fn verify(Check { file, owner, server, auditor }: Check) -> Result<Report, Error> {
    let case = match check_evidence(&file, Signers { owner, server, auditor }).await {
        Err(reason) if reason.kind() == ErrorKind::Damage => {
            let fields = json!({ "finding": "invalid", "reason": reason.to_string() });
            return Ok(Report {
                exit: Exit::Damage,
                ..Report::new(format!("invalid: {reason}"), fields)
            });
        }
        result => result?,
    };
    let (Case { conclusion, file, version, entries, .. }, (finding, fields)) =
        (&case, finding(&case));
    let audits = text::count(*entries as u64, "audit");
    let text = format!("{finding}\n  file     {file}, version {version}, with {audits} logged");
    let mut report =
        Report::new(text, fields).with("id", file.to_string()).with("version", *version);
    for (role, signer, expected) in [
        ("owner", Some(case.owner), owner),
        ("server", Some(case.server), server),
        ("auditor", case.auditor, auditor),
    ] {
        let note = if expected.is_some() { "as expected" } else { "not checked" };
        report.text.extend(signer.map(|key| format!("\n  {role:<8} {key}  ({note})")));
        report = report.with(role, signer.map(|key| key.to_string()));
    }
    if server.is_none() {
        report.text +=
            "\nAnyone can make keys. Give --server, with the key that its operator publishes.";
    }
    report.exit = match conclusion {
        Conclusion::Intact => Exit::Done,
        Conclusion::ServerAtFault => Exit::Damage,
        Conclusion::Unproven => Exit::CouldNotCheck,
    };
    Ok(report)
}
