//! `put`, `update`, `append` and `edit`.

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use holdproof_client::{self as client, Edit, Input, Outcome, PutOptions, Warning, Written};
use holdproof_runtime::text;

use super::{check, copies, list::describe};
use crate::{
    cli::{Put, Update},
    console::{Console, Report},
    error::{Error, explain},
    session::Session,
    typed,
};

/// From this many files on, a collection is suggested.
const LARGE_FOLDER: usize = 100;

pub(super) async fn put(session: &Session<'_>, put: Put) -> Result<(), Error> {
    let Session { owner, console, .. } = session;
    let first = put.paths.first().cloned().unwrap_or_default();
    let inputs = inputs(put.paths, put.exec)?;
    let name = match (&put.name, &inputs[..]) {
        (None, _) if inputs.contains(&Input::Stdin) => {
            return Err(Error::Usage("standard input needs --name".into()));
        }
        (None, _) => None,
        (Some(name), [_]) => match typed::name(name) {
            Ok(name) => Some(name),
            Err(invalid) => {
                console.file(first.as_bytes(), Err(invalid.into()));
                return Ok(());
            }
        },
        (Some(_), _) => return Err(Error::Usage("--name goes with one path".into())),
    };
    let mut options = PutOptions::default();
    options.schemes = put.scheme.iter().map(|name| name.trim().into()).collect();
    (options.dedup, options.parity, options.tokens) = (put.dedup, put.parity, put.tokens.into());
    options.to = put.to.to;
    let (has_folder, mut files) =
        (inputs.iter().any(|it| matches!(it, Input::Path(it) if it.is_dir())), 0);
    let mut each = |name: &[u8], result| {
        files += 1;
        show(console, name, result)
    };
    owner.put_all(inputs, name, &options, &mut each).await?;
    if has_folder && files >= LARGE_FOLDER {
        console.suggest(format_args!(
            "each of these {files} files needs an audit of its own; `holdproof snapshot FOLDER` \
             keeps a whole tree, with its links and its history, under one"
        ));
    }
    Ok(())
}

pub(super) async fn update(
    session: &Session<'_>,
    Update { name, path, exec }: Update,
) -> Result<(), Error> {
    let Session { owner, console, .. } = session;
    let input = one_input(path, exec)?;
    let result = match typed::name(&name) {
        Ok(name) => owner.update(&name, input, &mut |name, it| show(console, name, it)).await,
        Err(_) => Err(client::Error::NotFound),
    };
    if let Err(error @ client::Error::NotFound) = result {
        console.file(name.as_bytes(), Err(error));
        return Ok(());
    }
    Ok(result?)
}

pub(super) async fn edit(session: &Session<'_>, name: &OsString, edit: Edit) -> Result<(), Error> {
    let Some(file) = session.select_one(name).await?.pop() else { return Ok(()) };
    let (name, mut shown) = (file.name().bytes(), false);
    let result = file.edit(edit, |written| {
        session.console.file(name, Ok(report(written)));
        shown = true;
    });
    match result.await {
        Err(error) if shown => return Err(error.into()),
        Err(error) => session.console.file(name, Err(error)),
        Ok(_) => {}
    }
    Ok(())
}

/// What the `words` in the place of paths stand for: each a path, or with `--exec` one command.
fn inputs(words: Vec<OsString>, exec: bool) -> Result<Vec<Input>, Error> {
    if exec {
        return Ok(vec![Input::Command(words)]);
    } else if words.iter().any(|word| word.is_empty()) {
        return Err(Error::Usage("a path is empty".into()));
    }
    Ok(words.into_iter().map(|word| typed::input(word.into())).collect())
}

/// The same, where there must be one.
pub(super) fn one_input(words: Vec<OsString>, exec: bool) -> Result<Input, Error> {
    let usage = |_| Error::Usage("give one path, or --exec and a command".into());
    inputs(words, exec)?.try_into().map(|[input]: [Input; 1]| input).map_err(usage)
}

fn show(console: &Console, name: &[u8], result: Result<Written, client::Error>) {
    let shown = text::printable(name);
    let result = match result {
        Err(client::Error::NotMended(repaired)) => Ok(check::repaired(&shown, &repaired, true)),
        Err(client::Error::NotWhole(checked)) => Ok(check::checked(&shown, &checked, "updated")),
        result => result.map(|written| report(&written)),
    };
    console.file(name, result);
}

fn report(Written { file, outcome, bytes_sent, warnings, copies, .. }: &Written) -> Report {
    let kept = |why| {
        let text = format!("kept       {}  {why}; `holdproof rm NAME` removes it", file.name);
        describe(text, file).with("bytes_sent", 0).with("result", "gone")
    };
    let result = match outcome {
        Outcome::Stored => "stored",
        Outcome::Linked => "linked",
        Outcome::Unchanged => "unchanged",
        Outcome::Mended => "mended",
        Outcome::Updated => "updated",
        Outcome::Gone => return kept("it is gone from the folder"),
        Outcome::NotSeen => return kept("it was not found in the folder"),
    };
    let (size, sent) = (text::size(file.size), text::size(*bytes_sent));
    let text = format!("{result:<9}  {}  ({size}, {}, sent {sent})", file.name, file.scheme);
    let warnings = warnings.iter().map(|warning| words(warning, &file.scheme)).collect();
    let report = Report { warnings, ..describe(text, file) }.with("bytes_sent", *bytes_sent);
    copies::written(
        report.with("deduplicated", *outcome == Outcome::Linked).with("result", result),
        copies,
    )
}

fn words(warning: &Warning, scheme: &str) -> String {
    match warning {
        Warning::AlreadyMade => {
            "an interrupted run had already made this change, so it was not made again".into()
        }
        Warning::AuditorNotTold(why) => {
            format!("your next command will tell the auditor of this version ({})", explain(why))
        }
        Warning::UploadedAgain => "the version before was damaged or lost; the whole file was \
                                   uploaded again, and every byte of it is there"
            .into(),
        Warning::NotDelegated => "it is new, and so not delegated; run your `holdproof delegate` \
                                  again, with all its terms"
            .into(),
        Warning::KeepsScheme => {
            format!("it keeps the scheme `{scheme}`; to change that, `rm` it first")
        }
        Warning::KeepsParity => {
            "it keeps the parity that it had; to change that, `rm` it first".into()
        }
        Warning::KeepsAttributes => "it keeps the modes and times that it had; `holdproof update` \
                                     changes them, under a scheme that has updates"
            .into(),
        Warning::EmptyInput { replaced: 0 } => {
            "the input was empty; with --exec, a command that fails stores nothing".into()
        }
        Warning::EmptyInput { replaced } => format!(
            "the input was empty, and has replaced {}; with --exec, a command that fails changes \
             nothing",
            text::size(*replaced)
        ),
        Warning::Mended => "the server had lost some of it; that was sent again, and every byte \
                            is there"
            .into(),
        Warning::NotChecked(why) => {
            format!("it is updated, but its unchanged chunks were not checked ({})", explain(why))
        }
    }
}
