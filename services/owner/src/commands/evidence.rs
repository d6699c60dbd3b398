//! `evidence export` and `evidence verify`.

use holdproof_client::{Case, Conclusion, ErrorKind, Exported, File, Signers, check_evidence};
use holdproof_runtime::text;
use serde_json::json;

use crate::{
    cli::{Check, Export},
    console::Report,
    error::{Error, Exit, explain},
    session::Session,
};

pub(super) async fn export(session: &Session<'_>, export: Export) -> Result<(), Error> {
    let (files, path) = (session.select_one(&export.name).await?, text::path(&export.output));
    let work =
        async |file: &File| Ok(exported(file, &path, file.export_evidence(export.target()).await?));
    session.each(&files, work).await;
    Ok(())
}

fn exported(file: &File, path: &str, exported: Exported) -> Report {
    let (Case { conclusion, reason, .. }, size) = (exported.case, text::size(exported.bytes));
    let text = format!(
        "exported   {}  ({size}, to {path})\n  it shows {conclusion}: {reason}",
        file.name()
    );
    let fields = json!({ "path": path, "finding": conclusion.to_string(), "reason": reason });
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
    let Case { conclusion, reason, file, version, entries, .. } = &case;
    let mut report = Report::new(
        format!(
            "{conclusion}: {reason}\n  file     {file}, version {version}, with {} logged",
            text::count(*entries as u64, "audit")
        ),
        json!({ "finding": conclusion.to_string(), "reason": reason, "id": file.to_string(), "version": version }),
    );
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
