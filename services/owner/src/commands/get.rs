//! `get`.

use std::{
    io::{self, ErrorKind},
    os::{fd::AsFd, unix::ffi::OsStrExt},
};

use holdproof_client::{self as client, Downloaded, File, GetOptions, Target, Verdict};
use holdproof_runtime::text;

use super::check::{Ranges, exit_of};
use crate::{cli::Get, console::Report, error::Error, session::Session, typed};

pub(super) async fn get(session: &Session<'_>, get: Get) -> Result<(), Error> {
    let Get { files: asked, output, force, salvage } = get;
    let to_stdout = output.as_os_str() == "-";
    if to_stdout && session.console.is_json() {
        return Err(Error::Usage("--json and `-o -` both want standard output".into()));
    }
    let files = session.select(&asked.names).await?;
    if to_stdout && files.len() > 1 {
        return Err(Error::Usage("`-o -` takes one file; for several, give a folder".into()));
    }
    let mut options = GetOptions::default();
    options.salvage = salvage;
    let into_folder = output.is_dir() || output.as_os_str().as_bytes().ends_with(b"/");
    session.count_bytes_of(&files);
    if to_stdout {
        session.each(&files, async |file| get_to_stdout(file, options).await).await;
        return Ok(());
    }
    let is_the_folder = asked.names.len() == 1 && !into_folder;
    let root = Target::new(&output).replacing(force).in_stored_folder(is_the_folder);
    let with_target = |file: File| {
        let below = typed::below(file.name(), &asked.names, into_folder);
        (file, below.iter().fold(root.clone(), Target::below))
    };
    let files: Vec<(File, Target)> = files.into_iter().map(with_target).collect();
    let Session { owner, console } = session;
    let mut show = |file: &File, target: &Target, got: Result<Downloaded, client::Error>| {
        console.file(file.name().bytes(), got.and_then(|got| report(file, target, &got, options)))
    };
    Ok(owner.get_all(&files, options, &mut show).await?)
}

fn report(
    file: &File,
    target: &Target,
    got: &Downloaded,
    options: GetOptions,
) -> Result<Report, client::Error> {
    let path = text::path(&target.path());
    let mut report = if file.info()?.folder { Report::default() } else { damage(got, options) };
    let whole = got.verdict == Verdict::Passed && got.lost_version.is_none();
    let result = if options.salvage && !whole { "salvaged" } else { "got" };
    report.text = format!("{result}  {}  ({}, to {path})", file.name(), text::size(got.size));
    Ok(report.with("size", got.size).with("version", got.version).with("path", path))
}

async fn get_to_stdout(file: &File, options: GetOptions) -> Result<Report, client::Error> {
    let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(client::Error::Output)?;
    match file.get_into(stdout.into(), options).await {
        Err(client::Error::Output(cause)) if cause.kind() == ErrorKind::BrokenPipe => {
            Ok(Report::default())
        }
        result => Ok(damage(&result?, options)),
    }
}

/// Reports any damage that did not stop a download.
fn damage(got: &Downloaded, options: GetOptions) -> Report {
    let (mut report, holes) = (Report::default(), Ranges(&got.holes));
    if got.rebuilt_chunks > 0 {
        let chunks = text::count(got.rebuilt_chunks, "chunk");
        report
            .warnings
            .push(format!("the stored copy is damaged or unreadable; {chunks} came from parity"));
        report.next = Some("holdproof repair NAME");
    }
    if !got.holes.is_empty() {
        report
            .warnings
            .push(format!("these bytes could not be had, and were written as zeros:{holes}"));
        report.exit = exit_of(got.verdict);
        report.next = Some("holdproof repair NAME --from ORIGINAL");
    }
    let report = report.despite_losing(got.lost_version);
    if options.salvage { report.with("damaged", holes.to_json()) } else { report }
}
