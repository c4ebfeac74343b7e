//! The arguments of `purge` and `seed`, and the task that they stand for.

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use serde_json::{Value, json};
use tilefleet_core::{
    grid::Rect,
    spec::Faults,
    task::{Action, MAX_LIST_BYTES, TaskSpec, read_tile_list},
    tile::MAX_ZOOM,
    tile_set::TileSet,
};

use crate::{input, target::Target};

/// A longer list becomes several tasks, each well within the size of a Kubernetes object.
const PART_BYTES: usize = 640 << 10;

#[derive(clap::Args)]
pub struct PurgeArgs {
    #[command(flatten)]
    common: Common,
    /// Mark the tiles stale, so that each is served until its refresh has come
    #[arg(long)]
    soft: bool,
}

#[derive(clap::Args)]
pub struct SeedArgs {
    #[command(flatten)]
    common: Common,
    /// One of the layer's grids [default: its first]
    #[arg(long, value_name = "NAME")]
    grid: Option<String>,
    /// Fetch the @2x tiles in place of the plain ones
    #[arg(long)]
    retina: bool,
    /// The fetches that each node has under way, up to 32 [default: 4]
    #[arg(long, value_name = "N")]
    concurrency: Option<u8>,
    /// Refuse a seed of more tiles [default: 10000000]
    #[arg(long, value_name = "N")]
    max_tiles: Option<u64>,
}

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    pub target: Target,
    /// The layer's name
    #[arg(long, value_name = "NAME")]
    layer: String,
    /// An area, in degrees; a west beyond the east crosses the antimeridian [default: everywhere]
    #[arg(long, value_name = "W,S,E,N", allow_hyphen_values = true)]
    bbox: Option<Rect>,
    /// The box's coordinate system, such as EPSG:3857
    #[arg(long, value_name = "CRS")]
    bbox_crs: Option<String>,
    /// A zoom level, or a range such as 10-14 [default: all]
    #[arg(long, value_name = "A-B", value_parser = zooms)]
    zoom: Option<(u8, u8)>,
    /// A file of z/x/y lines, as osm2pgsql and imposm write them; - is standard input
    #[arg(long, value_name = "FILE")]
    tiles: Option<PathBuf>,
    /// Add the tiles above the listed ones
    #[arg(long)]
    parents: bool,
    /// Add the tiles below the listed ones
    #[arg(long)]
    children: bool,
    /// A dimension's value; may be repeated [default: every value for a purge, the default for a seed]
    #[arg(long, value_name = "NAME=VALUE", value_parser = dimension)]
    dimension: Vec<(String, String)>,
    /// Count the tiles, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

pub struct Request {
    pub common: Common,
    /// With no tile list.
    pub spec: TaskSpec,
    list: Option<TileSet>,
}

impl PurgeArgs {
    pub fn request(self) -> anyhow::Result<Request> {
        self.common.request(TaskSpec { action: Action::Purge, soft: self.soft.then_some(true), ..TaskSpec::default() })
    }
}

impl SeedArgs {
    pub fn request(self) -> anyhow::Result<Request> {
        let Self { common, grid, retina, concurrency, max_tiles } = self;
        let retina = retina.then_some(true);
        common.request(TaskSpec { action: Action::Seed, grid, retina, concurrency, max_tiles, ..TaskSpec::default() })
    }
}

impl Common {
    fn request(self, action: TaskSpec) -> anyhow::Result<Request> {
        let read = |path: &PathBuf| {
            let bytes = input::read(path, MAX_LIST_BYTES).with_context(|| format!("cannot read {}", path.display()))?;
            read_tile_list(&bytes).map_err(|cause| anyhow!("{}: {cause}", path.display()))
        };
        let dimensions: std::collections::BTreeMap<_, _> = self.dimension.iter().cloned().collect();
        ensure!(
            dimensions.len() == self.dimension.len(),
            "--dimension: a dimension has two values; give one at a time"
        );
        let spec = TaskSpec {
            cluster: self.target.cluster.clone().unwrap_or_else(|| "local".into()),
            layer: self.layer.clone(),
            bbox: self.bbox.map(|bbox| <[f64; 4]>::from(bbox).into()),
            bbox_crs: self.bbox_crs.clone(),
            min_zoom: self.zoom.map(|(first, _)| first),
            max_zoom: self.zoom.map(|(_, last)| last),
            dimensions: (!dimensions.is_empty()).then_some(dimensions),
            parents: self.parents.then_some(true),
            children: self.children.then_some(true),
            ttl_after_finished: Some("1h".into()),
            ..action
        };
        Ok(Request { list: self.tiles.as_ref().map(read).transpose()?, common: self, spec })
    }
}

impl Request {
    pub fn whole(&self) -> Value {
        self.with_list(self.list.clone())
    }

    pub fn parts(&self) -> Vec<Value> {
        match &self.list {
            Some(list) => list.parts(PART_BYTES).into_iter().map(|part| self.with_list(Some(part))).collect(),
            None => vec![self.whole()],
        }
    }

    fn with_list(&self, list: Option<TileSet>) -> Value {
        let mut spec = json!(TaskSpec { packed_tiles: list.map(String::from), ..self.spec.clone() });
        if let Some(fields) = spec.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        spec
    }
}

/// Names the flags in place of the resource's fields.
pub fn as_flags(faults: &Faults) -> anyhow::Error {
    let lines = faults.iter().map(|fault| {
        let flag = match fault.field.trim_start_matches("spec.") {
            "minZoom" | "maxZoom" => "zoom",
            "bboxCrs" => "bbox-crs",
            "maxTiles" => "max-tiles",
            "dimensions" => "dimension",
            same => same,
        };
        format!("--{flag}: {}", fault.cause)
    });
    anyhow!(lines.collect::<Vec<_>>().join("\n"))
}

fn zooms(text: &str) -> Result<(u8, u8), &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let level = |text: &str| text.trim().parse().ok().filter(|level| *level <= MAX_ZOOM);
    let range = level(first).zip(level(last)).filter(|(first, last)| first <= last);
    range.ok_or("must be a level from 0 to 30, or a rising range such as 10-14")
}

fn dimension(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("must be NAME=VALUE, such as time=2026-01-01")?;
    Ok((name.into(), value.into()))
}
