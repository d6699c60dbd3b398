//! One module for each command, or for each pair that belongs together.

mod audit;
mod dashboard;
mod delegate;
mod edit;
mod evidence;
mod get;
mod history;
mod init;
mod key;
mod link;
mod list;
mod plan;
mod publish;
mod put;
mod recover;
mod renew;
mod repair;
mod schemes;
mod small;
mod status;
mod survey;
mod update;

use clap::CommandFactory;
use holdproof_schemes::Registry;

use self::survey::Method;
use crate::{
    cli::{Cli, Command, Evidence, FileCommand, Options},
    console::Console,
    error::Error,
    session::Session,
};

/// For a file whose `rm` reached the server, and was cut short.
pub(crate) const HALF_REMOVED: &str =
    "you have deleted it at the server; finish with `holdproof rm`";

pub(crate) async fn run(cli: Cli, registry: Registry, console: &Console) -> Result<(), Error> {
    match cli.command {
        Command::Init { invite, recover: None, .. } => {
            console.whole(init::init(&cli.options, invite).await?)
        }
        Command::Init { invite, recover: Some(key), passphrase_file } => {
            console.list_files();
            init::enrol_again(&cli.options, invite, key::import(key, passphrase_file).await?)
                .await?;
            let session = Session::open(&cli.options, registry, console).await?;
            session.refresh_if_due().await;
            session.recover().await?;
        }
        Command::Rejoin { invite } => console.whole(init::rejoin(&cli.options, invite).await?),
        Command::Key(key) => console.whole(key::export(&cli.options, key).await?),
        Command::Plan(plan) => console.whole(plan::plan(&plan, &registry)?),
        Command::Schemes => console.whole(schemes::schemes(&registry)),
        Command::Manual(manual) => manual.run(Cli::command())?,
        Command::Evidence(Evidence::Verify(check)) => console.whole(evidence::verify(check).await?),
        Command::Evidence(Evidence::Export(export)) => {
            in_session(&cli.options, registry, console, FileCommand::ExportEvidence(export)).await?
        }
        Command::Files(command) => in_session(&cli.options, registry, console, command).await?,
    }
    Ok(())
}

async fn in_session(
    options: &Options,
    registry: Registry,
    console: &Console,
    command: FileCommand,
) -> Result<(), Error> {
    console.list_files();
    let session = Session::open(options, registry, console).await?;
    if !matches!(command, FileCommand::Ls(_)) {
        session.refresh_if_due().await;
    }
    // The handshake is a good part of a sampled audit, and can overlap its reading of the catalog.
    if matches!(command, FileCommand::Audit(_)) {
        session.verifier.link.prepare();
    }
    let result = tokio::select! {
        result = session.run(command) => result,
        never = session.keep_refreshing() => match never {},
    };
    session.db().close().await;
    result
}

impl Session<'_> {
    async fn run(&self, command: FileCommand) -> Result<(), Error> {
        if !matches!(command, FileCommand::Ls(_) | FileCommand::Get(_)) {
            self.empty_outbox().await?;
        }
        match command {
            FileCommand::Put(put) => self.put(put).await,
            FileCommand::Get(get) => self.get(get).await,
            FileCommand::Ls(files) => self.ls(&files.names).await,
            FileCommand::Rm(files) => self.rm(&files.names).await,
            FileCommand::Audit(audit) => self.audit(audit).await,
            FileCommand::Delegate(delegate) => self.delegate(delegate).await,
            FileCommand::Revoke(files) => self.revoke(&files.names).await,
            FileCommand::Status(files) => self.status(&files.names).await,
            FileCommand::History(history) => self.history(history).await,
            FileCommand::Renew(renew) => self.renew(renew).await,
            FileCommand::Verify(files) => self.survey_all(&files.names, Method::Download).await,
            FileCommand::Locate(files) => self.survey_all(&files.names, Method::Proofs).await,
            FileCommand::Repair(repair) => self.repair(repair).await,
            FileCommand::Update(update) => self.update(update).await,
            FileCommand::Append(append) => {
                self.edit(&append.name, None, 0, Some(append.path)).await
            }
            FileCommand::Edit(it) => {
                self.edit(&it.name, Some(it.at), it.remove.unwrap_or(0), it.insert).await
            }
            FileCommand::Dashboard { name } => self.dashboard(name).await,
            FileCommand::ExportEvidence(export) => self.export_evidence(export).await,
            FileCommand::Publish(publish) => self.publish(publish).await,
        }
    }
}
