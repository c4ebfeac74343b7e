//! What a simulated cluster achieved.

use serde::Serialize;
use tilefleet_core::{
    Millis,
    routing::Router,
    wire::{Member, MemberIndex, Plan},
};

use super::Strategy;

/// The figures by window and by plan leave out the first 3σ windows, unless the trace has no more.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub strategy: &'static str,
    /// Requests answered without the source.
    pub hit_percent: f64,
    /// Requests answered from the store of the node that they entered.
    pub local_percent: f64,
    /// The largest ratio of a node's share of requests to its share of SPC. Nodes without an SPC
    /// are left out, unless none has one: then all count as equal.
    pub peak_load: f64,
    /// The same ratio within each window, averaged over the requests.
    pub window_peak_load: f64,
    /// The copies in a plan that the plan before did not have, over all plans.
    pub replaced_percent: f64,
    /// The same for the plan that replaced most.
    pub most_replaced_percent: f64,
    pub nodes: Vec<NodeOutcome>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeOutcome {
    pub name: String,
    /// Those that it answered as the holder.
    pub requests: u64,
    /// Its mean load as a share of its SPC.
    pub spc_percent: Option<f64>,
}

pub(super) struct Tally {
    /// Each node's SPC for the peak, or 0 to leave it out.
    abilities: Vec<f64>,
    held: Vec<u64>,
    held_in_window: Vec<u64>,
    hits: u64,
    local_hits: u64,
    windows_to_settle: u32,
    settling: Period,
    settled: Period,
}

#[derive(Clone, Copy, Default)]
struct Period {
    requests: u64,
    /// Each window's peak, times its requests.
    weighted_peaks: f64,
    copies: u64,
    replaced: u64,
    most_replaced_percent: f64,
}

impl Tally {
    pub fn new(members: &[Member], sigma: f64) -> Self {
        let unrated = f64::from(members.iter().all(|member| member.spc.is_none()));
        Self {
            abilities: members.iter().map(|member| member.spc.map_or(unrated, f64::from)).collect(),
            held: vec![0; members.len()],
            held_in_window: vec![0; members.len()],
            hits: 0,
            local_hits: 0,
            windows_to_settle: (3.0 * sigma).ceil() as u32,
            settling: Period::default(),
            settled: Period::default(),
        }
    }

    pub fn request(&mut self, holder: MemberIndex, is_hit: bool, is_local: bool) {
        self.held[usize::from(holder)] += 1;
        self.held_in_window[usize::from(holder)] += 1;
        self.hits += u64::from(is_hit);
        self.local_hits += u64::from(is_hit && is_local);
    }

    pub fn plan(&mut self, before: &Router, plan: &Plan) {
        let (mut copies, mut replaced) = (0, 0);
        for replica in &plan.replicas {
            let old = before.holders(replica.key);
            copies += replica.holders.len() as u64;
            replaced += replica.holders.iter().filter(|holder| !old.contains(holder)).count() as u64;
        }
        let period = self.period();
        period.copies += copies;
        period.replaced += replaced;
        period.most_replaced_percent = period.most_replaced_percent.max(percent(replaced, copies));
    }

    pub fn end_window(&mut self) {
        let (requests, peak) = (self.held_in_window.iter().sum::<u64>(), self.peak(&self.held_in_window));
        let period = self.period();
        period.requests += requests;
        period.weighted_peaks += peak * requests as f64;
        self.held_in_window.fill(0);
        self.windows_to_settle = self.windows_to_settle.saturating_sub(1);
    }

    pub fn finish(mut self, strategy: Strategy, members: &[Member], elapsed: Millis) -> Outcome {
        let has_settled = self.settled.requests > 0;
        if !has_settled {
            self.windows_to_settle = 1;
        }
        self.end_window();
        let period = if has_settled { self.settled } else { self.settling };
        let requests = self.held.iter().sum();
        let seconds = (elapsed as f64 / 1000.0).max(1.0);
        let node = |(member, &requests): (&Member, &u64)| NodeOutcome {
            name: member.name.clone(),
            requests,
            spc_percent: member.spc.map(|spc| rounded(100.0 * requests as f64 / seconds / f64::from(spc))),
        };
        Outcome {
            strategy: strategy.name(),
            hit_percent: percent(self.hits, requests),
            local_percent: percent(self.local_hits, requests),
            peak_load: rounded(self.peak(&self.held)),
            window_peak_load: rounded(period.weighted_peaks / period.requests.max(1) as f64),
            replaced_percent: percent(period.replaced, period.copies),
            most_replaced_percent: period.most_replaced_percent,
            nodes: members.iter().zip(&self.held).map(node).collect(),
        }
    }

    fn period(&mut self) -> &mut Period {
        if self.windows_to_settle > 0 { &mut self.settling } else { &mut self.settled }
    }

    fn peak(&self, held: &[u64]) -> f64 {
        let rated = || held.iter().zip(&self.abilities).filter(|(_, ability)| **ability > 0.0);
        let mean = rated().map(|(held, _)| *held as f64).sum::<f64>() / self.abilities.iter().sum::<f64>();
        // With no requests each ratio is NaN, which `max` passes over.
        rated().map(|(held, ability)| *held as f64 / ability / mean).fold(0.0, f64::max)
    }
}

fn percent(part: u64, whole: u64) -> f64 {
    rounded(100.0 * part as f64 / whole.max(1) as f64)
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}
