//! `tilefleet serve`

mod source;

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::anyhow;
use tilefleet_core::{
    TOKEN_VARIABLE,
    settings::Source,
    spec::Cluster,
    url_template::{TemplateError, expand},
};

use crate::{
    local::{Fleet, Ports},
    manifest_file,
};

#[derive(clap::Args)]
#[command(after_help = "The admin port's token, which status, purge and seed need, comes from TILEFLEET_TOKEN.")]
#[command(group = clap::ArgGroup::new("what").required(true).args(["file", "source"]))]
pub struct Args {
    #[arg(
        value_name = "URL-OR-ARCHIVE",
        help = "A source to cache on one node: a URL such as http://localhost:3000/{z}/{x}/{y}.png, an MBTiles file, \
                or a PMTiles file or URL"
    )]
    source: Option<String>,
    /// A manifest; every replica of every pool becomes a node in this process
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// With a source: the layer's name [default: an archive's file name, or else "default"]
    #[arg(long, conflicts_with = "file", value_name = "NAME")]
    layer: Option<String>,
    /// With a source: png, jpeg, webp or pbf [default: from the URL's extension, or from the archive]
    #[arg(long, conflicts_with = "file")]
    format: Option<String>,
    /// With a source: the memory for tiles
    #[arg(long, default_value = "256Mi", conflicts_with = "file")]
    capacity: String,
    /// Where the nodes' disks go, each in a folder of its own; with a source, this gives the node a disk
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    /// With a source and --data-dir: the most that tiles take on disk
    #[arg(long, default_value = "1Gi", value_name = "SIZE", requires = "data_dir", conflicts_with = "file")]
    disk_size: String,
    #[command(flatten)]
    ports: Ports,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut cluster = match &args.file {
        Some(file) => from_manifest(file)?,
        None => source::cluster(&args)?,
    };
    // A pod gets its variables later. Here they are all known, so a missing one is worth stopping for.
    for (index, layer) in cluster.settings.layers.iter().enumerate() {
        let Some(endpoint) = layer.source.endpoint() else { continue };
        let (field, variable) = (format!("spec.layers[{index}].source"), |name: &str| std::env::var(name).ok());
        endpoint.url.bind(variable).map_err(|cause| anyhow!("{field}: the URL {cause}"))?;
        for (header, value) in &endpoint.headers {
            if let (_, Some(name)) = expand(value, variable)? {
                return Err(anyhow!("{field}: the header {header} {}", TemplateError::Unset(name)));
            }
        }
    }
    for pool in cluster.settings.pools.iter_mut().filter(|_| args.data_dir.is_none()) {
        if pool.disk.take().is_some() {
            tracing::warn!(
                "pool {} keeps its tiles in memory only; give its disks a folder with --data-dir",
                pool.name
            );
        }
    }
    if args.data_dir.is_some() && cluster.settings.pools.iter().all(|pool| pool.disk.is_none()) {
        tracing::warn!("no pool has a disk, so no tile is stored under --data-dir");
    }
    let stopped = crate::signal::stopped();
    let fleet = Fleet::start(&cluster, &args.ports, args.data_dir.as_deref(), false).await?;
    let mut addresses = Vec::new();
    for (index, layer) in cluster.settings.layers.iter().enumerate() {
        let format = fleet.nodes()[0].format_of(&layer.name).await.map_err(|cause| {
            let field = args.file.as_ref().map(|_| format!("spec.layers[{index}].source: ")).unwrap_or_default();
            match &layer.source {
                Source::Mbtiles(path) | Source::PmtilesFile(path) => anyhow!("{field}{}: {cause}", path.display()),
                _ if args.file.is_some() => anyhow!("{field}{cause}"),
                _ => anyhow!("{cause} (a URL without {{z}}, {{x}} and {{y}} is read as a PMTiles archive)"),
            }
        })?;
        addresses.push(format!("/tiles/{}/{{z}}/{{x}}/{{y}}.{}", layer.name, format.name()));
    }
    // A closed standard output is no reason to stop serving.
    let _ = announce(&fleet, &addresses);
    stopped.await;
    tokio::select! {
        () = fleet.stop() => {}
        () = crate::signal::stopped() => {}
    }
    Ok(())
}

fn from_manifest(file: &Path) -> anyhow::Result<Cluster> {
    let mut cluster = manifest_file::load_one(file)?;
    for layer in &mut cluster.settings.layers {
        if let Source::Mbtiles(path) | Source::PmtilesFile(path) = &mut layer.source {
            *path = file.parent().unwrap_or(file).join(&path);
        }
    }
    Ok(cluster)
}

fn announce(fleet: &Fleet, addresses: &[String]) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    for node in fleet.nodes() {
        writeln!(out, "node {}  tiles http://{}  admin http://{}", node.name(), node.tiles(), node.admin())?;
    }
    let first = fleet.nodes()[0].tiles();
    for address in addresses {
        writeln!(out, "layer http://{first}{address}")?;
    }
    if std::env::var_os(TOKEN_VARIABLE).is_none() {
        writeln!(out, "To use status, purge or seed, start with {TOKEN_VARIABLE} set to a secret of yours.")?;
    }
    writeln!(out, "Open http://{first}/ for the map.")
}
