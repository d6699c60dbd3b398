//! One file's page.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Path, State},
    response::Html,
};
use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Health, LogEntry, Signed, Timestamp, Verdict};
use holdproof_runtime::{db, sql, text};
use holdproof_verifier::ledger::{self, tokens};
use maud::{Markup, html};

use super::{
    Trouble, charts,
    login::Visitor,
    page::{self, ago, badge, file_name, from_now, number, roughly, tally},
};
use crate::{
    Auditor,
    alerts::failures,
    collections,
    copies::{self, Copy},
    delegations,
    heal::queue::Healing,
    health::{RANKED, assess, owned},
};

const IN_TABLE: usize = 12;

pub(super) fn parse_id(text: &str) -> Option<FileId> {
    FileId::parse(&hex::decode(text).ok()?).ok()
}

pub(super) async fn show(
    State(auditor): State<Arc<Auditor>>,
    Visitor(owner): Visitor,
    Path(id): Path<String>,
) -> Result<Html<String>, Trouble> {
    let (file, mut conn) =
        (parse_id(&id).ok_or(Trouble::NotFound)?, auditor.verifier.db.read().await?);
    let delegation =
        owned(&mut conn, owner, file).await?.filter(|it| it.active).ok_or(Trouble::NotFound)?;
    let (health, status) = assess(&mut conn, file, &delegation).await?;
    let first = collections::first_of(&mut conn, file).await?;
    let mut volumes = Vec::new();
    for id in collections::volumes(&mut conn, first).await? {
        if let Some(delegation) = owned(&mut conn, owner, id).await? {
            volumes.push((id, assess(&mut conn, id, &delegation).await?.0));
        }
    }
    let worst = RANKED.into_iter().find(|it| volumes.iter().any(|(_, health)| health == it));
    let copies = copies::of_item(&mut conn, owner, first).await?;
    let health = worst.unwrap_or(health);
    let worst =
        RANKED.into_iter().find(|it| *it == health || copies.iter().any(|copy| copy.health == *it));
    let (worst, healing) = (worst.unwrap_or(health), Healing::find(&mut conn, file).await?);
    let version = ledger::version(&mut conn, file).await?;
    let in_place = version.as_ref().is_some_and(|it| it.commit().is_in_place());
    let scheme = version.map(|it| it.commit().scheme.clone());
    let (name, item): (Option<Vec<u8>>, FileId) =
        sql!("SELECT name, COALESCE(item, file) FROM delegations WHERE file = $1", first)
            .one(&mut conn)
            .await?;
    let (_, destinations) = delegations::described(&mut conn, first).await?;
    let destinations = failures::states(&mut conn, owner, &destinations).await?;
    let records = ledger::history(&mut conn, file, 0, false).await?.into_iter();
    let log = records
        .take_while(|record| record.checkpoint.is_none())
        .map(|record| Signed::<LogEntry>::verify(record.entry))
        .filter(|entry| {
            !entry.as_ref().is_ok_and(|it| it.audit.is_part || it.audit.pause.is_some())
        })
        .take(charts::MOST_AUDITS)
        .collect::<Result<Vec<_>, _>>();
    let (log, now) = (log.map_err(db::Error::from)?, Timestamp(status.now));

    let content = html! {
        #file data-live {
            p.back { a href="/" { "← All files" } }
            .heading { h1 { (file_name(item, name.as_deref())) } (badge(worst)) }
            (page::failing(&destinations, now))
            @if let Some(healing) = &healing { (healing_card(healing, now)) }
            @if let Some(advice) = advice(health, &status, in_place) { section.card.advice.(health) { h2 { "What to do" } (advice) } }
            @if copies.len() > 1 { (copy_list(&copies, first)) }
            @if volumes.len() > 1 { (volume_list(&volumes, file)) }
            dl.card.facts {
                div { dt { "Last pass" } dd { (ago(status.last_passed.map(Timestamp), now)) } }
                div { dt { "Every byte checked" } dd { (ago(status.last_cleared.map(|it| Timestamp(it.time)), now)) } }
                div { dt { "Next audit" } dd { (from_now(Timestamp(status.next_audit), now)) small { @if status.paused_until.is_some() { "paused by you; then " } "every " (text::period(delegation.every)) } } }
                div { dt { "Tokens left" } dd { (tokens_left(&status)) } }
                div { dt { "Audits" } dd { (number(status.audits_passed)) " passed" small { (number(status.audits_failed)) " failed" } } }
                div { dt { "Provider" } dd { (delegation.provider) @if in_place { small { "in place" } } @else if delegation.heals { small { "healed from other copies" } } } }
                div { dt { "Scheme" } dd { (scheme.unwrap_or_default()) small { "version " (status.version) } } }
                @if let Some(latest) = log.first() {
                    .wide { dt { "What its latest audit checks" } dd {
                        (latest.audit.guarantee)
                        small { (number(latest.audit.blocks_checked)) " of " (number(latest.audit.blocks_total)) " blocks" }
                    } }
                }
            }
            @if !log.is_empty() {
                section.card { h2 { "Verdicts" } (charts::timeline(&log, now)) h2 { "Time to answer" } (charts::latency(&log)) }
                section.card { h2 { "Latest audits" } (table(&log[..log.len().min(IN_TABLE)], now)) }
            }
            p.quiet.note { "File " code { (file) } ". " code { "holdproof history NAME" } " checks the whole signed log." }
        }
    };
    let title = name.as_deref().map_or(item.to_string(), text::printable);
    Ok(page::frame(&format!("{worst}: {title}"), Some((owner, now)), content))
}

fn healing_card(healing: &Healing, now: Timestamp) -> Markup {
    html! {
        section.card {
            h2 { "Healing" }
            p {
                "The auditor began to heal this copy " (ago(Some(healing.began), now)) "."
                @if let Some(trouble) = &healing.trouble {
                    " Attempt " (healing.attempts) " stopped: " (trouble) ". The next is " (from_now(healing.due, now)) "."
                }
            }
        }
    }
}

/// An item's copies, of which the rest of the page is about one.
fn copy_list(copies: &[Copy], shown: FileId) -> Markup {
    html! {
        section.card {
            h2 { (tally(copies)) }
            table.files { tbody {
                @for copy in copies {
                    tr {
                        td { (badge(copy.health)) }
                        td.name {
                            a href={ "/files/" (copy.id) } { (copy.provider) }
                            @if copy.is_behind { " " span.tag { "behind" } }
                            @if copy.id == shown { " " span.tag { "shown below" } }
                        }
                    }
                }
            } }
        }
    }
}

/// A collection's volumes, of which the rest of the page is about one.
fn volume_list(volumes: &[(FileId, Health)], shown: FileId) -> Markup {
    html! {
        section.card {
            h2 { (text::count(volumes.len() as u64, "volume")) }
            table.files { tbody {
                @for (id, health) in volumes {
                    tr {
                        td { (badge(*health)) }
                        td.name {
                            a href={ "/files/" (id) } { code { (id) } }
                            @if *id == shown { " " span.tag { "shown below" } }
                        }
                    }
                }
            } }
        }
    }
}

fn advice(health: Health, status: &pb::FileStatus, in_place: bool) -> Option<Markup> {
    let short = tokens::runway(status).is_some_and(|time| time < tokens::SHORT_RUNWAY);
    Some(match health {
        Health::Damaged if in_place => html! {
            ol {
                li { code { "holdproof locate NAME" } " names the files that have changed or gone." }
                li { "Nothing writes to a place, so put them back yourself. " code { "holdproof get NAME/FILE -o PATH" } " has them if there is a copy at another provider." }
                li { "Then " code { "holdproof audit NAME --full" } " clears the damage." }
                li { "If the change was meant, " code { "holdproof adopt PLACE --accept" } " takes it as the new baseline." }
            }
        },
        Health::Damaged => html! {
            ol {
                li { "Keep any local copy that you still have." }
                li { code { "holdproof evidence export NAME -o FILE" } " saves what the server has signed, for a dispute." }
                li { code { "holdproof locate NAME" } " names the damaged bytes." }
                li { code { "holdproof repair NAME" } " mends them from another provider or from parity, or with " code { "--from PATH" } " from a local copy." }
                li { "With none of those, " code { "holdproof get NAME --salvage -o PATH" } " writes what survives." }
            }
        },
        Health::Overdue if status.tokens_left != Some(0) => html! {
            p { "No audit has passed for three periods. The reasons are below; take them to the storage server's operator." }
        },
        _ if short => {
            html! { p { "Audits stop when the tokens are spent. " code { "holdproof renew NAME" } " makes more." } }
        }
        _ => return None,
    })
}

fn tokens_left(status: &pb::FileStatus) -> Markup {
    html! {
        @match status.tokens_left.zip(tokens::runway(status)) {
            Some((left, time)) => { (number(left)) small { "for " (roughly(time)) } },
            None => "needs none",
        }
    }
}

fn table(log: &[Signed<LogEntry>], now: Timestamp) -> Markup {
    html! {
        table.audits {
            thead { tr { th { "Verdict" } th { "Detail" } th { "When" } th { "Took" } } }
            tbody {
                @for entry in log {
                    tr {
                        td { (charts::verdict(entry.verdict)) }
                        td.name { (if entry.verdict == Verdict::Passed { &entry.audit.guarantee } else { &entry.audit.reason })
                            @if entry.audit.healed_chunks > 0 {
                                ", after healing " (text::count(entry.audit.healed_chunks, "chunk")) " from " (entry.audit.healed_from.join(", "))
                            }
                        }
                        td data-label="When" { (ago(Some(entry.mark().time), now)) }
                        td data-label="Took" { (charts::span(Duration::from_millis(entry.audit.elapsed_ms))) }
                    }
                }
            }
        }
    }
}
