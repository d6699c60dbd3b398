//! `verify`, `locate` and `repair`, which all check every byte.

use std::{ffi::OsString, fmt, ops::Range};

use holdproof_client::{self as client, Checked, DamagedFile, File, Repaired, Verdict};
use holdproof_runtime::text;
use serde_json::{Value, json};

use super::copies::check_each;
use crate::{
    cli::Repair,
    console::{Report, named},
    error::{Error, Exit},
    session::Session,
    typed,
};

/// Ranges, or files, that are printed for one name. JSON has them all.
pub(super) const SHOWN: usize = 20;

/// Bytes of a file.
pub(super) struct Ranges<'a>(pub(super) &'a [Range<u64>]);

/// Of a collection.
pub(super) struct DamagedFiles<'a>(pub(super) &'a [DamagedFile]);

pub(super) async fn verify(session: &Session<'_>, names: &[OsString]) -> Result<(), Error> {
    let files = session.select(names).await?;
    session.count_bytes_of(&files);
    session.each(&files, async |file| find(file, File::verify).await).await;
    Ok(())
}

pub(super) async fn locate(session: &Session<'_>, names: &[OsString]) -> Result<(), Error> {
    let files = session.select(names).await?;
    session.console.count_bytes(None);
    session.each(&files, async |file| find(file, File::locate).await).await;
    Ok(())
}

pub(super) async fn repair(
    session: &Session<'_>,
    Repair { files: asked, from, .. }: Repair,
) -> Result<(), Error> {
    let files = session.select(&asked.names).await?;
    session.console.count_bytes(None);
    let repair = async |file: &File, label: &str| {
        let copy = from.as_ref().map(|from| typed::copy_of(file.name(), from, &asked.names));
        let done = file.repair(copy.as_deref()).await?;
        Ok(repaired(label, &done, copy.is_some()))
    };
    session.each(&files, async |file| check_each(file, &repair).await).await;
    Ok(())
}

pub(super) fn exit_of(verdict: Verdict) -> Exit {
    match verdict {
        Verdict::Passed => Exit::Done,
        Verdict::Failed => Exit::Damage,
        Verdict::Unanswered => Exit::CouldNotCheck,
        Verdict::Superseded => Exit::Error,
    }
}

async fn find(
    file: &File,
    method: impl AsyncFn(&File) -> Result<Checked, client::Error>,
) -> Result<Report, client::Error> {
    let has_others = file.copy_states().await?.len() > 1;
    let check = async |copy: &File, label: &str| {
        let it = method(copy).await?;
        let next = match it.damaged_chunks {
            0 => None,
            chunks if chunks <= it.parity_chunks || has_others => Some("holdproof repair NAME"),
            _ => Some("holdproof repair NAME --from ORIGINAL"),
        };
        Ok(Report { next, ..checked(label, &it, "passed") })
    };
    check_each(file, check).await
}

/// `if_whole` is the first word when nothing is damaged.
pub(super) fn checked(name: &str, it: &Checked, if_whole: &str) -> Report {
    let (ranges, files) = (Ranges(&it.damaged), DamagedFiles(&it.damaged_files));
    let text = match (&it.reason, it.damaged_chunks) {
        (None, 0) => format!("{if_whole:<10}  {name}  every byte is there"),
        (None, chunks) => {
            format!(
                "unanswered  {name}  the server cannot read {}{ranges}",
                text::count(chunks, "chunk")
            )
        }
        (Some(reason), 0) => format!("failed      {name}  {reason}"),
        (Some(_), chunks) => {
            let of_parity = match it.damaged_parity_chunks {
                0 => String::new(),
                parity => format!(", {parity} of them parity"),
            };
            format!(
                "failed      {name}  {}{of_parity}{ranges}",
                text::count(chunks, "damaged chunk")
            )
        }
    };
    let fields = json!({
        "verdict": it.verdict.to_string(),
        "reason": it.reason,
        "damaged": ranges.to_json(),
        "damaged_files": files.to_json(),
        "damaged_chunks": it.damaged_chunks,
        "damaged_parity_chunks": it.damaged_parity_chunks,
        "bytes_received": it.bytes_received,
    });
    Report { exit: exit_of(it.verdict), ..Report::new(format!("{text}{files}"), fields) }
}

pub(super) fn repaired(name: &str, it: &Repaired, had_copy: bool) -> Report {
    let mut report = checked(name, &it.checked, if it.was_damaged { "repaired" } else { "intact" });
    if it.bytes_sent > 0 {
        let (chunks, sent) = (text::count(it.chunks, "chunk"), text::size(it.bytes_sent));
        let restored = if it.chunks > 0 { format!("restored {chunks}; ") } else { String::new() };
        report.text += &format!("\n  {restored}sent {sent}");
    }
    report.next = (report.exit != Exit::Done).then_some(match had_copy {
        _ if !it.checked.damaged_files.is_empty() => "holdproof repair NAME --from FOLDER, if one has these files; or else forget those snapshots",
        true => "the server lost the data again after it was sent; tell its operator, then `holdproof repair NAME --from ORIGINAL`",
        false => "holdproof repair NAME --from ORIGINAL, or with no original, holdproof get NAME --salvage -o PATH",
    });
    report.with("repaired_chunks", it.chunks).with("bytes_sent", it.bytes_sent)
}

impl Ranges<'_> {
    pub(super) fn to_json(&self) -> Value {
        self.0.iter().map(|it| json!({ "offset": it.start, "length": it.end - it.start })).collect()
    }
}

/// One line for each, after the line that it is added to.
impl fmt::Display for Ranges<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for range in self.0.iter().take(SHOWN) {
            write!(f, "\n  {} bytes at offset {}", range.end - range.start, range.start)?;
        }
        match self.0.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more ranges; --json lists them all"),
        }
    }
}

impl DamagedFiles<'_> {
    pub(super) fn to_json(&self) -> Value {
        let ids =
            |file: &DamagedFile| Value::from_iter(file.snapshots.iter().map(ToString::to_string));
        self.0.iter().map(|it| named("path", &it.path, json!({ "snapshots": ids(it) }))).collect()
    }
}

/// One line for each, after the line that it is added to.
impl fmt::Display for DamagedFiles<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for DamagedFile { path, snapshots, .. } in self.0.iter().take(SHOWN) {
            let path = if path.is_empty() { ".".into() } else { text::printable(path) };
            match &snapshots[..] {
                [first, .., last] => write!(
                    f,
                    "\n  {path}  in {} snapshots, from {first} to {last}",
                    snapshots.len()
                )?,
                one => one.iter().try_for_each(|id| write!(f, "\n  {path}  in snapshot {id}"))?,
            }
        }
        match self.0.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more; --json lists them all"),
        }
    }
}
