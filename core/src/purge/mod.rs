//! Purges: what each one takes, and the numbered log against which tiles are checked when they are read.

mod coarsen;
mod log;
mod provenance;
#[cfg(test)]
mod tests;

use std::{
    cell::OnceCell,
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
};

use serde::{Deserialize, Serialize};

use self::provenance::Ground;
pub(crate) use self::provenance::dimension_hash;
pub use self::{
    log::{Excerpt, MAX_LOG_BYTES, Position, PurgeLog},
    provenance::{Footprint, Provenance},
};
use crate::{
    grid::{Crs, Grid, Rect, TileRange},
    tile::{Coord, MAX_ZOOM},
    tile_set::{Cell, TileSet, kin_at, overlap},
};

static WEB_MERCATOR: LazyLock<Grid> = LazyLock::new(Grid::web_mercator);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Purge {
    /// A name and not an id, so that it holds when a layer returns to an earlier source. `None` is every layer.
    pub(crate) layer: Option<String>,
    pub(crate) is_soft: bool,
    pub(crate) zooms: RangeInclusive<u8>,
    /// A tile must have all of these values.
    pub(crate) dimensions: Vec<u64>,
    pub(crate) area: Area,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Area {
    Everywhere,
    /// Two across the antimeridian, and otherwise one.
    Boxes(Vec<Patch>),
    Tiles(Listed),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Patch {
    pub crs: u32,
    pub area: Rect,
    /// For entries in any other system.
    pub degrees: Rect,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub tiles: Arc<TileSet>,
    pub parents: bool,
    pub children: bool,
}

/// An entry that is being checked.
struct Suspect<'a> {
    /// `None` if the layer is gone, in which case any purge may have meant it.
    layer: Option<&'a str>,
    coord: Coord,
    /// `None` outside the Web Mercator pyramid.
    cell: Option<Cell>,
    provenance: &'a Provenance,
    mercator_ground: OnceCell<Ground>,
}

impl Suspect<'_> {
    fn ground(&self) -> &Ground {
        let of_mercator_tile = || Ground::of_tile(&WEB_MERCATOR, self.coord);
        self.provenance.ground().unwrap_or_else(|| self.mercator_ground.get_or_init(of_mercator_tile))
    }
}

impl Purge {
    fn takes(&self, suspect: &Suspect) -> bool {
        let is_other_layer = self.layer.as_deref().zip(suspect.layer).is_some_and(|(ours, its)| ours != its);
        if is_other_layer || !self.dimensions.iter().all(|value| suspect.provenance.dimensions().contains(value)) {
            return false;
        }
        // A WMS box is at no level, so it goes with any.
        let is_at_level = self.zooms.contains(&suspect.coord.z) || suspect.coord.z > MAX_ZOOM;
        match (&self.area, suspect.provenance.ground()) {
            (Area::Everywhere, _) => is_at_level,
            (Area::Boxes(patches), _) => is_at_level && patches.iter().any(|patch| patch.touches(suspect.ground())),
            (Area::Tiles(listed), None) => {
                is_at_level && suspect.cell.is_some_and(|cell| listed.has(cell, suspect.coord.z))
            }
            (Area::Tiles(listed), Some(ground)) => {
                let common = *self.zooms.start().max(ground.zooms.start())..=*self.zooms.end().min(ground.zooms.end());
                let own =
                    if listed.parents && listed.children { 0..=MAX_ZOOM } else { suspect.coord.z..=suspect.coord.z };
                listed.touches(ground.degrees, &common) || (is_at_level && listed.touches(ground.degrees, &own))
            }
        }
    }
}

impl Patch {
    fn touches(&self, ground: &Ground) -> bool {
        let (ours, its) =
            if self.crs == ground.crs { (self.area, ground.area) } else { (self.degrees, ground.degrees) };
        // A box that ends on a tile's edge, but for rounding, leaves that tile.
        let is_more_than_rounding =
            |side: fn(Rect) -> f64, common: Rect| side(common) > (side(its) * 1e-6).min(side(ours) / 4.0);
        ours.intersection(its).is_some_and(|common| {
            is_more_than_rounding(Rect::width, common) && is_more_than_rounding(Rect::height, common)
        })
    }
}

impl Listed {
    /// The levels at which a listed tile of this level selects any.
    pub fn reach(&self, level: u8) -> RangeInclusive<u8> {
        (if self.parents { 0 } else { level })..=if self.children { MAX_ZOOM } else { level }
    }

    fn has(&self, cell: Cell, z: u8) -> bool {
        self.tiles.levels().any(|level| self.reach(level).contains(&z) && self.tiles.has_any(kin_at(cell, level)))
    }

    fn touches(&self, degrees: Rect, zooms: &RangeInclusive<u8>) -> bool {
        let mut levels = self.tiles.levels().filter(|level| overlap(&self.reach(*level), zooms));
        levels.any(|level| self.tiles.reaches_into(&tiles_around(degrees, level)))
    }
}

/// The Web Mercator tiles that a box so much as touches. The first and last rows reach to the poles.
fn tiles_around(degrees: Rect, z: u8) -> TileRange {
    let (world, count) = (WEB_MERCATOR.extent, f64::from(1u32 << z));
    let area = Crs::WEB_MERCATOR.project(degrees).unwrap_or(world);
    let index = |offset: f64, nudge: f64| ((offset / world.width() + nudge) * count).clamp(0.0, count - 1.0) as u32;
    let range = |start: f64, end: f64| index(start, -1e-12)..=index(end, 1e-12);
    TileRange {
        z,
        columns: range(area.west - world.west, area.east - world.west),
        rows: range(world.north - area.north, world.north - area.south),
    }
}
