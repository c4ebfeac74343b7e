//! A whole cluster in this process, under the planning loop that the operator runs.

use std::{
    fs::{File, TryLockError},
    net::SocketAddr,
    path::Path,
    time::Duration,
};

use anyhow::{Context, ensure};
use futures::future::join_all;
use tilefleet_core::{TOKEN_VARIABLE, spec::Cluster};
use tilefleet_node::{DiskOptions, Journal, NodeOptions, PurgeSource, Roster, RunningNode, StartError};
use tilefleet_operator::planning::{self, Endpoint, Summary, Target};
use tokio::sync::watch;

/// With the time that a large disk may take to open.
const FIRST_PLAN_TIMEOUT: Duration = Duration::from_mins(1);
const PURGES_FILE: &str = "purges.json";
const LOCK_FILE: &str = "tilefleet.lock";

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
    _data_dir_lock: Option<File>,
}

impl Fleet {
    /// Starts every replica of every pool, and returns once all hold a plan.
    pub async fn start(
        cluster: &Cluster,
        ports: &Ports,
        data_dir: Option<&Path>,
        show_fleet: bool,
    ) -> anyhow::Result<Self> {
        let token = std::env::var(TOKEN_VARIABLE).unwrap_or_else(|_| format!("{:032x}", rand::random::<u128>()));
        let roster = show_fleet.then(Roster::default);
        let settings = &cluster.settings;
        let lock = data_dir.map(take).transpose()?.flatten();
        let journal = Journal::open(data_dir.map(|folder| folder.join(PURGES_FILE)));
        let mut nodes = Vec::new();
        for pool in &settings.pools {
            for ordinal in 0..pool.initial_replicas() {
                let name = format!("{}-{}-{ordinal}", cluster.name, pool.name);
                nodes.push(RunningNode::start(NodeOptions {
                    disk: data_dir
                        .zip(pool.disk)
                        .map(|(folder, size)| DiskOptions { folder: folder.join(&name), size }),
                    name,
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
        Ok(Self { _data_dir_lock: lock, nodes, target })
    }

    pub fn nodes(&self) -> &[RunningNode] {
        &self.nodes
    }

    pub async fn stop(self) {
        drop(self.target);
        join_all(self.nodes.into_iter().map(RunningNode::stop)).await;
    }
}

/// Each node locks its own folder too, but the purge log is the whole process's.
fn take(data_dir: &Path) -> Result<Option<File>, StartError> {
    let open = || File::options().create(true).append(true).open(data_dir.join(LOCK_FILE));
    let file = std::fs::create_dir_all(data_dir).and_then(|()| open()).map_err(TryLockError::Error);
    match file.and_then(|file| file.try_lock().map(|()| file)) {
        Ok(file) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Err(StartError::FolderTaken(data_dir.into())),
        Err(TryLockError::Error(error)) => {
            tracing::warn!(%error, "--data-dir: cannot write to {}", data_dir.display());
            Ok(None)
        }
    }
}

fn nth_port(first: SocketAddr, index: usize) -> Option<SocketAddr> {
    let step = if first.port() == 0 { 0 } else { u16::try_from(index).ok()? };
    Some(SocketAddr::new(first.ip(), first.port().checked_add(step)?))
}
