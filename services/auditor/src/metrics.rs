//! The auditor's own metrics.

use holdproof_records::{Health, Timestamp};
use holdproof_runtime::telemetry::{Labels, seconds_histogram};
use holdproof_verifier::Finding;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};

pub(crate) struct Metrics {
    audits: Family<Labels, Counter>,
    seconds: Histogram,
    /// Audits that could not be run or recorded, through no fault of the storage server.
    pub(crate) errors: Counter,
    healed_chunks: Counter,
    polled: Gauge,
    files: Family<Labels, Gauge>,
    low_on_tokens: Gauge,
    alerts_waiting: Gauge,
}

impl Metrics {
    pub(crate) fn register(registry: &mut Registry) -> Self {
        let metrics = Self {
            audits: Family::default(),
            seconds: seconds_histogram(),
            errors: Counter::default(),
            healed_chunks: Counter::default(),
            polled: Gauge::default(),
            files: Family::default(),
            low_on_tokens: Gauge::default(),
            alerts_waiting: Gauge::default(),
        };
        registry.register("auditor_audits", "Audits recorded, by verdict", metrics.audits.clone());
        registry.register(
            "auditor_audit_seconds",
            "Time that audits took",
            metrics.seconds.clone(),
        );
        registry.register("auditor_errors", "Audits that could not be run", metrics.errors.clone());
        let help = "Chunks sent back from other copies, in healings that have ended";
        registry.register("auditor_healed_chunks", help, metrics.healed_chunks.clone());
        let help = "When the scheduler last looked for due audits";
        registry.register("auditor_last_poll_timestamp_seconds", help, metrics.polled.clone());
        registry.register("auditor_files", "Delegated files, by health", metrics.files.clone());
        let help = "Files whose tokens will not last 30 days";
        registry.register("auditor_files_low_on_tokens", help, metrics.low_on_tokens.clone());
        let help = "Alerts that their destinations have yet to take";
        registry.register("auditor_alerts_waiting", help, metrics.alerts_waiting.clone());
        metrics
    }

    pub(crate) fn recorded(&self, finding: &Finding) {
        self.audits.get_or_create(&vec![("verdict", finding.verdict.to_string())]).inc();
        self.healed_chunks.inc_by(finding.entry.healed_chunks);
        self.seconds.observe(finding.entry.elapsed_ms as f64 / 1000.0);
    }

    pub(crate) fn counted(
        &self,
        files: impl Iterator<Item = (Health, u64)>,
        low_on_tokens: u64,
        alerts: u64,
    ) {
        for (health, count) in files {
            self.files
                .get_or_create(&vec![("health", health.to_string())])
                .set(count.cast_signed());
        }
        self.low_on_tokens.set(low_on_tokens.cast_signed());
        self.alerts_waiting.set(alerts.cast_signed());
    }

    pub(crate) fn polled(&self, now: Timestamp) {
        self.polled.set(now.0 / 1000);
    }
}
