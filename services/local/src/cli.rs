//! The `holdproof-local` command.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use clap::{CommandFactory, Parser, value_parser};
use holdproof_runtime::{
    Endpoints, Error, SystemClock,
    manual::Manual,
    service::{self, print},
    telemetry::{self, LogFormat},
};
use holdproof_schemes::Registry;

use crate::{Cloud, cloud::Options, demo};

/// All of Holdproof's services in one process, on this machine.
#[derive(Parser)]
#[command(name = "holdproof-local", version)]
enum Command {
    /// Serve the key server, the storage server, the auditor and its dashboard on loopback
    Up {
        /// Where to keep everything; starts again from what is there
        #[arg(long, value_name = "DIR")]
        dir: PathBuf,
        /// The first of the ports; 0 for any free ones [default: as last time, or 7400]
        #[arg(long, value_name = "P", value_parser = value_parser!(u16).range(..=65_532))]
        port: Option<u16>,
        /// How many storage providers: `storage`, `storage2` and so on [default: all that DIR has, or 1]
        #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=16))]
        providers: Option<u8>,
        /// Let every owner adopt this folder where it lies, at `storage`. It is only read
        #[arg(long, value_name = "PLACE=PATH", value_parser = parse_place)]
        in_place: Vec<(String, PathBuf)>,
        /// A setting of the auditor, such as webhook-hosts=hooks.slack.com; see `holdproof-auditor serve --help`
        #[arg(long, value_name = "KEY=VALUE")]
        auditor: Vec<String>,
        /// What to log: error, warn, info or debug
        #[arg(long, value_name = "LEVEL", env = "HOLDPROOF_LOG", default_value = "warn")]
        #[arg(value_parser = telemetry::parse_filter)]
        log: String,
    },
    /// Print a fresh invite for an owner
    Invite {
        /// The folder given to `up`
        #[arg(long, value_name = "DIR")]
        dir: PathBuf,
    },
    /// Run the whole story in a scratch folder: store, delegate, damage, catch, repair and heal
    Demo {
        /// A folder or file of your own, which is only read [default: a folder with 64 MiB of noise]
        file: Option<PathBuf>,
    },
    #[command(flatten)]
    Manual(Manual),
}

/// Runs `holdproof-local`.
pub fn main() -> ExitCode {
    let command = Command::try_parse().unwrap_or_else(|message| service::exit_with(message));
    service::main(async {
        match command {
            Command::Up { dir, port, providers, in_place, auditor, log } => {
                telemetry::start_logs(&log, LogFormat::Text);
                up(&dir, port, &Options { providers, places: in_place, auditor }).await?;
            }
            Command::Invite { dir } => print(&*Cloud::invite(&dir)?.to_text())?,
            Command::Demo { file } => {
                let story =
                    service::shutdown_on_signal()?.run_until_cancelled_owned(demo::run(file));
                let Some(result) = story.await else { return Ok(ExitCode::from(130)) };
                result?;
            }
            Command::Manual(manual) => manual.run(Command::command())?,
        }
        Ok::<ExitCode, Error>(ExitCode::SUCCESS)
    })
}

fn parse_place(text: &str) -> Result<(String, PathBuf), String> {
    let (name, path) = text.split_once('=').ok_or("write a name, `=`, and a folder")?;
    // A shell leaves a `~` alone after `=`.
    let home =
        path.strip_prefix("~/").zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
    let path = match home {
        _ if path.starts_with("s3://") => path.into(),
        home => std::path::absolute(home.unwrap_or(path.into())).map_err(|it| it.to_string())?,
    };
    Ok((name.into(), path))
}

async fn up(dir: &Path, port: Option<u16>, options: &Options) -> Result<(), Error> {
    let interrupted = service::shutdown_on_signal()?;
    let cloud =
        Cloud::start_with(dir, port, options, Registry::standard(), Arc::new(SystemClock)).await?;
    let further =
        String::from_iter(cloud.further().iter().map(|(name, url)| format!(", {name} {url}")));
    let Endpoints { keys_url, storage_url, auditor_url } = cloud.endpoints();
    print(format_args!(
        "ready: keys {keys_url}, storage {storage_url}, auditor {auditor_url}{further}\n\
         To join, in another terminal:\n  \
         holdproof-local invite --dir {dir:?} | holdproof init --invite -\n\
         Then `holdproof dashboard` gives a link to the dashboard."
    ))?;
    interrupted.cancelled().await;
    cloud.stop().await;
    Ok(())
}
