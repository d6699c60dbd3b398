//! `put`, `update`, `append` and `edit`.

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use holdproof_client::{self as client, Edit, Outcome, PutOptions, Warning, Written};
use holdproof_runtime::text;

use super::{check, list::describe};
use crate::{
    cli::{Put, Update},
    console::{Console, Report},
    error::{Error, explain},
    session::Session,
    typed,
};

pub(super) async fn put(session: &Session<'_>, put: Put) -> Result<(), Error> {
    let Session { owner, console } = session;
    let from_stdin = put.paths.iter().any(|path| path.as_os_str() == "-");
    let name = match (&put.name, &put.paths[..]) {
        (None, _) if from_stdin => return Err(Error::Usage("standard input needs --name".into())),
        (None, _) => None,
        (Some(name), [path]) => match typed::name(name) {
            Ok(name) => Some(name),
            Err(invalid) => {
                console.file(path.as_os_str().as_bytes(), Err(invalid.into()));
                return Ok(());
            }
        },
        (Some(_), _) => return Err(Error::Usage("--name goes with one path".into())),
    };
    let mut options = PutOptions::default();
    options.schemes = put.scheme.iter().map(|name| name.trim().into()).collect();
    (options.dedup, options.parity, options.tokens) = (put.dedup, put.parity, put.tokens.into());
    let inputs = put.paths.into_iter().map(typed::input).collect();
    Ok(owner.put_all(inputs, name, &options, &mut |name, it| show(console, name, it)).await?)
}

pub(super) async fn update(
    session: &Session<'_>,
    Update { name, path }: Update,
) -> Result<(), Error> {
    let Session { owner, console } = session;
    let result = match typed::name(&name) {
        Ok(name) => {
            owner.update(&name, typed::input(path), &mut |name, it| show(console, name, it)).await
        }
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

fn show(console: &Console, name: &[u8], result: Result<Written, client::Error>) {
    let shown = text::printable(name);
    let result = match result {
        Err(client::Error::NotMended(repaired)) => Ok(check::repaired(&shown, &repaired, true)),
        Err(client::Error::NotWhole(checked)) => Ok(check::checked(&shown, &checked, "updated")),
        result => result.map(|written| report(&written)),
    };
    console.file(name, result);
}

fn report(Written { file, outcome, bytes_sent, warnings, .. }: &Written) -> Report {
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
    report.with("deduplicated", *outcome == Outcome::Linked).with("result", result)
}

fn words(warning: &Warning, scheme: &str) -> String {
    match warning {
        Warning::AlreadyMade => {
            "an interrupted run had made this very change, so it was not made again".into()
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
    }
}
