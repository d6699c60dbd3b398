//! Stores a file, has the server prove that it holds it, and fetches it again.
//!
//! `cargo run -p holdproof-client --example round_trip -- HOME INVITE FILE COPY`

use std::{env, error::Error, path::PathBuf};

use holdproof_client::{Config, Input, Name, Owner, Strength, Target, Verdict};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let paths: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    round_trip(paths.try_into().map_err(|_| "usage: round_trip HOME INVITE FILE COPY")?).await
}

pub(crate) async fn round_trip(paths: [PathBuf; 4]) -> Result<(), Box<dyn Error>> {
    let [home, invite, original, copy] = paths;
    let owner = Owner::init(&Config::new(home), &invite).await?;
    let name = Name::new(b"example")?;
    let written = owner.put(&name, Input::Path(original), &Default::default()).await?;
    println!("stored {} bytes under `{}`", written.file.size, written.file.scheme);

    let file = owner.file(&name).await?;
    let audit = file.audit(Strength::default()).await?.audit;
    if audit.verdict != Verdict::Passed {
        return Err(format!("the audit is {}: {}", audit.verdict, audit.reason).into());
    }
    println!("passed, with {} bytes of proof: {}", audit.proof_bytes, audit.guarantee);

    let fetched = file.get(Target::new(copy), Default::default()).await?;
    println!("fetched version {}", fetched.version);
    owner.close().await;
    Ok(())
}
