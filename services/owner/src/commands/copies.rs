//! `providers` and `copy`, and what other commands say of copies.

use holdproof_client::{
    self as client, Config, CopyState, File, Lag, Owner, ProviderInfo, ProviderName,
};
use holdproof_runtime::text;
use serde_json::{Value, json};

use super::list::describe;
use crate::{
    cli,
    console::Report,
    error::{AFTER_FORK, Error, Exit, explain},
    session::Session,
};

const NOT_DISTINCT: &str = "its copies are the same bytes, as deduplication needs, so providers that \
                            work together could keep one between them";

/// What a check has found of one copy.
pub(super) type Found = (File, Result<Report, client::Error>);

pub(super) async fn providers(config: &Config) -> Result<Report, Error> {
    let owner = Owner::open(config).await?;
    let all = owner.providers().await;
    owner.close().await;
    let width = all.iter().map(|it| it.name.as_str().len()).max().unwrap_or(0);
    let (mut lines, mut list) = (Vec::new(), Vec::new());
    for ProviderInfo { name, url, key, trouble, .. } in &all {
        let (key, trouble) =
            (key.map(|key| key.to_string()), trouble.as_ref().map(ToString::to_string));
        let state = if trouble.is_none() { "reachable" } else { "away" };
        lines.push(format!("{state:<9}  {name:<width$}  {url}  {}", key.as_deref().unwrap_or("-")));
        lines.extend(trouble.iter().map(|why| format!("  {why}")));
        let (name, url) = (name.as_str(), url.to_string());
        list.push(json!({ "name": name, "url": url, "key": key, "reachable": trouble.is_none(), "reason": trouble }));
    }
    let exit =
        if all.iter().any(|it| it.trouble.is_none()) { Exit::Done } else { Exit::CouldNotCheck };
    Ok(Report { exit, ..Report::new(lines.join("\n"), json!({ "providers": list })) })
}

pub(super) async fn copy(session: &Session<'_>, asked: cli::Copy) -> Result<(), Error> {
    let files = session.select(&asked.files.names).await?;
    session.count_bytes_of(&files);
    let work = async |file: &File| {
        let copied = file.copy_to(&asked.to).await?;
        let word = match copied.bytes_sent {
            _ if copied.copies.iter().any(|it| it.lag.is_some()) => "behind",
            0 => "unchanged",
            _ => "copied",
        };
        let (size, sent) = (text::size(copied.file.size), text::size(copied.bytes_sent));
        let report =
            describe(format!("{word:<9}  {}  ({size}, sent {sent})", file.name()), &copied.file);
        Ok(written(
            report.with("bytes_sent", copied.bytes_sent).with("result", word),
            &copied.copies,
        ))
    };
    session.each(&files, work).await;
    Ok(())
}

/// Adds where a file's copies are.
pub(super) fn listed(mut report: Report, copies: &[CopyState]) -> Report {
    if copies.iter().any(|it| !it.provider.is_default()) {
        let place = |it: &CopyState| {
            format!("{}{}", it.provider, lag(it).map_or(String::new(), |it| format!(" ({it})")))
        };
        let end = report.text.find('\n').unwrap_or(report.text.len());
        report.text.insert_str(
            end,
            &format!("  at {}", Vec::from_iter(copies.iter().map(place)).join(", ")),
        );
    }
    report.with("copies", Value::from_iter(copies.iter().map(|it| fields(it, json!({})))))
}

/// The same after a change, with a warning and an exit code for each copy that did not keep up.
pub(super) fn written(report: Report, copies: &[CopyState]) -> Report {
    let mut report = listed(report, copies);
    for copy @ CopyState { provider, trouble, .. } in copies {
        let why = trouble.as_ref().map(|why| format!(": {why}")).unwrap_or_default();
        let (warning, exit) = match (copy.lag, trouble) {
            (Some(Lag::Forked), _) => {
                (format!("the copy at `{provider}` is forked; {AFTER_FORK}"), Exit::Error)
            }
            (Some(Lag::Behind), _) => {
                (format!("the copy at `{provider}` is behind{why}"), Exit::CouldNotCheck)
            }
            (None, Some(trouble)) => (
                format!("the copy at `{provider}` is not known to be whole{why}"),
                trouble.kind().into(),
            ),
            (None, None) => continue,
        };
        report.warnings.push(warning);
        report.exit =
            report.exit.max(exit).max(trouble.as_ref().map_or(exit, |it| it.kind().into()));
        if copy.lag == Some(Lag::Behind) && report.exit != Exit::Damage {
            report.next = report
                .next
                .or(Some("the next change catches it up, and so does `holdproof repair NAME`"));
        }
    }
    if copies.len() > 1 && copies.iter().any(|it| !it.is_distinct) {
        report.warnings.push(NOT_DISTINCT.into());
    }
    report
}

/// Does a check on each copy, and makes one report of them. `check` is given what to call the copy.
pub(super) async fn check_each(
    file: &File,
    check: impl AsyncFn(&File, &str) -> Result<Report, client::Error>,
) -> Result<Report, client::Error> {
    let (copies, mut found) = (to_check(file).await?, Vec::new());
    for copy in &copies {
        found.push((copy.clone(), check(copy, &label(copy, copies.len())).await));
    }
    merge(file, found, "verdict").await
}

/// Its copies, after a look at any that seem to lag.
pub(super) async fn to_check(file: &File) -> Result<Vec<File>, client::Error> {
    file.compare_copies(false).await?;
    file.copies().await
}

/// What to call one of so many copies.
pub(super) fn label(copy: &File, of: usize) -> String {
    label_at(copy, copy.provider(), of)
}

/// The same for the copy of `file` that is at this provider.
pub(super) fn label_at(file: &File, provider: &ProviderName, of: usize) -> String {
    match of == 1 && provider.is_default() {
        true => file.name().to_string(),
        false => format!("{} at {provider}", file.name()),
    }
}

/// A line for each copy, and the fields of the worst. `key` is the field that says what was found.
pub(super) async fn merge(
    file: &File,
    mut found: Vec<Found>,
    key: &str,
) -> Result<Report, client::Error> {
    let has_doubt = found.iter().any(|(_, it)| !it.as_ref().is_ok_and(|it| it.exit == Exit::Done));
    let states = file.compare_copies(has_doubt).await?;
    found.retain(|(copy, _)| states.iter().any(|it| it.provider == *copy.provider()));
    let count = found.len();
    let (mut all, mut list, mut good) = (Vec::new(), Vec::new(), 0);
    for (copy, result) in found {
        let state =
            states.iter().find(|it| it.provider == *copy.provider()).ok_or(client::Error::Gone)?;
        let mut report = match result {
            Err(error) if count == 1 => return Err(error),
            result => result.unwrap_or_else(|error| unchecked(&label(&copy, count), error, key)),
        };
        let place = copy.collection().filter(|_| copy.is_in_place()).and_then(|it| it.place());
        if let Some(place) = place.filter(|_| report.exit == Exit::Damage || report.next.is_some())
        {
            report = super::adopt::in_place(report, place);
        }
        report = super::adopt::unless_unfinished(report, &copy);
        if let Some(word) = lag(state) {
            let is_fork = state.lag == Some(Lag::Forked);
            let (exit, next) = if is_fork {
                (Exit::Error, AFTER_FORK)
            } else {
                (Exit::CouldNotCheck, "holdproof repair NAME")
            };
            if !report.text.starts_with(word) {
                report.text += &format!("\n  this copy is {word}");
            }
            (report.exit, report.next) = (report.exit.max(exit), report.next.or(Some(next)));
        }
        good += usize::from(report.exit == Exit::Done);
        list.push(fields(state, report.fields.clone()));
        all.push((copy.provider().clone(), report));
    }
    let mut text = Vec::from_iter(all.iter().map(|(_, it)| it.text.as_str())).join("\n");
    let mut warnings = Vec::new();
    for (provider, report) in &all {
        let at = if count > 1 { format!("at `{provider}`: ") } else { String::new() };
        warnings.extend(report.warnings.iter().map(|warning| format!("{at}{warning}")));
    }
    if count > 1 {
        text += &format!("\n  good copies: {good} of {count}");
        text.extend(states.iter().any(|it| !it.is_distinct).then(|| format!("; {NOT_DISTINCT}")));
    }
    // Of those that are alike, one that has had work done, or has yet to be checked, says most.
    let weight =
        |it: &Report| (it.exit, it.fields["bytes_sent"].as_u64(), it.fields[key] == "unchecked");
    let (_, worst) =
        all.into_iter().rev().max_by_key(|(_, it)| weight(it)).ok_or(client::Error::Gone)?;
    let next =
        states.iter().any(|it| it.lag == Some(Lag::Forked)).then_some(AFTER_FORK).or(worst.next);
    let report = Report { text, warnings, next, ..worst }.with("copies", list);
    Ok(if count == states.len() { report.with("good_copies", good) } else { report })
}

/// Words the error that kept one of several copies from being checked.
fn unchecked(label: &str, error: client::Error, key: &str) -> Report {
    let is_behind = matches!(error, client::Error::Behind(_));
    let (words, error) = (
        if is_behind { "it is not known to have any version".into() } else { explain(&error) },
        Error::from(error),
    );
    let found = match (error.exit(), key) {
        (Exit::Damage, "verdict") => Some("failed"),
        (Exit::Damage, _) => Some("damaged"),
        (Exit::CouldNotCheck, "verdict") => Some("unanswered"),
        _ if is_behind => Some("unchecked"),
        _ => None,
    };
    let word = if is_behind { "behind" } else { found.unwrap_or("error") };
    let width = if key == "verdict" { 10 } else { 9 };
    let report = Report::new(
        format!("{word:<width$}  {label}  {words}"),
        json!({ key: found, "error": words }),
    );
    Report { exit: error.exit(), next: error.next(), ..report }
}

fn lag(copy: &CopyState) -> Option<&'static str> {
    copy.lag.map(|lag| if lag == Lag::Behind { "behind" } else { "forked" })
}

/// Adds which copy `found` is about.
fn fields(copy: &CopyState, mut found: Value) -> Value {
    (found["provider"], found["id"]) = (copy.provider.as_str().into(), copy.id.to_string().into());
    found["behind"] = (copy.lag == Some(Lag::Behind)).into();
    found["forked"] = (copy.lag == Some(Lag::Forked)).into();
    found["distinct"] = copy.is_distinct.into();
    if let Some(trouble) = copy.trouble.as_ref().filter(|_| found.get("error").is_none()) {
        found["error"] = trouble.to_string().into();
    }
    found
}
