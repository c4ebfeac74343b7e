//! Counts a window's requests in bounded memory.

use foldhash::HashMap;

use crate::{
    tile::TileKey,
    wire::{Accesses, TileCount},
};

/// How many tiles a node with `capacity` bytes counts in one window. Counting takes under 1 MiB on
/// a node of up to 512 MiB, and under 4 MiB on any.
pub fn tracked_tiles(capacity: u64) -> usize {
    (capacity >> 16).clamp(8192, 28_000) as usize
}

/// Finds the most requested tiles by Space-Saving, evicting half of the table at a time.
///
/// A count is never too high, and is too low by at most `2 * requests / most_tiles`.
#[derive(Debug)]
pub struct AccessCounter {
    most_tiles: usize,
    tiles: HashMap<TileKey, Tally>,
    /// The most requests that a tile outside the table can have had.
    floor: u32,
    requests: u64,
    distinct: DistinctSketch,
}

#[derive(Debug)]
struct Tally {
    count: u32,
    /// The counter's floor when the tile came in.
    missed: u32,
    cost: u32,
}

impl Tally {
    fn upper_bound(&self) -> u32 {
        self.count.saturating_add(self.missed)
    }
}

impl AccessCounter {
    pub fn new(most_tiles: usize) -> Self {
        let (tiles, distinct) = Default::default();
        Self { most_tiles: most_tiles.max(1), tiles, floor: 0, requests: 0, distinct }
    }

    /// Counts one request for a tile whose entry takes `cost` bytes in a store.
    pub fn record(&mut self, key: TileKey, cost: u32) {
        self.requests += 1;
        if let Some(tally) = self.tiles.get_mut(&key) {
            tally.count = tally.count.saturating_add(1);
            tally.cost = cost;
            return;
        }
        if self.tiles.len() >= self.most_tiles {
            self.evict_lower_half();
        }
        self.distinct.add(key.stable_hash());
        self.tiles.insert(key, Tally { count: 1, missed: self.floor, cost });
    }

    /// Ends the window. The most requested tiles come first.
    pub fn take(&mut self) -> Accesses {
        let counted = self.tiles.drain().map(|(key, Tally { count, cost, .. })| TileCount { key, count, cost });
        let mut tiles: Vec<_> = counted.collect();
        tiles.sort_unstable_by_key(|tile| (std::cmp::Reverse(tile.count), tile.key));
        let requests = std::mem::take(&mut self.requests);
        let sketch = std::mem::take(&mut self.distinct);
        let listed = tiles.len() as u64;
        let distinct = match std::mem::take(&mut self.floor) {
            0 => listed,
            _ => sketch.estimate().clamp(listed, requests),
        };
        Accesses { requests, distinct, tiles }
    }

    fn evict_lower_half(&mut self) {
        let mut bounds: Vec<_> = self.tiles.values().map(Tally::upper_bound).collect();
        let middle = bounds.len() / 2;
        let floor = *bounds.select_nth_unstable(middle).1;
        // Draining leaves no tombstones, which would make the table grow.
        let kept: Vec<_> = self.tiles.drain().filter(|(_, tally)| tally.upper_bound() > floor).collect();
        self.tiles.extend(kept);
        self.floor = floor;
    }
}

const REGISTER_BITS: u32 = 11;
const REGISTERS: usize = 1 << REGISTER_BITS;

/// A `HyperLogLog` with a standard error of 2.3%.
#[derive(Debug)]
struct DistinctSketch(Box<[u8; REGISTERS]>);

impl Default for DistinctSketch {
    fn default() -> Self {
        Self(Box::new([0; REGISTERS]))
    }
}

impl DistinctSketch {
    fn add(&mut self, hash: u64) {
        let register = &mut self.0[hash as usize % REGISTERS];
        *register = (*register).max(hash.leading_zeros().min(64 - REGISTER_BITS) as u8 + 1);
    }

    fn estimate(&self) -> u64 {
        let registers = REGISTERS as f64;
        let harmonic: f64 = self.0.iter().map(|&rank| 0.5f64.powi(rank.into())).sum();
        let raw = 0.7213 / (1.0 + 1.079 / registers) * registers * registers / harmonic;
        let empty: f64 = self.0.iter().map(|&rank| f64::from(rank == 0)).sum();
        let is_sparse = raw < 2.5 * registers && empty > 0.0;
        (if is_sparse { registers * (registers / empty).ln() } else { raw }).round() as u64
    }
}
