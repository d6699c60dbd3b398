//! What `bench.py` needs done in Rust: baselines, a slow network, and each scheme's steps alone.

mod baselines;
mod network;
mod rows;
mod steps;

use std::{error::Error, net::SocketAddr, path::PathBuf, time::Duration};

use clap::Parser;

type Fallible<T> = Result<T, Box<dyn Error>>;

#[derive(Parser)]
enum Command {
    /// Print the seconds that it takes to multiply a file's blocks, as `capdp` does, in a plain loop
    Multiply { file: PathBuf },
    /// Print the seconds that it takes to write and fsync so many files of 4 KiB, one by one
    Fsync { folder: PathBuf, count: u32 },
    /// Print how many empty calls a second an owner makes to its storage server, one by one
    Calls { home: PathBuf },
    /// Relay connections with a round-trip delay. Print the port, and for each line read, the bytes so far
    Relay { to: SocketAddr, milliseconds: u64 },
    /// Add so many rows of tiny chunks to the only volume of the owner with this home
    Rows { home: PathBuf, count: usize },
    /// Print a line for each step of each scheme: the scheme, the step, and its seconds
    Steps,
}

fn main() -> Fallible<()> {
    match Command::parse() {
        Command::Multiply { file } => println!("{}", baselines::multiply(&file)?.as_secs_f64()),
        Command::Fsync { folder, count } => {
            println!("{}", baselines::fsync(&folder, count)?.as_secs_f64())
        }
        Command::Calls { home } => println!("{}", baselines::calls(&home)?),
        Command::Relay { to, milliseconds } => {
            network::relay(to, Duration::from_millis(milliseconds))?
        }
        Command::Rows { home, count } => {
            tokio::runtime::Runtime::new()?.block_on(rows::add(&home, count))?
        }
        Command::Steps => steps::time_all()?,
    }
    Ok(())
}
