//! The operator's own metrics. A cluster's series last as long as the leader tends it.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus::{
    GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
    core::Collector,
};
use tilefleet_core::settings::Settings;

use crate::{planning::Demand, status::pools::PoolView};

const WELL_FORMED: &str = "the metrics' names and labels are fixed and valid";
const DIRECTIONS: [&str; 2] = ["up", "down"];

pub struct Metrics {
    leader: IntGauge,
    /// By namespace and name.
    clusters: Mutex<BTreeMap<[String; 2], Weak<ClusterMetrics>>>,
}

impl Default for Metrics {
    fn default() -> Self {
        let leader = IntGauge::new("tilefleet_operator_leader", "1 while this process holds the lease.");
        Self { leader: leader.expect(WELL_FORMED), clusters: Mutex::default() }
    }
}

impl Metrics {
    pub fn show_leading(&self, is_leading: bool) {
        self.leader.set(is_leading.into());
    }

    /// Its series are shown until it is dropped.
    pub fn cluster(&self, namespace: &str, name: &str) -> Arc<ClusterMetrics> {
        let metrics = Arc::new(ClusterMetrics::new(namespace, name).expect(WELL_FORMED));
        let mut clusters = self.clusters.lock();
        clusters.retain(|_, cluster| cluster.strong_count() > 0);
        clusters.insert([namespace.into(), name.into()], Arc::downgrade(&metrics));
        metrics
    }

    pub fn render(&self) -> String {
        let registry = Registry::new();
        let clusters: Vec<_> = self.clusters.lock().values().filter_map(Weak::upgrade).collect();
        for collector in clusters.iter().flat_map(|cluster| cluster.collectors()).chain([boxed(&self.leader)]) {
            registry.register(collector).expect(WELL_FORMED);
        }
        // No cluster's gauges are half rewritten while they are read.
        let _still: Vec<_> = clusters.iter().map(|cluster| cluster.autoscaled.lock()).collect();
        TextEncoder::new().encode_to_string(&registry.gather()).expect(WELL_FORMED)
    }
}

pub struct ClusterMetrics {
    reconciles: IntCounterVec,
    reconcile_duration: Histogram,
    ready: IntGauge,
    plans: IntCounter,
    /// It has no labels of its own, but unlike a plain gauge it can be absent.
    utilization: GaugeVec,
    replicas: IntGaugeVec,
    max_replicas: IntGaugeVec,
    steps: IntCounterVec,
    /// The pools that have series in `steps`.
    autoscaled: Mutex<Vec<String>>,
}

impl ClusterMetrics {
    fn new(namespace: &str, cluster: &str) -> prometheus::Result<Self> {
        let opts = |name: &str, help: &str| {
            let opts = Opts::new(format!("tilefleet_operator_{name}"), help);
            opts.const_label("cluster_namespace", namespace).const_label("tilefleet_cluster", cluster)
        };
        let duration = HistogramOpts::from(opts("reconcile_duration_seconds", "How long reconciles took."));
        let metrics = Self {
            reconciles: IntCounterVec::new(opts("reconciles_total", "Reconciles, by result."), &["result"])?,
            reconcile_duration: Histogram::with_opts(duration)?,
            ready: IntGauge::with_opts(opts("cluster_ready", "1 while the Ready condition is true."))?,
            plans: IntCounter::with_opts(opts("plans_total", "Plans made."))?,
            utilization: GaugeVec::new(opts("utilization_ratio", "Demand over SPC, of the nodes that have one."), &[])?,
            replicas: IntGaugeVec::new(opts("pool_replicas", "A pool's wanted and ready nodes."), &["pool", "state"])?,
            max_replicas: IntGaugeVec::new(opts("pool_max_replicas", "An autoscaled pool's maxReplicas."), &["pool"])?,
            steps: IntCounterVec::new(opts("scaling_steps_total", "The autoscaler's steps."), &["pool", "direction"])?,
            autoscaled: Mutex::default(),
        };
        for result in ["ok", "error"] {
            metrics.reconciles.with_label_values(&[result]);
        }
        Ok(metrics)
    }

    fn collectors(&self) -> [Box<dyn Collector>; 8] {
        [
            boxed(&self.reconciles),
            boxed(&self.reconcile_duration),
            boxed(&self.ready),
            boxed(&self.plans),
            boxed(&self.utilization),
            boxed(&self.replicas),
            boxed(&self.max_replicas),
            boxed(&self.steps),
        ]
    }

    pub fn count_reconcile(&self, is_ok: bool, duration: Duration) {
        self.reconciles.with_label_values(&[if is_ok { "ok" } else { "error" }]).inc();
        self.reconcile_duration.observe(duration.as_secs_f64());
    }

    pub fn count_plans(&self, plans: u64) {
        self.plans.inc_by(plans);
    }

    pub fn count_step(&self, pool: &str, is_up: bool) {
        self.steps.with_label_values(&[pool, if is_up { "up" } else { "down" }]).inc();
    }

    pub fn show_ready(&self, is_ready: bool) {
        self.ready.set(is_ready.into());
    }

    /// `views` are in the order of the settings.
    pub fn show_pools(&self, settings: &Settings, views: &[PoolView], demand: &Demand) {
        let mut autoscaled = self.autoscaled.lock();
        for gone in
            autoscaled.drain(..).filter(|name| settings.pool(name).is_none_or(|pool| pool.autoscaling.is_none()))
        {
            for direction in DIRECTIONS {
                let _ = self.steps.remove_label_values(&[gone.as_str(), direction]);
            }
        }
        self.replicas.reset();
        self.max_replicas.reset();
        self.utilization.reset();
        let (mut load, mut capacity) = (0.0, 0.0);
        for (pool, PoolView { counts, .. }) in settings.pools.iter().zip(views) {
            let name = pool.name.as_str();
            self.replicas.with_label_values(&[name, "wanted"]).set(counts.replicas);
            self.replicas.with_label_values(&[name, "ready"]).set(counts.ready_replicas);
            if let Some(bounds) = pool.autoscaling {
                self.max_replicas.with_label_values(&[name]).set(bounds.max_replicas.into());
                for direction in DIRECTIONS {
                    self.steps.with_label_values(&[name, direction]);
                }
                autoscaled.push(name.into());
            }
            if let Some(spc) = pool.spc {
                load += demand.of_pool(name);
                capacity += f64::from(spc) * counts.ready_replicas as f64;
            }
        }
        if capacity > 0.0 && !demand.by_pool.is_empty() {
            self.utilization.with_label_values::<&str>(&[]).set(load / capacity);
        }
    }
}

fn boxed(collector: &(impl Collector + Clone + 'static)) -> Box<dyn Collector> {
    Box::new(collector.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_takes_its_series_with_it_and_leaves_a_namesake_alone() {
        let metrics = Metrics::default();
        let [old, new, other] = ["a", "a", "b"].map(|namespace| metrics.cluster(namespace, "maps"));
        new.count_plans(3);
        drop(old);
        let text = metrics.render();
        assert!(
            text.contains("tilefleet_operator_plans_total{cluster_namespace=\"a\",tilefleet_cluster=\"maps\"} 3\n"),
            "{text}"
        );
        assert_eq!(text.matches("# TYPE tilefleet_operator_plans_total").count(), 1);
        drop((new, other));
        assert!(metrics.render().ends_with("tilefleet_operator_leader 0\n") && !metrics.render().contains("maps"));
    }
}
