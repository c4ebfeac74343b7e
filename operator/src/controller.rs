//! The operator's process: its watches, the queue of reconciles, and its health endpoints.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{Router, http::StatusCode, routing::get};
use futures::StreamExt;
use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{ConfigMap, Pod, Service},
};
use kube::{
    Api, Client, ResourceExt,
    runtime::{
        Controller, WatchStreamExt,
        controller::{self, Action},
        reflector::{self, ObjectRef, Store, store::Writer},
        watcher::{self, Event, watcher},
    },
};
use parking_lot::Mutex;
use tokio::{net::TcpListener, time::timeout};
use tracing::{info, warn};

use crate::{
    build::NodeImage,
    layout::CLUSTER_LABEL,
    reconcile::{Failure, Memory, reconcile},
    resource::TileCacheCluster,
    steward::Steward,
};

/// Secrets are not watched, which would take the right to list them, so a deleted one is found this late.
const RESYNC: Duration = Duration::from_mins(2);
const RECONCILE_TIMEOUT: Duration = Duration::from_mins(2);
/// The controller does not tell of deleted resources, so their stewards are looked for.
const SWEEP: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Config {
    pub node_image: NodeImage,
    /// Where `/healthz` and `/readyz` are served.
    pub listen: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot find a Kubernetes cluster; run in a pod, or set KUBECONFIG")]
    Connect(#[source] Box<kube::Error>),
    #[error("cannot listen on {0}")]
    Listen(SocketAddr, #[source] std::io::Error),
}

/// Runs the operator until the future is dropped. That is safe at any point: it keeps no state of its own.
pub async fn run(config: Config) -> Result<(), StartError> {
    let client = Client::try_default().await.map_err(|error| StartError::Connect(error.into()))?;
    let cannot_listen = |error| StartError::Listen(config.listen, error);
    let listener = TcpListener::bind(config.listen).await.map_err(cannot_listen)?;
    let is_ready = Arc::new(AtomicBool::new(false));
    tokio::select! {
        served = axum::serve(listener, health(is_ready.clone())) => served.map_err(cannot_listen),
        () = operate(client, config.node_image, &is_ready) => Ok(()),
    }
}

fn health(is_ready: Arc<AtomicBool>) -> Router {
    let readiness = async move || {
        if is_ready.load(Ordering::Relaxed) {
            (StatusCode::OK, "ok\n")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "has not yet listed the TileCacheClusters and their pods\n")
        }
    };
    Router::new().route("/healthz", get(async || "ok\n")).route("/readyz", get(readiness))
}

struct Context {
    client: Client,
    image: NodeImage,
    pods: Store<Pod>,
    clusters: Mutex<HashMap<ObjectRef<TileCacheCluster>, Tended>>,
}

/// What is kept of a resource between reconciles.
#[derive(Default)]
struct Tended {
    uid: Option<String>,
    memory: Memory,
    steward: Option<Steward>,
    failures: u32,
}

/// All that writes to the API server or to nodes happens within this future.
async fn operate(client: Client, image: NodeImage, is_ready: &AtomicBool) {
    let (pods, pod_writer) = reflector::store();
    let context = Arc::new(Context { client: client.clone(), image, pods, clusters: Mutex::default() });
    let controller = Controller::new(Api::<TileCacheCluster>::all(client.clone()), watcher::Config::default())
        .owns(Api::<StatefulSet>::all(client.clone()), labelled())
        .owns(Api::<Service>::all(client.clone()), labelled())
        .owns(Api::<ConfigMap>::all(client), labelled())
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
        is_ready.store(true, Ordering::Relaxed);
        info!("watching TileCacheClusters in all namespaces");
        loop {
            tokio::time::sleep(SWEEP).await;
            context.clusters.lock().retain(|key, tended| {
                resources
                    .get(key)
                    .is_some_and(|now| now.uid() == tended.uid && now.metadata.deletion_timestamp.is_none())
            });
        }
    };
    tokio::select! {
        () = follow_pods(&context, pod_writer) => {}
        () = reconciling => {}
        () = sweeping => {}
    }
}

fn labelled() -> watcher::Config {
    watcher::Config::default().labels(CLUSTER_LABEL)
}

async fn follow_pods(context: &Context, writer: Writer<Pod>) {
    let events = watcher(Api::<Pod>::all(context.client.clone()), labelled()).default_backoff().modify(|pod| {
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
    let outcome = timeout(RECONCILE_TIMEOUT, reconcile(&context.client, &resource, &context.image, &mut memory))
        .await
        .unwrap_or_else(|_| Err(Failure::Api("the API server did not answer in time".into())));
    context.with(&resource, |tended| {
        tended.memory = memory;
        let failure = outcome.as_ref().map_or_else(Some, |outcome| outcome.failure.as_ref()).cloned();
        if let Ok(mut outcome) = outcome {
            if let Some(steward) = &tended.steward {
                // A hiccup of the API server does not undo a spec that was applied.
                if matches!(failure, Some(Failure::Api(_))) && steward.is_applied(outcome.generation) {
                    outcome.failure = None;
                }
                steward.report(outcome);
            } else {
                let (client, pods) = (context.client.clone(), context.pods.clone());
                tended.steward = Some(Steward::start(client, resource.clone(), pods, outcome));
            }
        }
        match failure {
            // Only an edit mends an invalid spec.
            None | Some(Failure::Invalid(_)) => {
                tended.failures = 0;
                Ok(Action::requeue(RESYNC))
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
        let tended = clusters.entry(ObjectRef::from_obj(resource)).or_default();
        if tended.uid != resource.metadata.uid {
            *tended = Tended { uid: resource.uid(), ..Tended::default() };
        }
        work(tended)
    }
}
