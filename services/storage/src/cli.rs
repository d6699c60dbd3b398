//! The `holdproof-storage` command.

use std::process::ExitCode;

use clap::Parser;
use holdproof_runtime::{
    Error, Role, config,
    manual::Manual,
    service::{self, Place},
};
use holdproof_schemes::Registry;

use crate::Settings;

/// The Holdproof storage server: keeps encrypted chunks, and proves that it has them.
#[derive(Parser)]
#[command(name = "holdproof-storage", version)]
enum Command {
    /// Serve uploads, downloads and proofs
    Serve(Box<Settings>),
    /// Exit with 0 if the storage server that runs from this folder is healthy
    Health(Place),
    #[command(flatten)]
    Manual(Manual),
}

/// Runs `holdproof-storage`.
pub fn main() -> ExitCode {
    let command = config::parse();
    service::main(async { run(command).await.map(|()| ExitCode::SUCCESS) })
}

async fn run(command: Command) -> Result<(), Error> {
    match command {
        Command::Serve(settings) => {
            let start =
                |listener, stop| crate::start(&settings, Registry::standard(), listener, stop);
            settings.service.run(Role::Storage, start).await
        }
        Command::Health(place) => place.check_health(Role::Storage).await,
        Command::Manual(manual) => manual.run(config::described::<Command>()),
    }
}
