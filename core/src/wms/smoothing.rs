//! WMSmooth (Bergamini and Haungs): one key for the many spellings of a box.
//!
//! The paper rounds to decimal digits, which can join boxes ten pixels apart. Here each edge is
//! rounded to a step of 0.205 to 0.29 pixels, by the box alone, so every node finds the same key.
//! Any rounding parts some near spellings, so the home also looks in the cells that lie within a
//! tenth of a pixel. Two boxes that share an entry are then less than 0.29 + 2 × 0.1 pixels apart.

use super::View;
use crate::{grid::SNAP_PIXELS, tile::Coord};

/// The zoom level in the key of a box.
pub(crate) const VIEW_LEVEL: u8 = crate::tile::MAX_ZOOM + 1;
const LARGEST_STEP_PIXELS: f64 = 0.29;
/// Puts every boundary away from the round numbers that clients' grids are made of.
const OFFSET: f64 = 0.381_966_011_250_105;
/// About the steps across a tile, so that blocks of boxes are like blocks of tiles.
const STEPS_A_PLACE: i64 = 1021;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cell {
    /// The system, the size in pixels, and the two steps as powers of √2.
    pub family: [i64; 5],
    /// West, south, east and north, in steps.
    pub edges: [i64; 4],
}

impl Cell {
    pub fn of(view: &View) -> Self {
        Self::nudged(view, [0.0; 4])
    }

    /// Every cell within `SNAP_PIXELS` of the view. A step is over twice that, so an edge has two at most.
    pub fn near(view: &View) -> impl Iterator<Item = Self> {
        let corner =
            |bits: usize| std::array::from_fn(|edge| if bits >> edge & 1 == 0 { -SNAP_PIXELS } else { SNAP_PIXELS });
        let mut cells: Vec<_> = (0..16).map(|bits| Self::nudged(view, corner(bits))).collect();
        cells.sort_by_key(|cell| cell.edges);
        cells.dedup();
        cells.into_iter()
    }

    fn nudged(view: &View, pixels: [f64; 4]) -> Self {
        let pixel = view.pixel();
        let powers = pixel.map(|size| (2.0 * (size * LARGEST_STEP_PIXELS).log2()).floor());
        let edges = <[f64; 4]>::from(view.area);
        Self {
            family: [view.crs.code().into(), view.width.into(), view.height.into(), powers[0] as i64, powers[1] as i64],
            edges: std::array::from_fn(|edge| {
                let step = (powers[edge % 2] / 2.0).exp2();
                ((edges[edge] + pixels[edge] * pixel[edge % 2]) / step + OFFSET).floor() as i64
            }),
        }
    }

    /// Roughly where the box lies, which decides its home.
    pub fn place(&self) -> Coord {
        let place = |steps: i64| steps.wrapping_add(STEPS_A_PLACE / 3).div_euclid(STEPS_A_PLACE) as u32;
        Coord::new(VIEW_LEVEL, place(self.edges[0]), place(self.edges[3]))
    }
}
