//! `tilefleet serve`

use std::{
    fs::File,
    io::{Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail};
use serde_json::{Value, json};
use tilefleet_core::{
    settings::Source,
    spec::{Cluster, TileFormat},
    url_template::{TemplateError, expand},
};

use crate::{
    local::{Fleet, Ports},
    manifest_file,
};

const DEFAULT_LAYER: &str = "default";
const MAX_NAME_CHARS: usize = 128;

#[derive(clap::Args)]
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
        None => single_source(&args)?,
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

fn single_source(args: &Args) -> anyhow::Result<Cluster> {
    const FORMAT_HELP: &str = "say what the source sends, with --format png, jpeg, webp or pbf";
    let text = args.source.as_deref().unwrap_or_default();
    let format =
        args.format.as_deref().map(|name| TileFormat::from_extension(name).context(FORMAT_HELP)).transpose()?;
    let (name, format, source) = if let Some((_, rest)) = text.split_once("://") {
        // Neither the host nor the query names the layer, since they may hold credentials.
        let path = rest.split(['?', '#']).next().and_then(|rest| rest.split_once('/')).map_or("", |(_, path)| path);
        let extension = extension(path);
        let tile_format = TileFormat::from_extension(&extension);
        if tile_format.is_some() || text.replace("${", "").contains('{') {
            let format = format.or(tile_format).context(FORMAT_HELP)?;
            (DEFAULT_LAYER.into(), Some(format), json!({"xyz": {"url": text}}))
        } else if extension == "mbtiles" {
            bail!("an MBTiles archive cannot be read over HTTP; download it, or convert it to PMTiles");
        } else {
            (layer_name(path), format, json!({"pmtiles": {"url": text}}))
        }
    } else {
        (layer_name(text), format, archive_file(text)?)
    };
    let mut layer = json!({"name": args.layer.clone().unwrap_or(name), "source": source});
    if let Some(format) = format {
        layer["format"] = json!(format);
    }
    let mut pool = json!({"name": "local", "cacheCapacity": args.capacity});
    if args.data_dir.is_some() {
        pool["disk"] = json!({"size": args.disk_size});
    }
    let spec = json!({"layers": [layer], "pools": [pool]});
    Cluster::validate("tilefleet", &spec).map_err(|faults| {
        let lines = faults.iter().map(|fault| match fault.field.rsplit('.').next() {
            Some("name") => format!("--layer: {}", fault.cause),
            Some("cacheCapacity") => format!("--capacity: {}", fault.cause),
            Some("size") => format!("--disk-size: {}", fault.cause),
            _ => format!("the URL {}", fault.cause),
        });
        anyhow!(lines.collect::<Vec<_>>().join("\n"))
    })
}

/// The kind is told by the content. The extension serves for a file that is missing or broken.
fn archive_file(path: &str) -> anyhow::Result<Value> {
    let mut start = [0; 7];
    let is_read =
        Path::new(path).is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok();
    let kind = match (is_read.then_some(&start), extension(path).as_str()) {
        (Some(b"PMTiles"), _) => "pmtiles",
        (Some(b"SQLite "), _) | (_, "mbtiles") => "mbtiles",
        (_, "pmtiles") => "pmtiles",
        _ => bail!(
            "the source must be a URL with {{z}}, {{x}} and {{y}}, or an MBTiles or PMTiles archive; for a manifest, use -f"
        ),
    };
    Ok(json!({kind: {"path": path}}))
}

fn extension(path: &str) -> String {
    Path::new(path).extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// The file's name without its extension, in the characters that a layer's name may have.
fn layer_name(path: &str) -> String {
    let stem = Path::new(path).file_stem().unwrap_or_default().to_string_lossy().replace("%20", " ");
    let words = stem.split(|c: char| !c.is_ascii_alphanumeric() && !"_.-".contains(c)).filter(|word| !word.is_empty());
    let name = words.collect::<Vec<_>>().join("-");
    let name: String = name.trim_start_matches(['.', '-']).chars().take(MAX_NAME_CHARS).collect();
    if name.is_empty() { DEFAULT_LAYER.into() } else { name }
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
    writeln!(out, "Open http://{first}/ for the map.")
}
