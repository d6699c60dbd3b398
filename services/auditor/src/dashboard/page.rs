//! What every page has.

use std::time::Duration;

use axum::response::Html;
use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Health, PartyId, Timestamp};
use holdproof_runtime::text;
use maud::{DOCTYPE, Markup, html};

use crate::copies::Copy;

/// A page with facts on it says whose they are, and as of when.
pub(super) fn frame(
    title: &str,
    facts: Option<(PartyId, Timestamp)>,
    content: Markup,
) -> Html<String> {
    let (owner, now) = facts.unzip();
    tracing::debug!(owner = owner.map(|it| it.to_string()), "a page was served");
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Holdproof" }
                link rel="stylesheet" href="/style.css";
                link rel="icon" href="/icon.svg";
                @if owner.is_some() {
                    script src="/refresh.js" defer {}
                    noscript { meta http-equiv="refresh" content="30"; }
                }
            }
            body {
                header {
                    a.brand href="/" { img src="/icon.svg" alt="" width="24" height="24"; "Holdproof" }
                    @if let Some(owner) = owner {
                        span.quiet title=(owner) { "owner " code { (owner.to_string()[..8]) } }
                        form method="post" action="/logout" { button { "Log out" } }
                    }
                }
                p #stale role="alert" hidden {}
                main { (content) }
                @if let Some(now) = now { footer #as-of.quiet data-live { "As of " (now) } }
            }
        }
    };
    Html(page.into_string())
}

/// Each health has a shape and a word as well as a colour.
pub(super) fn symbol(health: Health) -> &'static str {
    match health {
        Health::Damaged => "✕",
        Health::Overdue => "!",
        Health::Unchecked => "?",
        Health::Intact => "✓",
    }
}

pub(super) fn badge(health: Health) -> Markup {
    html! { span.badge.(health) { i aria-hidden="true" { (symbol(health)) } (health) } }
}

pub(super) fn file_name(file: FileId, name: Option<&[u8]>) -> Markup {
    html! {
        @match name {
            Some(name) => bdi { (text::printable(name)) },
            None => code { (file) },
        }
    }
}

/// How many copies are good, and what is wrong with the others.
pub(super) fn tally(copies: &[Copy]) -> Markup {
    html! {
        "Good copies: " (copies.iter().filter(|it| it.is_good()).count()) " of " (copies.len())
        @for copy in copies.iter().filter(|it| !it.is_good()) {
            "; " @if copy.health == Health::Intact { "behind" } @else { (copy.health) } " at " (copy.provider)
        }
    }
}

pub(super) fn ago(time: Option<Timestamp>, now: Timestamp) -> Markup {
    html! {
        @match time {
            Some(time) => time datetime=(time) title=(time) { (roughly(now.since(time))) " ago" },
            None => "never",
        }
    }
}

pub(super) fn from_now(time: Timestamp, now: Timestamp) -> Markup {
    let wait = time.since(now);
    html! { time datetime=(time) title=(time) { @if wait.is_zero() { "due now" } @else { "in " (roughly(wait)) } } }
}

/// In the largest unit of which it has two.
pub(super) fn roughly(time: Duration) -> String {
    let seconds = time.as_secs_f64();
    let mut units = [(86_400.0, "days"), (3_600.0, "h"), (60.0, "min")].into_iter();
    let (length, unit) = units.find(|(length, _)| seconds >= 2.0 * length).unwrap_or((1.0, "s"));
    format!("{:.0} {unit}", seconds / length)
}

/// With its thousands set apart.
pub(super) fn number(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", self::number(number / 1000), number % 1000),
    }
}

/// A warning of those destinations that are failing, if any is.
pub(super) fn failing(destinations: &[pb::Destination], now: Timestamp) -> Markup {
    const SHOWN: usize = 10;
    let failing = Vec::from_iter(destinations.iter().filter(|it| it.failing_since.is_some()));
    html! {
        @if !failing.is_empty() {
            section.card.advice.overdue {
                h2 { "Alerts are not getting through" }
                @for it in failing.iter().take(SHOWN) {
                    p { "The " (it.kind) " to " b { (it.to) } " began to fail " (ago(it.failing_since.map(Timestamp), now)) ": " (it.reason) "." }
                }
                @if failing.len() > SHOWN { p { (failing.len() - SHOWN) " more are failing." } }
                p { code { "holdproof alerts test NAME" } " tries again now." }
            }
        }
    }
}
