//! Tile grids and their arithmetic.

mod crs;
mod rect;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use self::crs::MERCATOR_EDGE;
pub use self::{crs::Crs, rect::Rect};
use crate::tile::Coord;

/// A box within this many pixels of a cell is that cell.
pub const SNAP_PIXELS: f64 = 0.1;

/// Levels of square tiles, counted from the north-west corner of the extent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Grid {
    pub name: String,
    /// A fingerprint of the geometry, made once so that no node's rounding can change it.
    pub id: u64,
    pub crs: Crs,
    pub extent: Rect,
    /// In pixels.
    pub tile_size: u32,
    /// Units a pixel at each level.
    pub resolutions: Vec<f64>,
}

/// A block of tiles at one level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TileRange {
    pub z: u8,
    pub columns: RangeInclusive<u32>,
    pub rows: RangeInclusive<u32>,
}

impl TileRange {
    pub fn contains(&self, coord: Coord) -> bool {
        coord.z == self.z && self.columns.contains(&coord.x) && self.rows.contains(&coord.y)
    }

    pub fn count(&self) -> u64 {
        let length = |range: &RangeInclusive<u32>| u64::from(range.end() - range.start()) + 1;
        length(&self.columns) * length(&self.rows)
    }

    pub fn north_west(&self) -> Coord {
        Coord::new(self.z, *self.columns.start(), *self.rows.start())
    }

    /// Row by row.
    pub fn coords(&self) -> impl Iterator<Item = Coord> + use<> {
        let Self { z, columns, rows } = self.clone();
        rows.flat_map(move |y| columns.clone().map(move |x| Coord::new(z, x, y)))
    }
}

impl Grid {
    pub const BUILT_IN: [&str; 2] = ["WebMercatorQuad", "WorldCRS84Quad"];
    pub(crate) const WEB_MERCATOR_ID: u64 = 0;

    pub(crate) fn new(name: &str, crs: Crs, extent: Rect, tile_size: u32, resolutions: Vec<f64>) -> Self {
        let id = xxh3_64(json!([crs.code(), extent, tile_size, resolutions]).to_string().as_bytes());
        Self { name: name.into(), id, crs, extent, tile_size, resolutions }
    }

    pub fn web_mercator() -> Self {
        let extent = [-MERCATOR_EDGE, -MERCATOR_EDGE, MERCATOR_EDGE, MERCATOR_EDGE].into();
        let resolutions = Self::halving(2.0 * MERCATOR_EDGE / 256.0, 25);
        let name = Self::BUILT_IN[0].into();
        Self { name, id: Self::WEB_MERCATOR_ID, crs: Crs::WEB_MERCATOR, extent, tile_size: 256, resolutions }
    }

    /// The tile matrix sets of OGC 17-083r4, annex D.
    pub fn built_in(name: &str) -> Option<Self> {
        match name {
            "WebMercatorQuad" => Some(Self::web_mercator()),
            "WorldCRS84Quad" => Some(Self::new(name, Crs::CRS84, Rect::WORLD, 256, Self::halving(180.0 / 256.0, 24))),
            _ => None,
        }
    }

    pub(crate) fn halving(first: f64, levels: u8) -> Vec<f64> {
        std::iter::successors(Some(first), |resolution| Some(resolution / 2.0)).take(levels.into()).collect()
    }

    pub fn last_level(&self) -> u8 {
        self.resolutions.len().saturating_sub(1) as u8
    }

    pub fn resolution(&self, z: u8) -> Option<f64> {
        self.resolutions.get(usize::from(z)).copied()
    }

    /// A tile's side, in the grid's units.
    pub fn span(&self, z: u8) -> Option<f64> {
        Some(self.resolution(z)? * f64::from(self.tile_size))
    }

    /// All the tiles of a level.
    pub fn matrix(&self, z: u8) -> Option<TileRange> {
        self.covering(self.extent, z)
    }

    /// The tiles that an area reaches into by more than rounding could explain.
    pub fn covering(&self, area: Rect, z: u8) -> Option<TileRange> {
        const ROUNDING: f64 = 1e-6;
        let (area, span) = (area.intersection(self.extent)?, self.span(z)?);
        let range = |start: f64, end: f64, whole: f64| {
            let last_of = |end: f64| ((end / span - ROUNDING).ceil() - 1.0) as u32;
            let first = ((start / span + ROUNDING) as u32).min(last_of(whole));
            first..=last_of(end).max(first)
        };
        let Rect { west, north, .. } = self.extent;
        Some(TileRange {
            z,
            columns: range(area.west - west, area.east - west, self.extent.width()),
            rows: range(north - area.north, north - area.south, self.extent.height()),
        })
    }

    pub fn area_of(&self, coord: Coord) -> Option<Rect> {
        self.area_of_range(&TileRange { z: coord.z, columns: coord.x..=coord.x, rows: coord.y..=coord.y })
    }

    pub fn area_of_range(&self, range: &TileRange) -> Option<Rect> {
        let span = self.span(range.z)?;
        let x = |column: u32, more: f64| self.extent.west + (f64::from(column) + more) * span;
        let y = |row: u32, more: f64| self.extent.north - (f64::from(row) + more) * span;
        let TileRange { columns, rows, .. } = range;
        Some([x(*columns.start(), 0.0), y(*rows.end(), 1.0), x(*columns.end(), 1.0), y(*rows.start(), 0.0)].into())
    }

    /// The tile whose every edge is within `SNAP_PIXELS` of the area's.
    pub fn tile_of(&self, area: Rect) -> Option<Coord> {
        (0..=self.last_level()).find_map(|z| {
            let (span, tolerance) = (self.span(z)?, self.resolution(z)? * SNAP_PIXELS);
            if (area.width() - span).abs() > 2.0 * tolerance {
                return None;
            }
            let index = |offset: f64| (offset / span).round() as u32;
            let coord = Coord::new(z, index(area.west - self.extent.west), index(self.extent.north - area.north));
            let edges = <[f64; 4]>::from(self.area_of(coord)?).into_iter().zip(<[f64; 4]>::from(area));
            let is_near = edges.into_iter().all(|(ours, theirs)| (ours - theirs).abs() <= tolerance);
            (is_near && self.matrix(z)?.contains(coord)).then_some(coord)
        })
    }

    /// The aligned block of `side` by `side` tiles around a tile, cut to the matrix.
    pub fn block_around(&self, coord: Coord, side: u32) -> Option<TileRange> {
        let matrix = self.matrix(coord.z).filter(|matrix| matrix.contains(coord))?;
        let range =
            |index: u32, last: u32| index / side * side..=(index / side * side).saturating_add(side - 1).min(last);
        Some(TileRange {
            z: coord.z,
            columns: range(coord.x, *matrix.columns.end()),
            rows: range(coord.y, *matrix.rows.end()),
        })
    }
}

/// The part of a grid that a layer has.
#[derive(Clone, Debug)]
pub struct Coverage {
    /// In the grid's units. `None` if the layer lies outside the grid.
    pub area: Option<Rect>,
    /// The levels that it has, coarsest first.
    pub levels: Vec<TileRange>,
}

impl Coverage {
    pub fn new(grid: &Grid, bounds: Option<Rect>, zooms: RangeInclusive<u8>) -> Self {
        let area = bounds.and_then(|bounds| grid.crs.project(bounds)).unwrap_or(grid.extent).intersection(grid.extent);
        Self { area, levels: zooms.filter_map(|z| grid.covering(area?, z)).collect() }
    }

    pub fn level(&self, z: u8) -> Option<&TileRange> {
        self.levels.get(usize::from(z.checked_sub(self.levels.first()?.z)?))
    }

    pub fn contains(&self, coord: Coord) -> bool {
        self.level(coord.z).is_some_and(|level| level.contains(coord))
    }
}
