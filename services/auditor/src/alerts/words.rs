//! What an alert says.

use std::collections::BTreeSet;

use holdproof_records::{FileId, Timestamp};
use holdproof_runtime::{ProviderName, text};
use serde_json::{Value, json};

use super::Event;

/// What has happened to one copy.
pub(super) struct Change {
    pub(super) time: Timestamp,
    pub(super) copy: FileId,
    /// The id of the first copy.
    pub(super) item: FileId,
    pub(super) name: Option<Vec<u8>>,
    pub(super) provider: ProviderName,
    /// One story for each volume that has had a healing.
    pub(super) healings: Vec<Value>,
    /// Of its item, as they are now.
    pub(super) copies: usize,
    pub(super) good_copies: usize,
}

impl Change {
    pub(super) fn to_json(&self) -> Value {
        json!({
            "id": self.item.to_string(),
            "name": self.name.as_deref().map(text::printable),
            "since": self.time.to_string(),
            "copy": self.copy.to_string(),
            "copies": self.copies,
            "good_copies": self.good_copies,
            "healings": self.healings,
        })
    }
}

/// For a chat room, which shows this field and no other. All `changes` are at one provider.
pub(super) fn sentence(event: &str, changes: &[Change], unanswered: u64) -> String {
    let what = if event == Event::LowTokens.name() { "low on tokens" } else { event };
    let mut words = format!("Holdproof: {} {what}", text::count(changes.len() as u64, "file"));
    let is_spread = changes.iter().any(|it| it.copies > 1 || !it.provider.is_default());
    words.extend(changes.first().filter(|_| is_spread).map(|it| format!(" at `{}`", it.provider)));
    words.extend((unanswered > 0).then(|| format!(", and no answer for {unanswered} more")));

    let mut healings = changes.iter().flat_map(|it| &it.healings).peekable();
    if event == Event::Healed.name() {
        let chunks = healings.clone().filter_map(|it| it["chunks"].as_u64()).sum();
        let from =
            healings.flat_map(|it| it["from"].as_array()).flatten().filter_map(Value::as_str);
        let from =
            Vec::from_iter(BTreeSet::from_iter(from.map(|name| format!("`{name}`")))).join(" and ");
        let chunks = text::count(chunks, "lost chunk");
        words +=
            &format!(". The auditor has sent back {chunks} from {from}, and checked every byte");
    } else if healings.peek().is_some() {
        words += ". The auditor has not been able to heal that so far";
    }
    match changes.iter().map(|it| it.good_copies).min().filter(|_| is_spread) {
        Some(fewest) if changes.len() > 1 => {
            words += &format!(". Good copies of the worst one: {fewest}")
        }
        Some(good) => words += &format!(". Good copies: {good} of {}", changes[0].copies),
        None => {}
    }
    words + ". Run `holdproof status`."
}
