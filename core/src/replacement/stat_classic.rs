//! Stat as Li, Wang and Lin printed it (equations 3 and 4): evicts the lowest sum of 1/Δt over a tile's accesses.

use super::{Policy, Slot, Tile, heap::Heap, slots::Slots};
use crate::Millis;

#[derive(Default)]
pub(super) struct StatClassic {
    stats: Heap,
    last_access: Slots<Millis>,
}

impl Policy for StatClassic {
    fn insert(&mut self, _: Tile, now: Millis) {
        let slot = self.stats.push();
        self.stats.set_rank(slot, 0.0);
        self.last_access.push(now);
    }

    fn hit(&mut self, slot: Slot, _: Tile, now: Millis) {
        // Requests within one tick of the clock would divide by zero.
        let interval = (now - std::mem::replace(&mut self.last_access[slot], now)).max(1);
        self.stats.set_rank(slot, self.stats.rank(slot).unwrap_or_default() + 1.0 / interval as f64);
    }

    fn victim(&mut self, _: &[Tile], _: Millis) -> Slot {
        self.stats.lowest().unwrap_or_default().0
    }

    fn worths(&self, tiles: &[Tile], _: Millis) -> Vec<f64> {
        (0..tiles.len()).map(|slot| self.stats.rank(slot).unwrap_or_default()).collect()
    }

    fn swap_remove(&mut self, slot: Slot) {
        self.stats.swap_remove(slot);
        self.last_access.swap_remove(slot);
    }
}
