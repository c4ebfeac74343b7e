//! Works out a resource's status, and writes it.

pub mod pools;
#[cfg(test)]
mod tests;
mod writer;

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};

use self::pools::PoolView;
pub use self::writer::{Notice, Writer, announce};
use crate::{
    planning::Summary,
    reconcile::Outcome,
    resource::{PoolStatus, Status},
};

const READY: &str = "Ready";
pub const APPLIED: &str = "Applied";
const DEGRADED: &str = "Degraded";
const MAX_MESSAGE_BYTES: usize = 8192;

/// Whether a condition holds, its reason and its message.
type Finding = (bool, &'static str, String);

pub struct Facts<'a> {
    pub outcome: &'a Outcome,
    pub pools: &'a [PoolView],
    pub summary: &'a Summary,
}

impl Facts<'_> {
    /// Times of transition, and figures that are not known just now, are carried over from `previous`.
    pub fn status(&self, previous: &Status, now: Timestamp) -> Status {
        let generation = self.outcome.generation;
        let condition = |kind: &str, (holds, reason, message): Finding| {
            let status = if holds { "True" } else { "False" };
            let unchanged = condition(previous, kind).filter(|before| before.status == status);
            Condition {
                type_: kind.into(),
                status: status.into(),
                reason: reason.into(),
                message: shorten(message, MAX_MESSAGE_BYTES),
                observed_generation: Some(generation),
                last_transition_time: unchanged.map_or(Time(now), |before| before.last_transition_time.clone()),
            }
        };
        let (ready, summary) = (self.total(|pool| pool.ready_replicas), self.summary);
        let rate = summary.requests_per_second.map(|rate| rate.round() as i64);
        let replicated = summary.target_version.map(|_| count(summary.replicated_tiles));
        Status {
            observed_generation: generation,
            conditions: vec![
                condition(READY, self.ready()),
                condition(APPLIED, self.applied()),
                condition(DEGRADED, self.degraded()),
            ],
            nodes: format!("{ready}/{}", self.total(|pool| pool.replicas)),
            pools: self.pools.iter().map(|pool| pool.counts.clone()).collect(),
            hit_percent: summary.hit_ratio.map(|ratio| (ratio * 1e3).round() / 10.0).or(previous.hit_percent),
            requests_per_second: rate.or(previous.requests_per_second).filter(|_| ready > 0),
            replicated_tiles: replicated.or(previous.replicated_tiles).filter(|_| ready > 0),
        }
    }

    fn total(&self, of: fn(&PoolStatus) -> i64) -> i64 {
        self.pools.iter().map(|pool| of(&pool.counts)).sum()
    }

    fn applied(&self) -> Finding {
        match &self.outcome.failure {
            Some(failure) => (false, failure.reason(), failure.to_string()),
            None => (true, "Applied", format!("Generation {} is applied", self.outcome.generation)),
        }
    }

    fn ready(&self) -> Finding {
        let stamp = self.outcome.running.settings.as_ref().map(|settings| settings.stamp);
        if let Some(failure) = &self.outcome.failure {
            let earlier = stamp.filter(|stamp| stamp.generation < self.outcome.generation);
            let aside = earlier.map(|stamp| format!(" (generation {} stays in force)", stamp.generation));
            return (false, failure.reason(), format!("{failure}{}", aside.unwrap_or_default()));
        }
        let short = |word: &str, have: fn(&PoolStatus) -> i64| -> Vec<String> {
            let behind = self.pools.iter().filter(|pool| have(&pool.counts) < pool.counts.replicas);
            behind
                .flat_map(|PoolView { counts, obstacles, .. }| {
                    let line = format!("pool {} has {} of {} nodes {word}", counts.name, have(counts), counts.replicas);
                    [line].into_iter().chain(obstacles.iter().take(1).cloned())
                })
                .collect()
        };
        let out_of_step = (self.pools.iter().flat_map(|pool| &pool.members)).filter_map(|member| {
            let node = self.summary.nodes.iter().find(|node| node.endpoint == *member);
            let held = node.filter(|node| self.summary.is_in_step(node)).and_then(|node| node.status.as_ref());
            let is_in_step = held.is_some_and(|status| Some(status.stamp) == stamp);
            let cause = node.and_then(|node| node.error.as_deref()).unwrap_or("does not hold the plan yet");
            (!is_in_step).then(|| format!("node {} {cause}", member.name))
        });
        let is_closed = !self.pools.iter().any(|pool| pool.is_entry && pool.counts.replicas > 0);
        let hindrances = [
            ("ScaledToZero", is_closed.then(|| "no pool in the Service has any replicas".into()).into_iter().collect()),
            ("NodesNotReady", short("ready", |pool| pool.ready_replicas)),
            ("RollingOut", short("updated", |pool| pool.updated_replicas)),
            ("AwaitingPlan", out_of_step.collect()),
        ];
        match hindrances.into_iter().find(|(_, lines)| !lines.is_empty()) {
            Some((reason, lines)) => (false, reason, join(&lines)),
            None => (true, "Ready", "All nodes are ready and hold the plan".into()),
        }
    }

    fn degraded(&self) -> Finding {
        let layers = self.outcome.running.settings.iter().flat_map(|settings| &settings.layers);
        let has_nodes = self.pools.iter().any(|pool| !pool.members.is_empty());
        let homeless = layers
            .filter(|layer| {
                let mut homes = self.pools.iter().filter(|pool| layer.is_homed_in(&pool.counts.name));
                has_nodes && homes.all(|pool| pool.members.is_empty())
            })
            .map(|layer| format!("layer {} has no ready node in its pools, {}", layer.name, layer.pools.join(", ")));
        let silent = (self.summary.nodes.iter())
            .filter_map(|node| Some(format!("node {} {}", node.endpoint.name, node.error.as_ref()?)));
        let mut problems: Vec<_> = self.summary.statuses().flat_map(|status| status.problems.clone()).collect();
        problems.sort();
        problems.dedup();
        let failing_disks = self.summary.statuses().filter_map(|status| {
            Some(format!("node {} does without its disk: {}", status.name, status.disk.as_ref()?.problem.as_ref()?))
        });
        let troubles = [
            ("LayerProblem", problems),
            ("LayerWithoutHome", homeless.collect()),
            ("NodeUnreachable", silent.collect()),
            ("DiskFailing", failing_disks.collect()),
        ];
        match troubles.into_iter().find(|(_, lines)| !lines.is_empty()) {
            Some((reason, lines)) => (true, reason, join(&lines)),
            None => (false, "AsExpected", "No node reports a problem".into()),
        }
    }
}

pub fn is_ready(status: &Status) -> bool {
    condition(status, READY).is_some_and(|ready| ready.status == "True")
}

fn condition<'a>(status: &'a Status, kind: &str) -> Option<&'a Condition> {
    status.conditions.iter().find(|condition| condition.type_ == kind)
}

fn count(number: usize) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn join(lines: &[String]) -> String {
    const MOST: usize = 6;
    let listed = lines[..lines.len().min(MOST)].join("; ");
    if lines.len() > MOST { format!("{listed}; and {} more", lines.len() - MOST) } else { listed }
}

pub fn shorten(mut text: String, most_bytes: usize) -> String {
    if text.len() > most_bytes {
        text.truncate(text.floor_char_boundary(most_bytes - 3));
        text.push_str("...");
    }
    text
}
