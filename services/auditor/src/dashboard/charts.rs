//! Drawing a log, which is given newest first. Both charts share one axis: an audit to a slot.

use std::time::Duration;

use holdproof_records::{LogEntry, Signed, Timestamp, Verdict};
use holdproof_runtime::text;
use maud::{Markup, html};

use super::page::ago;

pub(super) const MOST_AUDITS: usize = 90;
const SLOT: usize = 10;
const FEWEST_SLOTS: usize = 30;
const HEIGHT: u64 = 100;

type Log = [Signed<LogEntry>];

/// A failure is taller than a pass, and no answer is shorter, so colour is never needed.
pub(super) fn timeline(log: &Log, now: Timestamp) -> Markup {
    html! {
        svg.timeline viewBox=(view_box(log)) preserveAspectRatio="none" role="img" aria-label="Each audit's verdict, oldest first" {
            @for (x, entry) in slots(log) {
                @let height = match entry.verdict {
                    Verdict::Failed => HEIGHT,
                    Verdict::Passed => HEIGHT * 11 / 20,
                    Verdict::Unanswered | Verdict::Superseded => HEIGHT / 5,
                };
                rect.(entry.verdict) x=(x + 1) y=(HEIGHT - height) width=(SLOT - 2) height=(height) {
                    title { (entry.verdict) ", " (entry.mark().time) }
                }
            }
        }
        .axis.quiet {
            span { "from " (ago(log.last().map(|entry| entry.mark().time), now)) }
            span.legend { @for kind in [Verdict::Passed, Verdict::Failed, Verdict::Unanswered] { (verdict(kind)) } }
        }
    }
}

/// An audit with no answer has no such time, and leaves a gap.
pub(super) fn latency(log: &Log) -> Markup {
    let answered = |entry: &LogEntry| entry.verdict != Verdict::Unanswered;
    let mut times: Vec<u64> =
        log.iter().filter(|it| answered(it)).map(|it| it.audit.elapsed_ms).collect();
    times.sort_unstable();
    let Some(&slowest) = times.last() else {
        return html! { p.quiet { "There has been no answer." } };
    };
    let (mut path, mut joined) = (String::new(), false);
    for (x, entry) in slots(log) {
        if answered(entry) {
            let y = HEIGHT - 2 - entry.audit.elapsed_ms.saturating_mul(HEIGHT - 6) / slowest.max(1);
            path += &format!("{}{} {y}h0", if joined { "L" } else { "M" }, x + SLOT / 2);
        }
        joined = answered(entry);
    }
    let [median, slowest] =
        [times[times.len() / 2], slowest].map(|ms| span(Duration::from_millis(ms)));
    html! {
        .axis.quiet { span { "slowest " (slowest) } span { "median " (median) } }
        svg.latency viewBox=(view_box(log)) preserveAspectRatio="none" role="img" aria-label="Each audit's time to answer, oldest first" {
            path d=(path) {}
        }
        .axis.quiet { span { "0" } span { "latest" } }
    }
}

pub(super) fn verdict(verdict: Verdict) -> Markup {
    let symbol = match verdict {
        Verdict::Passed => "✓",
        Verdict::Failed => "✕",
        Verdict::Unanswered => "!",
        Verdict::Superseded => "→",
    };
    html! { span.badge.(verdict) { i aria-hidden="true" { (symbol) } (verdict) } }
}

pub(super) fn span(time: Duration) -> String {
    if time.as_secs() == 0 { format!("{} ms", time.as_millis()) } else { text::period(time) }
}

fn view_box(log: &Log) -> String {
    format!("0 0 {} {HEIGHT}", log.len().max(FEWEST_SLOTS) * SLOT)
}

/// Oldest first, each with its left edge. The newest is at the right.
fn slots(log: &Log) -> impl Iterator<Item = (usize, &Signed<LogEntry>)> {
    (FEWEST_SLOTS.saturating_sub(log.len())..).map(|slot| slot * SLOT).zip(log.iter().rev())
}
