//! Shell completions and manual pages, made from a program's own command line.

use std::path::PathBuf;

use clap::{Command, Subcommand};
use clap_complete::Shell;

use crate::{Error, service::print};

/// The subcommands with which every program describes itself.
#[derive(Clone, Debug, Subcommand)]
pub enum Manual {
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual {
        /// The folder
        folder: PathBuf,
    },
}

impl Manual {
    /// Describes `program`.
    pub fn run(&self, mut program: Command) -> Result<(), Error> {
        match self {
            Self::Completions { shell } => {
                let (name, mut script) = (program.get_name().to_owned(), Vec::new());
                clap_complete::generate(*shell, &mut program, name, &mut script);
                print(String::from_utf8_lossy(&script).trim_end())
            }
            Self::Manual { folder } => {
                clap_mangen::generate_to(program, folder).map_err(Error::at(folder))
            }
        }
    }
}
