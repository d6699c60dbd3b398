//! `plan`.

use std::time::Duration;

use holdproof_records::{
    Scope,
    chunk::{FIXED_PLAINTEXT, OVERHEAD},
};
use holdproof_runtime::text;
use holdproof_schemes::{
    Profile, Registry,
    plan::{self, DEFAULT_CONFIDENCE, MAX_BLOCKS, Strength},
};
use serde_json::json;

use crate::{cli::Plan, console::Report, error::Error};

const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);
/// As for `delegate`.
const DEFAULT_PERIOD: Duration = Duration::from_secs(6 * 3600);

pub(super) fn plan(plan: &Plan, registry: &Registry) -> Result<Report, Error> {
    let name = plan.scheme.as_deref().or(registry.profiles().next().map(|default| default.name));
    let rules =
        registry.get(name.unwrap_or_default()).map_err(|e| Error::Usage(e.to_string()))?.profile();
    let schedule = plan.every.or(plan.full_every);
    let profile =
        (plan.scheme.is_some() || plan.size.is_some() || schedule.is_some()).then_some(rules);
    let from_size = plan
        .size
        .zip(profile)
        .map(|(size, it)| it.geometry.fixed(size.min(1 << 60), None).blocks());
    let blocks = plan.blocks.or(from_size).filter(|blocks| *blocks <= MAX_BLOCKS);
    let blocks =
        blocks.ok_or_else(|| Error::Usage("that is more blocks than can be planned for".into()))?;
    let strength = Strength::from(plan.strength);
    let (damage, confidence) =
        (strength.damage(), strength.confidence.unwrap_or(DEFAULT_CONFIDENCE));
    let sample = match plan.sample {
        Some(sample) if sample > blocks => {
            return Err(Error::Usage(format!("--sample is more than the file's {blocks} blocks")));
        }
        Some(sample) => sample,
        None => rules.sample_size(blocks, damage, confidence, plan.audits),
    };
    let probability = rules.detection(blocks, damage, sample, plan.audits);
    let text = format!(
        "Sample {sample} of {}.\nIn {}, that finds {damage} loss ({}) with {} probability.",
        text::count(blocks, "block"),
        text::count(plan.audits.into(), "audit"),
        text::count(damage.of(blocks), "block"),
        plan::percentage(probability),
    );
    let fields = json!({
        "sample": sample,
        "probability": probability,
        "blocks": blocks,
        "damaged_blocks": damage.of(blocks),
        "audits": plan.audits,
    });
    let report = Report::new(text, fields);
    Ok(match profile {
        Some(profile) => {
            let report = with_costs(report, &profile, plan.size, blocks, sample);
            with_requests(report, &profile, plan, blocks, sample)
        }
        None => report,
    })
}

/// Content-defined chunks average about the fixed size, so for them these are close estimates.
fn with_costs(
    mut report: Report,
    profile: &Profile,
    size: Option<u64>,
    blocks: u64,
    sample: u64,
) -> Report {
    let (bits, tag) = (u64::from(profile.geometry.block_bits), u64::from(profile.geometry.tag_len));
    let size = size.unwrap_or((blocks * bits).div_ceil(8));
    let overhead = size.div_ceil(FIXED_PLAINTEXT as u64).max(1) * OVERHEAD as u64 + blocks * tag;
    let read = if profile.reads_whole_file { blocks } else { sample } * (bits.div_ceil(8) + tag);
    let (read, proof) = (read.min(size + overhead), (profile.proof_len)(&Scope::Sample(sample)));
    report.text += &format!(
        "\nWith `{}`, the server reads {} for each audit and sends {} of proof.\n\
         It stores {} beside the file's {} ({:.3}%).",
        profile.name,
        text::size(read),
        text::size(proof),
        text::size(overhead),
        text::size(size),
        overhead as f64 * 100.0 / size.max(1) as f64,
    );
    if !profile.fits(&Scope::Sample(sample)) {
        report.text +=
            "\nThat sample is too large for one proof, so an audit would check every block.";
    }
    let report = report.with("scheme", profile.name).with("size", size).with("bytes_read", read);
    report.with("proof_bytes", proof).with("storage_overhead_bytes", overhead)
}

/// On S3, these are the bill.
fn with_requests(
    mut report: Report,
    profile: &Profile,
    asked: &Plan,
    blocks: u64,
    sample: u64,
) -> Report {
    let full = plan::reads(profile, blocks, blocks);
    let each = if profile.fits(&Scope::Sample(sample)) {
        plan::reads(profile, blocks, sample)
    } else {
        full
    };
    let every = asked.every.unwrap_or(DEFAULT_PERIOD);
    let monthly = |reads: u64, period| reads as f64 * MONTH.div_duration_f64(period);
    let month = monthly(each, every) + asked.full_every.map_or(0.0, |period| monthly(full, period));
    let (month, full_every) = (month.round() as u64, asked.full_every.map(text::period));
    report.text += &format!(
        "\nAn audit makes about {} of the object store, and a full audit {full}.\n\
         With an audit every {}{}, that is {month} in 30 days. On S3, each is a GET.",
        text::count(each, "request"),
        text::period(every),
        full_every.map(|it| format!(" and a full audit every {it}")).unwrap_or_default(),
    );
    let report = report.with("requests", each).with("requests_full", full);
    report.with("every_seconds", every.as_secs()).with("requests_per_month", month)
}
