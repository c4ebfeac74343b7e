//! The cluster of one node and one layer that `tilefleet serve URL-OR-ARCHIVE` stands for.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, anyhow, bail};
use serde_json::{Value, json};
use tilefleet_core::spec::{Cluster, TileFormat};

use super::Args;

const DEFAULT_LAYER: &str = "default";
const MAX_NAME_CHARS: usize = 128;

pub(super) fn cluster(args: &Args) -> anyhow::Result<Cluster> {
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
