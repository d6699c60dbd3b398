//! The first page: is everything there, and since when do we know?

use std::sync::Arc;

use axum::{
    extract::{RawQuery, State},
    response::Html,
};
use holdproof_records::{FileId, Health, PartyId, Timestamp};
use holdproof_runtime::{
    db::{Conn, Error},
    sql, text,
};
use maud::{Markup, html};

use super::{
    Trouble,
    login::Visitor,
    page::{self, ago, badge, file_name, from_now, number, symbol, tally},
    parameter,
};
use crate::{
    Auditor,
    alerts::failures,
    copies::{self, Copy},
    health::RANKED,
};

const PAGE: u64 = 50;

/// The owner `$1`'s files, each with its health at the time `$2`. A file is overdue here from that
/// very moment, and not only once its row says so. A collection is as its worst volume, and an
/// item as its worst copy.
macro_rules! from_files {
    ($select:literal, $rest:literal) => {
        concat!(
            $select,
            " FROM (SELECT COALESCE(item, collection, file) AS item,
                           MIN(CASE WHEN health > 1 AND overdue_at < $2 THEN 1 ELSE health END) AS place,
                           MAX(low_tokens) AS low_tokens, MIN(due_at) AS due_at, MAX(paused_until) AS paused_until,
                           NULLIF(MIN(COALESCE(last_passed, -1)), -1) AS last_passed,
                           MAX(CASE WHEN collection IS NULL THEN label END) AS label,
                           COUNT(*) - COUNT(collection) AS copies
                    FROM delegations WHERE owner = $1 AND active = 1 GROUP BY 1) AS items
              WHERE copies > 0 ",
            $rest
        )
    };
}

/// Which files to list.
#[derive(Clone, Default)]
struct View {
    search: String,
    /// An index into [`RANKED`].
    health: Option<u32>,
    page: u64,
}

#[derive(Default)]
struct Totals {
    /// In the order of [`RANKED`].
    files: [u64; 4],
    low_on_tokens: u64,
    oldest_pass: Option<Timestamp>,
}

struct Row {
    /// The item's worst copy.
    file: FileId,
    item: FileId,
    name: Option<Vec<u8>>,
    health: Health,
    low_tokens: bool,
    last_passed: Option<Timestamp>,
    due: Timestamp,
    paused_until: Timestamp,
    /// All of them, if there are several.
    copies: Vec<Copy>,
}

pub(super) async fn show(
    State(auditor): State<Arc<Auditor>>,
    Visitor(owner): Visitor,
    RawQuery(query): RawQuery,
) -> Result<Html<String>, Trouble> {
    let (view, mut conn) = (View::parse(query.as_deref()), auditor.verifier.db.read().await?);
    let (totals, rows) = (totals(&mut conn, owner).await?, rows(&mut conn, owner, &view).await?);
    let (failing, now) = (failures::of_owner(&mut conn, owner).await?, conn.now());
    let (health, headline, detail) = totals.verdict(now);
    let content = html! {
        #summary data-live {
            section.hero.(health) { i aria-hidden="true" { (symbol(health)) } div { h1 { (headline) } p { (detail) } } }
            (page::failing(&failing, now))
            nav.tiles aria-label="Files by health" {
                @for ((rank, health), count) in (0..).zip(RANKED).zip(totals.files) {
                    @let chosen = view.health == Some(rank);
                    a.tile.(health).none[count == 0].chosen[chosen] href=(View { health: (!chosen).then_some(rank), ..View::default() }.link()) {
                        b { (number(count)) } (badge(health))
                    }
                }
            }
        }
        section.card {
            form.search action="/" role="search" {
                input type="search" name="q" value=(view.search) placeholder="Search by name or id" aria-label="Search";
                @if let Some(rank) = view.health { input type="hidden" name="health" value=(ranked(rank)); }
                button { "Search" }
            }
            #files data-live { (table(&view, &rows, now)) }
        }
    };
    Ok(page::frame(&headline, Some((owner, now)), content))
}

async fn totals(conn: &mut Conn, owner: PartyId) -> Result<Totals, Error> {
    let select = from_files!(
        "SELECT place, COUNT(*), COUNT(NULLIF(low_tokens, 0)), MIN(last_passed)",
        "GROUP BY place"
    );
    let groups: Vec<(u32, u64, u64, Option<Timestamp>)> =
        sql!(select, owner, conn.now()).all(conn).await?;
    Ok(Totals {
        files: [0, 1, 2, 3].map(|rank| groups.iter().find(|it| it.0 == rank).map_or(0, |it| it.1)),
        low_on_tokens: groups.iter().map(|it| it.2).sum(),
        oldest_pass: groups.iter().filter_map(|it| it.3).min(),
    })
}

/// One more than a page, if there are more.
async fn rows(conn: &mut Conn, owner: PartyId, view: &View) -> Result<Vec<Row>, Error> {
    let select = from_files!(
        "SELECT file, name, place, page.low_tokens, page.last_passed, page.due_at, page.item, copies,
                page.paused_until
         FROM (SELECT *",
        "AND place = COALESCE($3, place) AND label LIKE $4 ESCAPE '!'
               ORDER BY place, low_tokens DESC, label LIMIT $5 OFFSET $6) AS page
         JOIN delegations ON file = (
             SELECT file FROM delegations WHERE (file = page.item OR original = page.item)
               AND owner = $1 AND active = 1 AND collection IS NULL LIMIT 1
         ) ORDER BY place, page.low_tokens DESC, page.label"
    );
    let literal =
        view.search.to_lowercase().replace('!', "!!").replace('%', "!%").replace('_', "!_");
    let pattern = format!("%{literal}%");
    let select =
        sql!(select, owner, conn.now(), view.health, pattern.as_str(), PAGE + 1, view.page * PAGE);
    let mut rows = Vec::new();
    for (file, name, rank, low_tokens, last_passed, due, item, count, paused_until) in
        select.all::<(_, Option<Vec<u8>>, u32, _, _, _, _, u64, _)>(conn).await?
    {
        let copies = if count > 1 { copies::of_item(conn, owner, file).await? } else { Vec::new() };
        let file = copies.iter().find(|it| it.health == ranked(rank)).map_or(file, |it| it.id);
        rows.push(Row {
            file,
            item,
            name,
            health: ranked(rank),
            low_tokens,
            last_passed,
            due,
            paused_until,
            copies,
        });
    }
    Ok(rows)
}

fn ranked(rank: u32) -> Health {
    RANKED.get(rank as usize).copied().unwrap_or(Health::Unchecked)
}

fn table(view: &View, rows: &[Row], now: Timestamp) -> Markup {
    let (shown, first) = (&rows[..rows.len().min(PAGE as usize)], view.page * PAGE + 1);
    let turn = |page| View { page, ..view.clone() }.link();
    html! {
        @if shown.is_empty() {
            p.empty { "No files here." }
        } @else {
            table.files {
                thead { tr { th { "Health" } th { "File" } th { "Last pass" } th { "Next audit" } } }
                tbody {
                    @for Row { file, item, name, health, low_tokens, last_passed, due, paused_until, copies } in shown {
                        tr {
                            td { (badge(*health)) }
                            td.name {
                                a href={ "/files/" (file) } { (file_name(*item, name.as_deref())) }
                                @if *low_tokens { " " span.tag { "low on tokens" } }
                                @if *paused_until > now { " " span.tag { "paused" } }
                                @if !copies.is_empty() { br; span.quiet { (tally(copies)) } }
                            }
                            td data-label="Last pass" { (ago(*last_passed, now)) }
                            td data-label="Next audit" { (from_now(*due, now)) }
                        }
                    }
                }
            }
        }
        @if view.page > 0 || rows.len() > shown.len() {
            nav.pager aria-label="Pages" {
                @if view.page > 0 { a rel="prev" href=(turn(view.page - 1)) { "← Previous" } }
                @if !shown.is_empty() { span.quiet { (number(first)) " to " (number(first + shown.len() as u64 - 1)) } }
                @if rows.len() > shown.len() { a rel="next" href=(turn(view.page + 1)) { "Next →" } }
            }
        }
        @if shown.iter().any(|row| row.name.is_none()) {
            p.quiet.note {
                "The auditor knows names only from " code { "delegate --share-names" } ". "
                code { "holdproof dashboard NAME" } " opens any file's page."
            }
        }
    }
}

impl View {
    fn parse(query: Option<&str>) -> Self {
        let field = |key| parameter(query, key).unwrap_or_default();
        Self {
            search: field("q").trim().chars().filter(|it| !it.is_control()).take(200).collect(),
            health: (0..4).find(|rank| ranked(*rank).to_string() == field("health")),
            page: field("page").parse::<u32>().unwrap_or(1).saturating_sub(1).into(),
        }
    }

    fn link(&self) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.extend_pairs((!self.search.is_empty()).then_some(("q", &self.search)));
        query.extend_pairs(self.health.map(|rank| ("health", ranked(rank).to_string())));
        query.extend_pairs((self.page > 0).then(|| ("page", (self.page + 1).to_string())));
        format!("/?{}", query.finish())
    }
}

impl Totals {
    /// The worst health that there is, and what to say of it.
    fn verdict(&self, now: Timestamp) -> (Health, String, Markup) {
        let all: u64 = self.files.iter().sum();
        let Some((health, count)) =
            RANKED.into_iter().zip(self.files).find(|(_, count)| *count > 0)
        else {
            let advice =
                html! { "Run " code { "holdproof delegate --all --share-names" } " to begin." };
            return (Health::Unchecked, "Nothing is being audited".into(), advice);
        };
        let subject = match (count, all) {
            (_, 1) => "Your file is".into(),
            (1, _) => format!("1 of {} files is", number(all)),
            _ if count == all => format!("All {} files are", number(all)),
            _ => format!("{} of {} files are", number(count), number(all)),
        };
        let detail = html! {
            @match health {
                Health::Damaged => "An audit failed, and no check of every byte has passed since. Open a file to see what to do.",
                Health::Overdue => "No audit has passed in time, so nothing recent is known. That is not damage.",
                Health::Unchecked => "The first audits are under way.",
                Health::Intact => { "The one that has waited longest passed an audit " (ago(self.oldest_pass, now)) "." },
            }
            @if self.low_on_tokens > 0 { br; "Tokens are running low for " (text::count(self.low_on_tokens, "file")) "." }
        };
        let state =
            if health == Health::Unchecked { "not checked yet".into() } else { health.to_string() };
        (health, format!("{subject} {state}"), detail)
    }
}
