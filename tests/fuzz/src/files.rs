//! Files that people hand each other, type and save.

use std::{fs, path::PathBuf};

use base64::{Engine, prelude::BASE64_STANDARD};
use holdproof_proto::v1 as pb;
use holdproof_records::{PartyId, Share};
use holdproof_runtime::{Identity, Invite, Peer, Role, ServiceUrl, armour, files, text};
use holdproof_verifier::{Publication, evidence};
use prost::Message;
use tempfile::TempDir;

use crate::{OWNER, input, read_fixture};

const BUNDLES: [&str; 7] = ["algebraic", "capdp", "sampling", "secdpos", "zss", "bls", "lost"];
const HOME: [&str; 5] = ["identity.toml", "seed.key", "ca.pem", "tls.pem", "revoked"];

thread_local! {
    static SCRATCH: TempDir = {
        let scratch = tempfile::tempdir().unwrap();
        HOME.iter().for_each(|name| fs::write(scratch.path().join(name), home_file(name)).unwrap());
        scratch
    };
}

pub(crate) fn evidence(name: &str) -> pb::Evidence {
    let bytes = read_fixture(&format!("evidence/{name}"));
    pb::Evidence::decode(&bytes["holdproof-evidence-v1\n".len()..bytes.len() - 64]).unwrap()
}

/// Evidence as it comes, evidence that a dishonest owner has changed and sealed again, and publications.
pub(crate) fn bundle(which: u8, bytes: &[u8]) -> bool {
    match which % 3 {
        0 => evidence::check(bytes).is_ok_and(|_| {
            assert!(BUNDLES.iter().any(|name| read_fixture(&format!("evidence/{name}")) == bytes));
            true
        }),
        1 => pb::Evidence::decode(bytes)
            .is_ok_and(|parts| evidence::check(&evidence::seal(&parts, &OWNER.key)).is_ok()),
        _ => Publication::decode(bytes).is_ok_and(|publication| {
            assert_eq!(publication.encode(), read_fixture("publication"));
            true
        }),
    }
}

pub(crate) fn bundle_seeds() -> Vec<Vec<u8>> {
    let both = |name| {
        [
            input(0, read_fixture(&format!("evidence/{name}"))),
            input(1, evidence(name).encode_to_vec()),
        ]
    };
    BUNDLES.into_iter().flat_map(both).chain([input(2, read_fixture("publication"))]).collect()
}

/// Each file of a party's folder, invites, certificates, and typed values.
pub(crate) fn text(which: u8, bytes: &[u8]) -> bool {
    let typed = String::from_utf8_lossy(bytes);
    assert!(
        !text::printable(bytes).contains(char::is_control)
            && !text::from_peer(&typed).contains(char::is_control)
    );
    match usize::from(which % 13) {
        file @ 0..5 => {
            let loaded = Identity::load(files::parent(&save(HOME[file], bytes)), Role::Owner);
            save(HOME[file], &home_file(HOME[file]));
            loaded.is_ok_and(|identity| {
                assert_eq!(identity.party(), OWNER.party());
                true
            })
        }
        5 => Invite::read(&save("invite", bytes)).is_ok(),
        6 => Invite::read(&save("invite", armour::wrap("invite", bytes).as_bytes()))
            .is_ok_and(|it| it.credentials.holder().is_ok()),
        7 => Peer::from_certificate(bytes).inspect(|peer| _ = peer.wants_renewal()).is_some(),
        8 => text::parse_size(&typed).map(text::size).is_ok(),
        9 => text::parse_period(&typed).map(text::period).is_ok(),
        10 => typed
            .parse::<Share>()
            .inspect(|share| assert_eq!(share.to_string().parse(), Ok(*share)))
            .is_ok(),
        11 => typed
            .parse::<ServiceUrl>()
            .inspect(|url| assert_eq!(url.to_string().parse().as_ref(), Ok(url)))
            .is_ok(),
        _ => typed.parse::<PartyId>().is_ok(),
    }
}

pub(crate) fn text_seeds() -> Vec<Vec<u8>> {
    let credentials = OWNER.trust.credentials();
    let body: String =
        credentials.certificate.lines().filter(|line| !line.starts_with("-----")).collect();
    let invite =
        Invite { credentials, endpoints: OWNER.endpoints.clone(), oprf_key: OWNER.oprf_key }
            .to_text();
    let encoded = [
        invite.as_bytes().into(),
        armour::unwrap("invite", &invite).unwrap().to_vec(),
        BASE64_STANDARD.decode(body).unwrap(),
    ];
    let typed = ["1.5GiB", "1h 30m", "99.9%", "https://[::1]:7400", &OWNER.party().to_string()]
        .map(Vec::from);
    let utf16: Vec<u8> = invite.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let seeds = HOME.map(home_file).into_iter().chain(encoded).chain(typed);
    seeds.enumerate().map(|(which, seed)| input(which, seed)).chain([input(5, utf16)]).collect()
}

fn home_file(name: &str) -> Vec<u8> {
    read_fixture(&format!("home/{name}"))
}

fn save(name: &str, bytes: &[u8]) -> PathBuf {
    let path = SCRATCH.with(|scratch| scratch.path().join(name));
    // Some file systems flush a file that is cut short and written again.
    let _ = fs::remove_file(&path);
    fs::write(&path, bytes).unwrap();
    path
}
