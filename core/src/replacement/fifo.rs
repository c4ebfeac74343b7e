//! FIFO: evicts the tile that arrived first.

use super::{Policy, Slot, Tile, lists::Lists};
use crate::Millis;

#[derive(Default)]
pub(super) struct Fifo {
    queue: Lists<1>,
}

impl Policy for Fifo {
    fn insert(&mut self, _: Tile, _: Millis) {
        self.queue.push(0);
    }

    fn hit(&mut self, _: Slot, _: Tile, _: Millis) {}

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
