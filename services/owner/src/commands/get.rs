//! `get`.

use std::{
    io::{self, ErrorKind},
    os::{fd::AsFd, unix::ffi::OsStrExt},
};

use holdproof_client::{self as client, Downloaded, File, GetOptions, Name, Target, Verdict};
use holdproof_runtime::text;

use super::{
    check::{Ranges, exit_of},
    restore::restore,
};
use crate::{
    cli::Get,
    console::Report,
    error::Error,
    session::{Part, Session},
    typed,
};

pub(super) async fn get(session: &Session<'_>, mut get: Get) -> Result<(), Error> {
    let (Session { owner, console, .. }, place) = (session, text::path(&get.output));
    if !get.bag {
        return download(session, get).await;
    } else if get.output.as_os_str() == "-" {
        return Err(Error::Usage("a bag is a folder, and cannot go to standard output".into()));
    }
    let (bag, name) = (owner.new_bag(&get.output).await?, get.files.names.first().cloned());
    let root = std::mem::replace(&mut get.output, bag.payload());
    download(session, get).await?;
    if !console.is_all_done() {
        // This fails, as it should, if anything has been written.
        _ = std::fs::remove_dir(root);
        console.warn(format_args!("{place} has not been made a bag, since it would not be whole"));
        return Ok(());
    }
    for link in bag.close(name.and_then(|name| typed::name(&name).ok())).await? {
        console.warn(format_args!(
            "left out {}: a bag cannot hold a symbolic link",
            text::path(&link)
        ));
    }
    console.print(&format!("bagged  {place}"));
    Ok(())
}

async fn download(session: &Session<'_>, get: Get) -> Result<(), Error> {
    let Get { files: asked, output, force, salvage, snapshot, .. } = get;
    let to_stdout = output.as_os_str() == "-";
    if to_stdout && session.console.is_json() {
        return Err(Error::Usage("--json and `-o -` both want standard output".into()));
    }
    let (mut parts, mut files) = session.select_with_parts(&asked.names).await?;
    parts.extend(files.iter().filter_map(File::collection).map(Part::whole));
    files.retain(|file| file.collection().is_none());
    if snapshot.is_some() && !files.is_empty() {
        return Err(Error::Usage("--snapshot is for collections, and a file has none".into()));
    } else if to_stdout && files.len() + parts.len() > 1 {
        return Err(Error::Usage("`-o -` takes one file; for several, give a folder".into()));
    }
    let mut options = GetOptions::default();
    options.salvage = salvage;
    let into_folder = output.is_dir() || output.as_os_str().as_bytes().ends_with(b"/");
    let is_the_folder = asked.names.len() == 1 && !into_folder;
    let root = Target::new(&output).replacing(force).in_stored_folder(is_the_folder);
    let target = |name: &Name| {
        typed::below(name, &asked.names, into_folder).iter().fold(root.clone(), Target::below)
    };
    let (Session { owner, console, .. }, snapshot) =
        (session, snapshot.as_deref().unwrap_or("latest"));
    for part in &parts {
        restore(console, part, snapshot, (!to_stdout).then(|| target(&part.name)), options).await;
    }
    session.count_bytes_of(&files);
    if to_stdout {
        session.each(&files, async |file| get_to_stdout(file, options).await).await;
        return Ok(());
    }
    let files = Vec::from_iter(files.iter().map(|file| (file.clone(), target(file.name()))));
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

pub(super) fn stdout() -> Result<std::fs::File, client::Error> {
    io::stdout().as_fd().try_clone_to_owned().map(Into::into).map_err(client::Error::Output)
}

async fn get_to_stdout(file: &File, options: GetOptions) -> Result<Report, client::Error> {
    match file.get_into(stdout()?, options).await {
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
    if got.used_other_copy {
        report.warnings.push(
            "a copy is damaged or unreadable; what it lacks came from another provider. See `holdproof status`".into(),
        );
        report.next = Some("holdproof repair NAME");
    }
    if !got.holes.is_empty() {
        report
            .warnings
            .push(format!("these bytes could not be recovered, and were written as zeros:{holes}"));
        report.exit = exit_of(got.verdict);
        report.next = Some("holdproof repair NAME --from ORIGINAL");
    }
    let report = report.despite_losing(got.lost_version.map(client::Error::RolledBack));
    if options.salvage { report.with("damaged", holes.to_json()) } else { report }
}
