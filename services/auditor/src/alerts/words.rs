//! What an alert says.

use std::collections::BTreeSet;

use holdproof_records::{FileId, Timestamp};
use holdproof_runtime::{ProviderName, text};
use serde_json::{Value, json};

use super::Event;

const PROVIDERS_NAMED: usize = 3;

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

/// What one alert is about. All its changes are at one provider.
pub(super) struct News<'a> {
    pub(super) event: &'a str,
    pub(super) changes: &'a [Change],
    /// How many more files get no answer.
    pub(super) unanswered: u64,
    /// Whether there is damage in a place, which no command repairs.
    pub(super) in_place: bool,
    /// Of all the owner's items.
    pub(super) intact: u64,
    pub(super) delegated: u64,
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

impl News<'_> {
    /// What is hurt, what is still safe, and what to run. No file's name is in it, so it can go where
    /// markup is read.
    pub(super) fn text(&self) -> String {
        let (command, purpose) = self.advice();
        let advice = format!("`{command}` {purpose}");
        if self.is(Event::Test) {
            return format!(
                "Holdproof: this is a test. Alerts about this file will come here. {advice}."
            );
        }
        let intact = format!(
            "Intact now: {} of your {}",
            self.intact,
            text::count(self.delegated, "delegated file")
        );
        let sentences =
            [Some(self.hurt()), self.healing(), self.safe(), Some(intact), Some(advice)];
        Vec::from_iter(sentences.into_iter().flatten()).join(". ")
            + ". `holdproof status` shows each file's name and health."
    }

    /// A command, and what it is for.
    pub(super) fn advice(&self) -> (&'static str, &'static str) {
        match () {
            () if self.in_place => ("holdproof locate NAME", "names what has changed or gone"),
            () if self.is(Event::Damaged) => {
                ("holdproof repair NAME", "repairs it, or says what it needs")
            }
            () if self.is(Event::Overdue) => {
                ("holdproof history NAME", "says why nothing has passed")
            }
            () if self.is(Event::LowTokens) => ("holdproof renew NAME", "makes more tokens"),
            () => ("holdproof history NAME", "shows the audits; nothing needs doing"),
        }
    }

    fn is(&self, event: Event) -> bool {
        self.event == event.name()
    }

    fn is_spread(&self) -> bool {
        self.changes.iter().any(|it| it.copies > 1 || !it.provider.is_default())
    }

    fn hurt(&self) -> String {
        let what = if self.is(Event::LowTokens) { "low on tokens" } else { self.event };
        let mut words =
            format!("Holdproof: {} {what}", text::count(self.changes.len() as u64, "file"));
        words.extend(
            self.changes
                .first()
                .filter(|_| self.is_spread())
                .map(|it| format!(" at `{}`", it.provider)),
        );
        words.extend(
            (self.unanswered > 0).then(|| format!(", and no answer for {} more", self.unanswered)),
        );
        words
    }

    fn healing(&self) -> Option<String> {
        let healings = self.changes.iter().flat_map(|it| &it.healings);
        if !self.is(Event::Healed) {
            return (healings.count() > 0)
                .then(|| "The auditor has not been able to heal that so far".into());
        }
        let chunks = text::count(
            healings.clone().filter_map(|it| it["chunks"].as_u64()).sum(),
            "lost chunk",
        );
        let from =
            healings.flat_map(|it| it["from"].as_array()).flatten().filter_map(Value::as_str);
        let from = match Vec::from_iter(BTreeSet::from_iter(from.map(|name| format!("`{name}`")))) {
            many if many.len() > PROVIDERS_NAMED => format!("{} providers", many.len()),
            few => few.join(" and "),
        };
        Some(format!("The auditor has sent back {chunks} from {from}, and checked every byte"))
    }

    fn safe(&self) -> Option<String> {
        let fewest = self.changes.iter().map(|it| it.good_copies).min()?;
        Some(match self.changes {
            [one] if self.is_spread() => format!("Good copies: {fewest} of {}", one.copies),
            _ if self.is_spread() => format!("Good copies of the worst one: {fewest}"),
            _ if self.is(Event::Damaged) => {
                "The auditor knows of no other copy, so keep any of your own".into()
            }
            _ if self.is(Event::Overdue) => {
                "No loss has been found there, but nothing recent is known".into()
            }
            _ => return None,
        })
    }
}
