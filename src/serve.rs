//! `tilefleet serve`

use std::{io::Write, path::PathBuf};

use anyhow::{Context, anyhow, bail};
use serde_json::json;
use tilefleet_core::spec::{Cluster, TileFormat};

use crate::{
    local::{Fleet, Ports},
    manifest_file,
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["file", "source"]))]
pub struct Args {
    #[arg(value_name = "URL", help = "A source to cache on one node, such as http://localhost:3000/{z}/{x}/{y}.png")]
    source: Option<String>,
    /// A manifest; every replica of every pool becomes a node in this process
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// With a URL: the layer's name
    #[arg(long, default_value = "default", conflicts_with = "file", value_name = "NAME")]
    layer: String,
    /// With a URL: png, jpeg, webp or pbf [default: from its extension]
    #[arg(long, conflicts_with = "file")]
    format: Option<String>,
    /// With a URL: the memory for tiles
    #[arg(long, default_value = "256Mi", conflicts_with = "file")]
    capacity: String,
    #[command(flatten)]
    ports: Ports,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let cluster = match &args.file {
        Some(file) => manifest_file::load_one(file)?,
        None => single_source(&args)?,
    };
    // A pod gets its variables later. Here they are all known, so a missing one is worth stopping for.
    for (index, layer) in cluster.settings.layers.iter().enumerate() {
        if let Some(endpoint) = layer.source.endpoint() {
            endpoint
                .url
                .bind(|name| std::env::var(name).ok())
                .with_context(|| format!("spec.layers[{index}].source: the URL"))?;
        }
    }
    let stopped = crate::signal::stopped();
    let fleet = Fleet::start(&cluster, &args.ports, false).await?;
    // A closed standard output is no reason to stop serving.
    let _ = announce(&cluster, &fleet);
    stopped.await;
    tokio::select! {
        () = fleet.stop() => {}
        () = crate::signal::stopped() => {}
    }
    Ok(())
}

fn single_source(args: &Args) -> anyhow::Result<Cluster> {
    let url = args.source.as_deref().unwrap_or_default();
    if !url.contains("://") {
        bail!("the source must be a URL with {{z}}, {{x}} and {{y}}; for a manifest, use -f");
    }
    let path = url.split('?').next().unwrap_or_default();
    let extension = args.format.as_deref().or(path.rsplit('.').next());
    let format = extension
        .and_then(TileFormat::from_extension)
        .context("say what the source sends, with --format png, jpeg, webp or pbf")?;
    let spec = json!({
        "layers": [{"name": args.layer, "format": format, "source": {"xyz": {"url": url}}}],
        "pools": [{"name": "local", "cacheCapacity": args.capacity}],
    });
    Cluster::validate("tilefleet", &spec).map_err(|faults| {
        let lines = faults.iter().map(|fault| match fault.field.rsplit('.').next() {
            Some("name") => format!("--layer: {}", fault.cause),
            Some("cacheCapacity") => format!("--capacity: {}", fault.cause),
            _ => format!("the URL {}", fault.cause),
        });
        anyhow!(lines.collect::<Vec<_>>().join("\n"))
    })
}

fn announce(cluster: &Cluster, fleet: &Fleet) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    for node in fleet.nodes() {
        writeln!(out, "node {}  tiles http://{}  admin http://{}", node.name(), node.tiles(), node.admin())?;
    }
    let first = fleet.nodes()[0].tiles();
    for layer in &cluster.settings.layers {
        writeln!(
            out,
            "layer http://{first}/tiles/{}/{{z}}/{{x}}/{{y}}.{}",
            layer.name,
            layer.format.map_or("{ext}", TileFormat::name)
        )?;
    }
    writeln!(out, "Open http://{first}/ for the map.")
}
