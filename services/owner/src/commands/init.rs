//! `init`.

use std::path::PathBuf;

use holdproof_runtime::{Identity, Invite, Role, blocking};
use holdproof_schemes::Registry;
use serde_json::json;

use crate::{
    cli::Options,
    console::{Console, Report, Style},
    error::Error,
    name::shown,
    session::Session,
};

pub(super) async fn init(options: &Options, invite: PathBuf) -> Result<Report, Error> {
    let home = options.home()?;
    let place = shown(&home);
    if Identity::exists(&home) {
        return Err(Error::Refused(format!(
            "{place} already has keys; for a second owner, use another --home"
        )));
    }
    let mut invite = blocking(move || Invite::read(&invite)).await?;
    invite.endpoints = options.endpoints(&invite.endpoints);
    let owner = Identity::enrol(&home, Role::Owner, invite).await?.party();
    // Creating the catalog now spares later commands from racing to do it.
    Session::open(options, Registry::standard(), &Console::new(Style::Silent))
        .await?
        .db()
        .close()
        .await;
    let text = format!(
        "Enrolled as owner {owner}.\n\
         Your keys and catalog are in {place}. Back it up: nothing else can read your files.\n\
         Next: holdproof put FILE"
    );
    Ok(Report::new(text, json!({ "owner": owner.to_string(), "home": place })))
}
