//! Seq-Len: tiles that fall out of use are joined into runs along a map row, and long runs leave first.
//!
//! A tile passes through three pools: receiving (a clock), sequence (a buffer) and the replacement queue,
//! where its run is ranked by CCR = L + 1/length, L being the CCR of the run that was evicted last.

use super::{Policy, Slot, Tile, heap::Heap, lists::Lists, slots::Slots};
use crate::{Millis, tile::TileKey};

const RECEIVING: usize = 0;
const SEQUENCE: usize = 1;
const QUEUE: usize = 2;

/// The receiving and sequence pools each take one part in this many of the bytes held.
const POOL_DIVISOR: u64 = 5;
/// The most tiles that are sorted into runs at once, so that a large store does not pause for long.
const MAX_BATCH: usize = 16_384;

#[derive(Default)]
pub(super) struct SeqLen {
    members: Slots<Member>,
    /// The receiving and sequence pools, oldest first.
    pools: Lists<2>,
    queue: Heap,
    pool_bytes: [u64; 3],
    /// L, the CCR of the run that was evicted last.
    last_ccr: f64,
}

struct Member {
    cost: u32,
    pool: u8,
    /// The paper's NEW flag: requested since it was last looked at.
    is_new: bool,
}

impl SeqLen {
    fn pool_limit(&self) -> u64 {
        self.pool_bytes.iter().sum::<u64>() / POOL_DIVISOR
    }

    fn account(&mut self, slot: Slot, pool: usize) {
        let member = &mut self.members[slot];
        self.pool_bytes[usize::from(member.pool)] -= u64::from(member.cost);
        self.pool_bytes[pool] += u64::from(member.cost);
        member.pool = pool as u8;
    }

    /// Moves a tile to the top of the receiving pool if it is marked NEW, and marks it OLD.
    fn second_chance(&mut self, slot: Slot) -> bool {
        let is_new = std::mem::take(&mut self.members[slot].is_new);
        if is_new {
            self.queue.clear_rank(slot);
            self.pools.move_to_back(RECEIVING, slot);
            self.account(slot, RECEIVING);
        }
        is_new
    }

    /// The paper's steps 3 and 4: the receiving pool overflows into the sequence pool, and that into the queue.
    fn overflow(&mut self, tiles: &[Tile]) {
        let limit = self.pool_limit();
        let mut moved = 0;
        while self.pool_bytes[RECEIVING] > limit
            && moved < MAX_BATCH
            && let Some(bottom) = self.pools.front(RECEIVING)
        {
            moved += 1;
            if !self.second_chance(bottom) {
                self.pools.move_to_back(SEQUENCE, bottom);
                self.account(bottom, SEQUENCE);
                if self.pool_bytes[SEQUENCE] >= limit {
                    self.rank_runs(tiles);
                }
            }
        }
    }

    fn rank_runs(&mut self, tiles: &[Tile]) {
        let mut batch = Vec::new();
        while batch.len() < MAX_BATCH
            && let Some(slot) = self.pools.front(SEQUENCE)
        {
            self.pools.unlink(slot);
            self.account(slot, QUEUE);
            batch.push((tiles[slot].key, slot));
        }
        batch.sort_unstable_by_key(|(key, _)| (key.layer(), key.coord().z, key.coord().y, key.coord().x));
        for run in batch.chunk_by(|(west, _), (east, _)| are_adjacent(*west, *east)) {
            for &(_, slot) in run {
                self.queue.set_rank(slot, self.last_ccr + 1.0 / run.len() as f64);
            }
        }
    }
}

fn are_adjacent(west: TileKey, east: TileKey) -> bool {
    west.coord().shifted(1, 0).is_some_and(|next| west.at(next) == east)
}

impl Policy for SeqLen {
    fn insert(&mut self, tile: Tile, _: Millis) {
        self.members.push(Member { cost: tile.cost, pool: RECEIVING as u8, is_new: false });
        self.pools.push(RECEIVING);
        self.queue.push();
        self.pool_bytes[RECEIVING] += u64::from(tile.cost);
    }

    fn hit(&mut self, slot: Slot, _: Tile, _: Millis) {
        self.members[slot].is_new = true;
    }

    fn resize(&mut self, slot: Slot, Tile { cost, .. }: Tile) {
        let member = &mut self.members[slot];
        let bytes = &mut self.pool_bytes[usize::from(member.pool)];
        *bytes = *bytes - u64::from(member.cost) + u64::from(cost);
        member.cost = cost;
    }

    fn victim(&mut self, tiles: &[Tile], _: Millis) -> Slot {
        loop {
            self.overflow(tiles);
            if self.queue.lowest().is_none() {
                self.rank_runs(tiles);
            }
            let Some((slot, ccr)) = self.queue.lowest() else {
                // Every tile is in the receiving pool, which is then a plain clock.
                let bottom = self.pools.front(RECEIVING).unwrap_or_default();
                if self.second_chance(bottom) {
                    continue;
                }
                return bottom;
            };
            self.last_ccr = ccr;
            if !self.second_chance(slot) {
                return slot;
            }
        }
    }

    fn worths(&self, tiles: &[Tile], _: Millis) -> Vec<f64> {
        // Those in the queue go first, unless they were requested since they entered it.
        let worth = |slot: Slot| self.queue.rank(slot).filter(|_| !self.members[slot].is_new).unwrap_or(f64::MAX);
        (0..tiles.len()).map(worth).collect()
    }

    fn swap_remove(&mut self, slot: Slot) {
        let member = self.members.swap_remove(slot);
        self.pool_bytes[usize::from(member.pool)] -= u64::from(member.cost);
        self.pools.swap_remove(slot);
        self.queue.swap_remove(slot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        replacement::{
            Ledger,
            tests::{key, request},
        },
        spec::PolicyKind,
        tile::{Coord, LayerId},
    };

    /// Fills a store of 15, so that both pools take 3. The first eviction then ranks the first twelve tiles in
    /// four batches, all under L = 0, and leaves the last three in the receiving pool.
    fn filled() -> Ledger {
        let batches = [
            [(0, 0), (5, 0), (0, 1)], // Three runs of one: CCR 1.
            [(1, 2), (9, 2), (0, 2)], // A run of two, CCR 1/2, and a run of one.
            [(2, 3), (0, 3), (1, 3)], // A run of three: CCR 1/3.
            [(0, 4), (0, 5), (0, 6)], // A column is not a run.
            [(0, 7), (0, 8), (0, 9)],
        ];
        let mut ledger = Ledger::new(PolicyKind::SeqLen, 15);
        for &(x, y) in batches.as_flattened() {
            assert_eq!(request(&mut ledger, key(x, y), 1, 0), []);
        }
        ledger
    }

    fn victims(ledger: &mut Ledger, newcomers: impl IntoIterator<Item = (u32, u32)>) -> Vec<(u32, u32)> {
        let evicted = newcomers.into_iter().flat_map(|(x, y)| request(ledger, key(x, y), 1, 0));
        evicted.map(|key| (key.coord().x, key.coord().y)).collect()
    }

    fn scattered(count: u32) -> impl Iterator<Item = (u32, u32)> {
        (0..count).map(|y| (100, y))
    }

    #[test]
    fn longer_runs_leave_first() {
        assert_eq!(victims(&mut filled(), scattered(7)), [(0, 3), (1, 3), (2, 3), (0, 2), (1, 2), (0, 0), (5, 0)]);
    }

    #[test]
    fn a_tile_marked_new_outlives_its_run() {
        let mut ledger = filled();
        assert_eq!(victims(&mut ledger, scattered(1)), [(0, 3)]);
        ledger.touch(key(1, 3), 0);
        assert_eq!(victims(&mut ledger, [(200, 0), (200, 1)]), [(2, 3), (0, 2)]);
    }

    #[test]
    fn a_tile_marked_new_goes_round_the_receiving_pool_again() {
        let mut ledger = filled();
        ledger.touch(key(0, 0), 0);
        // Without (0, 0) the batches shift by one: the run of two is split, as is the run of three.
        // They are {(5,0) (0,1) (1,2)}, {(9,2) (0,2) (2,3)} and {(0,3) (1,3) (0,4)}.
        assert_eq!(victims(&mut ledger, scattered(4)), [(0, 3), (1, 3), (5, 0), (0, 1)]);
    }

    #[test]
    fn a_recent_long_run_outlasts_old_short_ones() {
        // The run in row 50 is ranked at the tenth eviction, when L = 1. Its CCR of 1 + 1/3 puts it after the
        // first single tiles (0 + 1) and those of rows 7 to 9 (1/3 + 1, but older), and before column 100 (1 + 1).
        let newcomers = scattered(3).chain([(0, 50), (1, 50), (2, 50)]).chain((0..13).map(|y| (200, y)));
        let victims = victims(&mut filled(), newcomers);
        assert_eq!(victims[5..12], [(0, 0), (5, 0), (0, 1), (9, 2), (0, 4), (0, 5), (0, 6)]);
        assert_eq!(victims[12..], [(0, 7), (0, 8), (0, 9), (0, 50), (1, 50), (2, 50), (100, 0)]);
    }

    #[test]
    fn a_run_stays_within_one_layer_and_zoom() {
        assert!(are_adjacent(key(4, 7), key(5, 7)));
        assert!(!are_adjacent(key(4, 7), key(5, 7).at(Coord::new(19, 5, 7))));
        assert!(!are_adjacent(key(4, 7), TileKey::new(LayerId(2), key(5, 7).coord())));
    }
}
