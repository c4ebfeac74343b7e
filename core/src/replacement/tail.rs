//! TAIL: evicts the tile with the longest mean interval between accesses.
//!
//! The interval since the last access counts too. Without it, a tile seen once has no mean, and one seen
//! twice in quick succession never leaves.

use super::{
    Policy, Slot, Tile,
    slots::{Sampler, Slots},
};
use crate::Millis;

#[derive(Default)]
pub(super) struct Tail {
    tiles: Slots<Accesses>,
    sampler: Sampler,
}

struct Accesses {
    first: Millis,
    count: u64,
}

impl Accesses {
    /// The inverse of the mean interval, with the wait since the last access counted as one.
    fn rate(&self, now: Millis) -> f64 {
        self.count as f64 / ((now - self.first) as f64 + 1.0)
    }
}

impl Policy for Tail {
    fn insert(&mut self, _: Tile, now: Millis) {
        self.tiles.push(Accesses { first: now, count: 1 });
    }

    fn hit(&mut self, slot: Slot, _: Tile, _: Millis) {
        self.tiles[slot].count += 1;
    }

    fn victim(&mut self, _: &[Tile], now: Millis) -> Slot {
        self.sampler.lowest(self.tiles.len(), |slot| self.tiles[slot].rate(now))
    }

    fn worths(&self, _: &[Tile], now: Millis) -> Vec<f64> {
        self.tiles.iter().map(|accesses| accesses.rate(now)).collect()
    }

    fn swap_remove(&mut self, slot: Slot) {
        self.tiles.swap_remove(slot);
    }
}
