//! The owner's command line, over the library `holdproof-client`.

mod cli;
mod commands;
mod console;
mod error;
mod session;
mod typed;

use std::{ffi::OsString, process::ExitCode, sync::Arc};

use futures::future::LocalBoxFuture;
use holdproof_runtime::{service, telemetry};
use holdproof_schemes::Registry;

use crate::{
    cli::Cli,
    console::{Console, Style},
    error::Error,
};

/// What a command would have printed with `--json`, and how it would have exited.
#[derive(Debug)]
pub struct Outcome {
    /// The exit code.
    pub code: u8,
    /// The JSON document.
    pub json: serde_json::Value,
}

/// Runs `holdproof`.
pub fn main() -> ExitCode {
    let cli = Cli::read(std::env::args_os().collect())
        .unwrap_or_else(|message| service::exit_with(message));
    let console = Arc::new(Console::new(if cli.json { Style::Json } else { Style::Text }));
    service::main(async {
        let interrupted = service::shutdown_on_signal()?;
        let work = telemetry::new_request(commands::run(cli, Registry::standard(), &console));
        let result = interrupted.run_until_cancelled(work).await;
        let (exit, _) = console.finish(result.unwrap_or(Err(Error::Interrupted)));
        Ok::<_, holdproof_runtime::Error>(exit.code().into())
    })
}

/// Runs one command inside another program, with that program's schemes. It prints nothing.
///
/// The future is boxed so that its code is compiled here, once, and not again by each caller.
pub fn run(arguments: Vec<OsString>, registry: Registry) -> LocalBoxFuture<'static, Outcome> {
    Box::pin(run_silently(arguments, registry))
}

async fn run_silently(arguments: Vec<OsString>, registry: Registry) -> Outcome {
    let console = Arc::new(Console::new(Style::Silent));
    let result = match Cli::read([vec!["holdproof".into()], arguments].concat()) {
        Ok(cli) => commands::run(cli, registry, &console).await,
        Err(error) => Err(Error::Usage(error.to_string())),
    };
    let (exit, json) = console.finish(result);
    Outcome { code: exit.code(), json }
}
