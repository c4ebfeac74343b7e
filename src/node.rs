//! `tilefleet node`

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use tilefleet_core::{
    TOKEN_VARIABLE,
    disk::check_size,
    spec::{parse_bytes, parse_duration},
    wire,
};
use tilefleet_node::{DiskOptions, NodeOptions, PurgeSource, RunningNode};

#[derive(clap::Args)]
#[command(after_help = "The cluster's token comes from TILEFLEET_TOKEN.")]
pub struct Args {
    /// The node's identity in the cluster: its pod's name
    #[arg(long)]
    name: String,
    /// The pool that it belongs to
    #[arg(long)]
    pool: String,
    /// Memory for tiles and their bookkeeping, such as 4Gi
    #[arg(long, value_parser = parse_bytes)]
    capacity: u64,
    /// A folder for tiles below memory; other files in it are left alone
    #[arg(long, value_name = "FOLDER", requires = "disk_size")]
    data_dir: Option<PathBuf>,
    /// The most that the tiles take in that folder, such as 100Gi
    #[arg(long, value_name = "SIZE", requires = "data_dir")]
    #[arg(value_parser = |text: &str| parse_bytes(text).and_then(check_size))]
    disk_size: Option<u64>,
    /// The settings to serve until a plan arrives, as the operator writes them
    #[arg(long, value_name = "FILE")]
    settings: PathBuf,
    /// The purge log to start from, as the operator writes it
    #[arg(long, value_name = "FILE")]
    purges: Option<PathBuf>,
    /// A name that resolves to all nodes, with their admin port; without it the node waits for a plan
    #[arg(long, value_name = "HOST:PORT")]
    peers: Option<String>,
    /// The address at which peers reach this node
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// Where to serve tiles [default: port 7878 of every address]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Where to serve metrics, plans and peers [default: port 7879 of every address]
    #[arg(long, value_name = "ADDRESS")]
    admin_listen: Option<SocketAddr>,
    /// How long to keep serving after SIGTERM, while the Service stops sending clients
    #[arg(long, default_value = "5s", value_parser = parse_duration, value_name = "DURATION")]
    drain_delay: Duration,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stopped = crate::signal::stopped();
    let everywhere = match args.advertise {
        Some(IpAddr::V6(_)) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    let listen = args.listen.unwrap_or((everywhere, 7878).into());
    let node = RunningNode::start(NodeOptions {
        name: args.name,
        pool: args.pool,
        capacity: args.capacity,
        disk: args.data_dir.zip(args.disk_size).map(|(folder, size)| DiskOptions { folder, size }),
        token: std::env::var(TOKEN_VARIABLE).ok().with_context(|| format!("{TOKEN_VARIABLE} must be set"))?,
        settings: document(&args.settings)?,
        purges: PurgeSource::Operator(args.purges.as_deref().map(document).transpose()?.unwrap_or_default()),
        listen,
        admin_listen: args.admin_listen.unwrap_or((everywhere, 7879).into()),
        advertise: args.advertise,
        peers: args.peers,
        roster: None,
    })?;
    tracing::info!(node = node.name(), tiles = %SocketAddr::new(listen.ip(), node.tiles().port()), admin = %node.admin(), "listening");
    stopped.await;
    tracing::info!("stopping");
    node.leave(args.drain_delay).await;
    Ok(())
}

fn document<T: serde::de::DeserializeOwned>(file: &Path) -> anyhow::Result<T> {
    let bytes = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    wire::decode(&bytes).with_context(|| format!("cannot use {}", file.display()))
}
