//! What tasks need of one cluster: its settings, its pods, and its purge log, which it gets to every node.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};
use rand::seq::IndexedRandom;
use tilefleet_core::{
    purge::{Position, Purge, PurgeLog},
    settings::Settings,
    task::{SEED_PATH, SeedOrder, SeedReport},
};
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep, timeout},
};
use tracing::warn;

use super::purge_log::StoredLog;
use crate::{
    build::Token,
    layout::{self, ADMIN_PORT, CACHE_CONTAINER, POOL_LABEL},
    planning::{
        Endpoint, Summary,
        client::{AdminClient, CallError},
    },
    resource::TileCacheCluster,
};

const CALLS_AT_ONCE: usize = 32;
const API_TIMEOUT: Duration = Duration::from_secs(20);
/// A starting node with a disk waits to hear from the operator.
const UPKEEP_PAUSE: Duration = Duration::from_millis(500);
const LOOK_PAUSE: Duration = Duration::from_secs(5);
/// How long the purges that wait for a node share what one of them found.
const POLL_LIFE: Duration = Duration::from_secs(1);

pub struct Desk {
    last_poll: Mutex<Option<Poll>>,
    log: Mutex<StoredLog>,
    fleet: watch::Sender<Option<Arc<Fleet>>>,
}

struct Poll {
    position: Position,
    ended_at: Instant,
    stragglers: Arc<[Straggler]>,
}

struct Fleet {
    settings: Settings,
    token: Token,
    client: AdminClient,
    pods: Vec<NodePod>,
}

struct NodePod {
    endpoint: Endpoint,
    /// As Kubernetes last heard. That holds for a pod that is terminating or cut off, too.
    is_running: bool,
    is_ready: bool,
    is_terminating: bool,
}

/// A node that may still serve what a purge took, and why it has not confirmed.
pub struct Straggler {
    pub name: String,
    pub cause: String,
}

impl Desk {
    pub fn new(client: Client, resource: &TileCacheCluster) -> Self {
        let api = Api::namespaced(client, &resource.namespace().unwrap_or_default());
        Self {
            last_poll: Mutex::default(),
            log: StoredLog::new(api, layout::purges(&resource.name_any())).into(),
            fleet: watch::Sender::new(None),
        }
    }

    /// `pods` are all that have the cluster's label.
    pub fn follow(&self, settings: &Settings, token: &Token, pods: &[Arc<Pod>]) {
        let known =
            self.fleet.borrow().as_ref().filter(|fleet| fleet.token == *token).map(|fleet| fleet.client.clone());
        let Some(client) = known.or_else(|| AdminClient::new(token.value.clone()).ok()) else { return };
        let pods = pods.iter().filter_map(|pod| node_pod(pod)).collect();
        self.fleet.send_replace(Some(Arc::new(Fleet {
            settings: settings.clone(),
            token: token.clone(),
            client,
            pods,
        })));
    }

    /// `None` until the cluster has had a valid spec.
    pub fn settings(&self) -> Option<Settings> {
        self.fleet().map(|fleet| fleet.settings.clone())
    }

    pub async fn record(&self, purge: Arc<Purge>) -> Result<Position, String> {
        // First, so that a node that is ahead of the stored log is found before its next number is used.
        self.spread(|pod| pod.is_ready).await?;
        in_time(self.log.lock().await.append(purge)).await
    }

    /// Gives the log to every node, and names those that run and do not have it all.
    /// A node that does not run catches up before it serves.
    pub async fn stragglers(&self) -> Result<Arc<[Straggler]>, String> {
        let position = in_time(self.log.lock().await.get()).await?.position();
        let mut last = self.last_poll.lock().await;
        if let Some(last) =
            last.as_ref().filter(|last| last.position >= position && last.ended_at.elapsed() < POLL_LIFE)
        {
            return Ok(last.stragglers.clone());
        }
        let position = in_time(self.log.lock().await.get()).await?.position();
        let mut stragglers = self.spread(|_| true).await?;
        if stragglers.is_empty() {
            // Again, for one that has started meanwhile from a peer that was still behind.
            stragglers = self.spread(|pod| !pod.is_ready).await?;
        }
        Ok(last.insert(Poll { position, ended_at: Instant::now(), stragglers: stragglers.into() }).stragglers.clone())
    }

    /// Keeps the nodes' logs up with the stored one, between purges too.
    pub async fn keep_up(self: Arc<Self>, summaries: watch::Receiver<Summary>) {
        let (mut windows, mut last_error, mut looked_at) = (0, None, Instant::now());
        loop {
            sleep(UPKEEP_PAUSE).await;
            if self.fleet().is_none() {
                continue;
            }
            let summary = summaries.borrow().clone();
            let is_news = std::mem::replace(&mut windows, summary.windows) != summary.windows;
            let round = async {
                if looked_at.elapsed() > LOOK_PAUSE {
                    looked_at = Instant::now();
                    in_time(self.log.lock().await.look_for_changes()).await?;
                }
                let position = in_time(self.log.lock().await.get()).await?.position();
                let is_out_of_step = |pod: &NodePod| {
                    is_news && summary.statuses().any(|node| node.name == pod.endpoint.name && node.purges != position)
                };
                self.spread(|pod| pod.is_running && !pod.is_terminating && (!pod.is_ready || is_out_of_step(pod))).await
            };
            let error = round.await.err();
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                warn!("{error}");
            }
            last_error = error;
        }
    }

    async fn spread(&self, is_wanted: impl Fn(&NodePod) -> bool) -> Result<Vec<Straggler>, String> {
        let fleet = self.fleet().ok_or("the cluster has no valid spec")?;
        let log = in_time(self.log.lock().await.get()).await?;
        let calls: Vec<_> = (fleet.pods.iter().filter(|pod| is_wanted(pod)))
            .map(async |pod| (pod, supply(&fleet.client, &pod.endpoint, &log).await))
            .collect();
        let answers: Vec<_> = stream::iter(calls).buffered(CALLS_AT_ONCE).collect().await;
        let furthest = answers.iter().filter_map(|(_, answer)| answer.as_ref().ok()).max();
        let stored = in_time(self.log.lock().await.stay_ahead_of(furthest.copied().unwrap_or_default())).await?;
        if stored.log != log.position().log {
            return Err("the purge log has begun anew".into());
        }
        let stragglers = answers.into_iter().filter_map(|(pod, answer)| {
            let cause = match answer {
                Ok(position) if position >= log.position() => return None,
                Ok(_) => "did not take it".into(),
                Err(_) if !pod.is_running => return None,
                Err(error) => error.to_string(),
            };
            Some(Straggler { name: pod.endpoint.name.clone(), cause })
        });
        Ok(stragglers.collect())
    }

    fn fleet(&self) -> Option<Arc<Fleet>> {
        self.fleet.borrow().clone()
    }

    /// Gives the order to any ready node.
    pub async fn order(&self, order: &SeedOrder) -> Result<SeedReport, String> {
        let node = self.members().choose(&mut rand::rng()).cloned();
        let (node, fleet) = node.zip(self.fleet()).ok_or("no node is ready")?;
        let url = format!("http://{}{SEED_PATH}", node.address);
        fleet.client.post(url, order).await.map_err(|error| format!("node {} {error}", node.name))
    }

    pub fn members(&self) -> Vec<Endpoint> {
        let pods = self.fleet.borrow();
        let pods = pods.iter().flat_map(|fleet| &fleet.pods);
        pods.filter(|pod| pod.is_ready && !pod.is_terminating).map(|pod| pod.endpoint.clone()).collect()
    }
}

/// The first call carries nothing and finds out what the node lacks.
async fn supply(client: &AdminClient, node: &Endpoint, log: &PurgeLog) -> Result<Position, CallError> {
    let position = client.push_purges(node, &log.since(log.position())).await?.purges;
    if position >= log.position() {
        return Ok(position);
    }
    Ok(client.push_purges(node, &log.since(position)).await?.purges)
}

async fn in_time<T>(call: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    timeout(API_TIMEOUT, call).await.unwrap_or_else(|_| Err("the API server did not answer in time".into()))
}

/// The pods of a pool that was removed count too, for as long as they drain.
fn node_pod(pod: &Pod) -> Option<NodePod> {
    let (status, pool) = (pod.status.as_ref()?, pod.labels().get(POOL_LABEL)?.clone());
    let cache = status.container_statuses.iter().flatten().find(|container| container.name == CACHE_CONTAINER)?;
    let address = SocketAddr::new(status.pod_ip.as_ref()?.parse().ok()?, ADMIN_PORT);
    let has_ended = matches!(status.phase.as_deref(), Some("Succeeded" | "Failed"));
    (!has_ended).then(|| NodePod {
        endpoint: Endpoint { name: pod.name_any(), pool, address },
        is_running: cache.state.as_ref().is_some_and(|state| state.running.is_some()),
        is_ready: cache.ready,
        is_terminating: pod.metadata.deletion_timestamp.is_some(),
    })
}
