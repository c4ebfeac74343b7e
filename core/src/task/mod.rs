//! Tasks: a selection of a layer's tiles, to purge or to seed.

mod list;
mod order;
mod spec;
#[cfg(test)]
pub(crate) mod tests;
mod walk;

use std::{ops::RangeInclusive, sync::Arc};

use serde::Deserialize;
use serde_json::Value;

use self::walk::Walk;
pub use self::{
    list::{MAX_LIST_BYTES, read_tile_list},
    order::*,
    spec::{Action, TaskSpec},
};
use crate::{
    grid::{Crs, Grid, Rect},
    purge::{Area, Listed, Patch, Purge, dimension_hash},
    settings::{Layer, Settings},
    spec::{Faults, advice, conform_to, parse_duration, printable},
    subject::{Dimensions, dimension_values},
    tile::{Coord, MAX_ZOOM},
    tile_set::TileSet,
};

pub const KIND: &str = "TileCacheTask";
const DEFAULT_MAX_TILES: u64 = 10_000_000;
const DEFAULT_CONCURRENCY: u8 = 4;

/// A spec that is valid in itself. [`Self::resolve`] holds it against a cluster.
#[derive(Clone, Debug)]
pub struct Task {
    pub spec: TaskSpec,
    area: Area,
    zooms: RangeInclusive<u8>,
}

/// A task, ready to run.
#[derive(Clone, Debug)]
pub struct Job {
    /// The tiles that it selects in one grid, at one scale and with one value of each dimension.
    pub tiles: u64,
    pub work: Work,
}

#[derive(Clone, Debug)]
pub enum Work {
    Purge(Arc<Purge>),
    Seed(Seed),
}

#[derive(Clone, Debug)]
pub struct Seed {
    /// With no tiles.
    order: SeedOrder,
    walk: Walk,
}

impl Task {
    pub fn validate(spec: &Value) -> Result<Self, Faults> {
        let mut faults = Faults::default();
        let conformed = conform_to::<TaskSpec>(spec, &mut faults);
        let spec = match TaskSpec::deserialize(conformed) {
            Ok(spec) if faults.is_empty() => spec,
            Err(error) if faults.is_empty() => return Err(Faults::one("spec", error)),
            _ => return Err(faults),
        };
        let (is_seed, has_list) = (spec.action == Action::Seed, spec.tiles.is_some() || spec.packed_tiles.is_some());
        let zooms = spec.min_zoom.unwrap_or(0)..=spec.max_zoom.unwrap_or(MAX_ZOOM);
        for (field, is_wrong, cause) in [
            ("minZoom", zooms.is_empty(), "must not be above the last zoom level"),
            ("bbox", spec.bbox.is_some() && has_list, "cannot stand beside a tile list"),
            ("bboxCrs", spec.bbox_crs.is_some() && spec.bbox.is_none(), "needs a box"),
            ("packedTiles", spec.packed_tiles.is_some() && spec.tiles.is_some(), "cannot stand beside tiles"),
            ("parents", spec.parents == Some(true) && !has_list, "needs a tile list"),
            ("children", spec.children == Some(true) && !has_list, "needs a tile list"),
            ("soft", spec.soft == Some(true) && is_seed, "is for a purge"),
            ("grid", spec.grid.is_some() && !is_seed, "is for a seed; a purge takes every grid"),
            ("retina", spec.retina.is_some() && !is_seed, "is for a seed; a purge takes both scales"),
            ("concurrency", spec.concurrency.is_some() && !is_seed, "is for a seed"),
            ("maxTiles", spec.max_tiles.is_some() && !is_seed, "is for a seed"),
        ] {
            if is_wrong {
                faults.add(format!("spec.{field}"), cause);
            }
        }
        if let Some(Err(cause)) = spec.ttl_after_finished.as_deref().map(parse_duration) {
            faults.add("spec.ttlAfterFinished", cause);
        }
        match area_of(&spec) {
            Ok(area) if faults.is_empty() => return Ok(Self { spec, area, zooms }),
            Ok(_) => {}
            Err((field, cause)) => faults.add(format!("spec.{field}"), cause),
        }
        Err(faults)
    }

    /// With a long list it may take seconds.
    pub fn resolve(&self, settings: &Settings) -> Result<Job, Faults> {
        let spec = &self.spec;
        let layer = named(&settings.layers, |layer| &layer.name, &spec.layer, "layer")?;
        let grids = settings.grids_of(layer);
        if let Area::Boxes(patches) = &self.area
            && let Some(crs) = patches.first().map(|patch| Crs::epsg(patch.crs))
            && !crs.is_known()
            && !grids.iter().any(|grid| grid.crs.code() == crs.code())
        {
            return Err(Faults::one("spec.bboxCrs", format!("{crs} is unknown, and is none of the layer's")));
        }
        let grid = self.grid_among(&grids)?;
        let walk = Walk::new(&self.area, &self.zooms, layer, &grid);
        let (tiles, (named, dimensions)) = (walk.count(), self.dimensions(layer)?);
        if spec.action == Action::Purge {
            let purge = Purge {
                layer: Some(layer.name.clone()),
                is_soft: spec.soft == Some(true),
                zooms: self.zooms.clone(),
                dimensions: named.iter().map(dimension_hash).collect(),
                area: self.area.clone(),
            };
            return Ok(Job { tiles, work: Work::Purge(Arc::new(purge)) });
        }
        let is_retina = spec.retina == Some(true);
        if is_retina && !(layer.source.has_retina() && layer.format.is_some_and(crate::spec::TileFormat::is_raster)) {
            return Err(Faults::one("spec.retina", "the layer has no @2x tiles"));
        }
        let (layer, concurrency) = (layer.name.clone(), spec.concurrency.unwrap_or(DEFAULT_CONCURRENCY));
        let order = SeedOrder { layer, grid: grid.name, is_retina, dimensions, concurrency, tiles: Vec::new() };
        Ok(Job { tiles, work: Work::Seed(Seed { order, walk }) })
    }

    /// Refuses a seed of more tiles than it allows itself.
    pub fn check_size(&self, job: &Job) -> Result<(), Faults> {
        let most = self.spec.max_tiles.unwrap_or(DEFAULT_MAX_TILES);
        if self.spec.action == Action::Purge || job.tiles <= most {
            return Ok(());
        }
        let cause = format!("the seed has {} tiles, and the limit is {most}; narrow its box or zoom levels", job.tiles);
        Err(Faults::one("spec.maxTiles", cause))
    }

    pub fn listed_tiles(&self) -> usize {
        if let Area::Tiles(listed) = &self.area { listed.tiles.len() } else { 0 }
    }

    /// Whether it selects every tile of its layer.
    pub fn is_whole_layer(&self) -> bool {
        self.area == Area::Everywhere && self.zooms == (0..=MAX_ZOOM)
    }

    fn grid_among(&self, grids: &[Grid]) -> Result<Grid, Faults> {
        let is_listed = matches!(self.area, Area::Tiles(_));
        let is_fit = |grid: &&Grid| !is_listed || grid.id == Grid::WEB_MERCATOR_ID;
        let grid = match &self.spec.grid {
            Some(name) => Some(named(grids, |grid| &grid.name, name, "grid")?).filter(is_fit),
            None => grids.iter().find(is_fit),
        };
        match (grid, self.spec.action) {
            (Some(grid), _) => Ok(grid.clone()),
            (None, Action::Purge) => Ok(Grid::web_mercator()),
            (None, Action::Seed) => Err(Faults::one("spec.grid", "a list can seed only WebMercatorQuad; give a box")),
        }
    }

    /// Those that the spec names, and all of the layer's.
    fn dimensions(&self, layer: &Layer) -> Result<(Dimensions, Dimensions), Faults> {
        let given = || self.spec.dimensions.iter().flatten();
        let value_of =
            |name: &str| given().find(|(ours, _)| ours.eq_ignore_ascii_case(name)).map(|(_, value)| &**value);
        let declared: Vec<_> = layer.dimensions.iter().map(|dimension| dimension.name.as_str()).collect();
        for (name, value) in given() {
            let cause = if declared.is_empty() {
                "the layer has no dimensions".into()
            } else if !declared.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                format!("the layer has no {}; {}", printable(name), advice(name, &declared))
            } else if value_of(name) != Some(value) {
                format!("{} has two values", printable(name))
            } else {
                continue;
            };
            return Err(Faults::one("spec.dimensions", cause));
        }
        let all =
            dimension_values(&layer.dimensions, value_of).map_err(|cause| Faults::one("spec.dimensions", cause))?;
        Ok((all.iter().filter(|(name, _)| value_of(name).is_some()).cloned().collect(), all))
    }
}

impl Seed {
    pub fn concurrency(&self) -> u8 {
        self.order.concurrency
    }

    /// One for each block, leaving out the blocks that lie within the first `done` tiles.
    pub fn orders(self, mut done: u64) -> impl Iterator<Item = SeedOrder> + Send {
        let is_done = move |tiles: &Vec<Coord>| done.checked_sub(tiles.len() as u64).map(|left| done = left).is_some();
        self.walk.blocks().skip_while(is_done).map(move |tiles| SeedOrder { tiles, ..self.order.clone() })
    }
}

fn named<'a, T>(items: &'a [T], name_of: fn(&T) -> &String, name: &str, field: &str) -> Result<&'a T, Faults> {
    items.iter().find(|item| name_of(item) == name).ok_or_else(|| {
        let names: Vec<_> = items.iter().map(|item| name_of(item).as_str()).collect();
        Faults::one(
            format!("spec.{field}"),
            format!("there is no {field} {}; {}", printable(name), advice(name, &names)),
        )
    })
}

fn area_of(spec: &TaskSpec) -> Result<Area, (&'static str, String)> {
    let tiles = match (&spec.tiles, &spec.packed_tiles, spec.bbox.as_deref()) {
        (Some(text), _, _) => read_tile_list(text.as_bytes()).map_err(|cause| ("tiles", cause))?,
        (_, Some(packed), _) => TileSet::try_from(packed.clone()).map_err(|cause| ("packedTiles", cause.into()))?,
        (_, _, Some(&[west, south, east, north])) => {
            let crs = spec.bbox_crs.as_deref().map_or(Some(Crs::CRS84), Crs::parse);
            let crs = crs.ok_or(("bboxCrs", "must be a coordinate system, such as EPSG:3857".into()))?;
            let patches = patches(crs, Rect { west, south, east, north });
            return patches.map(Area::Boxes).map_err(|cause| ("bbox", cause.into()));
        }
        _ => return Ok(Area::Everywhere),
    };
    let (parents, children) = (spec.parents == Some(true), spec.children == Some(true));
    Ok(Area::Tiles(Listed { tiles: Arc::new(tiles), parents, children }))
}

fn patches(crs: Crs, area: Rect) -> Result<Vec<Patch>, &'static str> {
    let mut area = area;
    // Map libraries give a view across the antimeridian as 170 to 190.
    if let Some(edge) = crs.world_edge().filter(|edge| area.has_area() && area.width() < 2.0 * edge) {
        let is_beyond = |x: f64| x.abs() > edge * (1.0 + 1e-6) && x.abs() <= 3.0 * edge;
        let wrapped = |x: f64| if is_beyond(x) { x - (2.0 * edge).copysign(x) } else { x };
        (area.west, area.east) = (wrapped(area.west), wrapped(area.east));
    }
    if crs.code() == Crs::CRS84.code() {
        area.check_degrees()?;
    }
    let mut halves = match crs.world_edge().filter(|_| area.west > area.east) {
        Some(edge) => vec![Rect { east: edge, ..area }, Rect { west: -edge, ..area }],
        None => vec![area],
    };
    halves.retain(|half| half.has_area());
    if halves.is_empty() {
        return Err("must be west, south, east, north, with south below north and west before east");
    }
    if crs.is_known() && halves.iter().any(|half| crs.unproject(*half).is_none()) {
        return Err("lies outside the world in that coordinate system");
    }
    Ok(halves.into_iter().map(|area| Patch { crs: crs.code(), area, degrees: crs.surround(area) }).collect())
}
