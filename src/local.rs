//! A whole cluster in this process, under the planning loop that the operator runs.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, ensure};
use futures::future::join_all;
use tilefleet_core::{TOKEN_VARIABLE, spec::Cluster};
use tilefleet_node::{Journal, NodeOptions, PurgeSource, Roster, RunningNode};
use tilefleet_operator::planning::{self, Endpoint, Summary, Target};
use tokio::sync::watch;

const FIRST_PLAN_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, clap::Args)]
pub struct Ports {
    /// Where the first node serves tiles; each further node takes the next port, or any free one after port 0
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDRESS")]
    pub listen: SocketAddr,
    /// The same for metrics, plans and peers
    #[arg(long, default_value = "127.0.0.1:9090", value_name = "ADDRESS")]
    pub admin_listen: SocketAddr,
}

pub struct Fleet {
    nodes: Vec<RunningNode>,
    /// The planning loop ends when this is dropped.
    target: watch::Sender<Target>,
}

impl Fleet {
    /// Starts every replica of every pool, and returns once all hold a plan.
    pub async fn start(cluster: &Cluster, ports: &Ports, show_fleet: bool) -> anyhow::Result<Self> {
        let token = std::env::var(TOKEN_VARIABLE).unwrap_or_else(|_| format!("{:032x}", rand::random::<u128>()));
        let roster = show_fleet.then(Roster::default);
        let settings = &cluster.settings;
        let journal = Journal::open(None)?;
        let mut nodes = Vec::new();
        for pool in &settings.pools {
            for ordinal in 0..pool.initial_replicas() {
                nodes.push(RunningNode::start(NodeOptions {
                    name: format!("{}-{}-{ordinal}", cluster.name, pool.name),
                    pool: pool.name.clone(),
                    capacity: pool.capacity,
                    token: token.clone(),
                    settings: settings.clone(),
                    purges: PurgeSource::Journal(journal.clone()),
                    listen: nth_port(ports.listen, nodes.len()).context("--listen leaves too few ports")?,
                    admin_listen: nth_port(ports.admin_listen, nodes.len())
                        .context("--admin-listen leaves too few ports")?,
                    advertise: None,
                    peers: None,
                    roster: roster.clone(),
                })?);
            }
        }
        ensure!(!nodes.is_empty(), "spec.pools: every pool has replicas: 0, so there is no node to run");

        let endpoint =
            |node: &RunningNode| Endpoint { name: node.name().into(), pool: node.pool().into(), address: node.admin() };
        let (target, targets) =
            watch::channel(Target { settings: settings.clone(), nodes: nodes.iter().map(endpoint).collect() });
        tokio::spawn(planning::run(targets, token, watch::Sender::new(Summary::default())));
        let all_ready = join_all(nodes.iter().map(RunningNode::ready));
        tokio::time::timeout(FIRST_PLAN_TIMEOUT, all_ready)
            .await
            .context("the planner cannot reach the admin ports")?;
        Ok(Self { nodes, target })
    }

    pub fn nodes(&self) -> &[RunningNode] {
        &self.nodes
    }

    pub async fn stop(self) {
        drop(self.target);
        join_all(self.nodes.into_iter().map(RunningNode::stop)).await;
    }
}

fn nth_port(first: SocketAddr, index: usize) -> Option<SocketAddr> {
    let step = if first.port() == 0 { 0 } else { u16::try_from(index).ok()? };
    Some(SocketAddr::new(first.ip(), first.port().checked_add(step)?))
}
