//! `key export`, and reading what it wrote.

use std::path::{Path, PathBuf};

use holdproof_client::{self as client, Config, RecoveryKey};
use holdproof_runtime::{blocking, files, text};
use serde_json::json;
use zeroize::Zeroizing;

use crate::{cli::Key, console::Report, error::Error};

pub(super) async fn export(config: &Config, key: Key) -> Result<Report, Error> {
    let Key::Export { output, passphrase, passphrase_file } = key;
    let (key, path) = (RecoveryKey::of(config)?, text::path(&output));
    let sealed = passphrase || passphrase_file.is_some();
    let ask = move || sealed.then(|| read_passphrase(passphrase_file.as_deref(), true)).transpose();
    blocking(move || key.write(&output, ask)).await?;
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
) -> Result<RecoveryKey, Error> {
    blocking(move || {
        RecoveryKey::read(&path, || read_passphrase(passphrase_file.as_deref(), false))
    })
    .await
}

/// From a file's first line, or else from the terminal. It is never on a command line.
fn read_passphrase(file: Option<&Path>, confirm: bool) -> Result<Zeroizing<String>, Error> {
    let ask = |prompt: &str| {
        let terminal = console::Term::stderr();
        if !terminal.is_term() {
            return Err(Error::Usage(
                "a passphrase is needed, and there is no terminal; use --passphrase-file".into(),
            ));
        }
        let typed = terminal.write_str(prompt).and_then(|()| terminal.read_secure_line());
        Ok(Zeroizing::new(typed.map_err(|cause| client::Error::Io("the terminal".into(), cause))?))
    };
    let text = match file {
        Some(file) => files::read_text(file)?,
        None => ask("Passphrase: ")?,
    };
    if file.is_none() && confirm && ask("Again: ")? != text {
        return Err(Error::PassphrasesDiffer);
    }
    let line = text.lines().find(|line| !line.is_empty()).ok_or(Error::EmptyPassphrase)?;
    Ok(Zeroizing::new(line.into()))
}
