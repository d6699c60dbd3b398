//! The `holdproof-storage` command.

use std::process::ExitCode;

use clap::Parser;
use holdproof_runtime::{
    Error, Identity, Role, config, explain,
    manual::Manual,
    service::{self, Place},
};
use holdproof_schemes::Registry;

use crate::{Settings, index, marker::Marker, objects::Objects};

/// The Holdproof storage server: keeps encrypted chunks, and proves that it has them.
#[derive(Parser)]
#[command(name = "holdproof-storage", version)]
enum Command {
    /// Serve uploads, downloads and proofs
    Serve(Box<Settings>),
    /// Exit with 0 if the storage server that runs from this folder is healthy
    Health(Place),
    /// Say that the object store or the database is lost for good, and go on with what is there now
    ///
    /// The server then signs for all that it lacks, which is evidence against it, and takes uploads
    /// again, so that owners can repair. Give it the settings that `serve` has.
    DeclareLost(Box<Settings>),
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
        Command::DeclareLost(settings) => declare_lost(&settings).await,
        Command::Manual(manual) => manual.run(config::described::<Command>()),
    }
}

async fn declare_lost(settings: &Settings) -> Result<(), Error> {
    let (dir, role) = (&settings.service.place.dir, Role::Storage);
    let marker = Marker::of(Identity::load(dir, role)?.party());
    let db = settings.service.database.open(dir, role, &index::SCHEMA).await?;
    let changed = marker.declare_lost(&db, &Objects::open(settings).await?).await;
    db.close().await;
    let done = match changed.map_err(|error| Error::Unreachable(explain(&error.into())))? {
        true => "The object store has a new marker.",
        false => "The object store has its marker already.",
    };
    service::print(format_args!(
        "{done} The server takes uploads, and signs for all that it lacks."
    ))
}
