//! The node's Prometheus metrics. Labels come from the spec and from fixed lists, never from a request.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use prometheus::{
    Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, core::Collector,
};
use tilefleet_core::tile::MAX_ZOOM;

use crate::{disk::DiskMetrics, prefetch::PrefetchMetrics, tile::Outcome};

const REQUEST_SECONDS: [f64; 15] =
    [0.000_1, 0.000_25, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];
const SOURCE_SECONDS: [f64; 11] = [0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];
/// Each `Outcome`, then failure.
const ENDINGS: usize = Outcome::ALL.len() + 1;

pub(crate) struct Metrics {
    registry: Registry,
    request_seconds: [Histogram; ENDINGS],
    pub held: IntCounter,
    pub evictions: IntCounter,
    pub purged: IntCounter,
    pub copies_made: IntCounter,
    pub copies_dropped: IntCounter,
    pub recalled: IntCounter,
    pub inherited: IntCounter,
    pub peer_requests: IntCounter,
    pub peer_failures: IntCounter,
}

/// A gauge's name, help and value at the time of a scrape.
pub(crate) type Reading = (&'static str, &'static str, f64);

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let counter = |name: &str, help: &str| register(&registry, IntCounter::new(name, help));
        let options = HistogramOpts::new("tilefleet_request_duration_seconds", "Time to find a tile, by outcome.");
        let seconds = register(&registry, HistogramVec::new(options.buckets(REQUEST_SECONDS.into()), &["outcome"]));
        Self {
            request_seconds: std::array::from_fn(|ending| seconds.with_label_values(&[ending_label(ending)])),
            held: counter("tilefleet_held_requests_total", "Requests answered from this node's store or source."),
            evictions: counter("tilefleet_evictions_total", "Tiles that replacement took out of memory."),
            purged: counter("tilefleet_purged_tiles_total", "Tiles that hard purges took out of memory."),
            copies_made: counter("tilefleet_copies_made_total", "Planned copies that this node took up."),
            copies_dropped: counter("tilefleet_copies_dropped_total", "Copies that a plan took away."),
            recalled: counter("tilefleet_recalled_tiles_total", "Misses that a tile's earlier holder answered."),
            inherited: counter("tilefleet_inherited_tiles_total", "Tiles that a leaving node handed over to this one."),
            peer_requests: counter("tilefleet_peer_requests_total", "Requests for tiles sent to other nodes."),
            peer_failures: counter("tilefleet_peer_failures_total", "Requests to other nodes that got no answer."),
            registry,
        }
    }

    /// Only a node with a disk has them.
    pub fn add_disk(&self) -> DiskMetrics {
        DiskMetrics::new(&self.registry)
    }

    pub fn count_request(&self, layer: &LayerMetrics, zoom: u8, outcome: Option<Outcome>, took: Duration) {
        let ending = outcome.map_or(ENDINGS - 1, |outcome| outcome as usize);
        self.request_seconds[ending].observe(took.as_secs_f64());
        if let Some(counters) = layer.by_zoom.get(usize::from(zoom)) {
            // A WMS box that is no tile has the level past the last.
            let zoom = || if zoom > MAX_ZOOM { "none".into() } else { zoom.to_string() };
            let create = || layer.requests.with_label_values(&[&zoom(), ending_label(ending)]);
            counters[ending].get_or_init(create).inc();
        }
    }

    /// The text format. Layers are passed in, so that the series of a removed one go with it.
    pub fn render<'a>(&self, layers: impl Iterator<Item = &'a LayerMetrics>, readings: &[Reading]) -> String {
        let passing = Registry::new();
        for layer in layers {
            register(&passing, Ok(layer.requests.clone()));
            register(&passing, Ok(layer.source_requests.clone()));
            register(&passing, Ok(layer.source_seconds.clone()));
            let (sparing, prefetches) = (&layer.sparing, &layer.prefetches);
            register(&passing, Ok(sparing.wait_seconds.clone()));
            register(&passing, Ok(sparing.withheld.clone()));
            for counter in [&sparing.pauses, &sparing.back_offs, &prefetches.made, &prefetches.used, &prefetches.wasted]
            {
                register(&passing, Ok(counter.clone()));
            }
        }
        for (name, help, value) in readings {
            register(&passing, Gauge::new(*name, *help)).set(*value);
        }
        let families = [self.registry.gather(), passing.gather()].concat();
        prometheus::TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }
}

pub(crate) struct LayerMetrics {
    requests: IntCounterVec,
    /// The series of `requests` that were used, so that a hit looks up no label.
    by_zoom: [[OnceLock<IntCounter>; ENDINGS]; MAX_ZOOM as usize + 2],
    source_requests: IntCounterVec,
    source_seconds: Histogram,
    pub sparing: SparingMetrics,
    pub prefetches: Arc<PrefetchMetrics>,
}

/// What limits, pauses and back-offs did to a layer's fetches.
pub(crate) struct SparingMetrics {
    wait_seconds: HistogramVec,
    pub withheld: IntCounterVec,
    pub pauses: IntCounter,
    pub back_offs: IntCounter,
}

impl SparingMetrics {
    pub fn count_wait(&self, is_urgent: bool, waited: Duration) {
        let priority = if is_urgent { "client" } else { "background" };
        self.wait_seconds.with_label_values(&[priority]).observe(waited.as_secs_f64());
    }
}

impl LayerMetrics {
    pub fn new(layer: &str) -> Self {
        let options = |name: &str, help: &str| Opts::new(name, help).const_label("layer", layer);
        let requests = options("tilefleet_requests_total", "Tile requests that entered this node.");
        let source_requests = options("tilefleet_source_requests_total", "Requests to the layer's source.");
        let seconds = HistogramOpts::from(options("tilefleet_source_duration_seconds", "Time of a source's answer."));
        let counter = |name: &str, help: &str| valid(IntCounter::with_opts(options(name, help)));
        let waits = HistogramOpts::from(options("tilefleet_source_wait_seconds", "Time that a fetch waited its turn."));
        let withheld = options("tilefleet_source_withheld_total", "Fetches given up to spare the source.");
        Self {
            sparing: SparingMetrics {
                wait_seconds: valid(HistogramVec::new(waits.buckets(SOURCE_SECONDS.into()), &["priority"])),
                withheld: valid(IntCounterVec::new(withheld, &["reason"])),
                pauses: counter("tilefleet_source_pauses_total", "Answers that asked for a pause with Retry-After."),
                back_offs: counter("tilefleet_source_back_offs_total", "Back-offs from the failing source."),
            },
            prefetches: Arc::new(PrefetchMetrics {
                made: counter("tilefleet_prefetches_total", "Fetches made ahead of any request."),
                used: counter("tilefleet_prefetches_used_total", "Prefetches that a client then asked for."),
                wasted: counter("tilefleet_prefetches_wasted_total", "Prefetches that no client asked for in time."),
            }),
            requests: valid(IntCounterVec::new(requests, &["zoom", "outcome"])),
            by_zoom: Default::default(),
            source_requests: valid(IntCounterVec::new(source_requests, &["result"])),
            source_seconds: valid(Histogram::with_opts(seconds.buckets(SOURCE_SECONDS.into()))),
        }
    }

    pub fn count_fetch(&self, label: &'static str, took: Duration) {
        self.source_requests.with_label_values(&[label]).inc();
        self.source_seconds.observe(took.as_secs_f64());
    }
}

fn ending_label(ending: usize) -> &'static str {
    Outcome::ALL.get(ending).map_or("error", |outcome| outcome.label())
}

pub(crate) fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: prometheus::Result<C>) -> C {
    let collector = valid(collector);
    valid(registry.register(Box::new(collector.clone())));
    collector
}

fn valid<T>(made: prometheus::Result<T>) -> T {
    made.expect("metric names are constants, and layer names are unique")
}
