//! `parties` and `revoke`. They work on the database, so the server need not be running.

use std::path::PathBuf;

use clap::Args;
use holdproof_records::PartyId;
use holdproof_runtime::{
    Error, Invite, Role,
    db::Db,
    service::{Database, print},
    telemetry::{self, LogFormat},
    text,
};

use crate::{Authority, SCHEMA, roster};

#[derive(Args)]
pub(crate) struct Roster {
    /// The key server's folder
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    #[command(flatten)]
    database: Database,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Whom {
    /// The party's key, as `parties` shows it
    #[arg(value_name = "KEY")]
    party: Option<PartyId>,
    /// An invite: it can no longer be used, and whoever has used it is revoked
    #[arg(long, value_name = "FILE")]
    invite_file: Option<PathBuf>,
}

impl Roster {
    pub(crate) async fn list(&self) -> Result<(), Error> {
        roster::members(&self.open().await?).await?.iter().try_for_each(|member| {
            let roster::Member { party, role, enrolled, .. } = member;
            let state = if member.revoked.is_some() { "revoked" } else { "active" };
            let label = text::printable(member.label.as_bytes());
            let name = member.provider.as_ref().map(|it| format!("[{it}] ")).unwrap_or_default();
            print(format!("{party}  {role:<7}  {state:<7}  {enrolled}  {name}{label}").trim_end())
        })
    }

    pub(crate) async fn revoke(&self, whom: Whom) -> Result<(), Error> {
        let db = self.open().await?;
        let party = match (whom.party, whom.invite_file) {
            (Some(party), _) if roster::revoke_party(&db, party).await? => Some(party),
            (_, Some(file)) => {
                let invite = Invite::read(&file)?;
                if !Authority::load(&self.dir)?.has_made(&invite) {
                    return Err(Error::Invalid("the invite is from another key server".into()));
                }
                let party = roster::revoke_invite(&db, &invite.credentials.holder()?).await?;
                if let Some(party) = party {
                    // It may have joined again since, with another.
                    roster::revoke_party(&db, party).await?;
                }
                party
            }
            _ => {
                let problem = "no party has this key; `holdproof-keys parties` lists them";
                return Err(Error::Invalid(problem.into()));
            }
        };
        db.close().await;
        match party {
            None => print("Revoked the invite. Nobody had used it."),
            Some(party) => print(format_args!(
                "Revoked {party}. While the key server runs, all will shut it out within a minute."
            )),
        }
    }

    /// A revocation in a database that the server does not use would be a silent failure.
    async fn open(&self) -> Result<Db, Error> {
        Authority::load(&self.dir)?;
        if self.database.is_unused_default(&self.dir, Role::Keys) {
            let problem = "the key server has never run on SQLite here; give the one that it uses";
            return Err(Error::setting("database", problem));
        }
        telemetry::start_logs("warn", LogFormat::Text);
        self.database.open(&self.dir, Role::Keys, &SCHEMA).await
    }
}
