//! A task for each resource, which keeps its planning loop on the right pods, its pools in size and its status true.
//! A slow node or a broken resource holds up only its own.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{api::core::v1::Pod, jiff::Timestamp};
use kube::{Client, ResourceExt, runtime::reflector::Store};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, info_span};

use crate::{
    autoscaling::Scaler,
    build::Token,
    layout::CLUSTER_LABEL,
    metrics::ClusterMetrics,
    planning::{self, Summary, Target},
    reconcile::Outcome,
    resource::TileCacheCluster,
    status::{Facts, Writer, is_ready, pools},
    tasks::Desk,
};

/// Changes that come this close together make one plan.
const DEBOUNCE: Duration = Duration::from_millis(100);

/// Dropping it stops the task and its planning.
pub struct Steward {
    outcomes: watch::Sender<Arc<Outcome>>,
    pod_changes: Arc<Notify>,
    pub desk: Arc<Desk>,
    _task: AbortOnDropHandle<()>,
}

impl Steward {
    pub fn start(
        client: Client,
        resource: Arc<TileCacheCluster>,
        pods: Store<Pod>,
        metrics: Arc<ClusterMetrics>,
        outcome: Outcome,
    ) -> Self {
        let (outcomes, receiver) = watch::channel(Arc::new(outcome));
        let pod_changes = Arc::new(Notify::new());
        let span = info_span!(parent: None, "cluster", namespace = resource.namespace(), name = resource.name_any());
        let desk = Arc::new(Desk::new(client.clone(), &resource));
        let work = run(client, resource, pods, metrics, desk.clone(), receiver, pod_changes.clone());
        let task = tokio::spawn(work.instrument(span));
        Self { outcomes, pod_changes, desk, _task: AbortOnDropHandle::new(task) }
    }

    pub fn report(&self, outcome: Outcome) {
        self.outcomes.send_replace(Arc::new(outcome));
    }

    pub fn is_applied(&self, generation: i64) -> bool {
        let outcome = self.outcomes.borrow();
        outcome.generation == generation && outcome.failure.is_none()
    }

    pub fn pods_changed(&self) {
        self.pod_changes.notify_one();
    }
}

async fn run(
    client: Client,
    resource: Arc<TileCacheCluster>,
    pods: Store<Pod>,
    metrics: Arc<ClusterMetrics>,
    desk: Arc<Desk>,
    mut outcomes: watch::Receiver<Arc<Outcome>>,
    pod_changes: Arc<Notify>,
) {
    let name = resource.name_any();
    let mut scaler = Scaler::new(client.clone(), resource.clone(), metrics.clone());
    let mut writer = Writer::new(client, resource.clone());
    let mut plans_counted = 0;
    let (publisher, mut summaries) = watch::channel(Summary::default());
    let upkeep = desk.clone().keep_up(summaries.clone());
    let _upkeep = AbortOnDropHandle::new(tokio::spawn(upkeep.in_current_span()));
    let mut planning: Option<Planning> = None;
    loop {
        let outcome = outcomes.borrow_and_update().clone();
        let pods = pods.state_filter(|pod| {
            pod.metadata.namespace == resource.metadata.namespace && pod.labels().get(CLUSTER_LABEL) == Some(&name)
        });
        let pools = pools::view(&name, &outcome.running, &pods);

        // If the Secret is gone while the spec is broken, the nodes still have the old token.
        let token = outcome.running.token.clone().or_else(|| Some(planning.as_ref()?.token.clone()));
        if let (Some(settings), Some(token)) = (outcome.running.settings.clone(), token) {
            desk.follow(&settings, &token, &pods);
            let target = Target { settings, nodes: pools.iter().flat_map(|pool| pool.members.clone()).collect() };
            match planning.as_ref().filter(|planning| planning.token == token && !planning.task.is_finished()) {
                Some(planning) => planning.aim(target),
                None => planning = Some(Planning::start(target, token, publisher.clone())),
            }
        }

        let summary = summaries.borrow_and_update().clone();
        metrics.count_plans(summary.plans.saturating_sub(plans_counted));
        plans_counted = summary.plans;
        if let Some(settings) = &outcome.running.settings {
            metrics.show_pools(settings, &pools, &summary.demand);
        }
        scaler.follow(&outcome.running, &pools, &summary).await;

        let facts = Facts { outcome: &outcome, pools: &pools, summary: &summary };
        let again = writer.offer(facts.status(writer.written(), Timestamp::now())).await;
        metrics.show_ready(is_ready(writer.written()));
        tokio::select! {
            changed = outcomes.changed() => if changed.is_err() { return },
            _ = summaries.changed() => {}
            () = pod_changes.notified() => {}
            () = sleep_until(again.unwrap_or_else(Instant::now)), if again.is_some() => {}
        }
        sleep(DEBOUNCE).await;
    }
}

struct Planning {
    token: Token,
    target: watch::Sender<Target>,
    task: AbortOnDropHandle<()>,
}

impl Planning {
    fn start(target: Target, token: Token, summary: watch::Sender<Summary>) -> Self {
        let (target, receiver) = watch::channel(target);
        let task = tokio::spawn(planning::run(receiver, token.value.clone(), summary).in_current_span());
        Self { token, target, task: AbortOnDropHandle::new(task) }
    }

    fn aim(&self, target: Target) {
        if *self.target.borrow() != target {
            self.target.send_replace(target);
        }
    }
}
