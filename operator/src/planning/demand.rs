//! What a window says of the work that a cluster has.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use tilefleet_core::{tile::LayerId, wire::WindowReport};

/// In requests a second.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Demand {
    /// What each pool's nodes answered as holders.
    pub by_pool: BTreeMap<String, f64>,
    /// What clients asked of each layer, judged by the tiles that the nodes counted.
    pub by_layer: HashMap<LayerId, f64>,
    /// Whether every node was heard. If not, the figures are too low.
    pub is_complete: bool,
}

impl Demand {
    pub(super) fn measure(reports: &[WindowReport], nodes: usize, window: Duration) -> Self {
        let mut demand = Self { is_complete: nodes > 0 && reports.len() == nodes, ..Self::default() };
        for WindowReport { status, elapsed_ms, held, accesses, .. } in reports {
            // A node that joined during the window took over work that others have counted until then.
            let seconds = Duration::from_millis(*elapsed_ms).max(window).as_secs_f64();
            *demand.by_pool.entry(status.pool.clone()).or_default() += *held as f64 / seconds;
            let counted: f64 = accesses.tiles.iter().map(|tile| f64::from(tile.count)).sum();
            let rate_per_count = accesses.requests as f64 / counted.max(1.0) / seconds;
            for tile in &accesses.tiles {
                *demand.by_layer.entry(tile.key.layer()).or_default() += f64::from(tile.count) * rate_per_count;
            }
        }
        demand
    }

    pub fn of_pool(&self, pool: &str) -> f64 {
        self.by_pool.get(pool).copied().unwrap_or(0.0)
    }
}
