//! `init`, `init --recover` and `rejoin`.

use std::path::Path;

use holdproof_client::{self as client, Config, Lag, Owner, Recovered, RecoveryKey};
use holdproof_runtime::text;
use serde_json::json;

use super::{copies, list::describe};
use crate::{
    console::{Console, Report},
    error::{Error, Exit, after_roll_back},
};

pub(super) async fn init(config: &Config, invite: &Path) -> Result<Report, Error> {
    let owner = Owner::init(config, invite).await?;
    let (key, place) = (owner.key(), text::path(&config.home));
    owner.close().await;
    let text = format!(
        "Enrolled as owner {key}.\n\
         Your keys and catalog are in {place}. Without these keys nobody can read your files, so first\n\
         run `holdproof key export -o KEYFILE`, and keep that file away from this machine.\n\
         Then: holdproof snapshot FOLDER, or holdproof put FILE"
    );
    Ok(Report::new(text, json!({ "owner": key.to_string(), "home": place })))
}

pub(super) async fn rejoin(config: &Config, invite: &Path) -> Result<Report, Error> {
    let owner = Owner::rejoin(config, invite).await?;
    Ok(Report::new(
        format!("Enrolled again as owner {owner}."),
        json!({ "owner": owner.to_string() }),
    ))
}

pub(super) async fn recover(
    config: &Config,
    invite: &Path,
    key: &RecoveryKey,
    console: &Console,
) -> Result<(), Error> {
    let owner = Owner::init_from(config, invite, key).await?;
    let result = owner.recover(&mut |name, result| console.file(name, report(name, result))).await;
    owner.close().await;
    if let Ok(()) | Err(client::Error::NotCrossChecked(_)) = result {
        console
            .warn("a file that was never delegated could have been left out, with no way to tell");
    }
    Ok(result?)
}

fn report(name: &[u8], result: Result<Recovered, client::Error>) -> Result<Report, client::Error> {
    let Recovered { file, delegated, rolled_back, tokens_spent, copies, .. } = match result {
        Err(why @ (client::Error::ManifestLost(id) | client::Error::NotListed(id))) => {
            let text = format!("missing    {}  {why}", text::printable(name));
            let next = Some("take this up with the storage server's operator");
            let report = Report::new(text, json!({ "id": id.to_string(), "result": "missing" }));
            return Ok(Report { exit: Exit::Damage, next, ..report });
        }
        result => result?,
    };
    let is_compared = copies.iter().filter(|it| it.lag != Some(Lag::Behind)).count() > 1;
    let (result, detail) = match &rolled_back {
        Some(reason) => ("rolled back", reason.as_str()),
        None if delegated => ("recovered", "delegated; the auditor confirms this version"),
        None if is_compared => {
            ("recovered", "not delegated; its copies were checked against each other")
        }
        None => ("recovered", "not delegated, so it could not be checked for roll-back"),
    };
    let mut report = describe(format!("{result:<9}  {}  {detail}", file.name), &file);
    if rolled_back.is_some() {
        let is_kept = copies.iter().any(|it| it.lag == Some(Lag::Behind));
        let next = if is_kept {
            "holdproof repair NAME"
        } else {
            after_roll_back(file.snapshots.is_some())
        };
        (report.exit, report.next) = (Exit::Damage, Some(next));
    }
    let mut report = copies::written(report, &copies);
    if tokens_spent {
        report
            .warnings
            .push("your own tokens count as spent; make more with `holdproof renew NAME`".into());
    }
    Ok(report
        .with("result", result)
        .with("delegated", delegated)
        .with("cross_checked", delegated || is_compared))
}
