//! Decoders that their crates keep private. Their source files are compiled here a second time.
#![allow(dead_code)]

#[path = "../../../common/client/src/recovery_key/age.rs"]
mod age;
#[path = "../../../common/verifier/src/debt.rs"]
mod debt;
#[path = "../../../services/auditor/src/alerts/hosts.rs"]
mod hosts;
#[path = "../../../common/verifier/src/pending.rs"]
pub(crate) mod pending;
#[path = "../../../common/runtime/src/config/file.rs"]
mod settings;
#[path = "../../../services/owner/src/typed.rs"]
mod typed;

use std::{
    path::{Component, Path},
    sync::LazyLock,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use holdproof_client::Name;
use holdproof_proto::v1 as pb;
use holdproof_records::{Challenge, Row, Scope, Share, Table, Timestamp, Token, checksum};
use holdproof_runtime::config;
use prost::Message;
use url::Url;

use self::{debt::Debt, hosts::Hosts, pending::Pending};
use crate::input;

const KEY: &[u8] = b"a key";
const PASSPHRASE: &str = "sesame";
const LISTED: &str = "hooks.example.org:443,[::1]";
static HOSTS: LazyLock<Hosts> = LazyLock::new(|| hosts(LISTED).unwrap());

/// The settings file, stored names, webhooks and their list of hosts, a sealed key, an open audit,
/// and debts.
pub(crate) fn decode(which: u8, bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    match which % 7 {
        0 => {
            let known = ["dir", "uploads", "webhook-hosts"].map(String::from).into();
            let values = settings::parse(Path::new("file"), &text, &known);
            values.inspect(|values| assert!(values.keys().all(|key| known.contains(key)))).is_ok()
        }
        1 => Name::new(bytes).inspect(stays_in_its_folder).is_ok(),
        2 => HOSTS.admit(&text).inspect(goes_to_a_listed_host).is_ok(),
        3 => hosts(&text).is_some(),
        4 => {
            let armoured = [age::BEGIN, &BASE64_STANDARD.encode(bytes), age::END].join("\n");
            age::open(&armoured, PASSPHRASE, 2).inspect(|key| assert_eq!(**key, KEY)).is_some()
        }
        6 => {
            let read = |wire| Debt::from_list(wire).ok().map(|debts| Debt::to_list(&debts));
            let debts = pb::Debts::decode(bytes).ok().and_then(read);
            debts.inspect(|debts| assert!(read(debts.clone()).as_ref() == Some(debts))).is_some()
        }
        _ => Pending::decode(&checksum::with_checksum(bytes.into()))
            .map(|open| open.encode())
            .inspect(|stored| assert_eq!(Pending::decode(stored).unwrap().encode(), *stored))
            .is_ok(),
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let challenge = Challenge::fresh(Scope::Sample(460));
    let open = Pending {
        id: [1; 16],
        version: 2,
        first_asked: Timestamp(3),
        token: Token { challenge, expected: vec![4; 32].into() },
        damage: Share::ALL,
        proof_bytes: 5,
        block_bits: 8,
    };
    let table = Table::new(vec![Row::of(&[1; 500])]).unwrap();
    let sample = Pending {
        token: Token { expected: Vec::new().into(), ..open.token.clone() },
        ..open.clone()
    };
    let debts = [Debt::of(&open, None), Debt::of(&sample, None), Debt::of(&sample, Some(&table))];
    let sealed = age::seal(KEY, PASSPHRASE, 1);
    let sealed: String = sealed.lines().filter(|line| !line.starts_with('-')).collect();
    vec![
        input(0, "dir = 'a' # b\r\nuploads = 1_000\n\"webhook_hosts\" = [\"c\\u00e9\", true]"),
        input(1, "scans/.2026/..a/b\n"),
        input(2, "https://Hooks.example.org:443/a/../b?c#d"),
        input(2, "http://[0::1]:9"),
        input(3, LISTED),
        input(4, BASE64_STANDARD.decode(sealed).unwrap()),
        input(5, checksum::checked(&open.encode()).unwrap()),
        input(6, Debt::to_list(&debts).encode_to_vec()),
    ]
}

fn hosts(list: &str) -> Option<Hosts> {
    config::from_flags(vec![format!("--webhook-hosts={list}").into()]).ok()
}

fn stays_in_its_folder(name: &Name) {
    for asked in name.path().ancestors().take(3).map(|folder| [folder.into()]) {
        let places = [(&[][..], true), (&asked, true), (&asked, false)];
        for below in places.iter().flat_map(|(asked, into)| typed::below(name, asked, *into)) {
            assert!(below.path().components().all(|part| matches!(part, Component::Normal(_))));
        }
    }
    assert!(!name.to_string().contains(char::is_control));
}

/// The URL is stored as text, and read again when there is something to post.
fn goes_to_a_listed_host(url: &Url) {
    let url = Url::parse(url.as_str()).unwrap();
    let place = (url.host_str(), url.port_or_known_default());
    assert!(matches!(place, (Some("hooks.example.org"), Some(443)) | (Some("[::1]"), _)));
}
