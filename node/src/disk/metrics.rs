//! What a node with a disk adds to its metrics.

use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry};

use super::Disk;
use crate::metrics::{Reading, register};

const READ_SECONDS: [f64; 9] = [0.000_1, 0.000_5, 0.001, 0.002_5, 0.01, 0.025, 0.1, 0.5, 2.0];

pub(crate) struct DiskMetrics {
    pub(super) found: IntCounter,
    pub(super) lost: IntCounter,
    pub(super) failed: IntCounter,
    pub(super) skipped: IntCounter,
    pub(super) read_seconds: Histogram,
    pub(super) written: IntCounter,
    pub(super) dropped: IntCounter,
    pub(super) written_bytes: IntCounter,
    pub(super) failures: IntCounter,
}

impl DiskMetrics {
    pub fn new(registry: &Registry) -> Self {
        let counter = |name: &str, help: &str| register(registry, IntCounter::new(name, help));
        let by_result =
            |name: &str, help: &str| register(registry, IntCounterVec::new(Opts::new(name, help), &["result"]));
        let reads = by_result("tilefleet_disk_reads_total", "Reads of tiles that the disk's index lists.");
        let writes = by_result("tilefleet_disk_writes_total", "Tiles offered to a working disk.");
        let seconds = HistogramOpts::new("tilefleet_disk_read_duration_seconds", "Time to read a tile from disk.");
        Self {
            found: reads.with_label_values(&["found"]),
            lost: reads.with_label_values(&["lost"]),
            failed: reads.with_label_values(&["error"]),
            skipped: reads.with_label_values(&["skipped"]),
            read_seconds: register(registry, Histogram::with_opts(seconds.buckets(READ_SECONDS.into()))),
            written: writes.with_label_values(&["written"]),
            dropped: writes.with_label_values(&["dropped"]),
            written_bytes: counter("tilefleet_disk_written_bytes_total", "Bytes written to disk."),
            failures: counter("tilefleet_disk_failures_total", "Times that the disk failed, or failed to open."),
        }
    }
}

impl Disk {
    pub fn readings(&self) -> [Reading; 4] {
        let status = self.status();
        [
            ("tilefleet_disk_failing", "1 while the node does without its disk.", status.problem.is_some().into()),
            ("tilefleet_disk_capacity_bytes", "The most that tiles may take on disk.", status.capacity as f64),
            ("tilefleet_disk_used_bytes", "The disk's blocks that hold tiles.", status.used_bytes as f64),
            ("tilefleet_disk_index_bytes", "What the disk's index takes of cacheCapacity.", self.index_bytes() as f64),
        ]
    }
}
