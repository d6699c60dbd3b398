//! A service's settings come from flags, then `HOLDPROOF_*` variables, then a TOML file.
//!
//! Each is declared once, as a flag. `--log-format` is also `HOLDPROOF_LOG_FORMAT`, and
//! `log-format` in the file.

mod file;

use std::{
    ffi::OsString,
    io::Write,
    path::{Path, PathBuf},
};

use clap::{
    Arg, ArgMatches, Args, Command, FromArgMatches, Parser,
    error::{ContextKind, ErrorKind},
    parser::ValueSource,
};

use crate::{describe_setting, files, service::exit_with, setting_variable};

const CONFIG: &str = "config";
/// Flags that say what to do this once, and so have no variable and no key.
const NOT_SETTINGS: [&str; 10] =
    ["help", "role", "host", "out", "label", "invite-file", "name", "url", "overlap", "stolen"];

/// Reads the program's arguments and settings, or exits with code 2 and the reason.
pub fn parse<P: Parser>() -> P {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let file = config_path(&arguments);
    let values = match &file {
        None => file::Values::new(),
        Some(path) => read(path, &P::command()).unwrap_or_else(|problem| refuse(&problem)),
    };
    let matches = command::<P>(&values).try_get_matches_from(arguments).unwrap_or_else(|error| {
        let flag = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
        let key = flag.trim_start_matches('-').split(' ').next().unwrap_or_default();
        let about_a_value = matches!(
            error.kind(),
            ErrorKind::InvalidValue
                | ErrorKind::ValueValidation
                | ErrorKind::MissingRequiredArgument
        );
        if !about_a_value || !flag.starts_with("--") || NOT_SETTINGS.contains(&key) {
            exit_with(error);
        }
        let text = error.render().to_string();
        let first = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        refuse(&format!("setting {}: {first}", describe_setting(key)))
    });
    refuse_passwords_in_flags(&matches);
    P::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// The program's command line, with each flag's variable, for help and manuals.
pub fn described<P: Parser>() -> Command {
    command::<P>(&file::Values::new())
}

/// Settings from `flags` and the defaults alone, for running a service inside another program.
pub fn from_flags<A: Args + FromArgMatches>(flags: Vec<OsString>) -> Result<A, crate::Error> {
    A::augment_args(Command::new("service").no_binary_name(true))
        .try_get_matches_from(flags)
        .and_then(|matches| A::from_arg_matches(&matches))
        .map_err(|error| crate::Error::Invalid(error.to_string()))
}

fn key_of(arg: &Arg) -> Option<String> {
    arg.get_long().filter(|key| !NOT_SETTINGS.contains(key)).map(str::to_owned)
}

fn command<P: Parser>(file: &file::Values) -> Command {
    let setting = |arg: Arg| {
        let Some(key) = key_of(&arg) else { return arg };
        let arg = arg.env(setting_variable(&key)).hide_env_values(true);
        match file.get(&key) {
            Some(value) => arg.default_value(value).hide_default_value(true).required(false),
            None => arg,
        }
    };
    let config = Arg::new(CONFIG).long(CONFIG).value_name("FILE").help("A TOML file of settings");
    P::command().mut_subcommands(|subcommand| {
        let has_settings = subcommand.get_arguments().any(|arg| key_of(arg).is_some());
        subcommand.args(has_settings.then_some(&config)).mut_args(setting)
    })
}

/// The file has to be read before the flags can be, since it may supply required ones.
fn config_path(arguments: &[OsString]) -> Option<PathBuf> {
    let flagged = arguments.iter().enumerate().find_map(|(i, argument)| {
        match argument.to_str()?.strip_prefix("--config")? {
            "" => arguments.get(i + 1).cloned(),
            rest => rest.strip_prefix('=').map(OsString::from),
        }
    });
    flagged.or_else(|| std::env::var_os(setting_variable(CONFIG))).map(PathBuf::from)
}

fn read(path: &Path, command: &Command) -> Result<file::Values, String> {
    let text =
        files::read_text(path).map_err(|e| format!("setting {}: {e}", describe_setting(CONFIG)))?;
    let known = command.get_subcommands().flat_map(Command::get_arguments).filter_map(key_of);
    file::parse(path, &text, &known.collect())
}

/// Every user of the machine can read a command line.
fn refuse_passwords_in_flags(matches: &ArgMatches) {
    let Some((_, matches)) = matches.subcommand() else { return };
    for id in matches.ids().map(clap::Id::as_str) {
        let Ok(Some(value)) = matches.try_get_one::<String>(id) else { continue };
        let secret = url::Url::parse(value).is_ok_and(|url| {
            url.password().is_some() || url.query_pairs().any(|(key, _)| key == "password")
        });
        if secret && matches.value_source(id) == Some(ValueSource::CommandLine) {
            refuse(&format!(
                "setting {}: a password must not be on the command line; use the variable, the \
                 configuration file, or --database-password-file",
                describe_setting(&id.replace('_', "-"))
            ));
        }
    }
}

fn refuse(problem: &str) -> ! {
    let _ = writeln!(std::io::stderr(), "error: {problem}");
    std::process::exit(2)
}
