//! `init` and `rejoin`.

use std::path::PathBuf;

use holdproof_records::Secret;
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
    let owner = enrol(options, invite).await?.party();
    // Creating the catalog now spares later commands from racing to do it.
    Session::open(options, Registry::standard(), &Console::new(Style::Silent))
        .await?
        .db()
        .close()
        .await;
    let text = format!(
        "Enrolled as owner {owner}.\n\
         Your keys and catalog are in {place}. Nothing else can read your files, so first\n\
         run `holdproof key export -o KEYFILE`, and keep that file away from this machine.\n\
         Then: holdproof put FILE"
    );
    Ok(Report::new(text, json!({ "owner": owner.to_string(), "home": place })))
}

/// Enrols with a recovered seed. If that has been done, an interrupted recovery just goes on.
pub(super) async fn enrol_again(
    options: &Options,
    invite: PathBuf,
    seed: Secret,
) -> Result<(), Error> {
    let home = options.home()?;
    if Identity::plant(&home, &seed)?.expose() != seed.expose() {
        return Err(Error::Refused(format!(
            "{} already has other keys; recover into another --home",
            shown(&home)
        )));
    }
    if !Identity::exists(&home) {
        enrol(options, invite).await?;
    }
    Ok(())
}

pub(super) async fn rejoin(options: &Options, invite: PathBuf) -> Result<Report, Error> {
    let owner = options.identity()?.rejoin(read_invite(options, invite).await?).await?.party();
    Ok(Report::new(
        format!("Enrolled again as owner {owner}."),
        json!({ "owner": owner.to_string() }),
    ))
}

async fn enrol(options: &Options, invite: PathBuf) -> Result<Identity, Error> {
    Ok(Identity::enrol(&options.home()?, Role::Owner, read_invite(options, invite).await?).await?)
}

async fn read_invite(options: &Options, path: PathBuf) -> Result<Invite, Error> {
    let invite = blocking(move || Invite::read(&path)).await?;
    Ok(Invite { endpoints: options.endpoints(&invite.endpoints), ..invite })
}
