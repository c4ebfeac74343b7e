//! Where a tile or a box lies among its like, and which area it belongs to.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::REACH;
use crate::{
    subject::{Shape, Subject},
    tile::{Coord, mix},
    wms::View,
};

/// A larger box is a whole map, and eight more of those would cost the source dearly.
const MAX_BOX_PIXELS: u32 = 1024;
/// An area spans this many levels, and is 32 tiles wide at the first of them.
const AREA_LEVELS: u8 = 4;
const AREA_BITS: u8 = 5;
/// A box's side is rounded to one of this many sizes for each doubling, so that its spellings agree.
const SIZES_AN_OCTAVE: f64 = 64.0;
/// The most tiles on a side that one tile is taken to have on the next level.
const MAX_SPLIT: u32 = 3;

#[derive(Clone, Copy)]
pub(super) struct Spot {
    /// One for each layer, grid, scale and set of dimension values.
    sheet: u64,
    z: u8,
    x: i64,
    y: i64,
}

impl Spot {
    pub fn of(subject: &Subject) -> Option<Self> {
        match subject.shape() {
            Shape::Tile { .. } => {
                let Coord { z, x, y } = subject.key().coord();
                Some(Self { sheet: subject.key().at(Coord::new(0, 0, 0)).stable_hash(), z, x: x.into(), y: y.into() })
            }
            Shape::View(view) => (view.width.max(view.height) <= MAX_BOX_PIXELS).then(|| Self::of_box(subject, view)),
        }
    }

    fn of_box(subject: &Subject, View { crs, area, width, height }: &View) -> Self {
        let sizes = [area.width(), area.height()].map(|side| (side.log2() * SIZES_AN_OCTAVE).round());
        let [across, down] = sizes.map(|size| (size / SIZES_AN_OCTAVE).exp2());
        let numbers = [crs.code().into(), f64::from(*width), f64::from(*height), sizes[0], sizes[1]];
        let sheet = numbers.iter().fold(subject.key().layer().0, |sheet, number| mix(sheet ^ (*number as i64) as u64));
        let values = subject.dimensions().iter().map(|(_, value)| value.as_bytes());
        Self {
            sheet: values.fold(sheet, |sheet, value| xxh3_64_with_seed(value, sheet)),
            z: 0,
            x: (area.west.midpoint(area.east) / across).floor() as i64,
            y: (-area.south.midpoint(area.north) / down).floor() as i64,
        }
    }

    pub fn shifted(self, [dx, dy]: [i32; 2]) -> Self {
        Self { x: self.x.wrapping_add(dx.into()), y: self.y.wrapping_add(dy.into()), ..self }
    }

    pub fn id(self) -> u64 {
        mix(mix(mix(self.sheet ^ u64::from(self.z)) ^ self.x as u64) ^ self.y as u64)
    }

    fn area(self) -> u64 {
        let bits = AREA_BITS + self.z % AREA_LEVELS;
        Self { z: self.z / AREA_LEVELS, x: self.x >> bits, y: self.y >> bits, ..self }.id()
    }
}

/// The areas whose predictor must hear of a request: first its own, then those that it borders on,
/// sideways or by level. None for a box that is too large to prefetch around.
pub fn areas(subject: &Subject) -> Vec<u64> {
    let Some(spot) = Spot::of(subject) else { return Vec::new() };
    let corners = [[-REACH, -REACH], [-REACH, REACH], [REACH, -REACH], [REACH, REACH]].map(|step| spot.shifted(step));
    let levels = [-1, 1].into_iter().filter_map(|levels| Spot::of(at_level(subject, levels).first()?));
    let mut areas = vec![spot.area()];
    for area in corners.into_iter().chain(levels).map(Spot::area) {
        if !areas.contains(&area) {
            areas.push(area);
        }
    }
    areas
}

/// The tiles on the same ground, some levels deeper. A client's own grid has none that we know of.
pub(super) fn at_level(subject: &Subject, levels: i8) -> Vec<Subject> {
    let (Shape::Tile { grid, .. }, coord) = (subject.shape(), subject.key().coord()) else { return Vec::new() };
    let range = coord.z.checked_add_signed(levels).and_then(|z| grid.covering(grid.area_of(coord)?, z));
    let range = range.filter(|range| range.count() <= u64::from(MAX_SPLIT * MAX_SPLIT));
    range.iter().flat_map(crate::grid::TileRange::coords).map(|coord| subject.at(coord)).collect()
}
