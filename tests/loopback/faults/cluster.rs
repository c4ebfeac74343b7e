//! Four node processes under load, with the test in the place of the planner and of Kubernetes.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, atomic::Ordering::Relaxed},
};

use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde_json::json;
use tilefleet_core::{
    settings::{Settings, Stamp},
    spec,
    wire::{Member, MemberIndex, Plan, Replica},
};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{
    NODES,
    journal::Journal,
    network::{Network, TURNS, token_of},
    source::{Mood, Source},
    visitors::{HOT_TILES, Visitors, hot_tile},
};
use crate::support::{CLIENT, Reply, eventually, merged, pods};

/// The first so many nodes are the homes of `pooled`.
pub const RENDERERS: usize = 2;

pub struct Running {
    load: AbortOnDropHandle<()>,
    pub control: Option<AbortOnDropHandle<()>>,
    pub visitors: Arc<Visitors>,
    pub pod: pods::Pod,
    relay: AbortOnDropHandle<()>,
}

pub struct Cluster {
    nodes: [Option<Running>; NODES],
    pub network: Arc<Network>,
    pub journal: Arc<Mutex<Journal>>,
    pub mood: watch::Sender<Mood>,
    /// The second is under `sourceLimits`.
    sources: [Source; 2],
    version: u64,
    pub dice: Xoshiro256PlusPlus,
}

fn pool_of(node: usize) -> &'static str {
    if node < RENDERERS { "render" } else { "edge" }
}

impl Cluster {
    pub async fn start(seed: u64) -> Self {
        let (mood, mut dice) = (watch::Sender::new(Mood::Well), Xoshiro256PlusPlus::seed_from_u64(seed));
        let sources = [
            Source::start(mood.subscribe(), dice.random()).await,
            Source::start(mood.subscribe(), dice.random()).await,
        ];
        let (nodes, network, journal) = Default::default();
        let mut cluster = Self { nodes, network, journal, mood, sources, version: 0, dice };
        let started = join_all((0..NODES).map(|index| cluster.spawn(index, &[]))).await;
        let plan = cluster.plan_over(started.iter().map(|(pod, _)| pod).enumerate());
        for (pod, _) in &started {
            assert_eq!(pod.node.push(&plan).await, 200);
        }
        cluster.version = plan.version;
        for (index, started) in started.into_iter().enumerate() {
            cluster.put_under_load(index, started);
        }
        cluster
    }

    pub fn node(&mut self, index: usize) -> &mut Running {
        self.nodes[index].as_mut().unwrap()
    }

    pub fn running(&self) -> impl Iterator<Item = &Running> {
        self.nodes.iter().flatten()
    }

    /// The node that grants the turns at the limited source.
    pub fn keeper(&self) -> usize {
        self.network.calls.lock().unwrap().iter().rfind(|call| call.errand == TURNS).unwrap().to
    }

    /// Its own visitors leave first, as their requests would die with it.
    pub async fn kill(&mut self, index: usize) {
        let Running { load, control, mut pod, relay, .. } = self.nodes[index].take().unwrap();
        for task in control.into_iter().chain([load]) {
            task.abort();
            assert!(task.await.unwrap_err().is_cancelled());
        }
        pod.process.child.kill().await.unwrap();
        drop(relay);
    }

    /// It comes back at another address, and has to find the cluster without a planner.
    pub async fn restart(&mut self, index: usize) {
        let peer = self.running().next().unwrap().pod.admin.to_string();
        let (pod, relay) = self.spawn(index, &["--peers", &peer]).await;
        let is_ready = async || {
            let readiness = Reply::to(CLIENT.get(format!("{}/readyz", pod.node.admin))).await;
            readiness.status == 200 && pod.node.status().await.plan_version == self.version
        };
        eventually("the new node has the plan", is_ready).await;
        self.put_under_load(index, (pod, relay));
    }

    /// It tells its peers the relay's address, which has the same port.
    async fn spawn(&self, index: usize, more: &[&str]) -> (pods::Pod, AbortOnDropHandle<()>) {
        let (own, relayed) = (format!("127.0.7.{}", index + 1), format!("127.0.8.{}", index + 1));
        let listen = format!("{own}:0");
        let addresses = ["--listen", &listen, "--admin-listen", &listen, "--advertise", &relayed];
        let arguments = [&["--pool", pool_of(index), "--capacity", "2Mi"], &addresses[..], more].concat();
        let (name, token) = (format!("node-{index}"), token_of(index));
        let pod = pods::start_with(&name, &self.settings(), &arguments, &[("TILEFLEET_TOKEN", &token)]).await;
        let relay = self.network.relay(index, pod.admin, SocketAddr::new(own.parse().unwrap(), pod.admin.port())).await;
        (pod, relay)
    }

    fn put_under_load(&mut self, index: usize, (pod, relay): (pods::Pod, AbortOnDropHandle<()>)) {
        let generation = self.journal.lock().unwrap().generation;
        let visitors = Visitors::new(index, pod.node.clone(), self.journal.clone(), generation);
        let (load, control) = (visitors.start_load(self.dice.random()), Some(visitors.start_control()));
        self.nodes[index] = Some(Running { load, control, visitors, pod, relay });
    }

    fn settings(&self) -> Settings {
        let (generation, [open, limited]) = (self.journal.lock().unwrap().generation, &self.sources);
        let layer = |name: &str, source: &Source, fields| {
            let url = format!("http://{}/{generation}/{name}/{{z}}/{{x}}/{{y}}", source.address);
            merged(json!({"name": name, "format": "png", "source": {"xyz": {"url": url}}}), &fields)
        };
        let spec = json!({
            "layers": [
                layer("plain", open, json!({"ttl": "2s", "staleWhileRevalidate": "1s"})),
                layer("vector", open, json!({"format": "pbf", "ttl": "2s", "staleWhileRevalidate": "0"})),
                layer("limited", limited, json!({})),
                layer("pooled", open, json!({"pools": ["render"]})),
                layer("ahead", open, json!({"prefetch": {"mode": "NewNeighbors"}})),
            ],
            "pools": [{"name": "render", "cacheCapacity": "2Mi"}, {"name": "edge", "cacheCapacity": "2Mi"}],
            "sourceLimits": [{"host": limited.address.to_string(), "requestsPerSecond": 1000, "maxConcurrent": 32}],
        });
        Settings { stamp: Stamp { created: 1, generation }, ..spec::Cluster::validate("t", &spec).unwrap().settings }
    }

    /// The next version of the plan, with weights and copies by the dice.
    pub fn plan(&mut self, members: &[usize]) -> Plan {
        let nodes = std::mem::take(&mut self.nodes);
        let plan = self.plan_over(members.iter().map(|index| (*index, &nodes[*index].as_ref().unwrap().pod)));
        self.nodes = nodes;
        plan
    }

    fn plan_over<'a>(&mut self, members: impl Iterator<Item = (usize, &'a pods::Pod)>) -> Plan {
        let (settings, dice) = (self.settings(), &mut self.dice);
        let member = |(index, pod): (usize, &pods::Pod)| Member {
            name: pod.node.name.clone(),
            pool: pool_of(index).into(),
            address: pod.admin,
            capacity: 2 << 20,
            disk: 0,
            spc: None,
            weight: dice.random_range(2..=4),
        };
        let members: Vec<_> = members.map(member).collect();
        let keys =
            settings.layers.iter().flat_map(|it| (0..HOT_TILES).map(|hot| format!("{}/{}", it.id, hot_tile(hot))));
        let replica = |key: String| {
            let holders = (0..members.len() as MemberIndex).filter(|_| dice.random_bool(0.4)).collect();
            Replica { key: key.parse().unwrap(), holders }
        };
        let replicas = keys.map(replica).collect();
        Plan { version: self.version + 1, settings, members, replicas }
    }

    pub async fn push(&mut self, index: usize, plan: &Plan) {
        self.version = plan.version;
        let node = self.node(index);
        assert_eq!(node.pod.node.push(plan).await, 200);
        node.visitors.generation.store(plan.settings.stamp.generation, Relaxed);
    }

    /// Waits until all nodes hold the newest plan and see each other, and earlier requests have ended.
    pub async fn settle(&self) {
        for Running { pod, visitors, .. } in self.running() {
            eventually("it has the plan", async || pod.node.status().await.plan_version == self.version).await;
            visitors.generation.store(self.journal.lock().unwrap().generation, Relaxed);
            eventually("it sees its peers", async || pod.node.metric("tilefleet_peers_down").await == 0).await;
        }
        join_all(self.running().map(|node| node.visitors.finish())).await;
    }
}
