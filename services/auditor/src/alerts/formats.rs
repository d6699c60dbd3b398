//! An alert as each chat service wants it.
//!
//! Its sentence is our own words. The names of its files are not, so they go where the service reads no
//! markup, and what some service would obey even there is escaped.

use holdproof_runtime::WebhookFormat as Format;
use serde_json::{Value, json};

const FILES_SHOWN: usize = 20;
/// Of a longer name, the end is shown.
const NAME_CHARS: usize = 160;
/// Discord's flag for showing no preview of a link.
const SUPPRESS_EMBEDS: u32 = 1 << 2;

/// What a person reads of an alert.
pub(super) struct Message {
    pub(super) id: String,
    event: String,
    text: String,
    names: Vec<String>,
    count: usize,
}

/// The body for an alert, with as many of its names as fit.
pub(super) fn body(format: Format, alert: &str) -> String {
    if format == Format::Json {
        return alert.into();
    }
    let message = Message::of(alert);
    let mut bodies = (0..=message.names.len()).rev().map(|shown| render(format, &message, shown));
    bodies.find(|body| body.len() <= limit(format)).unwrap_or_else(|| render(format, &message, 0))
}

pub(super) fn headers(format: Format, alert: &str) -> Vec<(&'static str, String)> {
    if format != Format::Ntfy {
        return vec![("content-type", "application/json".into())];
    }
    let message = Message::of(alert);
    let (priority, tag) = match message.event.as_str() {
        "damaged" => ("5", "rotating_light"),
        "overdue" | "low_tokens" => ("4", "warning"),
        _ => ("3", "white_check_mark"),
    };
    vec![
        ("content-type", "text/plain; charset=utf-8".into()),
        ("x-title", message.title()),
        ("x-priority", priority.into()),
        ("x-tags", tag.into()),
    ]
}

/// In bytes of the whole body, which is never less than what the service counts.
fn limit(format: Format) -> usize {
    match format {
        // The characters of one text object.
        Format::Slack => 3000,
        // The characters of `content`.
        Format::Discord => 2000,
        Format::Teams => 28_000,
        // Google Chat documents 32,000 bytes for a message with its cards, and takes less as text.
        // A longer body becomes an attachment in ntfy.
        Format::GoogleChat | Format::Ntfy => 4000,
        _ => usize::MAX,
    }
}

fn render(format: Format, message: &Message, shown: usize) -> String {
    let (text, names) = (&message.text, message.names(shown));
    let fenced = format!("{text}\n```\n{names}\n```");
    let body = match format {
        Format::Slack => json!({
            "text": text,
            "blocks": [
                { "type": "section", "text": { "type": "mrkdwn", "text": text, "verbatim": true } },
                { "type": "section", "text": { "type": "plain_text", "text": names.replace('&', "&amp;"), "emoji": false } },
            ],
        }),
        Format::Discord => {
            json!({ "content": fenced, "allowed_mentions": { "parse": [] }, "flags": SUPPRESS_EMBEDS })
        }
        Format::GoogleChat => json!({ "text": fenced }),
        Format::Teams => {
            // Unlike a `TextBlock`, this reads no Markdown.
            let block = |line| json!({ "type": "RichTextBlock", "inlines": [{ "type": "TextRun", "text": line }] });
            let card = json!({
                "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
                "type": "AdaptiveCard",
                "version": "1.2",
                "body": text.lines().chain(names.lines()).map(block).collect::<Value>(),
            });
            let kind = "application/vnd.microsoft.card.adaptive";
            json!({ "type": "message", "attachments": [{ "contentType": kind, "contentUrl": null, "content": card }] })
        }
        _ => return message.plain(shown),
    };
    body.to_string()
}

impl Message {
    /// Reads the body `json`, which is what the outbox keeps.
    pub(super) fn of(alert: &str) -> Self {
        let alert: Value = serde_json::from_str(alert).unwrap_or_default();
        let field = |key: &str| alert[key].as_str().unwrap_or_default().to_owned();
        let files = alert["files"].as_array().into_iter().flatten().take(FILES_SHOWN);
        let names = files.filter_map(|file| file["name"].as_str().or(file["id"].as_str()));
        Self {
            id: field("id"),
            event: field("event"),
            text: field("text"),
            names: names.map(inert).collect(),
            count: alert["count"].as_u64().unwrap_or_default() as usize,
        }
    }

    /// Its first sentence. No file's name is in that, so it can go into a header.
    pub(super) fn title(&self) -> String {
        self.text.split(". ").next().unwrap_or_default().replace('`', "")
    }

    /// As plain text, with at most so many names.
    pub(super) fn plain(&self, shown: usize) -> String {
        format!("{}\n\n{}\n", self.text, self.names(shown))
    }

    fn names(&self, shown: usize) -> String {
        let mut lines =
            Vec::from_iter(self.names.iter().take(shown).map(|name| format!("- {name}")));
        let more = self.count.saturating_sub(lines.len());
        lines.extend((more > 0).then(|| format!("and {more} more")));
        lines.join("\n")
    }
}

/// A printable name, with the starts of mentions, links, code fences and functions escaped.
fn inert(name: &str) -> String {
    let cut = name.char_indices().rev().nth(NAME_CHARS - 1).map_or(0, |(at, _)| at);
    let (name, mut text) = (&name[cut..], String::from(if cut > 0 { "…" } else { "" }));
    for (at, c) in name.char_indices() {
        let (before, after) = (&name.as_bytes()[..at], &name[at + c.len_utf8()..]);
        let is_live = match c {
            '<' | '>' | '`' | '@' | '\u{2028}' | '\u{2029}' => true,
            '{' => after.starts_with('{'),
            ']' => after.starts_with('('),
            ':' => after.starts_with('/'),
            '.' => before.last_chunk::<3>().is_some_and(|it| it.eq_ignore_ascii_case(b"www")),
            _ => false,
        };
        match is_live {
            true => text.extend(c.to_string().bytes().map(|byte| format!("\\x{byte:02X}"))),
            false => text.push(c),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alert(names: impl Iterator<Item = String>) -> String {
        let files: Value = names.map(|name| json!({ "id": "00", "name": name })).collect();
        json!({ "event": "damaged", "text": "Holdproof: 500 files damaged. Run `x`.", "count": 500, "files": files })
            .to_string()
    }

    #[test]
    fn an_ordinary_name_is_shown_as_it_is() {
        for name in ["scans/0042.tif", "R&D (2026) [final]_v2*.pdf", "Größe {a} 12:30.txt"] {
            assert_eq!(inert(name), name);
        }
    }

    #[test]
    fn nothing_in_a_name_comes_alive() {
        let live =
            ["<!channel>", "<users/all>", "@everyone", "```", "](", "https:/", "WWW.", "{{DATE"];
        for format in &Format::ALL[1..] {
            let body = body(*format, &alert(live.iter().map(|it| format!("a{it}b"))));
            assert_eq!(body.matches("- a").count(), live.len(), "{body}");
            assert!(live.iter().all(|it| !body.contains(&format!("a{it}b"))), "{body}");
        }
    }

    #[test]
    fn the_longest_names_fit_and_the_rest_are_counted() {
        for (format, c) in
            Format::ALL[1..].iter().flat_map(|it| ["x", "&", "<", "\"", "😀"].map(|c| (it, c)))
        {
            let body = body(*format, &alert((0..100).map(|_| c.repeat(4096))));
            let shown = body.matches("- …").count();
            assert!(body.len() <= limit(*format) && shown > 0, "{format:?} {c}");
            assert!(body.contains(&format!("and {} more", 500 - shown)), "{body}");
        }
    }
}
