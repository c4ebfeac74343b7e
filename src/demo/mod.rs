//! `tilefleet demo`: three unequal nodes in front of a built-in world map, with simulated visitors.

mod atlas;
mod labels;
mod shape;
mod source;
mod visitors;
mod world;

use std::{
    io::{ErrorKind, Write},
    net::{SocketAddr, TcpListener},
};

use anyhow::anyhow;
use tilefleet_core::{manifest, spec::Cluster};
use tilefleet_node::RunningNode;

use self::source::Source;
use crate::local::{Fleet, Ports};

#[derive(clap::Args)]
pub struct Args {
    /// Tiles a second that the simulated visitors ask for; 0 leaves the map to you
    #[arg(long, default_value_t = 150, value_parser = clap::value_parser!(u32).range(..=10_000))]
    rate: u32,
    #[command(flatten)]
    ports: Ports,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stopped = crate::signal::stopped();
    let source = Source::start().await?;
    let cluster = cluster(&source.url_template)?;
    let nodes = cluster.settings.pools.len();
    let ports = Ports { listen: free(args.ports.listen, nodes), admin_listen: free(args.ports.admin_listen, nodes) };
    let fleet = Fleet::start(&cluster, &ports, None, true).await?;
    // A closed standard output is no reason to stop serving.
    let _ = announce(fleet.nodes(), args.rate);
    let entrances = fleet.nodes().iter().map(RunningNode::tiles).collect();
    let outcome = tokio::select! {
        outcome = visitors::roam(entrances, &cluster.settings.layers[0].name, args.rate) => outcome,
        () = stopped => Ok(()),
    };
    tokio::select! {
        () = fleet.stop() => {}
        () = crate::signal::stopped() => {}
    }
    outcome
}

fn cluster(source_url: &str) -> anyhow::Result<Cluster> {
    let text = include_str!("cluster.yaml")
        .replace("SOURCE_URL", source_url)
        .replace("MAX_ZOOM", &world::MAX_ZOOM.to_string());
    manifest::read(text.as_bytes())?[0]
        .validate(Cluster::validate)
        .map_err(|faults| anyhow!("the demo's manifest is invalid: {faults}"))
}

/// `first` if it and the ports after it are free for all the nodes, or else port 0, which stands for any.
fn free(first: SocketAddr, nodes: usize) -> SocketAddr {
    let is_taken = |&port: &u16| TcpListener::bind((first.ip(), port)).is_err_and(|e| e.kind() == ErrorKind::AddrInUse);
    if first.port() != 0
        && let Some(port) = (first.port()..=u16::MAX).take(nodes).find(is_taken)
    {
        tracing::warn!("port {port} is taken, so the demo uses other ports");
        return SocketAddr::new(first.ip(), 0);
    }
    first
}

fn announce(nodes: &[RunningNode], rate: u32) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    writeln!(out, "Three unequal nodes are caching a built-in world map.")?;
    if rate > 0 {
        writeln!(out, "Simulated visitors ask them for about {rate} tiles a second.")?;
    }
    writeln!(out)?;
    for node in nodes {
        writeln!(out, "  {:<14} tiles http://{}  admin http://{}", node.name(), node.tiles(), node.admin())?;
    }
    writeln!(out, "\nOpen http://{}/ for the map. Ctrl-C stops the demo.", nodes[0].tiles())
}
