//! Decides the size of all pools together, so that two never answer the same demand. No I/O and no clock.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use tilefleet_core::settings::{Autoscaling, Settings};

use super::groups::{self, Group};
use crate::planning::Demand;

/// Shorter windows are averaged up to this, or chance would drive the steps.
const SAMPLE: Duration = Duration::from_secs(5);
/// Demand may pass the target by this factor before nodes are added. They go only if it then fits without.
const TOLERANCE: f64 = 1.05;

#[derive(Clone, Debug)]
pub struct PoolState {
    /// What its StatefulSet asks for.
    pub replicas: u16,
    /// The ordinals of its ready pods.
    pub ready: Vec<u16>,
    pub is_rolling: bool,
}

#[derive(Debug)]
pub struct Step {
    pub pool: String,
    pub from: u16,
    pub to: u16,
    pub reason: String,
}

/// A new one knows no past, so it takes nothing away for a whole delay.
#[derive(Default)]
pub struct Autoscaler {
    groups: Vec<Group>,
    /// Each group's need in the windows of the sample under way.
    windows: Vec<Vec<f64>>,
    /// The samples since the last step up, rollout or gap in the statistics, as far back as a delay reaches.
    calm: VecDeque<(Instant, Vec<f64>)>,
}

impl Autoscaler {
    /// `pools` are in the order of the settings. `window` is given once for each window that has ended.
    pub fn decide(
        &mut self,
        settings: &Settings,
        pools: &[PoolState],
        window: Option<&Demand>,
        now: Instant,
    ) -> Vec<Step> {
        let groups = groups::of(settings);
        if groups != self.groups {
            *self = Self { groups, ..Self::default() };
        }
        let is_disturbed = pools.iter().any(|pool| pool.is_rolling) || window.is_some_and(|window| !window.is_complete);
        let sample = window.and_then(|window| self.sample(settings, window));
        let mut sizing = Sizing::within_bounds(settings, pools);
        let has_grown = sample.as_ref().is_some_and(|needs| sizing.grow(&self.groups, needs));
        if is_disturbed || has_grown {
            self.calm.clear();
        } else if let Some(needs) = sample {
            self.remember(settings, needs, now);
            sizing.shrink(&self.groups, |delay| self.peaks(delay, now));
        }
        sizing.steps()
    }

    fn sample(&mut self, settings: &Settings, window: &Demand) -> Option<Vec<f64>> {
        self.windows.push(self.groups.iter().map(|group| groups::need(settings, group, window)).collect());
        if settings.replication.window * (self.windows.len() as u32) < SAMPLE {
            return None;
        }
        let windows = std::mem::take(&mut self.windows);
        let mean = |group: usize| windows.iter().map(|needs| needs[group]).sum::<f64>() / windows.len() as f64;
        Some((0..self.groups.len()).map(mean).collect())
    }

    fn remember(&mut self, settings: &Settings, needs: Vec<f64>, now: Instant) {
        let delays = settings.pools.iter().filter_map(|pool| Some(pool.autoscaling?.scale_down_delay));
        let longest = delays.max().unwrap_or_default();
        while self.calm.get(1).is_some_and(|(at, _)| now - *at >= longest) {
            self.calm.pop_front();
        }
        self.calm.push_back((now, needs));
    }

    /// Each group's highest need over the delay. `None` unless it was calm for all that time.
    fn peaks(&self, delay: Duration, now: Instant) -> Option<Vec<f64>> {
        let first = self.calm.iter().rposition(|(at, _)| *at < now && now - *at >= delay)?;
        let peak = |group: usize| self.calm.range(first..).map(|(_, needs)| needs[group]).fold(0.0, f64::max);
        Some((0..self.groups.len()).map(peak).collect())
    }
}

/// The counts that are being worked out, each with the reason for its last change.
struct Sizing<'a> {
    settings: &'a Settings,
    pools: &'a [PoolState],
    counts: Vec<u16>,
    reasons: Vec<String>,
}

impl<'a> Sizing<'a> {
    fn within_bounds(settings: &'a Settings, pools: &'a [PoolState]) -> Self {
        let bounded = settings.pools.iter().zip(pools).map(|(pool, state)| match pool.autoscaling {
            Some(Autoscaling { min_replicas: min, .. }) if state.replicas < min => {
                (min, format!("minReplicas is {min}"))
            }
            Some(Autoscaling { max_replicas: max, .. }) if state.replicas > max => {
                (max, format!("maxReplicas is {max}"))
            }
            _ => (state.replicas, String::new()),
        });
        let (counts, reasons) = bounded.unzip();
        Self { settings, pools, counts, reasons }
    }

    /// Tells whether any node was added. Small groups go first, since their nodes count in the larger ones too.
    fn grow(&mut self, groups: &[Group], needs: &[f64]) -> bool {
        let before = self.counts.clone();
        for (group, &need) in groups.iter().zip(needs) {
            if need <= self.allowance(group, Self::expected) * TOLERANCE {
                continue;
            }
            let reason = format!("demand is {}", self.describe(group, need));
            while need > self.allowance(group, Self::expected) {
                let open = self.scalable(group).filter(|(index, bounds)| self.counts[*index] < bounds.max_replicas);
                let Some((index, bounds)) = open.min_by_key(|&(index, bounds)| self.fill(index, bounds)) else { break };
                self.counts[index] += 1;
                self.reasons[index] = format!("{reason}, and the target is {}%", bounds.target_utilization);
            }
        }
        self.counts != before
    }

    /// Takes nodes away, from the fullest pool first, while every group that loses one still carries its peak.
    fn shrink(&mut self, groups: &[Group], peaks: impl Fn(Duration) -> Option<Vec<f64>>) {
        let Some(whole) = groups.last() else { return };
        let mut open: Vec<_> = (self.scalable(whole))
            .filter_map(|(index, bounds)| Some((index, bounds, peaks(bounds.scale_down_delay)?)))
            .collect();
        while let Some(fullest) = (0..open.len()).max_by_key(|&at| self.fill(open[at].0, open[at].1)) {
            let (index, bounds, ref peaks) = open[fullest];
            self.counts[index] -= 1;
            let mut affected = groups.iter().zip(peaks).filter(|(group, _)| group.contains(&index));
            if self.counts[index] >= bounds.min_replicas
                && affected.all(|(group, peak)| *peak <= self.allowance(group, Self::staying))
            {
                self.reasons[index] = format!(
                    "for {:?}, demand has been at most {}, and the target is {}%",
                    bounds.scale_down_delay,
                    self.describe(whole, peaks[groups.len() - 1]),
                    bounds.target_utilization
                );
            } else {
                self.counts[index] += 1;
                open.remove(fullest);
            }
        }
    }

    fn steps(self) -> Vec<Step> {
        (self.settings.pools.iter().zip(self.pools).zip(self.counts.into_iter().zip(self.reasons)))
            .map(|((pool, state), (to, reason))| Step { pool: pool.name.clone(), from: state.replicas, to, reason })
            .filter(|step| step.from != step.to)
            .collect()
    }

    fn scalable(&self, group: &Group) -> impl Iterator<Item = (usize, Autoscaling)> {
        group.iter().filter_map(|&index| Some((index, self.settings.pools[index].autoscaling?)))
    }

    /// How much of its `maxReplicas` a pool has, in millionths.
    fn fill(&self, index: usize, bounds: Autoscaling) -> u64 {
        u64::from(self.counts[index]) * 1_000_000 / u64::from(bounds.max_replicas.max(1))
    }

    /// The nodes to count on when growing. Those that were asked for count, or each sample would ask again.
    fn expected(&self, index: usize) -> f64 {
        let is_coming = self.settings.pools[index].autoscaling.is_some() || self.pools[index].is_rolling;
        if is_coming { self.counts[index].into() } else { self.staying(index) }
    }

    /// The ready nodes that the count would leave. A StatefulSet keeps its lowest ordinals, ready or not.
    fn staying(&self, index: usize) -> f64 {
        self.pools[index].ready.iter().filter(|ordinal| **ordinal < self.counts[index]).count() as f64
    }

    fn spc(&self, index: usize) -> f64 {
        self.settings.pools[index].spc.map_or(0.0, f64::from)
    }

    /// The requests a second that a group answers at its targets. A pool without one takes the group's lowest.
    fn allowance(&self, group: &Group, nodes: fn(&Self, usize) -> f64) -> f64 {
        let lowest = self.scalable(group).map(|(_, bounds)| bounds.target_utilization).min().unwrap_or(100);
        let share = |&index: &usize| {
            let target = self.settings.pools[index].autoscaling.map_or(lowest, |bounds| bounds.target_utilization);
            nodes(self, index) * self.spc(index) * f64::from(target) / 100.0
        };
        group.iter().map(share).sum()
    }

    /// Holds a need against the group's SPC before this decision.
    fn describe(&self, group: &Group, need: f64) -> String {
        let spc: f64 = group.iter().map(|&index| f64::from(self.pools[index].replicas) * self.spc(index)).sum();
        let whose = if groups::is_whole(self.settings, group) {
            "the cluster's SPC".into()
        } else {
            let names: Vec<_> = group.iter().map(|&index| self.settings.pools[index].name.as_str()).collect();
            format!("the SPC of the only homes of their layers ({})", names.join(", "))
        };
        format!("{need:.0} requests a second, {:.0}% of {whose}", 100.0 * need / spc.max(1.0))
    }
}
