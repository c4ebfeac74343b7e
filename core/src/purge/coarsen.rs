//! Saying a purge in fewer bytes. The result always takes at least what the original took.

use std::sync::Arc;

use super::{Area, Listed, Patch, Purge, tiles_around};
use crate::{
    grid::TileRange,
    tile::MAX_ZOOM,
    tile_set::{TileSet, cell_of},
};

/// A box that is merged with another purge becomes at most this many tiles.
const MAX_TILES_OF_BOX: u64 = 64;

impl Purge {
    pub(super) fn of_everything() -> Self {
        Self { layer: None, is_soft: false, zooms: 0..=MAX_ZOOM, dimensions: Vec::new(), area: Area::Everywhere }
    }

    /// Whether an earlier purge adds nothing to this one.
    pub(super) fn supersedes(&self, earlier: &Self) -> bool {
        let whole = Self { layer: earlier.layer.clone(), is_soft: self.is_soft, ..Self::of_everything() };
        *self == whole && (earlier.is_soft || !self.is_soft)
    }

    /// At least what it takes in JSON, its tile list aside.
    pub(super) fn fixed_bytes(&self) -> usize {
        let patches = if let Area::Boxes(patches) = &self.area { patches.len() } else { 0 };
        170 + self.layer.as_ref().map_or(0, String::len) + 21 * self.dimensions.len() + 240 * patches
    }

    pub(super) fn list_bytes(&self) -> usize {
        if let Area::Tiles(listed) = &self.area { listed.tiles.text_len() } else { 0 }
    }

    /// Takes a third or more off its tile list, by naming larger tiles.
    pub(super) fn shorten(&mut self) {
        let goal = self.list_bytes() / 3 * 2;
        let mut tiles = self.loosen();
        while tiles.text_len() > goal && tiles.len() > 1 {
            tiles = Arc::new(tiles.coarser());
        }
        self.area = overlapping(tiles);
    }

    /// Purges of one kind differ only in where they are, and are of much the same scale.
    pub(super) fn kind(&self) -> impl Ord {
        let (level, kin) = match &self.area {
            Area::Everywhere => (Some(0), None),
            Area::Boxes(patches) => (patches.iter().filter_map(cover).map(|range| range.z).min(), Some([true; 2])),
            Area::Tiles(listed) => (listed.tiles.levels().next(), Some([listed.parents, listed.children])),
        };
        (
            &self.layer,
            self.is_soft,
            &self.dimensions,
            self.zooms.clone().into_inner(),
            kin,
            level.map(|level| level / 3),
        )
    }

    /// One purge for this and another of the same layer and kind.
    pub(super) fn absorb(&mut self, mut other: Self) {
        if *self == other {
            return;
        }
        self.dimensions.retain(|value| other.dimensions.contains(value));
        self.area = match (&self.area, &other.area) {
            (Area::Tiles(a), Area::Tiles(b)) if (a.parents, a.children) == (b.parents, b.children) => {
                Area::Tiles(Listed { tiles: Arc::new(a.tiles.union(&b.tiles)), ..*a })
            }
            _ => overlapping(Arc::new(self.loosen().union(&other.loosen()))),
        };
        self.zooms = *self.zooms.start().min(other.zooms.start())..=*self.zooms.end().max(other.zooms.end());
    }

    /// Tiles that cover its area. Its zoom levels are narrowed to what a list's own had implied.
    fn loosen(&mut self) -> Arc<TileSet> {
        let patches = match &self.area {
            Area::Everywhere => return Arc::new(TileSet::from_sorted([1])),
            Area::Boxes(patches) => patches,
            Area::Tiles(listed) => {
                let reaches = || listed.tiles.levels().map(|level| listed.reach(level));
                let first = reaches().map(|reach| *reach.start()).min().unwrap_or(0);
                let last = reaches().map(|reach| *reach.end()).max().unwrap_or(0);
                self.zooms = first.max(*self.zooms.start())..=last.min(*self.zooms.end());
                return listed.tiles.clone();
            }
        };
        Arc::new(TileSet::from_cells(
            patches.iter().filter_map(cover).flat_map(|range| range.coords()).map(cell_of).collect(),
        ))
    }
}

fn cover(patch: &Patch) -> Option<TileRange> {
    (0..=MAX_ZOOM).map(|z| tiles_around(patch.degrees, z)).take_while(|range| range.count() <= MAX_TILES_OF_BOX).last()
}

fn overlapping(tiles: Arc<TileSet>) -> Area {
    Area::Tiles(Listed { tiles, parents: true, children: true })
}
