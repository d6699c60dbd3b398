//! The recovery key: the owner's seed as one line of text, sealed with `age` if it has a passphrase.

use std::path::{Path, PathBuf};

use age::{scrypt, secrecy::SecretString};
use holdproof_records::Secret;
use holdproof_runtime::{armour, blocking, files};
use serde_json::json;
use zeroize::Zeroizing;

use crate::{
    cli::{Key, Options},
    console::Report,
    error::Error,
    name::shown,
};

const KIND: &str = "recovery-key";
const SEALED: &str = "-----BEGIN AGE ENCRYPTED FILE-----";
/// scrypt at 128 MiB. A file may ask for up to 1 GiB, as one sealed by the `age` tool might.
const WORK: u8 = 17;
const MOST_WORK: u8 = 20;

pub(super) async fn export(options: &Options, key: Key) -> Result<Report, Error> {
    let Key::Export { output, passphrase, passphrase_file } = key;
    let (seed, path) = (options.identity()?.seed, shown(&output));
    if output.symlink_metadata().is_ok() {
        return Err(Error::Refused(format!(
            "{path} exists, and a key is never written over anything"
        )));
    }
    let sealed = passphrase || passphrase_file.is_some();
    blocking(move || {
        let mut text = Zeroizing::new(format!("{}\n", *armour::wrap(KIND, seed.expose())));
        if sealed {
            let mut recipient =
                scrypt::Recipient::new(read_passphrase(passphrase_file.as_deref(), true)?);
            recipient.set_work_factor(WORK);
            let armoured = age::encrypt_and_armor(&recipient, text.as_bytes());
            text = armoured
                .map_err(|error| Error::Refused(format!("cannot seal the key: {error}")))?
                .into();
        }
        Ok::<(), Error>(files::create_private(&output, text.as_bytes())?)
    })
    .await?;
    let who = if sealed { "it and its passphrase" } else { "it" };
    let text = format!(
        "Wrote your recovery key to {path}. Whoever has {who} can read and delete all of your files,\n\
         now and later. Keep it away from this machine."
    );
    Ok(Report::new(text, json!({ "path": path, "sealed": sealed })))
}

pub(super) async fn import(
    path: PathBuf,
    passphrase_file: Option<PathBuf>,
) -> Result<Secret, Error> {
    blocking(move || {
        let invalid = |problem: String| Error::Refused(format!("{}: {problem}", shown(&path)));
        let mut text = files::read_text(&path)?;
        if text.contains(SEALED) {
            let mut identity =
                scrypt::Identity::new(read_passphrase(passphrase_file.as_deref(), false)?);
            identity.set_max_work_factor(MOST_WORK);
            let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
            let opened = age::decrypt(&identity, lines.collect::<Vec<_>>().join("\n").as_bytes());
            let opened = opened
                .map_err(|_| invalid("the passphrase is wrong, or the file is damaged".into()))?;
            text = String::from_utf8_lossy(&Zeroizing::new(opened)).into_owned().into();
        }
        Secret::parse(&armour::unwrap(KIND, &text).map_err(invalid)?)
            .map_err(|error| invalid(error.to_string()))
    })
    .await
}

/// From a file's first line, or else from the terminal. It is never on a command line.
fn read_passphrase(file: Option<&Path>, confirm: bool) -> Result<SecretString, Error> {
    let ask = |prompt: &str| {
        let terminal = console::Term::stderr();
        if !terminal.is_term() {
            return Err(Error::Usage(
                "a passphrase is needed, and there is no terminal; use --passphrase-file".into(),
            ));
        }
        let typed = terminal.write_str(prompt).and_then(|()| terminal.read_secure_line());
        typed.map(Zeroizing::new).map_err(Error::at(Path::new("the terminal")))
    };
    let text = match file {
        Some(file) => files::read_text(file)?,
        None => ask("Passphrase: ")?,
    };
    if file.is_none() && confirm && ask("Again: ")? != text {
        return Err(Error::Refused("the two passphrases differ".into()));
    }
    let line = text.lines().find(|line| !line.is_empty());
    line.map(SecretString::from).ok_or_else(|| Error::Refused("the passphrase is empty".into()))
}
