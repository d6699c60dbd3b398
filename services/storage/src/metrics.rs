//! The storage server's own metrics.

use prometheus_client::{
    metrics::{counter::Counter, gauge::Gauge},
    registry::Registry,
};

#[derive(Default)]
pub(crate) struct Metrics {
    pub(crate) bytes_written: Counter,
    pub(crate) bytes_read: Counter,
    pub(crate) chunks_lacking: Counter,
    pub(crate) objects_collected: Counter,
    pub(crate) objects_waiting: Gauge,
}

impl Metrics {
    pub(crate) fn register(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        for (name, help, counter) in [
            ("storage_written_bytes", "Bytes written to the object store", &metrics.bytes_written),
            ("storage_read_bytes", "Bytes read from the object store", &metrics.bytes_read),
            ("storage_chunks_lacking", "Admissions that a chunk is lost", &metrics.chunks_lacking),
            (
                "storage_objects_collected",
                "Unused object names cleared",
                &metrics.objects_collected,
            ),
        ] {
            registry.register(name, help, counter.clone());
        }
        let help = "Unused objects that are due to be deleted, and have not been";
        registry.register("storage_objects_to_delete", help, metrics.objects_waiting.clone());
        metrics
    }
}
