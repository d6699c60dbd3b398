//! The storage server's own metrics.

use prometheus_client::{metrics::counter::Counter, registry::Registry};

#[derive(Default)]
pub(crate) struct Metrics {
    pub(crate) bytes_written: Counter,
    pub(crate) bytes_read: Counter,
    pub(crate) chunks_lacking: Counter,
    pub(crate) objects_collected: Counter,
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
        metrics
    }
}
