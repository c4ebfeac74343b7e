//! What the planning loop knows of its cluster.

use tilefleet_core::wire::{NodeStatus, WindowReport};

use super::{Demand, Endpoint};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// The last plan made. 0 before the first.
    pub plan_version: u64,
    /// The first plan made for the present target. `None` until there is one.
    pub target_version: Option<u64>,
    /// The tiles of which that plan has copies.
    pub replicated_tiles: usize,
    /// The share of the last window's requests that did not wait for a source. `None` if it had none.
    pub hit_ratio: Option<f64>,
    /// Over the last window, and over all nodes that reported. `None` until a window has ended.
    pub requests_per_second: Option<f64>,
    /// How many plans this loop has made, and how many windows it has ended.
    pub plans: u64,
    pub windows: u64,
    /// In the last window.
    pub demand: Demand,
    /// In the order of the target's nodes.
    pub nodes: Vec<NodeSummary>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeSummary {
    pub endpoint: Endpoint,
    /// What it last reported, with its problems. `None` until it has answered.
    pub status: Option<NodeStatus>,
    /// Why the last call to it failed, worded to follow the node's name.
    pub error: Option<String>,
}

impl Summary {
    /// Whether the node holds a plan with the present target's settings and members.
    pub fn is_in_step(&self, node: &NodeSummary) -> bool {
        node.status.as_ref().zip(self.target_version).is_some_and(|(status, first)| status.plan_version >= first)
    }

    pub fn statuses(&self) -> impl Iterator<Item = &NodeStatus> {
        self.nodes.iter().filter_map(|node| node.status.as_ref())
    }

    pub(super) fn measure(&mut self, reports: &[WindowReport]) {
        // Rates, not counts, are added: a node that missed a scrape reports a longer window.
        let rate = |count: fn(&WindowReport) -> u64| {
            reports.iter().fold(0.0, |sum, report| sum + count(report) as f64 * 1e3 / report.elapsed_ms.max(1) as f64)
        };
        let (hits, requests) = (rate(|report| report.hits), rate(|report| report.accesses.requests));
        self.hit_ratio = (requests > 0.0).then(|| (hits / requests).min(1.0));
        self.requests_per_second = (!reports.is_empty()).then_some(requests);
    }
}
