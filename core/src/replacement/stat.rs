//! Stat with decay: evicts the tile whose recent accesses are worth least for each byte.

use super::{
    Policy, Slot, Tile,
    slots::{Sampler, Slots},
};
use crate::Millis;

/// In requests for each tile held.
const HALF_LIFE: f64 = 16.0;

#[derive(Default)]
pub(super) struct Stat {
    /// The base-2 logarithm of each tile's sum of weights.
    scores: Slots<f64>,
    /// Half-lives so far. An access weighs 2 to this power, so older ones fade without being visited.
    clock: f64,
    sampler: Sampler,
}

impl Policy for Stat {
    fn insert(&mut self, _: Tile, _: Millis) {
        self.scores.push(self.clock);
        self.clock += 1.0 / (HALF_LIFE * self.scores.len() as f64);
    }

    fn hit(&mut self, slot: Slot, _: Tile, _: Millis) {
        self.scores[slot] = self.clock + ((self.scores[slot] - self.clock).exp2() + 1.0).log2();
        self.clock += 1.0 / (HALF_LIFE * self.scores.len() as f64);
    }

    fn victim(&mut self, tiles: &[Tile], _: Millis) -> Slot {
        self.sampler.lowest(tiles.len(), |slot| self.scores[slot] - f64::from(tiles[slot].cost).log2())
    }

    fn swap_remove(&mut self, slot: Slot, _: Tile) {
        self.scores.swap_remove(slot);
    }
}
