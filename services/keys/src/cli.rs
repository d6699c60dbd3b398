//! The `holdproof-keys` command.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use clap::{Args, Parser};
use holdproof_runtime::{
    Endpoints, Error, ProviderName, Role, ServiceUrl, config,
    manual::Manual,
    service::{self, Place, print},
    text,
};

use crate::{
    Authority, Settings,
    members::{Roster, Whom},
};

/// The Holdproof key server: lets invited parties join, and makes deduplication possible.
#[derive(Parser)]
#[command(name = "holdproof-keys", version)]
enum Command {
    /// Make the certificate authority and the key server's own keys
    Init {
        #[command(flatten)]
        common: Common,
        /// Where the other parties reach the key server
        #[arg(long, value_name = "URL", default_value = "https://localhost:7400")]
        keys_url: ServiceUrl,
        /// Where they reach the storage server
        #[arg(long, value_name = "URL", default_value = "https://localhost:7401")]
        storage_url: ServiceUrl,
        /// Where they reach the auditor
        #[arg(long, value_name = "URL", default_value = "https://localhost:7402")]
        auditor_url: ServiceUrl,
    },
    /// Print an invite, with which one party can join
    #[command(
        after_help = "Examples:\n  holdproof-keys invite --dir keys > invite.txt\n  holdproof-keys invite --dir keys --role storage --name vault --url https://vault.example:7401"
    )]
    Invite {
        #[command(flatten)]
        common: Common,
        /// What the party will be
        #[arg(long, default_value = "owner")]
        role: Role,
        /// How long the invite may wait to be used [default: 7d]
        #[arg(long, value_name = "DURATION", value_parser = text::parse_period)]
        valid_for: Option<Duration>,
        /// Whom it is for, as `parties` will show; no other service learns this
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true, value_parser = parse_label)]
        label: String,
        #[command(flatten)]
        provider: Provider,
    },
    /// List the parties that have joined: key, role, state, time and label
    Parties(Roster),
    /// Shut a party out of every service. It keeps its files, and can come back with a new invite
    #[command(
        after_help = "Example:\n  holdproof-keys parties --dir keys\n  holdproof-keys revoke --dir keys KEY"
    )]
    Revoke {
        #[command(flatten)]
        roster: Roster,
        #[command(flatten)]
        whom: Whom,
    },
    /// Put a new certificate authority in the place of the old. Every party moves to it by itself
    #[command(
        after_help = "First upgrade any service that still runs 0.1.0, since that would refuse the new certificates."
    )]
    ReplaceCa {
        /// The key server's folder
        #[arg(long, value_name = "DIR")]
        dir: PathBuf,
        /// How long the old one's certificates are still accepted. After that they can only be renewed
        #[arg(long, value_name = "DURATION", default_value = "30d", value_parser = text::parse_period)]
        overlap: Duration,
        /// The old one's key may be in other hands, so stop accepting it at once
        #[arg(long, conflicts_with = "overlap")]
        stolen: bool,
    },
    /// Make the keys of a service that you run yourself, with no invite
    Issue {
        #[command(flatten)]
        common: Common,
        /// What the service is
        #[arg(long)]
        role: Role,
        /// The folder to put its keys in
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        #[command(flatten)]
        provider: Provider,
    },
    /// Serve enrolment, renewal and revocations, and keys and leases for deduplication
    Serve(Settings),
    /// Exit with 0 if the key server that runs from this folder is healthy
    Health(Place),
    #[command(flatten)]
    Manual(Manual),
}

#[derive(Args)]
struct Common {
    /// The key server's folder
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// Names or addresses that the service answers to, beside the one in its URL
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = parse_host)]
    host: Vec<String>,
}

#[derive(Args)]
struct Provider {
    /// For a further storage server: what owners will call it [default: storage]
    #[arg(long)]
    name: Option<ProviderName>,
    /// Where they reach it [default: as last time]
    #[arg(long, requires = "name")]
    url: Option<ServiceUrl>,
}

impl Provider {
    fn authority(self, dir: &Path, role: Role) -> Result<Authority, Error> {
        match self.name {
            None => Authority::load(dir),
            Some(name) if role == Role::Storage => {
                Authority::load(dir)?.for_provider(name, self.url.as_ref())
            }
            Some(_) => Err(Error::Invalid("--name goes with --role storage".into())),
        }
    }
}

/// Runs `holdproof-keys`.
pub fn main() -> ExitCode {
    let command = config::parse();
    service::main(async { run(command).await.map(|()| ExitCode::SUCCESS) })
}

async fn run(command: Command) -> Result<(), Error> {
    match command {
        Command::Init { common, keys_url, storage_url, auditor_url } => {
            let endpoints = Endpoints { keys_url, storage_url, auditor_url };
            Authority::create(&common.dir, endpoints, &common.host)?;
            print(format_args!(
                "Made a certificate authority in {}. Back it up.",
                common.dir.display()
            ))
        }
        Command::ReplaceCa { dir, overlap, stolen } => {
            Authority::load(&dir)?.replace(if stolen { Duration::ZERO } else { overlap })?;
            let next = match stolen {
                true => "The old one is retired. Run `holdproof-keys parties`, and revoke any that you do not know".into(),
                false => format!("The old one retires in {}", text::period(overlap)),
            };
            print(format_args!(
                "Replaced the certificate authority in {}. Back it up again. {next}.",
                dir.display()
            ))
        }
        Command::Parties(roster) => roster.list().await,
        Command::Revoke { roster, whom } => roster.revoke(whom).await,
        Command::Invite { common, role, valid_for, label, provider } => {
            let life = valid_for.unwrap_or(Authority::INVITE_LIFE);
            print(
                &*provider
                    .authority(&common.dir, role)?
                    .invite(role, &common.host, &label, life)?
                    .to_text(),
            )
        }
        Command::Issue { common, role, out, provider } => {
            let party =
                provider.authority(&common.dir, role)?.issue(&out, role, &common.host)?.party();
            print(format_args!("Made the keys of {} in {}: {party}", role.title(), out.display()))
        }
        Command::Serve(settings) => {
            settings
                .service
                .run(Role::Keys, |listener, stop| crate::start(&settings, listener, stop))
                .await
        }
        Command::Health(place) => place.check_health(Role::Keys).await,
        Command::Manual(manual) => manual.run(config::described::<Command>()),
    }
}

fn parse_label(text: &str) -> Result<String, &'static str> {
    let fits = text.len() <= 128 && !text.contains(char::is_control);
    fits.then(|| text.trim().into()).ok_or("write one line of at most 128 bytes")
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let name = text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    if (name && !text.is_empty()) || text.parse::<IpAddr>().is_ok() {
        Ok(text.to_ascii_lowercase())
    } else {
        Err("write a host name or an IP address, with no scheme or port")
    }
}
