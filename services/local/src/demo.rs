//! The whole story, with the real owner and the real services. Every figure is measured, and any
//! step that goes otherwise ends it with an error.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use holdproof_runtime::{Error, blocking, files, service::print, text};
use holdproof_schemes::Registry;
use serde_json::Value;

use crate::Cloud;

const NAME: &str = "demo-file";
const NOISE: u64 = 64 << 20;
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
        None => noise(scratch.path().join("noise.bin"))?,
    };
    let metadata = fs::metadata(&file).map_err(Error::at(&file))?;
    expect(metadata.is_file(), format_args!("{} is not a regular file", file.display()))?;
    let patience = Duration::from_secs(60 + (metadata.len() >> 23));
    let demo = Demo { scratch: scratch.path().into(), patience };

    print("1. Start a key server, a storage server and an auditor, and join them")?;
    let cloud = Cloud::start(&demo.cloud(), Some(0), Registry::standard()).await?;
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

        print("2. Encrypt, tag and store a file, with 10% parity")?;
        let (put, time) =
            self.owner(&["put", "--parity", "10%", "--name", NAME], Some(file), 0).await?;
        let size = number(&put, "size");
        let sent = text::size(number(&put, "bytes_sent"));
        say(format_args!(
            "{} in {time:.0?} ({}); sent {sent}",
            text::size(size),
            speed(size, time)
        ))?;

        print("3. Delegate it: a sample every second, and every byte every three")?;
        self.owner(&["delegate", NAME, "--every", "1s", "--full-every", "3s"], None, 0).await?;
        let status = self.wait_for(|status| number(status, "audits_passed") >= PASSES).await?;
        expect(number(&status, "audits_failed") == 0, "an audit of the intact file failed")?;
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
        fs::remove_file(&copy).map_err(Error::at(&copy))?;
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
        let place = match &located["damaged"][0] {
            Value::Null => "a parity chunk".into(),
            range => format!("{} bytes at offset {}", range["length"], range["offset"]),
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
        self.owner(&["get", NAME, "-o"], Some(&copy), 0).await?;
        expect(hash(&copy).await? == original, "the repaired file differs from the original")?;
        self.wait_for(|status| status["health"] == "intact").await?;
        say("the download matches again, and the auditor agrees that it is intact")?;
        print("Done. The auditor caught one flipped bit, and never saw the file or its name.")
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

fn noise(path: PathBuf) -> Result<PathBuf, Error> {
    let mut noise = blake3::Hasher::new().finalize_xof().take(NOISE);
    File::create(&path)
        .and_then(|mut file| io::copy(&mut noise, &mut file))
        .map_err(Error::at(&path))?;
    Ok(path)
}

async fn hash(path: &Path) -> Result<blake3::Hash, Error> {
    let file = File::open(path).map_err(Error::at(path))?;
    let hash =
        blocking(move || blake3::Hasher::new().update_reader(file).map(|hasher| hasher.finalize()));
    hash.await.map_err(Error::at(path))
}

/// Damages the first byte of the first object under `path`.
fn flip_a_bit(path: &Path) -> io::Result<PathBuf> {
    if path.is_dir() {
        return flip_a_bit(&fs::read_dir(path)?.next().ok_or(io::ErrorKind::NotFound)??.path());
    }
    let (file, mut byte) = (File::options().read(true).write(true).open(path)?, [0]);
    file.read_exact_at(&mut byte, 0)?;
    file.write_all_at(&[byte[0] ^ 1], 0)?;
    Ok(path.into())
}
