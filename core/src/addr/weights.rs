//! Home weights: by capacity, less what a node must shed to stay within its SPC.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    settings::Layer,
    wire::{Member, WindowReport},
};

/// The share of its SPC that a busy node is steered to. With the margins below, it sheds just short of 90%.
const TARGET_UTILISATION: f64 = 0.83;
/// Moving a home costs a fetch from the source, so an error under this ratio is left alone.
const DEAD_BAND: f64 = 0.02;
/// How far one window's load strays by chance, beyond Poisson noise, since requests come in bursts.
const WINDOW_NOISE: f64 = 0.1;
/// The evidence fades by this much in each window.
const MEMORY: f64 = 0.9;
/// The most that a weight grows, and shrinks, in one step.
const MAX_GROWTH: f64 = 1.25;
const MAX_SHRINKAGE: f64 = 4.0;
/// No node's share of homes falls below this part of its share of SPC.
const FLOOR: f64 = 0.02;

#[derive(Debug, Default)]
pub(super) struct Weights {
    nodes: BTreeMap<String, Node>,
}

#[derive(Debug)]
struct Node {
    /// Its weight as a share of its weight by capacity, at most 1.
    factor: f64,
    evidence: Evidence,
}

/// A node's load since its weight last changed.
#[derive(Clone, Copy, Debug, Default)]
struct Evidence {
    held: f64,
    seconds: f64,
    windows: f64,
}

impl Evidence {
    fn load(&self) -> Option<f64> {
        (self.seconds > 0.0).then(|| self.held / self.seconds)
    }

    /// How far `load` may be from `expected` requests a second by chance, as a ratio's logarithm.
    fn doubt(&self, expected: f64) -> f64 {
        WINDOW_NOISE / self.windows.sqrt() + 1.5 / (expected * self.seconds).sqrt()
    }
}

impl Weights {
    pub fn resume(members: &[Member]) -> Self {
        let node = |member: &Member| {
            let factor = f64::from(member.weight.max(1)) / f64::from(member.full_weight());
            (member.name.clone(), Node { factor: factor.min(1.0), evidence: Evidence::default() })
        };
        Self { nodes: members.iter().map(node).collect() }
    }

    pub fn observe(&mut self, window: Duration, report: &WindowReport) {
        let Some(Node { evidence, .. }) = self.nodes.get_mut(&report.status.name) else { return };
        let seconds = report.elapsed_ms as f64 / 1000.0;
        if seconds > 0.0 {
            *evidence = Evidence {
                held: evidence.held * MEMORY + report.held as f64,
                seconds: evidence.seconds * MEMORY + seconds,
                windows: evidence.windows * MEMORY + (seconds / window.as_secs_f64()).min(1.0),
            };
        }
    }

    /// Sets each member's weight. `layers` are those that have traffic.
    pub fn assign(&mut self, members: &mut [Member], layers: &[&Layer]) {
        let mut known = std::mem::take(&mut self.nodes);
        let mut nodes: Vec<_> = (members.iter())
            .map(|member| known.remove(&member.name).unwrap_or(Node { factor: 1.0, evidence: Evidence::default() }))
            .collect();
        let targets = targets(members, &nodes, layers);
        let by_capacity = |member: &Member| f64::from(member.full_weight());
        let weight_per_spc = {
            let limited = members.iter().filter_map(|member| Some((by_capacity(member), spc(member)?)));
            limited.map(|(weight, spc)| weight / spc).fold(f64::INFINITY, f64::min)
        };
        for ((member, mut node), target) in members.iter_mut().zip(nodes.drain(..)).zip(targets) {
            match spc(member) {
                Some(spc) => node.steer(target * spc, FLOOR * spc * weight_per_spc / by_capacity(member)),
                None => node.factor = 1.0,
            }
            member.weight = ((by_capacity(member) * node.factor).round() as u32).max(1);
            self.nodes.insert(member.name.clone(), node);
        }
    }
}

impl Node {
    fn steer(&mut self, target: f64, least_factor: f64) {
        let Some(load) = self.evidence.load() else { return };
        let step = target / load;
        if step.ln().abs() > DEAD_BAND + self.evidence.doubt(target) {
            let factor = (self.factor * step.clamp(1.0 / MAX_SHRINKAGE, MAX_GROWTH)).max(least_factor).min(1.0);
            if step < 1.0 || self.factor < 1.0 {
                *self = Self { factor, evidence: Evidence::default() };
            }
        }
    }
}

fn spc(member: &Member) -> Option<f64> {
    member.spc.map(|spc| f64::from(spc.max(1)))
}

/// The utilisation to steer each member to. A node can shed homes only to the other homes of its
/// layers, so where all of those are busy it aims for their mean.
fn targets(members: &[Member], nodes: &[Node], layers: &[&Layer]) -> Vec<f64> {
    let mut lowest = vec![None::<f64>; members.len()];
    for layer in layers {
        let homes = || (0..members.len()).filter(|&index| layer.is_homed_in(&members[index].pool));
        let (mut load, mut ability) = (0.0, 0.0);
        for index in homes() {
            if let Some(measured) = nodes[index].evidence.load() {
                load += measured;
                ability += spc(&members[index]).unwrap_or(f64::INFINITY);
            }
        }
        let mean = load / ability.max(1.0);
        homes().for_each(|index| lowest[index] = Some(lowest[index].map_or(mean, |other| other.min(mean))));
    }
    lowest.into_iter().map(|mean| (mean.unwrap_or(0.0) * (1.0 + DEAD_BAND)).max(TARGET_UTILISATION)).collect()
}
