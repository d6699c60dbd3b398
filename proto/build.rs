//! Generates the Rust types with `protox`, so that no `protoc` has to be installed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const FILES: [&str; 9] = [
    "statements",
    "stored",
    "place",
    "collection",
    "copies",
    "keys",
    "storage",
    "auditor",
    "evidence",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=holdproof");
    let files = FILES.map(|name| format!("holdproof/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .codec_path("crate::codec::Codec")
        // Chunks are large, and `Bytes` lets them through without a copy.
        .bytes(".holdproof.v1.Chunk")
        // These hold secrets; without `Debug` they cannot reach a log by accident.
        .skip_debug(SECRET_MESSAGES.iter().map(|name| format!(".holdproof.v1.{name}")))
        .compile_fds(descriptors)?;
    Ok(())
}

const SECRET_MESSAGES: &[&str] = &[
    "Debt",
    "Draft",
    "Invite",
    "Manifest",
    "Recipe",
    "ReadPlaceRequest",
    "ReadPlaceResponse",
    "Token",
    "TokenLot",
    "PendingAudit",
    "Delegation",
    "DelegateRequest",
    "AddTokensRequest",
    "OpenDashboardResponse",
];
