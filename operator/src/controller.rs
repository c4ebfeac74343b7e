//! The leader's work: its watches and the queue of reconciles.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        apps::v1::StatefulSet,
        core::v1::{ConfigMap, Pod, Service},
    },
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject},
    runtime::{
        Controller, WatchStreamExt,
        controller::{self, Action},
        reflector::{self, ObjectRef, Store, store::Writer},
        watcher::{self, Event, watcher},
    },
};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use crate::{
    layout::CLUSTER_LABEL,
    metrics::{ClusterMetrics, Metrics},
    reconcile::{Failure, Memory, Platform, reconcile},
    resource::TileCacheCluster,
    steward::Steward,
    tasks::run_tasks,
};

/// Secrets are not watched, which would take the right to list them, so a deleted one is found this late.
const RESYNC: Duration = Duration::from_mins(2);
const UNFINISHED_PAUSE: Duration = Duration::from_secs(2);
const RECONCILE_TIMEOUT: Duration = Duration::from_mins(2);
/// The controller does not tell of deleted resources, so their stewards are looked for.
const SWEEP: Duration = Duration::from_secs(1);

/// The namespace that is watched, or all of them.
#[derive(Clone)]
pub struct Scope {
    pub client: Client,
    pub namespace: Option<String>,
}

impl Scope {
    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        let client = self.client.clone();
        match &self.namespace {
            Some(namespace) => Api::namespaced(client, namespace),
            None => Api::all(client),
        }
    }

    fn api_of(&self, kind: &ApiResource) -> Api<DynamicObject> {
        let client = self.client.clone();
        match &self.namespace {
            Some(namespace) => Api::namespaced_with(client, namespace, kind),
            None => Api::all_with(client, kind),
        }
    }
}

struct Context {
    scope: Scope,
    platform: Arc<Platform>,
    metrics: Arc<Metrics>,
    pods: Store<Pod>,
    clusters: Mutex<HashMap<ObjectRef<TileCacheCluster>, Tended>>,
}

/// What is kept of a resource between reconciles.
struct Tended {
    uid: Option<String>,
    memory: Memory,
    metrics: Arc<ClusterMetrics>,
    steward: Option<Steward>,
    failures: u32,
}

/// But for the lease, all that writes to the API server or to nodes ends when this future is dropped.
pub async fn operate(scope: Scope, platform: Arc<Platform>, metrics: Arc<Metrics>) {
    let (pods, pod_writer) = reflector::store();
    let budgets = platform.budget_api.resource();
    let context = Arc::new(Context { scope: scope.clone(), platform, metrics, pods, clusters: Mutex::default() });
    let controller = Controller::new(scope.api::<TileCacheCluster>(), watcher::Config::default())
        .owns(scope.api::<StatefulSet>(), labelled())
        .owns(scope.api::<Service>(), labelled())
        .owns(scope.api::<ConfigMap>(), labelled())
        .owns_with(scope.api_of(&budgets), budgets, labelled())
        .with_config(controller::Config::default().debounce(Duration::from_millis(100)).concurrency(16));
    let resources = controller.store();

    let reconciling = async {
        // Before the pods are known, every cluster would seem to have none.
        let _ = context.pods.wait_until_ready().await;
        let results = controller.run(tend, |_, failure, _| Action::requeue(failure.retry_in), context.clone());
        results
            .for_each(async |result| match result {
                Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
                Err(controller::Error::ReconcilerFailed(error, resource)) => warn!(%resource, "{error}"),
                Err(controller::Error::QueueError(error)) => {
                    warn!(%error, "cannot watch; check that the CRD is installed and the chart's RBAC is in place");
                }
                Err(error) => warn!(%error, "the controller failed"),
            })
            .await;
    };
    let sweeping = async {
        let _ = resources.wait_until_ready().await;
        info!("watching TileCacheClusters in {}", scope.namespace.as_deref().unwrap_or("all namespaces"));
        loop {
            tokio::time::sleep(SWEEP).await;
            context.clusters.lock().retain(|key, tended| {
                resources
                    .get(key)
                    .is_some_and(|now| now.uid() == tended.uid && now.metadata.deletion_timestamp.is_none())
            });
        }
    };
    let tended = context.clone();
    let desks = move |key: &_| Some(tended.clusters.lock().get(key)?.steward.as_ref()?.desk.clone());
    tokio::select! {
        () = run_tasks(&scope, resources.clone(), desks) => {}
        () = follow_pods(&context, pod_writer) => {}
        () = reconciling => {}
        () = sweeping => {}
    }
}

fn labelled() -> watcher::Config {
    watcher::Config::default().labels(CLUSTER_LABEL)
}

async fn follow_pods(context: &Context, writer: Writer<Pod>) {
    let events = watcher(context.scope.api::<Pod>(), labelled()).default_backoff().modify(|pod| {
        pod.spec = None;
        pod.metadata.managed_fields = None;
    });
    let mut events = std::pin::pin!(events.reflect(writer));
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Apply(pod) | Event::Delete(pod)) => {
                let cluster = pod.labels().get(CLUSTER_LABEL).map_or("", String::as_str);
                let key = ObjectRef::new(cluster).within(&pod.namespace().unwrap_or_default());
                context
                    .clusters
                    .lock()
                    .get(&key)
                    .into_iter()
                    .flat_map(|tended| &tended.steward)
                    .for_each(Steward::pods_changed);
            }
            Ok(Event::InitDone) => {
                context.clusters.lock().values().flat_map(|tended| &tended.steward).for_each(Steward::pods_changed);
            }
            Ok(Event::Init | Event::InitApply(_)) => {}
            Err(error) => warn!(%error, "cannot watch pods"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{cause}; trying again in {retry_in:?}")]
struct Retry {
    cause: Failure,
    retry_in: Duration,
}

async fn tend(resource: Arc<TileCacheCluster>, context: Arc<Context>) -> Result<Action, Retry> {
    // The garbage collector is taking the objects away, and they must not be made again.
    if resource.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let mut memory = context.with(&resource, |tended| std::mem::take(&mut tended.memory));
    let (client, start) = (&context.scope.client, Instant::now());
    let outcome = timeout(RECONCILE_TIMEOUT, reconcile(client, &resource, &context.platform, &mut memory))
        .await
        .unwrap_or_else(|_| Err(Failure::Api("the API server did not answer in time".into())));
    context.with(&resource, |tended| {
        tended.memory = memory;
        let failure = outcome.as_ref().map_or_else(Some, |outcome| outcome.failure.as_ref()).cloned();
        tended.metrics.count_reconcile(failure.is_none(), start.elapsed());
        let is_unfinished = outcome.as_ref().is_ok_and(|outcome| outcome.is_unfinished);
        if let Ok(mut outcome) = outcome {
            if let Some(steward) = &tended.steward {
                // A hiccup of the API server does not undo a spec that was applied.
                if matches!(failure, Some(Failure::Api(_))) && steward.is_applied(outcome.generation) {
                    outcome.failure = None;
                }
                steward.report(outcome);
            } else {
                let (pods, metrics) = (context.pods.clone(), tended.metrics.clone());
                tended.steward = Some(Steward::start(client.clone(), resource.clone(), pods, metrics, outcome));
            }
        }
        match failure {
            // Only an edit mends an invalid spec.
            None | Some(Failure::Invalid(_)) => {
                tended.failures = 0;
                Ok(Action::requeue(if is_unfinished { UNFINISHED_PAUSE } else { RESYNC }))
            }
            Some(cause) => {
                let retry_in = RESYNC.min(Duration::from_millis(500) * (1 << tended.failures.min(10)));
                tended.failures = tended.failures.saturating_add(1);
                Err(Retry { cause, retry_in })
            }
        }
    })
}

impl Context {
    fn with<T>(&self, resource: &TileCacheCluster, work: impl FnOnce(&mut Tended) -> T) -> T {
        let mut clusters = self.clusters.lock();
        let fresh = || Tended {
            uid: resource.uid(),
            memory: Memory::default(),
            metrics: self.metrics.cluster(&resource.namespace().unwrap_or_default(), &resource.name_any()),
            steward: None,
            failures: 0,
        };
        let tended = clusters.entry(ObjectRef::from_obj(resource)).or_insert_with(fresh);
        if tended.uid != resource.metadata.uid {
            *tended = fresh();
        }
        work(tended)
    }
}
