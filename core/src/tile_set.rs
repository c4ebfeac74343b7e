//! A set of Web Mercator tiles, packed to one to four bytes each and searched as it is.

use std::ops::{Range, RangeInclusive};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize};

use crate::{
    grid::TileRange,
    tile::{Coord, MAX_ZOOM, mix},
};

/// The first byte of the packed form. The gaps between the cells follow, in LEB128.
const FORMAT: u8 = 1;
/// A search decodes at most this many gaps.
const STRIDE: usize = 64;
/// A set that packs into this much or less has a filter. There are thousands of those, and few larger ones.
const MAX_FILTERED_BYTES: usize = 64 << 10;

/// A tile's path from the root, two bits a level, after a leading 1. Cells sort by level and then
/// along a Z curve, so a tile's descendants at one level are a range.
pub(crate) type Cell = u64;

pub(crate) fn cell_of(Coord { z, x, y }: Coord) -> Cell {
    (0..z).rev().fold(1, |cell, bit| cell << 2 | u64::from((y >> bit & 1) << 1 | x >> bit & 1))
}

pub(crate) fn coord_of(cell: Cell) -> Coord {
    let z = level_of(cell);
    let axis = |offset: u8| (0..z).rev().fold(0, |index, bit| index << 1 | (cell >> (2 * bit + offset)) as u32 & 1);
    Coord::new(z, axis(0), axis(1))
}

fn level_of(cell: Cell) -> u8 {
    (cell.ilog2() / 2) as u8
}

/// A cell's descendants at a level, or its one ancestor there.
pub(crate) fn kin_at(cell: Cell, level: u8) -> Range<Cell> {
    let own = level_of(cell);
    match level.checked_sub(own) {
        Some(down) => cell << (2 * down)..(cell + 1) << (2 * down),
        None => cell >> (2 * (own - level))..(cell >> (2 * (own - level))) + 1,
    }
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct TileSet {
    gaps: Vec<u8>,
    /// Every `STRIDE`th cell, and where the gaps after it begin.
    index: Vec<(Cell, usize)>,
    /// A bit for each hash of a cell, which spares most searches for one that is absent. No larger than `gaps`.
    filter: Vec<u8>,
    len: usize,
    /// A bit for each level that has a tile.
    levels: u32,
}

impl TileSet {
    /// The cells must not descend. Repeats count once.
    pub(crate) fn from_sorted(cells: impl IntoIterator<Item = Cell>) -> Self {
        let (mut set, mut last) = (Self::default(), 0);
        for cell in cells {
            let mut gap = cell - std::mem::replace(&mut last, cell);
            if gap == 0 {
                continue;
            }
            while gap >= 0x80 {
                set.gaps.push(gap as u8 | 0x80);
                gap >>= 7;
            }
            set.gaps.push(gap as u8);
            if set.len.is_multiple_of(STRIDE) {
                set.index.push((cell, set.gaps.len()));
            }
            set.len += 1;
            set.levels |= 1 << level_of(cell);
        }
        set.gaps.shrink_to_fit();
        set.index.shrink_to_fit();
        if (1..=MAX_FILTERED_BYTES).contains(&set.gaps.len()) {
            let mut filter = vec![0; 1 << set.gaps.len().ilog2()];
            for cell in set.cells() {
                let (byte, bit) = place_in_filter(cell, filter.len());
                filter[byte] |= bit;
            }
            set.filter = filter;
        }
        set
    }

    pub(crate) fn from_cells(mut cells: Vec<Cell>) -> Self {
        cells.sort_unstable();
        Self::from_sorted(cells)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The length of its text form.
    pub(crate) fn text_len(&self) -> usize {
        (self.gaps.len() + 1).div_ceil(3) * 4
    }

    /// Sets that hold its tiles between them, each with a text form of about `most_bytes` at most.
    pub fn parts(&self, most_bytes: usize) -> Vec<Self> {
        let mut starts = vec![(0, 0)];
        for &(cell, offset) in &self.index {
            if starts.last().is_some_and(|(_, start)| offset - start >= most_bytes / 4 * 3) {
                starts.push((cell, offset));
            }
        }
        let ends = starts.iter().skip(1).map(|(cell, _)| *cell).chain([Cell::MAX]);
        starts.iter().zip(ends).map(|((start, _), end)| Self::from_sorted(self.within(*start..end))).collect()
    }

    /// The levels that have a tile, coarsest first.
    pub(crate) fn levels(&self) -> impl Iterator<Item = u8> + use<> {
        let rests = std::iter::successors(Some(self.levels), |rest| Some(rest & rest.wrapping_sub(1)));
        rests.take_while(|rest| *rest != 0).map(|rest| rest.trailing_zeros() as u8)
    }

    pub(crate) fn cells(&self) -> impl Iterator<Item = Cell> {
        self.within(0..Cell::MAX)
    }

    /// In order.
    pub(crate) fn within(&self, Range { start, end }: Range<Cell>) -> impl Iterator<Item = Cell> {
        let stop = self.index.get(self.index.partition_point(|(cell, _)| *cell <= start).saturating_sub(1));
        let mut gaps = &self.gaps[stop.map_or(0, |(_, offset)| *offset)..];
        std::iter::successors(stop.map(|(cell, _)| *cell), move |cell| Some(cell + take_gap(&mut gaps)?))
            .skip_while(move |cell| *cell < start)
            .take_while(move |cell| *cell < end)
    }

    pub(crate) fn has_any(&self, cells: Range<Cell>) -> bool {
        let (byte, bit) = place_in_filter(cells.start, self.filter.len());
        let is_ruled_out = cells.end - cells.start == 1 && self.filter.get(byte).is_some_and(|bits| bits & bit == 0);
        !is_ruled_out && self.within(cells).next().is_some()
    }

    pub(crate) fn reaches_into(&self, range: &TileRange) -> bool {
        self.reaches_below(1, range)
    }

    fn reaches_below(&self, cell: Cell, range: &TileRange) -> bool {
        let Coord { z, x, y } = coord_of(cell);
        let span = |index: u32| index << (range.z - z)..=((index + 1) << (range.z - z)) - 1;
        let sides = [(span(x), &range.columns), (span(y), &range.rows)];
        let is_apart = sides.iter().any(|(ours, theirs)| !overlap(ours, theirs));
        let is_inside = sides.iter().all(|(ours, theirs)| theirs.contains(ours.start()) && theirs.contains(ours.end()));
        !is_apart
            && self.has_any(kin_at(cell, range.z))
            && (is_inside || kin_at(cell, z + 1).any(|child| self.reaches_below(child, range)))
    }

    #[must_use]
    pub(crate) fn union(&self, other: &Self) -> Self {
        Self::from_sorted(merged(self.cells(), other.cells()))
    }

    /// With the tiles of the deepest level replaced by their parents.
    #[must_use]
    pub(crate) fn coarser(&self) -> Self {
        let Some(deepest) = self.levels().last().filter(|level| *level > 0) else { return self.clone() };
        let level = kin_at(1, deepest);
        Self::from_sorted(merged(self.within(0..level.start), self.within(level).map(|cell| cell >> 2)))
    }
}

pub(crate) fn overlap<T: PartialOrd>(a: &RangeInclusive<T>, b: &RangeInclusive<T>) -> bool {
    !a.is_empty() && !b.is_empty() && a.start() <= b.end() && b.start() <= a.end()
}

/// `bytes` is a power of two, or 0.
fn place_in_filter(cell: Cell, bytes: usize) -> (usize, u8) {
    let hash = mix(cell);
    ((hash >> 3) as usize & bytes.wrapping_sub(1), 1 << (hash & 7))
}

fn merged(a: impl Iterator<Item = Cell>, b: impl Iterator<Item = Cell>) -> impl Iterator<Item = Cell> {
    let (mut a, mut b) = (a.peekable(), b.peekable());
    std::iter::from_fn(move || match (a.peek(), b.peek()) {
        (Some(first), Some(second)) if first > second => b.next(),
        _ => a.next().or_else(|| b.next()),
    })
}

fn take_gap(bytes: &mut &[u8]) -> Option<u64> {
    let length = bytes.iter().take(9).position(|byte| *byte < 0x80)? + 1;
    Some(bytes.split_off(..length)?.iter().rev().fold(0, |gap, byte| gap << 7 | u64::from(byte & 0x7f)))
}

impl From<TileSet> for String {
    fn from(set: TileSet) -> Self {
        STANDARD.encode([&[FORMAT], &set.gaps[..]].concat())
    }
}

impl TryFrom<String> for TileSet {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const DAMAGED: &str = "is not a packed tile list, or is damaged";
        let bytes = STANDARD.decode(text.trim()).map_err(|_| DAMAGED)?;
        let Some((&FORMAT, mut gaps)) = bytes.split_first() else {
            return Err("is a tile list in a format that this release does not read");
        };
        let (mut last, mut is_whole) = (0u64, true);
        let set = Self::from_sorted(std::iter::from_fn(|| {
            gaps.first()?;
            let cell = take_gap(&mut gaps).and_then(|gap| last.checked_add(gap));
            let cell = cell.filter(|cell| *cell > last && cell.ilog2() % 2 == 0 && level_of(*cell) <= MAX_ZOOM);
            is_whole = cell.is_some();
            last = cell?;
            cell
        }));
        if is_whole { Ok(set) } else { Err(DAMAGED) }
    }
}

impl std::fmt::Debug for TileSet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} tiles", self.len)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_answers_as_a_plain_list_would() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut coord = |z: u8| Coord::new(z, random.random_range(0..1 << z), random.random_range(0..1 << z));
        let coords: Vec<_> = [0, 3, 6, 6, 6, 30].repeat(100).into_iter().map(&mut coord).collect();
        let set = TileSet::from_cells(coords.iter().copied().map(cell_of).collect());
        assert_eq!(TileSet::try_from(String::from(set.clone())), Ok(set.clone()));
        assert_eq!(String::from(set.clone()).len(), set.text_len());
        assert!(coords.iter().all(|coord| coord_of(cell_of(*coord)) == *coord));
        let parts = set.parts(300);
        assert!(parts.len() > 1 && parts.iter().flat_map(TileSet::cells).eq(set.cells()));

        for size in (0..6).cycle().take(2000) {
            let Coord { z, x, y } = coord(6);
            let range = TileRange { z, columns: x..=x + size, rows: y..=y + size };
            assert_eq!(set.reaches_into(&range), coords.iter().any(|coord| range.contains(*coord)), "{range:?}");
        }
    }

    #[test]
    fn format_1_stays_readable_and_damage_is_refused() {
        let set = TileSet::try_from("AQGEAg==".to_owned());
        assert_eq!(set.unwrap().cells().map(coord_of).collect::<Vec<_>>(), [Coord::new(0, 0, 0), Coord::new(4, 3, 0)]);
        for bytes in
            [&[][..], &[2, 1], &[1, 0], &[1, 2], &[1, 1, 0x84], &[1, 255, 255, 255, 255, 255, 255, 255, 255, 127]]
        {
            assert!(TileSet::try_from(STANDARD.encode(bytes)).is_err(), "{bytes:?}");
        }
    }
}
