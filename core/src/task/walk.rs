//! The tiles of a selection in one grid: how many, and block by block in an order that never changes.

use std::ops::{Range, RangeInclusive};

use crate::{
    grid::{Coverage, Grid, Rect, TileRange},
    purge::{Area, Listed, Patch},
    settings::Layer,
    tile::Coord,
    tile_set::{Cell, coord_of, kin_at},
};

#[derive(Clone, Debug)]
pub(super) enum Walk {
    /// With the side of a block.
    Ranges(Vec<TileRange>, u32),
    Listed(Listed, RangeInclusive<u8>),
}

impl Walk {
    pub fn new(area: &Area, zooms: &RangeInclusive<u8>, layer: &Layer, grid: &Grid) -> Self {
        let zooms = layer.min_zoom.max(*zooms.start())..=layer.max_zoom.min(grid.last_level()).min(*zooms.end());
        let in_grid = |patch: &Patch| {
            if patch.crs == grid.crs.code() { Some(patch.area) } else { grid.crs.project(patch.degrees) }
        };
        let areas: Vec<Rect> = match area {
            Area::Tiles(listed) => return Self::Listed(listed.clone(), zooms),
            Area::Everywhere => vec![grid.extent],
            Area::Boxes(patches) => patches.iter().filter_map(in_grid).collect(),
        };
        let levels = Coverage::new(grid, layer.bounds, zooms).levels;
        let ranges = levels.iter().flat_map(|level| {
            let parts = areas.iter().filter_map(|area| common(&grid.covering(*area, level.z)?, level));
            joined(parts.collect())
        });
        Self::Ranges(ranges.collect(), layer.block_side())
    }

    pub fn count(&self) -> u64 {
        match self {
            Self::Ranges(ranges, _) => ranges.iter().map(TileRange::count).fold(0, u64::saturating_add),
            Self::Listed(listed, zooms) => {
                zooms.clone().flat_map(|z| runs(listed, z)).map(|run| run.end - run.start).sum()
            }
        }
    }

    /// Coarse levels first.
    pub fn blocks(self) -> Box<dyn Iterator<Item = Vec<Coord>> + Send> {
        match self {
            Self::Ranges(ranges, side) => Box::new(ranges.into_iter().flat_map(move |range| blocks_of(range, side))),
            Self::Listed(listed, zooms) => {
                let mut cells = zooms.flat_map(move |z| runs(&listed, z)).flatten().peekable();
                Box::new(std::iter::from_fn(move || {
                    let first = cells.next()?;
                    let rest = std::iter::from_fn(|| cells.next_if(|cell| cell >> 4 == first >> 4));
                    Some([first].into_iter().chain(rest).map(coord_of).collect())
                }))
            }
        }
    }
}

fn common(a: &TileRange, b: &TileRange) -> Option<TileRange> {
    let side = |a: &RangeInclusive<u32>, b: &RangeInclusive<u32>| {
        Some(*a.start().max(b.start())..=*a.end().min(b.end())).filter(|side| !side.is_empty())
    };
    Some(TileRange { z: a.z, columns: side(&a.columns, &b.columns)?, rows: side(&a.rows, &b.rows)? })
}

/// The two halves of a box across the antimeridian can meet in one tile, which must count once.
fn joined(parts: Vec<TileRange>) -> Vec<TileRange> {
    let hull = |a: &RangeInclusive<u32>, b: &RangeInclusive<u32>| *a.start().min(b.start())..=*a.end().max(b.end());
    match &parts[..] {
        [a, b] if common(a, b).is_some() => {
            vec![TileRange { z: a.z, columns: hull(&a.columns, &b.columns), rows: hull(&a.rows, &b.rows) }]
        }
        _ => parts,
    }
}

fn blocks_of(TileRange { z, columns, rows }: TileRange, side: u32) -> impl Iterator<Item = Vec<Coord>> {
    let pieces = move |whole: &RangeInclusive<u32>| {
        let (first, last) = (*whole.start(), *whole.end());
        (first / side..=last / side)
            .map(move |block| first.max(block * side)..=last.min((block * side).saturating_add(side - 1)))
    };
    pieces(&rows).flat_map(move |rows| {
        pieces(&columns).map(move |columns| TileRange { z, columns, rows: rows.clone() }.coords().collect())
    })
}

/// The selected cells of one level, as ranges that are in order and apart.
fn runs(listed: &Listed, z: u8) -> Vec<Range<Cell>> {
    let levels = listed.tiles.levels().filter(|level| listed.reach(*level).contains(&z));
    let mut runs: Vec<_> =
        levels.flat_map(|level| listed.tiles.within(kin_at(1, level))).map(|cell| kin_at(cell, z)).collect();
    runs.sort_by_key(|run| run.start);
    runs.dedup_by(|next, run| {
        let is_joined = next.start <= run.end;
        if is_joined {
            run.end = run.end.max(next.end);
        }
        is_joined
    });
    runs
}
