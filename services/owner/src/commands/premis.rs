//! Logs as PREMIS 3, the XML in which archives keep what has happened to their holdings.

use holdproof_client::{FileInfo, Logged, Verdict};
use holdproof_runtime::text;

use super::{audit::summary, history::keeper};

/// The schema wants all objects before any event.
#[derive(Default)]
pub(super) struct Premis {
    objects: String,
    events: String,
}

/// One thing that an entry of a log tells of.
struct Event {
    kind: &'static str,
    detail: String,
    outcome: &'static str,
    note: String,
}

impl Premis {
    pub(super) fn add(&mut self, file: &FileInfo, log: &[Logged]) {
        let id = file.id.to_string();
        let content = identifier("object", "Holdproof file id", &id)
            + &leaf("originalName", &file.name.to_string());
        self.objects += &format!(
            "  <object xsi:type=\"intellectualEntity\">\n{}  </object>\n",
            indent(&indent(&content))
        );
        for logged in log {
            for Event { kind, detail, outcome, note } in events(logged) {
                let (Logged { provider, volume, number, audit, .. }, by) = (logged, keeper(logged));
                let own =
                    format!("{id}/{provider}/{volume}/{by}/{number}/{}", kind.replace(' ', "-"));
                let note = branch("eventOutcomeDetail", &leaf("eventOutcomeDetailNote", &note));
                let content = [
                    identifier("event", "Holdproof log entry", &own),
                    leaf("eventType", kind),
                    leaf("eventDateTime", &audit.time.to_string()),
                    branch("eventDetailInformation", &leaf("eventDetail", &detail)),
                    branch("eventOutcomeInformation", &(leaf("eventOutcome", outcome) + &note)),
                    identifier("linkingAgent", "Holdproof role", by),
                    identifier("linkingObject", "Holdproof file id", &id),
                ];
                self.events += &indent(&branch("event", &content.concat()));
            }
        }
    }

    /// Nothing, if it has no object.
    pub(super) fn finish(self) -> String {
        if self.objects.is_empty() {
            return String::new();
        }
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
             <premis xmlns=\"http://www.loc.gov/premis/v3\" \
             xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" version=\"3.0\">\n{}{}</premis>",
            self.objects, self.events
        )
    }
}

/// Any work that the entry ends, and then the check itself.
fn events(logged: &Logged) -> Vec<Event> {
    let Logged { audit, provider, repaired_chunks, accepted_files, .. } = logged;
    let (of, reason) =
        (format!("version {} at {provider}", audit.version), text::from_peer(&audit.reason));
    if logged.paused_until.is_some() {
        return vec![Event { kind: "audit pause", detail: of, outcome: "success", note: reason }];
    }
    let (outcome, note) = match audit.verdict {
        Verdict::Passed if logged.on_word => {
            ("success", format!("passed, by the auditor's word: {}", summary(audit)))
        }
        Verdict::Passed => ("success", format!("passed: {}", summary(audit))),
        Verdict::Failed => ("fail", format!("failed: {reason}")),
        verdict => ("warning", format!("{verdict}: {reason}")),
    };
    let healed = logged.healed.as_ref().map(|(chunks, from)| {
        format!(
            "the auditor sent back {} from {}",
            text::count(*chunks, "chunk"),
            text::from_peer(&from.join(", "))
        )
    });
    let repaired = (*repaired_chunks > 0)
        .then(|| format!("the owner repaired {}", text::count(*repaired_chunks, "chunk")));
    let accepted = (*accepted_files > 0)
        .then(|| format!("the owner accepted {}", text::count(*accepted_files, "changed file")));
    let all = [
        ("repair", healed.or(repaired)),
        ("modification", accepted),
        ("fixity check", Some("proof of storage".into())),
    ];
    let event = |(kind, what): (_, Option<String>)| {
        Some(Event { kind, detail: format!("{of}: {}", what?), outcome, note: note.clone() })
    };
    all.into_iter().filter_map(event).collect()
}

fn identifier(of: &str, kind: &str, value: &str) -> String {
    let name = format!("{of}Identifier");
    branch(&name, &(leaf(&format!("{name}Type"), kind) + &leaf(&format!("{name}Value"), value)))
}

fn branch(name: &str, content: &str) -> String {
    format!("<{name}>\n{}</{name}>\n", indent(content))
}

/// Names and reasons come with control characters escaped. XML also has no place for two noncharacters.
fn leaf(name: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<{name}>{}</{name}>\n", words.replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}"))
}

fn indent(lines: &str) -> String {
    lines.lines().map(|line| format!("  {line}\n")).collect()
}
