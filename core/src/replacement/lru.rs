//! LRU: evicts the tile that has gone longest without a request.

use super::{Policy, Slot, Tile, lists::Lists};
use crate::Millis;

#[derive(Default)]
pub(super) struct Lru {
    queue: Lists<1>,
}

impl Policy for Lru {
    fn insert(&mut self, _: Tile, _: Millis) {
        self.queue.push(0);
    }

    fn hit(&mut self, slot: Slot, _: Tile, _: Millis) {
        self.queue.move_to_back(0, slot);
    }

    fn victim(&mut self, _: &[Tile], _: Millis) -> Slot {
        self.queue.front(0).unwrap_or_default()
    }

    fn worths(&self, _: &[Tile], _: Millis) -> Vec<f64> {
        self.queue.places(0)
    }

    fn swap_remove(&mut self, slot: Slot) {
        self.queue.swap_remove(slot);
    }
}
