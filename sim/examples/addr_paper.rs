//! Reruns the experiments of the ADDR paper on synthetic workloads, and prints Markdown tables.

use std::{error::Error, time::Duration};

use serde_json::json;
use tilefleet_core::spec::Cluster;
use tilefleet_sim::{
    cluster::{Experiment, Outcome, Strategy},
    workload::{Shape, Workload},
};

const TILES: u32 = 10_000;
const TILE_BYTES: u32 = 44_000;
const REQUESTS: usize = 300_000;
const RATE: u32 = 300;

/// The paper's setting, with equal nodes that the traffic loads to 80% of their SPC.
#[derive(Clone, Copy)]
struct Setup {
    nodes: u32,
    /// Each node's cache, as a percentage of the tiles.
    cache_percent: u32,
    budget_percent: u8,
    sigma: f64,
    zipf_exponent: f64,
    workload: Workload,
}

const USUAL: Setup =
    Setup { nodes: 6, cache_percent: 1, budget_percent: 10, sigma: 5.0, zipf_exponent: 0.75, workload: Workload::Zipf };

impl Setup {
    fn run(self, strategy: Strategy) -> Result<Outcome, Box<dyn Error>> {
        let spec = json!({
            "layers": [{"name": "base", "format": "png", "source": {"xyz": {"url": "http://localhost/{z}/{x}/{y}"}}}],
            "pools": [{
                "name": "all",
                "replicas": self.nodes,
                "cacheCapacity": TILES / 100 * self.cache_percent * TILE_BYTES,
                "serviceProcessingCapacity": RATE * 5 / 4 / self.nodes,
            }],
            "replication": {"budgetPercent": self.budget_percent, "sigma": self.sigma},
        });
        let cluster = Cluster::validate("paper", &spec).map_err(|faults| format!("{faults:?}"))?;
        let shape = Shape {
            rate: RATE.into(),
            crowd_stay: Duration::from_secs(80),
            zipf_exponent: self.zipf_exponent,
            zipf_tiles: TILES,
            ..Shape::default()
        };
        let requests: Vec<_> = self.workload.shaped_requests(1, shape).take(REQUESTS).collect();
        Ok(Experiment { cluster: &cluster, tile_size: Some(TILE_BYTES), seed: 1 }.run(strategy, &requests)?)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut rows = Vec::new();
    rows.extend([2, 6, 12, 20].map(|nodes| (format!("{nodes} nodes"), Setup { nodes, ..USUAL })));
    rows.extend([5, 10].map(|cache_percent| (format!("cache {cache_percent}%"), Setup { cache_percent, ..USUAL })));
    rows.extend([0.6, 0.95].map(|zipf_exponent| (format!("Zipf {zipf_exponent}"), Setup { zipf_exponent, ..USUAL })));
    rows.extend([0, 90].map(|budget_percent| (format!("budget {budget_percent}%"), Setup { budget_percent, ..USUAL })));
    println!(
        "| setting | hits % | local % | peak load | replaced % | `hash` hits % | `hash` peak load | `independent` hits % |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for (name, setup) in rows {
        let (addr, hash) = (setup.run(Strategy::Addr)?, setup.run(Strategy::Hash)?);
        let independent = setup.run(Strategy::Independent)?;
        println!(
            "| {name} | {} | {:.1} | {:.2} | {:.1} |",
            cells(&addr),
            hash.hit_percent,
            hash.peak_load,
            independent.hit_percent
        );
    }

    println!("\n| workload | σ | hits % | local % | peak load | replaced % |\n|---|---|---|---|---|---|");
    for workload in [Workload::Zipf, Workload::Shifting] {
        for sigma in [1.5, 5.0, 25.0] {
            let outcome = Setup { sigma, workload, ..USUAL }.run(Strategy::Addr)?;
            println!("| {} | {sigma} | {} |", workload.name(), cells(&outcome));
        }
    }
    Ok(())
}

fn cells(outcome: &Outcome) -> String {
    let Outcome { hit_percent, local_percent, peak_load, replaced_percent, .. } = outcome;
    format!("{hit_percent:.1} | {local_percent:.1} | {peak_load:.2} | {replaced_percent:.1}")
}
