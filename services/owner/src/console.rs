//! Results to standard output; progress, warnings and errors to standard error.

use std::{
    fmt::Display,
    io::{IsTerminal, Write},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use holdproof_client::{self as client, Name, Notice, Progress};
use holdproof_runtime::{service, text};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde_json::{Value, json};

use crate::error::{Error, Exit};

/// A longer list is printed as it grows. A collection may have millions of entries.
const HELD_ENTRIES: usize = 8192;
/// How a document with a list of files begins.
const OPENING: &str = "{\n  \"files\": [\n";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    Text,
    Json,
    /// For running inside another program.
    Silent,
}

/// What a command has to say about one file, or as a whole.
#[derive(Default)]
pub(crate) struct Report {
    pub(crate) text: String,
    /// A JSON object.
    pub(crate) fields: Value,
    pub(crate) exit: Exit,
    pub(crate) warnings: Vec<String>,
    /// After damage: the command to run, with `NAME` for the file. By default, a repair.
    pub(crate) next: Option<&'static str>,
    /// What `NAME` is there, if not what this report is about.
    pub(crate) subject: Option<Name>,
    /// What `PLACE` is there.
    pub(crate) place: Option<Vec<u8>>,
}

pub(crate) struct Console {
    style: Style,
    progress: ProgressBar,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    /// The JSON document's fields, or `Null` if there is to be none.
    document: Value,
    /// Whether the document has begun to be printed, with entries that it no longer has.
    has_begun: bool,
    exits: Vec<Exit>,
    /// Of the command as a whole.
    exit: Exit,
}

impl Report {
    pub(crate) fn new(text: String, fields: Value) -> Self {
        Self { text, fields, ..Self::default() }
    }

    /// Adds a JSON field.
    pub(crate) fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.fields[key] = value.into();
        self
    }

    /// Adds that the server has lost a later version, if it has.
    pub(crate) fn despite_losing(mut self, lost: Option<client::Error>) -> Self {
        if let Some(error) = lost.map(Error::from) {
            self.warnings.push(error.to_string());
            (self.exit, self.next) = (self.exit.max(error.exit()), error.next());
        }
        self
    }
}

impl Console {
    pub(crate) fn new(style: Style) -> Self {
        Self { style, progress: ProgressBar::hidden(), tally: Mutex::default() }
    }

    pub(crate) fn is_json(&self) -> bool {
        self.style != Style::Text
    }

    /// Shows a bar for `total` bytes, or a running count if that is not known.
    pub(crate) fn count_bytes(&self, total: Option<u64>) {
        self.show(
            total,
            match total {
                Some(_) => "{wide_bar} {bytes}/{total_bytes}  {binary_bytes_per_sec}  {eta} left",
                None => "{spinner} {bytes}  {binary_bytes_per_sec}",
            },
        );
    }

    pub(crate) fn count_files(&self, total: usize) {
        self.show(Some(total as u64), "{spinner} {wide_bar} {pos}/{len} files  {elapsed}");
    }

    pub(crate) fn count_one(&self) {
        self.progress.inc(1);
    }

    /// Says that the result is a list of files, even if it stays empty.
    pub(crate) fn list_files(&self) {
        self.tally().document = json!({ "files": [] });
    }

    /// Reports on one file.
    pub(crate) fn file(&self, name: &[u8], result: Result<Report, client::Error>) {
        let (shown, result) = (text::printable(name), result.map_err(Error::from));
        let error = result.as_ref().err().map(ToString::to_string);
        let mut report = result.unwrap_or_else(|error| {
            Report { exit: error.exit(), next: error.next(), ..Report::default() }
                .with("error", error.to_string())
        });
        let next = report.next.or((report.exit == Exit::Damage).then_some("holdproof repair NAME"));
        let subject = report.subject.as_ref().map_or(name, Name::bytes);
        let place = report.place.as_deref().map_or("PLACE".into(), quoted);
        let parts = |command: &str| {
            Vec::from_iter(command.split("NAME").map(|it| it.replace("PLACE", &place)))
        };
        let next = next.map(|command| parts(command).join(&quoted(subject)));
        let ending = next.as_ref().map(|next| format!("\n  next: {next}")).unwrap_or_default();
        let mut lines = Vec::from_iter(error.map(|error| {
            format!("error: {shown}: {}", error.trim_start_matches(&format!("{shown}: ")))
        }));
        lines.extend(report.warnings.iter().map(|warning| format!("warning: {shown}: {warning}")));
        *lines.last_mut().unwrap_or(&mut report.text) += &ending;
        self.print(&report.text);
        lines.iter().for_each(|line| self.complain(line));
        if let Some(next) = next {
            report = report.with("next", next);
        }
        let mut tally = self.tally();
        tally.exits.push(report.exit);
        let Some(files) = tally.document["files"].as_array_mut().filter(|_| self.is_json()) else {
            return;
        };
        let mut entry = named("name", name, report.fields);
        if !report.warnings.is_empty() {
            entry["warnings"] = report.warnings.into();
        }
        let is_long = self.style == Style::Json && files.len() >= HELD_ENTRIES;
        let early = is_long.then(|| std::mem::take(files));
        files.push(entry);
        if let Some(early) = early {
            let opening = if std::mem::replace(&mut tally.has_begun, true) { "" } else { OPENING };
            let indented = |entry| format!("    {entry:#},").replace('\n', "\n    ");
            if !self
                .write(opening.to_owned() + &Vec::from_iter(early.iter().map(indented)).join("\n"))
            {
                tally.exit = tally.exit.max(Exit::Error);
            }
        }
    }

    /// Whether all files so far have been handled in full.
    pub(crate) fn is_all_done(&self) -> bool {
        self.tally().exits.iter().all(|exit| *exit == Exit::Done)
    }

    /// Reports the result of a command that does not act on files.
    pub(crate) fn whole(&self, report: Report) {
        self.print(&report.text);
        let mut tally = self.tally();
        (tally.document, tally.exit) = (report.fields, tally.exit.max(report.exit));
    }

    /// The same, for a command that is over.
    pub(crate) fn conclude(&self, result: Result<Report, Error>) -> Result<(), Error> {
        result.map(|report| self.whole(report))
    }

    pub(crate) fn warn(&self, warning: impl Display) {
        self.complain(format_args!("warning: {warning}"));
    }

    pub(crate) fn suggest(&self, suggestion: impl Display) {
        self.complain(format_args!("hint: {suggestion}"));
    }

    /// Words for a person, which a program that reads the result should not get.
    pub(crate) fn hint(&self, hint: impl Display) {
        if self.style == Style::Text {
            self.complain(hint);
        }
    }

    /// Sums up, and prints and gives the JSON document.
    pub(crate) fn finish(&self, result: Result<(), Error>) -> (Exit, Value) {
        self.progress.finish_and_clear();
        let Tally { mut document, has_begun, exits, mut exit } = std::mem::take(&mut *self.tally());
        exit = exits.iter().copied().fold(exit, Exit::max);
        if let Some(summary) = summary(&exits) {
            self.complain(summary);
        }
        if let Err(error) = result {
            self.complain(format_args!("error: {error}"));
            document["error"] = error.to_string().into();
            exit = exit.max(error.exit());
        }
        if self.style == Style::Json && !document.is_null() {
            let text = format!("{document:#}");
            if !self.write(text.strip_prefix(OPENING).filter(|_| has_begun).unwrap_or(&text)) {
                exit = exit.max(Exit::Error);
            }
        }
        (exit, document)
    }

    fn show(&self, total: Option<u64>, template: &str) {
        if self.style == Style::Silent || !std::io::stderr().is_terminal() {
            return;
        }
        if let Ok(style) = ProgressStyle::with_template(template) {
            self.progress.set_style(style);
        }
        total.inspect(|total| self.progress.set_length(*total));
        self.progress.set_draw_target(ProgressDrawTarget::stderr());
        self.progress.enable_steady_tick(Duration::from_millis(120));
    }

    /// A line of the result, for people.
    pub(crate) fn print(&self, text: &str) {
        if self.style == Style::Text && !text.is_empty() && !self.write(text) {
            let mut tally = self.tally();
            tally.exit = tally.exit.max(Exit::Error);
        }
    }

    fn write(&self, text: impl Display) -> bool {
        let written = self.progress.suspend(|| service::print(text));
        written.inspect_err(|error| self.complain(format_args!("error: {error}"))).is_ok()
    }

    fn complain(&self, line: impl Display) {
        if self.style != Style::Silent {
            let _ = self.progress.suspend(|| writeln!(std::io::stderr(), "{line}"));
        }
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Progress for Console {
    fn begin(&self, total: Option<u64>) {
        self.count_bytes(total);
    }

    fn grow(&self, bytes: u64) {
        self.progress.inc_length(bytes);
    }

    fn advance(&self, bytes: u64) {
        self.progress.inc(bytes);
    }

    fn notice(&self, notice: Notice) {
        self.warn(notice);
    }
}

/// An object with a name or a path under `key`, and then `fields`.
pub(crate) fn named(key: &str, name: &[u8], fields: Value) -> Value {
    let mut entry = match str::from_utf8(name) {
        Ok(name) => json!({ key: name }),
        Err(_) => json!({ key: text::printable(name), format!("{key}_hex"): hex::encode(name) }),
    };
    if let (Some(entry), Value::Object(fields)) = (entry.as_object_mut(), fields) {
        entry.extend(fields);
    }
    entry
}

/// In a long list, trouble must not scroll out of sight.
fn summary(exits: &[Exit]) -> Option<String> {
    let kinds = [
        (Exit::Damage, "damaged"),
        (Exit::CouldNotCheck, "not checked or not reached"),
        (Exit::Error, "not handled"),
    ];
    let counts =
        kinds.map(|(kind, words)| (exits.iter().filter(|exit| **exit == kind).count(), words));
    let parts: Vec<String> =
        counts.iter().filter(|(n, _)| *n > 0).map(|(n, words)| format!("{n} {words}")).collect();
    (exits.len() > 1 && !parts.is_empty())
        .then(|| format!("Of {} files: {}.", exits.len(), parts.join(", ")))
}

/// A name as a shell takes it.
fn quoted(name: &[u8]) -> String {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-/+,@".contains(byte);
    let dot = if name.starts_with(b"-") { "./" } else { "" };
    match str::from_utf8(name) {
        Ok(text) if name.iter().all(plain) => format!("{dot}{text}"),
        Ok(text) if text::printable(name) == text => {
            format!("'{dot}{}'", text.replace('\'', r"'\''"))
        }
        _ => format!("$'{dot}{}'", name.escape_ascii()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_suggested_command_is_safe_to_paste() {
        for name in [
            &b"a/b.txt"[..],
            b"it's $(here) `now`",
            b"line\nbreak\xFE'\\",
            "r\u{e9}sum\u{e9}".as_bytes(),
        ] {
            let script = format!("printf %s {}", super::quoted(name));
            assert_eq!(
                std::process::Command::new("bash").args(["-c", &script]).output().unwrap().stdout,
                name
            );
        }
    }
}
