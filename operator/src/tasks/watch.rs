//! Watches the tasks: starts each, stops one that was edited or deleted, and deletes those whose time is up.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, Preconditions},
    runtime::{
        WatchStreamExt,
        reflector::{self, ObjectRef, Store},
        watcher::{self, watcher},
    },
};
use tilefleet_core::{settings::Settings, spec::parse_duration};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::{Desk, resource::TileCacheTask, runner};
use crate::{controller::Scope, inspect::cause_of, resource::TileCacheCluster};

/// Of each action and cluster. Further tasks wait their turn, oldest first.
const MAX_RUNNING: usize = 128;
const TICK: Duration = Duration::from_millis(100);
const CLEANING_PAUSE: Duration = Duration::from_secs(5);
/// Each task may hold a list of 1 MiB until it has been read.
const PAGE_SIZE: u32 = 50;

type Desks = Box<dyn Fn(&ObjectRef<TileCacheCluster>) -> Option<Arc<Desk>> + Send + Sync>;

/// What a running task can see beyond itself.
pub(super) struct Surroundings {
    pub client: Client,
    tasks: Store<TileCacheTask>,
    clusters: Store<TileCacheCluster>,
    desks: Desks,
}

impl Surroundings {
    pub fn desk(&self, task: &TileCacheTask) -> Option<Arc<Desk>> {
        (self.desks)(&cluster_of(task))
    }

    /// A task that came with an edit of its cluster, such as a new layer, must see that edit, unless it was refused.
    pub fn is_newest(&self, task: &TileCacheTask, settings: &Settings) -> bool {
        self.clusters.get(&cluster_of(task)).is_some_and(|cluster| {
            let judged =
                cluster.status.as_ref().filter(|status| status.observed_generation == cluster.stamp().generation);
            let mut conditions = judged.iter().flat_map(|status| &status.conditions);
            settings.stamp >= cluster.stamp()
                || conditions.any(|condition| condition.type_ == crate::status::APPLIED && condition.status == "False")
        })
    }

    /// A seed that ran beside such a purge would skip the tiles that it is about to take.
    pub fn earlier_purge(&self, seed: &TileCacheTask) -> Option<String> {
        let purge = self.tasks.find(|other| {
            other.field("action") == "Purge"
                && !other.is_finished()
                && (cluster_of(other), other.field("layer")) == (cluster_of(seed), seed.field("layer"))
                && other.creation_timestamp() <= seed.creation_timestamp()
        });
        purge.map(|purge| purge.name_any())
    }
}

fn cluster_of(task: &TileCacheTask) -> ObjectRef<TileCacheCluster> {
    ObjectRef::new(task.field("cluster")).within(&task.namespace().unwrap_or_default())
}

/// Every task stops when this future is dropped, and the next leader resumes it.
pub async fn run_tasks(
    scope: &Scope,
    clusters: Store<TileCacheCluster>,
    desks: impl Fn(&ObjectRef<TileCacheCluster>) -> Option<Arc<Desk>> + Send + Sync + 'static,
) {
    let (tasks, writer) = reflector::store();
    let config = watcher::Config::default().page_size(PAGE_SIZE);
    let events = watcher(scope.api::<TileCacheTask>(), config).default_backoff().modify(|task| {
        (task.metadata.managed_fields, task.metadata.annotations) = (None, None);
        if let Some(spec) = task.spec.0.as_object_mut() {
            spec.retain(|field, _| field != "tiles" && field != "packedTiles");
        }
    });
    let changes = tokio::sync::Notify::new();
    let watching = events.reflect(writer).for_each(async |event| match event {
        Ok(_) => changes.notify_one(),
        Err(error) => warn!(%error, "cannot watch TileCacheTasks; check that their CRD is installed"),
    });
    let surroundings = Arc::new(Surroundings { client: scope.client.clone(), tasks, clusters, desks: Box::new(desks) });
    let starting = async {
        let mut running = HashMap::new();
        loop {
            changes.notified().await;
            let mut open = surroundings.tasks.state_filter(|task| !task.is_finished());
            open.sort_by_cached_key(|task| (task.creation_timestamp(), task.name_any()));
            let mut counts = HashMap::new();
            let has_turn = |task: &Arc<TileCacheTask>| {
                // A purge that only waits for a node must not keep later ones from the others.
                let is_logged = task.current_status().is_some_and(|status| status.purge_number.is_some());
                let count = counts.entry((cluster_of(task), task.field("action") == "Purge")).or_insert(0);
                *count += usize::from(!is_logged);
                *count <= MAX_RUNNING || is_logged || task.spec.0["cancel"] == true
            };
            running = (open.into_iter().filter(has_turn))
                .map(|task| {
                    let run = (task.uid(), task.metadata.generation);
                    let start = || AbortOnDropHandle::new(tokio::spawn(runner::run(task, surroundings.clone())));
                    let handle = running.remove(&run).unwrap_or_else(start);
                    (run, handle)
                })
                .collect();
            sleep(TICK).await;
        }
    };
    tokio::select! {
        () = watching => {}
        () = starting => {}
        () = clean_up(&surroundings) => {}
    }
}

async fn clean_up(surroundings: &Surroundings) {
    loop {
        sleep(CLEANING_PAUSE).await;
        for task in surroundings.tasks.state_filter(|task| is_expired(task, Timestamp::now())) {
            let api =
                Api::<TileCacheTask>::namespaced(surroundings.client.clone(), &task.namespace().unwrap_or_default());
            // Not if it was edited meanwhile, which runs it again.
            let unchanged = Preconditions { resource_version: task.resource_version(), uid: task.uid() };
            let params = DeleteParams::default().preconditions(unchanged);
            if let Ok(Err(error)) = timeout(CLEANING_PAUSE, api.delete(&task.name_any(), &params)).await {
                warn!(task = task.name_any(), cause = cause_of(&error), "cannot delete a finished task");
            }
        }
    }
}

fn is_expired(task: &TileCacheTask, now: Timestamp) -> bool {
    let finished_at = task.current_status().and_then(|status| status.finished_at.as_ref());
    let age = finished_at.and_then(|time| Duration::try_from(now.duration_since(time.0)).ok());
    let ttl = parse_duration(task.field("ttlAfterFinished")).ok();
    task.metadata.deletion_timestamp.is_none() && age.zip(ttl).is_some_and(|(age, ttl)| age >= ttl)
}
