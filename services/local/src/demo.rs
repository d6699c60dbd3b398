//! The whole story, with the real owner and the real services. Every figure is measured, and any
//! step that goes otherwise ends it with an error.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File, Metadata},
    io::{self, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use holdproof_runtime::{Error, SystemClock, blocking, files, service::print, text};
use holdproof_schemes::Registry;
use serde_json::Value;
use walkdir::WalkDir;

use crate::Cloud;

const NAME: &str = "demo";
/// The folder that it makes if it is given nothing: this many files, of 64 MiB in all.
const FILES: u64 = 1024;
const FILE_LEN: u64 = 64 << 10;
const SECOND: &str = "storage2";
const PASSES: u64 = 3;

struct Demo {
    scratch: PathBuf,
    /// How long the auditor is given for each thing awaited.
    patience: Duration,
}

pub(crate) async fn run(file: Option<PathBuf>) -> Result<(), Error> {
    let scratch = tempfile::Builder::new().prefix("holdproof-demo-").tempdir();
    let scratch = scratch.map_err(Error::at(std::env::temp_dir()))?;
    let file = match file {
        Some(file) => std::path::absolute(&file).map_err(Error::at(file))?,
        None => noise(scratch.path().join("scans"))?,
    };
    let metadata = fs::metadata(&file).map_err(Error::at(&file))?;
    let is_usable = metadata.is_file() || metadata.is_dir();
    expect(is_usable, format_args!("{} is not a regular file or a folder", file.display()))?;
    let sizes = entries(&file).map_err(Error::at(&file))?.into_iter().map(|(_, it)| it.len());
    let patience = Duration::from_secs(60 + (sizes.sum::<u64>() >> 23));
    let demo = Demo { scratch: scratch.path().into(), patience };

    print("1. Start a key server, two storage servers and an auditor, and join them")?;
    let options = crate::cloud::Options { providers: Some(2), ..Default::default() };
    let cloud = Cloud::start_with(
        &demo.cloud(),
        Some(0),
        &options,
        Registry::standard(),
        Arc::new(SystemClock),
    )
    .await?;
    let result = demo.story(&cloud, &file).await;
    cloud.stop().await;
    result
}

impl Demo {
    async fn story(&self, cloud: &Cloud, file: &Path) -> Result<(), Error> {
        let invite = self.scratch.join("invite");
        files::create_private(&invite, Cloud::invite(&self.cloud())?.to_text().as_bytes())?;
        let (_, time) = self.owner(&["init", "--invite"], Some(&invite), 0).await?;
        say(format_args!(
            "enrolled at {} over mutual TLS in {time:.0?}",
            cloud.endpoints().keys_url
        ))?;

        let (what, command) = if file.is_dir() { ("folder", "snapshot") } else { ("file", "put") };
        print(format_args!("2. Encrypt, tag and store a {what}, with 10% parity"))?;
        let store = [command, "--parity", "10%", "--name", NAME];
        let (put, time) = self.owner(&store, Some(file), 0).await?;
        let size = number(&put, "size");
        let sent = text::size(number(&put, "bytes_sent"));
        say(format_args!(
            "{} in {time:.0?} ({}); sent {sent}",
            text::size(size),
            speed(size, time)
        ))?;
        if file.is_dir() {
            let (again, time) = self.owner(&store, Some(file), 0).await?;
            let (entries, sent) = (&again["entries"], text::size(number(&again, "bytes_sent")));
            say(format_args!(
                "a second snapshot of its {entries} entries takes {time:.0?}, and sends {sent}"
            ))?;
        }

        print("3. Delegate it: a sample every second, and every byte every three")?;
        self.owner(&["delegate", NAME, "--every", "1s", "--full-every", "3s"], None, 0).await?;
        let status = self.wait_for(|status| number(status, "audits_passed") >= PASSES).await?;
        expect(number(&status, "audits_failed") == 0, "an audit of intact data failed")?;
        for audit in
            self.audits().await?.iter().filter(|audit| audit["verdict"] == "passed").take(3)
        {
            say(format_args!(
                "passed in {} ms: {} of {} blocks, {} of proof; {}",
                audit["elapsed_ms"],
                audit["blocks_checked"],
                audit["blocks_total"],
                text::size(number(audit, "proof_bytes")),
                words(audit, "guarantee"),
            ))?;
        }

        print("4. Download it, and compare")?;
        let copy = self.scratch.join("copy");
        let (_, time) = self.owner(&["get", NAME, "-o"], Some(&copy), 0).await?;
        let (original, downloaded) = (hash(file).await?, hash(&copy).await?);
        expect(original == downloaded, "the download differs from the original")?;
        // It only takes room, and a folder may be read-only.
        _ = fs::remove_file(&copy).or_else(|_| fs::remove_dir_all(&copy));
        say(format_args!(
            "in {time:.0?} ({}); both have BLAKE3 {:.16}",
            speed(size, time),
            original.to_hex()
        ))?;

        print("5. Flip one bit of one object on the server's disk")?;
        let objects = Cloud::objects(&self.cloud()).join("v1");
        let object = flip_a_bit(&objects).map_err(Error::at(&objects))?;
        say(object.strip_prefix(&self.scratch).unwrap_or(&object).display())?;

        print("6. Wait for the auditor")?;
        let started = Instant::now();
        self.wait_for(|status| status["health"] == "damaged").await?;
        let time = started.elapsed();
        let audits = self.audits().await?;
        let failed =
            audits.iter().find(|audit| audit["verdict"] == "failed").unwrap_or(&Value::Null);
        expect(failed["by"] == "auditor", "the auditor's log has no failure")?;
        say(format_args!(
            "caught after {time:.1?}, by an audit of {} blocks: {}",
            failed["blocks_checked"],
            words(failed, "reason"),
        ))?;

        print("7. Find the damage, without downloading")?;
        let (located, time) = self.owner(&["locate", NAME], None, 3).await?;
        expect(
            located["damaged_chunks"] == 1,
            format_args!("one chunk is damaged, not {located}"),
        )?;
        let files = located["damaged_files"].as_array().cloned().unwrap_or_default();
        let place = match (&located["damaged"][0], files.first()) {
            (Value::Null, None) => "a chunk that has a spare, or is one".into(),
            (Value::Null, Some(first)) => {
                format!("{}, from {} on", text::count(files.len() as u64, "file"), first["path"])
            }
            (range, _) => format!("{} bytes at offset {}", range["length"], range["offset"]),
        };
        say(format_args!(
            "{place}, from {} of proofs in {time:.0?}",
            text::size(number(&located, "bytes_received"))
        ))?;

        print("8. Repair it from parity, with no local copy")?;
        let (repaired, time) = self.owner(&["repair", NAME], None, 0).await?;
        expect(
            repaired["repaired_chunks"] == 1,
            format_args!("one chunk was to be repaired, not {repaired}"),
        )?;
        say(format_args!(
            "sent {}, and every byte checks again ({time:.0?})",
            text::size(number(&repaired, "bytes_sent"))
        ))?;
        let copy = self.scratch.join("repaired");
        self.owner(&["get", NAME, "-o"], Some(&copy), 0).await?;
        expect(hash(&copy).await? == original, "the repaired copy differs from the original")?;
        _ = fs::remove_file(&copy).or_else(|_| fs::remove_dir_all(&copy));
        self.wait_for(|status| status["health"] == "intact").await?;
        say("the download matches again, and the auditor agrees that it is intact")?;
        self.healing(original).await?;
        print(
            "Done. The auditor caught two flipped bits, healed one by itself, and could never read the data or any name.",
        )
    }

    /// `original` is the hash of what is stored.
    async fn healing(&self, original: blake3::Hash) -> Result<(), Error> {
        print("9. Add a copy at a second provider, and let the auditor heal")?;
        let (copied, time) = self.owner(&["copy", NAME, "--to", SECOND], None, 0).await?;
        self.owner(&["delegate", NAME, "--every", "1s", "--full-every", "3s", "--heal"], None, 0)
            .await?;
        self.wait_for(|status| status["health"] == "intact" && status["good_copies"] == 2).await?;
        say(format_args!(
            "sent {} in {time:.0?}; both copies pass their own audits",
            text::size(number(&copied, "bytes_sent"))
        ))?;

        print("10. Flip one bit there, and leave it to the auditor")?;
        let (objects, started) = (self.cloud().join(SECOND).join("objects/v1"), Instant::now());
        flip_a_bit(&objects).map_err(Error::at(&objects))?;
        self.wait_for(|status| {
            number(&status["copies"][1], "audits_failed") > 0 && status["good_copies"] == 2
        })
        .await?;
        let (time, audits) = (started.elapsed(), self.audits().await?);
        let healed =
            audits.iter().find(|audit| audit["healed_chunks"] == 1).unwrap_or(&Value::Null);
        expect(healed["provider"] == SECOND, "the auditor's log has no healing")?;
        let from = healed["healed_from"][0].as_str().unwrap_or_default();
        say(format_args!(
            "caught and healed after {time:.1?}, with one chunk from `{from}`; then an audit of {} passed",
            words(healed, "guarantee")
        ))?;
        let copy = self.scratch.join("healed");
        self.owner(&["get", NAME, "--provider", SECOND, "-o"], Some(&copy), 0).await?;
        expect(hash(&copy).await? == original, "the healed copy differs from the original")?;
        say("a download from that provider alone matches the original")
    }

    fn cloud(&self) -> PathBuf {
        self.scratch.join("cloud")
    }

    /// Runs an owner's command that must exit with `code`. Gives its first file, and its time.
    async fn owner(
        &self,
        words: &[&str],
        path: Option<&Path>,
        code: u8,
    ) -> Result<(Value, Duration), Error> {
        let started = Instant::now();
        let outcome = self.try_owner(words, path).await;
        let (got, json) = (outcome.code, &outcome.json);
        expect(got == code, format_args!("`{}` exited with {got}, not {code}: {json}", words[0]))?;
        Ok((outcome.json["files"][0].clone(), started.elapsed()))
    }

    async fn try_owner(&self, words: &[&str], path: Option<&Path>) -> holdproof_owner::Outcome {
        let mut arguments: Vec<OsString> = words
            .iter()
            .map(OsStr::new)
            .chain(path.map(Path::as_os_str))
            .map(OsString::from)
            .collect();
        arguments.extend(["--home".into(), self.scratch.join("home").into()]);
        holdproof_owner::run(arguments, Registry::standard()).await
    }

    async fn wait_for(&self, wanted: impl Fn(&Value) -> bool) -> Result<Value, Error> {
        let started = Instant::now();
        loop {
            let status = self.try_owner(&["status", NAME], None).await.json["files"][0].clone();
            if wanted(&status) {
                return Ok(status);
            }
            expect(started.elapsed() < self.patience, format_args!("gave up waiting at {status}"))?;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn audits(&self) -> Result<Vec<Value>, Error> {
        let (history, _) = self.owner(&["history", NAME], None, 0).await?;
        Ok(history["audits"].as_array().cloned().unwrap_or_default())
    }
}

fn say(line: impl std::fmt::Display) -> Result<(), Error> {
    print(format_args!("   {line}"))
}

fn expect(holds: bool, otherwise: impl std::fmt::Display) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid(format!("the demo failed: {otherwise}"))) }
}

fn number(fields: &Value, key: &str) -> u64 {
    fields[key].as_u64().unwrap_or_default()
}

fn words<'a>(fields: &'a Value, key: &str) -> &'a str {
    fields[key].as_str().unwrap_or_default()
}

fn speed(bytes: u64, time: Duration) -> String {
    format!("{}/s", text::size((bytes as f64 / time.as_secs_f64()) as u64))
}

fn noise(root: PathBuf) -> Result<PathBuf, Error> {
    let mut noise = blake3::Hasher::new().finalize_xof();
    for number in 0..FILES {
        let path = root.join(format!("ward-{:02}/scan-{number:04}.bin", number / 64));
        fs::create_dir_all(files::parent(&path))
            .and_then(|()| io::copy(&mut (&mut noise).take(FILE_LEN), &mut File::create(&path)?))
            .map_err(Error::at(&path))?;
    }
    Ok(root)
}

/// A file, or the files, folders and links of a folder, in order.
fn entries(root: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    let mut all = Vec::new();
    for entry in WalkDir::new(root).sort_by_file_name() {
        let path = entry?.into_path();
        let metadata = if path == root { path.metadata() } else { path.symlink_metadata() }?;
        if metadata.is_file() || metadata.is_dir() || metadata.is_symlink() {
            all.push((path, metadata));
        }
    }
    Ok(all)
}

/// Of a file's content, or of a folder's names and contents.
async fn hash(path: &Path) -> Result<blake3::Hash, Error> {
    let root = path.to_owned();
    let hash = blocking(move || {
        let mut hasher = blake3::Hasher::new();
        for (path, metadata) in entries(&root)? {
            hasher.update(path.strip_prefix(&root).unwrap_or(&path).as_os_str().as_encoded_bytes());
            if metadata.is_file() {
                hasher.update_reader(File::open(path)?)?;
            }
        }
        Ok(hasher.finalize())
    });
    hash.await.map_err(Error::at(path))
}

/// Damages the first byte of an object: the newest of the largest, which is sure to be in use.
fn flip_a_bit(objects: &Path) -> io::Result<PathBuf> {
    let objects = entries(objects)?.into_iter().filter(|(_, it)| it.is_file());
    let chosen = objects.max_by_key(|(_, it)| (it.len(), it.modified().ok()));
    let (path, _) = chosen.ok_or(io::ErrorKind::NotFound)?;
    let (file, mut byte) = (File::options().read(true).write(true).open(&path)?, [0]);
    file.read_exact_at(&mut byte, 0)?;
    file.write_all_at(&[byte[0] ^ 1], 0)?;
    Ok(path)
}
