//! The auditor's own metrics.

use holdproof_records::Timestamp;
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
    polled: Gauge,
}

impl Metrics {
    pub(crate) fn register(registry: &mut Registry) -> Self {
        let metrics = Self {
            audits: Family::default(),
            seconds: seconds_histogram(),
            errors: Counter::default(),
            polled: Gauge::default(),
        };
        registry.register("auditor_audits", "Audits recorded, by verdict", metrics.audits.clone());
        registry.register(
            "auditor_audit_seconds",
            "Time that audits took",
            metrics.seconds.clone(),
        );
        registry.register("auditor_errors", "Audits that could not be run", metrics.errors.clone());
        let help = "When the scheduler last looked for due audits";
        registry.register("auditor_last_poll_timestamp_seconds", help, metrics.polled.clone());
        metrics
    }

    pub(crate) fn recorded(&self, finding: &Finding) {
        self.audits.get_or_create(&vec![("verdict", finding.verdict.to_string())]).inc();
        self.seconds.observe(finding.entry.elapsed_ms as f64 / 1000.0);
    }

    pub(crate) fn polled(&self) {
        self.polled.set(Timestamp::now().0 / 1000);
    }
}
