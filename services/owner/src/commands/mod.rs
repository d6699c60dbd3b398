//! One module for each command, or for each pair that belongs together. Each reads its flags, calls
//! the library, and words the result.

mod adopt;
mod alerts;
mod audit;
mod check;
mod copies;
mod dashboard;
mod delegate;
mod evidence;
mod get;
mod history;
mod init;
mod key;
mod list;
mod plan;
mod premis;
mod put;
mod restore;
mod schemes;
mod snapshot;
mod snapshots;
mod status;
mod tokens;

use std::sync::Arc;

use clap::CommandFactory;
use holdproof_client::{Edit, Owner, Registry, Upkeep};

use crate::{
    cli::{Alerts, Cli, Command, Evidence, FileCommand, Update},
    console::Console,
    error::Error,
    session::Session,
    typed,
};

pub(crate) async fn run(cli: Cli, registry: Registry, console: &Arc<Console>) -> Result<(), Error> {
    let config = |upkeep| cli.options.config(registry.clone(), console, upkeep);
    let command = match cli.command {
        Command::Files(command) => command,
        Command::Evidence(Evidence::Export(export)) => FileCommand::ExportEvidence(export),
        Command::Init { invite, recover: Some(key), passphrase_file } => {
            console.list_files();
            let key = key::import(key, passphrase_file).await?;
            return init::recover(&config(Upkeep::Certificate)?, &invite, &key, console).await;
        }
        Command::Manual(manual) => return Ok(manual.run(Cli::command())?),
        Command::Init { invite, recover: None, .. } => {
            return console.conclude(init::init(&config(Upkeep::None)?, &invite).await);
        }
        Command::Rejoin { invite } => {
            return console.conclude(init::rejoin(&config(Upkeep::None)?, &invite).await);
        }
        Command::Key(key) => {
            return console.conclude(key::export(&config(Upkeep::None)?, key).await);
        }
        Command::Evidence(Evidence::Verify(check)) => {
            return console.conclude(evidence::verify(check).await);
        }
        Command::Providers => {
            return console.conclude(copies::providers(&config(Upkeep::Certificate)?).await);
        }
        Command::Plan(plan) => return console.conclude(plan::plan(&plan, &registry)),
        Command::Schemes => return console.conclude(Ok(schemes::schemes(&registry))),
    };
    console.list_files();
    let upkeep = match command {
        FileCommand::Ls(_) => Upkeep::None,
        FileCommand::Get(_) | FileCommand::Snapshots { .. } | FileCommand::Diff(_) => {
            Upkeep::Certificate
        }
        _ => Upkeep::Full,
    };
    let mut owner = Owner::open(&config(upkeep)?).await?;
    // Only what is in a collection is listed by the server.
    if let FileCommand::Ls(ls) = &command
        && !(Session { owner: &owner, console, provider: None, only_reads: true })
            .parts(&ls.files.names)
            .await?
            .0
            .is_empty()
    {
        owner.close().await;
        owner = Owner::open(&config(Upkeep::Certificate)?).await?;
    }
    let (provider, only_reads) = (command.provider(), upkeep != Upkeep::Full);
    let result = on_files(&Session { owner: &owner, console, provider, only_reads }, command).await;
    owner.close().await;
    result
}

async fn on_files(session: &Session<'_>, command: FileCommand) -> Result<(), Error> {
    match command {
        FileCommand::Snapshot(asked) => snapshot::snapshot(session, asked).await,
        FileCommand::Snapshots { name, .. } => snapshots::snapshots(session, &name).await,
        FileCommand::Diff(diff) => snapshots::diff(session, diff).await,
        FileCommand::Forget(forget) => snapshots::forget(session, forget).await,
        FileCommand::Adopt(asked) => adopt::adopt(session, asked).await,
        FileCommand::Pause(asked) => adopt::pause(session, asked).await,
        FileCommand::Put(put) => put::put(session, put).await,
        FileCommand::Update(update) => put::update(session, update).await,
        FileCommand::Append(Update { name, path, exec }) => {
            let edit = Edit { insert: Some(put::one_input(path, exec)?), ..Edit::default() };
            put::edit(session, &name, edit).await
        }
        FileCommand::Edit(it) => {
            let (remove, insert) = (it.remove.unwrap_or(0), it.insert.map(typed::input));
            put::edit(session, &it.name, Edit { at: Some(it.at), remove, insert }).await
        }
        FileCommand::Get(get) => get::get(session, get).await,
        FileCommand::Ls(ls) => list::ls(session, ls).await,
        FileCommand::Copy(copy) => copies::copy(session, copy).await,
        FileCommand::Rm(rm) => list::rm(session, rm).await,
        FileCommand::Audit(audit) => audit::audit(session, audit).await,
        FileCommand::Publish(publish) => audit::publish(session, publish).await,
        FileCommand::Delegate(delegate) => delegate::delegate(session, delegate).await,
        FileCommand::Alerts(Alerts::Test { name }) => alerts::test(session, &name).await,
        FileCommand::Revoke(files) => delegate::revoke(session, &files.names).await,
        FileCommand::Status(it) => status::status(session, &it.files.names).await,
        FileCommand::History(history) => history::history(session, history).await,
        FileCommand::Renew(renew) => tokens::renew(session, renew).await,
        FileCommand::Verify(it) => check::verify(session, &it.files.names).await,
        FileCommand::Locate(it) => check::locate(session, &it.files.names).await,
        FileCommand::Repair(repair) => check::repair(session, repair).await,
        FileCommand::Dashboard { name } => dashboard::dashboard(session, name).await,
        FileCommand::ExportEvidence(export) => evidence::export(session, export).await,
    }
}
