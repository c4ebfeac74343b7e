//! WHoMPyTS (Bergamini and Haungs): tells a client's own grid from boxes that nobody will ask for again.

use foldhash::HashMap;

use super::{View, smoothing::Cell};
use crate::grid::SNAP_PIXELS;

/// The most families (a system, a size and a scale) that are remembered, twice over.
const MAX_FAMILIES: usize = 256;
/// The last boxes that are remembered of each, so that several clients' grids can be told apart.
const BOXES_A_FAMILY: usize = 8;
/// Square boxes up to this size are tiles in all likelihood.
const MAX_TILE_PIXELS: u32 = 1024;

type Families = HashMap<[i64; 5], Vec<View>>;

#[derive(Debug, Default)]
pub struct Sensor {
    recent: Families,
    older: Families,
}

impl Sensor {
    /// Whether the view looks like a tile by itself. Then it needs no sensing, and even the first is kept.
    pub fn is_like_a_tile(view: &View) -> bool {
        view.width == view.height && view.width <= MAX_TILE_PIXELS && view.width.is_multiple_of(64)
    }

    /// Notes a view, and says whether it repeats one seen lately or is a whole number of boxes from one.
    pub fn is_on_a_grid(&mut self, view: &View) -> bool {
        let family = Cell::of(view).family;
        if self.recent.len() >= MAX_FAMILIES && !self.recent.contains_key(&family) {
            self.older = std::mem::take(&mut self.recent);
        }
        let seen = self.recent.entry(family).or_insert_with(|| self.older.remove(&family).unwrap_or_default());
        let earlier = seen.iter().position(|earlier| are_on_one_grid(earlier, view));
        if earlier.is_some() || seen.len() >= BOXES_A_FAMILY {
            seen.remove(earlier.unwrap_or(0));
        }
        seen.push(*view);
        earlier.is_some()
    }
}

fn are_on_one_grid(a: &View, b: &View) -> bool {
    let axes = [
        (b.area.west - a.area.west, a.area.width(), b.area.width()),
        (b.area.south - a.area.south, a.area.height(), b.area.height()),
    ];
    axes.into_iter().zip(a.pixel()).all(|((offset, a_side, b_side), pixel)| {
        let tolerance = 2.0 * SNAP_PIXELS * pixel;
        (a_side - b_side).abs() <= tolerance && (offset - (offset / a_side).round() * a_side).abs() <= tolerance
    })
}
