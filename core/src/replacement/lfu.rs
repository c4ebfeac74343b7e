//! LFU: evicts the tile with the fewest hits since it arrived, and among those the least recently used.

use super::{Policy, Slot, Tile, heap::Heap};
use crate::Millis;

#[derive(Default)]
pub(super) struct Lfu {
    hits: Heap,
}

impl Policy for Lfu {
    fn insert(&mut self, _: Tile, _: Millis) {
        let slot = self.hits.push();
        self.hits.set_rank(slot, 0.0);
    }

    fn hit(&mut self, slot: Slot, _: Tile, _: Millis) {
        self.hits.set_rank(slot, self.hits.rank(slot).unwrap_or_default() + 1.0);
    }

    fn victim(&mut self, _: &[Tile], _: Millis) -> Slot {
        self.hits.lowest().unwrap_or_default().0
    }

    fn worths(&self, tiles: &[Tile], _: Millis) -> Vec<f64> {
        (0..tiles.len()).map(|slot| self.hits.rank(slot).unwrap_or_default()).collect()
    }

    fn swap_remove(&mut self, slot: Slot) {
        self.hits.swap_remove(slot);
    }
}
