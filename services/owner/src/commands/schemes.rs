//! `schemes`.

use holdproof_records::Scope;
use holdproof_runtime::text;
use holdproof_schemes::{Profile, Registry};
use serde_json::{Value, json};

use crate::console::Report;

/// The sample that the papers quote their figures for.
const USUAL_SAMPLE: u64 = 460;

pub(super) fn schemes(registry: &Registry) -> Report {
    let described = registry.profiles().enumerate().map(|(i, profile)| describe(&profile, i == 0));
    let (texts, list): (Vec<String>, Vec<Value>) = described.unzip();
    Report::new(texts.join("\n\n"), json!({ "schemes": list }))
}

fn describe(profile: &Profile, default: bool) -> (String, Value) {
    let Profile { name, source, pick_when, guarantee, .. } = profile;
    let proof = (profile.proof_len)(&Scope::Sample(USUAL_SAMPLE));
    let offers = [
        if profile.counted() { "counted audits" } else { "unlimited audits" },
        if profile.public { "checked with no secret" } else { "checked with a secret" },
        if profile.dedup.is_some() { "one copy for all owners" } else { "a copy for each owner" },
        if profile.updates { "files can change" } else { "files cannot change" },
    ];
    let text = format!(
        "{name}{}, after {source}\n  Pick it if  {pick_when}\n  Guarantee   {guarantee}\n  Offers      {}; {} of proof for {USUAL_SAMPLE} blocks",
        if default { " (the default)" } else { "" },
        offers.join("; "),
        text::size(proof),
    );
    let fields = json!({
        "name": name,
        "default": default,
        "source": source,
        "pick_when": pick_when,
        "guarantee": guarantee,
        "counted": profile.counted(),
        "updates": profile.updates,
        "public": profile.public,
        "dedup": profile.dedup.is_some(),
        "proof_bytes": proof,
    });
    (text, fields)
}
