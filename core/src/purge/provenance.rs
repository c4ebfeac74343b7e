//! What a stored tile remembers of itself, so that any node can tell whether a purge takes it.

use std::{
    ops::RangeInclusive,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::Position;
use crate::{
    grid::{Crs, Grid, Rect},
    subject::{Shape, Subject},
    tile::{Coord, MAX_ZOOM},
};

/// It goes wherever the tile goes: to peers, and to disk.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Provenance {
    /// The position up to which no hard purge takes the tile, and in the last bit whether a soft one does.
    mark: AtomicU64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    footprint: Option<Box<Footprint>>,
}

/// What a key hides in its fingerprint. A Web Mercator tile with no dimensions needs none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Footprint {
    dimensions: Box<[u64]>,
    ground: Option<Ground>,
}

/// Where an entry lies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Ground {
    pub crs: u32,
    pub area: Rect,
    /// Sure to hold `area`.
    pub degrees: Rect,
    /// The Web Mercator levels that it may stand for.
    pub zooms: RangeInclusive<u8>,
}

impl Provenance {
    /// For a tile whose fetch began when the node's log was at `position`.
    pub fn new(subject: &Subject, position: Position) -> Self {
        let ground = match subject.shape() {
            Shape::Tile { grid, .. } if grid.id == Grid::WEB_MERCATOR_ID => None,
            Shape::Tile { grid, .. } => Some(Ground::of_tile(grid, subject.key().coord())),
            Shape::View(view) => Some(Ground::of_area(view.crs, view.area)),
        };
        let dimensions: Box<_> = subject.dimensions().iter().map(dimension_hash).collect();
        let footprint = (ground.is_some() || !dimensions.is_empty()).then_some(Footprint { dimensions, ground });
        Self::from_parts(position.mark(), footprint)
    }

    pub fn from_parts(mark: u64, footprint: Option<Footprint>) -> Self {
        Self { mark: mark.into(), footprint: footprint.map(Box::new) }
    }

    pub fn mark(&self) -> u64 {
        self.mark.load(Relaxed)
    }

    pub fn footprint(&self) -> Option<&Footprint> {
        self.footprint.as_deref()
    }

    pub fn position(&self) -> Position {
        Position::of_mark(self.mark())
    }

    pub fn is_soft_purged(&self) -> bool {
        self.mark() & 1 == 1
    }

    /// The memory that it takes beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        self.footprint().map_or(0, |footprint| size_of::<Footprint>() + size_of_val(&*footprint.dimensions) + 32)
    }

    pub(super) fn advance(&self, position: Position, is_soft_purged: bool) {
        self.mark.fetch_max(position.mark() | u64::from(is_soft_purged), Relaxed);
    }

    pub(super) fn dimensions(&self) -> &[u64] {
        self.footprint().map_or(&[], |footprint| &footprint.dimensions)
    }

    pub(super) fn ground(&self) -> Option<&Ground> {
        self.footprint()?.ground.as_ref()
    }
}

impl Clone for Provenance {
    fn clone(&self) -> Self {
        Self { mark: self.mark().into(), footprint: self.footprint.clone() }
    }
}

pub(crate) fn dimension_hash((name, value): &(String, String)) -> u64 {
    xxh3_64_with_seed(value.as_bytes(), xxh3_64(name.as_bytes()))
}

impl Ground {
    pub fn of_tile(grid: &Grid, coord: Coord) -> Self {
        let ground = Self::of_area(grid.crs, grid.area_of(coord).unwrap_or(grid.extent));
        let is_exact = grid.crs.world_edge().is_some();
        if !is_exact && ground.degrees.width() >= 360.0 {
            return ground;
        }
        let by_area = (360.0 / ground.degrees.width()).log2();
        let by_pixel = by_area + (f64::from(grid.tile_size) / 256.0).log2();
        let slack = if is_exact { -1e-6 } else { 0.5 };
        let level = |zoom: f64| (zoom as u8).min(MAX_ZOOM);
        let zooms = level((by_area.min(by_pixel) - slack).floor())..=level((by_area.max(by_pixel) + slack).ceil());
        Self { zooms, ..ground }
    }

    fn of_area(crs: Crs, mut area: Rect) -> Self {
        // Some sources draw the world again beyond its edge.
        if let Some(edge) = crs.world_edge().filter(|edge| area.east.max(-area.west) > edge * (1.0 + 1e-9)) {
            (area.west, area.east) = (-edge, edge);
        }
        Self { crs: crs.code(), area, degrees: crs.surround(area), zooms: 0..=MAX_ZOOM }
    }
}
