//! The `holdproof-auditor` command.

use std::process::ExitCode;

use clap::Parser;
use holdproof_runtime::{
    Error, Role, config,
    manual::Manual,
    service::{self, Place},
};
use holdproof_schemes::Registry;

use crate::Settings;

/// The Holdproof auditor: checks on a schedule that delegated files are still stored.
#[derive(Parser)]
#[command(name = "holdproof-auditor", version)]
enum Command {
    /// Take delegations, and audit them
    Serve(Box<Settings>),
    /// Exit with 0 if the auditor that runs from this folder is healthy
    Health(Place),
    #[command(flatten)]
    Manual(Manual),
}

/// Runs `holdproof-auditor`.
pub fn main() -> ExitCode {
    let command = config::parse();
    service::main(async { run(command).await.map(|()| ExitCode::SUCCESS) })
}

async fn run(command: Command) -> Result<(), Error> {
    match command {
        Command::Serve(settings) => {
            let start =
                |listener, stop| crate::start(&settings, Registry::standard(), listener, stop);
            settings.service.run(Role::Auditor, start).await
        }
        Command::Health(place) => place.check_health(Role::Auditor).await,
        Command::Manual(manual) => manual.run(config::described::<Command>()),
    }
}
