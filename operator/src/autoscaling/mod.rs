//! Scales the pools that have `autoscaling`. This part reads and writes; `decision` decides.

mod decision;
mod groups;
#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::{
    Api, Client, ResourceExt,
    api::{Patch, PatchParams},
    runtime::events::EventType,
};
use serde_json::json;
use tokio::time::timeout;
use tracing::warn;

use self::decision::{Autoscaler, PoolState, Step};
use crate::{
    metrics::ClusterMetrics,
    planning::Summary,
    reconcile::Running,
    resource::TileCacheCluster,
    status::{Notice, announce, pools::PoolView},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

pub struct Scaler {
    client: Client,
    resource: Arc<TileCacheCluster>,
    metrics: Arc<ClusterMetrics>,
    autoscaler: Autoscaler,
    windows_seen: u64,
    /// The version of each pool's StatefulSet that was last written over, and when.
    attempts: HashMap<String, (Option<String>, Instant)>,
}

impl Scaler {
    pub fn new(client: Client, resource: Arc<TileCacheCluster>, metrics: Arc<ClusterMetrics>) -> Self {
        Self { client, resource, metrics, autoscaler: Autoscaler::default(), windows_seen: 0, attempts: HashMap::new() }
    }

    /// `pools` are in the order of the settings.
    pub async fn follow(&mut self, running: &Running, pools: &[PoolView], summary: &Summary) {
        let is_new = std::mem::replace(&mut self.windows_seen, summary.windows) != summary.windows;
        let is_wanted = running.settings.iter().flat_map(|found| &found.pools).any(|pool| pool.autoscaling.is_some());
        let Some(settings) = running.settings.as_ref().filter(|_| is_wanted) else {
            self.autoscaler = Autoscaler::default();
            return;
        };
        let states: Vec<_> = pools.iter().map(state).collect();
        self.attempts.retain(|_, (_, at)| at.elapsed() < RETRY_PAUSE);
        for step in self.autoscaler.decide(settings, &states, is_new.then_some(&summary.demand), Instant::now()) {
            if let Some(set) = running.stateful_set(&step.pool) {
                self.take(step, set).await;
            }
        }
    }

    async fn take(&mut self, Step { pool, from, to, reason }: Step, set: &StatefulSet) {
        let version = set.resource_version();
        if self.attempts.get(&pool).is_some_and(|(tried, _)| *tried == version) {
            return;
        }
        // With the version, a step that rests on a stale count or spec is refused.
        let patch = Patch::Merge(json!({"metadata": {"resourceVersion": version}, "spec": {"replicas": to}}));
        self.attempts.insert(pool.clone(), (version, Instant::now()));
        let api = Api::<StatefulSet>::namespaced(self.client.clone(), &set.namespace().unwrap_or_default());
        let params = PatchParams { field_manager: Some("tilefleet-autoscaler".into()), ..PatchParams::default() };
        match timeout(CALL_TIMEOUT, api.patch(&set.name_any(), &params, &patch)).await {
            Ok(Ok(_)) => {
                self.metrics.count_step(&pool, to > from);
                let message = format!("Scaled pool {pool} from {from} to {to} nodes: {reason}");
                let reason = if to > from { "ScaledUp" } else { "ScaledDown" }.into();
                announce(&self.client, &self.resource, Notice { kind: EventType::Normal, reason, message }).await;
            }
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => {}
            Ok(Err(error)) => warn!(pool, %error, "cannot scale"),
            Err(error) => warn!(pool, %error, "cannot scale"),
        }
    }
}

fn state(PoolView { counts, members, .. }: &PoolView) -> PoolState {
    PoolState {
        replicas: counts.replicas.try_into().unwrap_or(u16::MAX),
        ready: members.iter().filter_map(|member| member.name.rsplit('-').next()?.parse().ok()).collect(),
        is_rolling: counts.updated_replicas < counts.ready_replicas,
    }
}
