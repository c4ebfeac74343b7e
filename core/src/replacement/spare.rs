//! The tiles that nobody has asked for yet, oldest first.

use std::{collections::BTreeMap, hash::BuildHasher};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::Tile;
use crate::{Millis, tile::TileKey};

/// A place in line is the time of arrival, with this many low bits to tell those of one millisecond apart.
const TIE_BITS: u32 = 16;

#[derive(Default)]
pub(super) struct Spare {
    line: BTreeMap<u64, Tile>,
    places: HashTable<u64>,
    hasher: RandomState,
    bytes: u64,
}

impl Spare {
    pub fn len(&self) -> usize {
        self.line.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn contains(&self, key: TileKey) -> bool {
        self.places.find(self.hasher.hash_one(key), |place| self.line[place].key == key).is_some()
    }

    pub fn keys(&self) -> impl Iterator<Item = TileKey> {
        self.line.values().map(|tile| tile.key)
    }

    /// The first in line, and when it came.
    pub fn oldest(&self) -> Option<(TileKey, Millis)> {
        self.line.first_key_value().map(|(place, tile)| (tile.key, place >> TIE_BITS))
    }

    pub fn push(&mut self, tile: Tile, now: Millis) {
        let Self { line, places, hasher, bytes } = self;
        let place = line.last_key_value().map_or(0, |(last, _)| last + 1).max(now << TIE_BITS);
        line.insert(place, tile);
        places.insert_unique(hasher.hash_one(tile.key), place, |place| hasher.hash_one(line[place].key));
        *bytes += u64::from(tile.cost);
    }

    pub fn take(&mut self, key: TileKey) -> Option<Tile> {
        let Self { line, places, hasher, bytes } = self;
        let (place, _) = places.find_entry(hasher.hash_one(key), |place| line[place].key == key).ok()?.remove();
        let tile = line.remove(&place)?;
        if places.num_buckets() > 5 * line.len() + 16 {
            places.shrink_to(2 * line.len(), |place| hasher.hash_one(line[place].key));
        }
        *bytes -= u64::from(tile.cost);
        Some(tile)
    }
}

#[cfg(test)]
mod tests {
    use crate::{
        replacement::Ledger,
        spec::PolicyKind,
        tile::{Coord, LayerId, TileKey},
    };

    fn key(x: u32) -> TileKey {
        TileKey::new(LayerId(1), Coord::new(20, x, 0))
    }

    #[test]
    fn unrequested_tiles_take_a_tenth_of_a_full_store_and_stay_once_requested() {
        for policy in [PolicyKind::Stat, PolicyKind::SeqLen, PolicyKind::Lru] {
            let (mut ledger, mut evicted) = (Ledger::new(policy, 1000), Vec::new());
            (0..100).for_each(|x| assert!(ledger.admit(key(x), 10, 0, &mut evicted)));
            (100..1000).for_each(|x| assert!(ledger.admit_unrequested(key(x), 10, 1, &mut evicted)));
            assert_eq!((0..100).filter(|x| ledger.contains(key(*x))).count(), 90);
            assert!((990..1000).all(|x| ledger.contains(key(x))));

            // Misses leave them alone for a while, and then take their room first.
            (1000..1200).for_each(|x| assert!(ledger.admit(key(x), 10, 2, &mut evicted)));
            assert!((990..1000).all(|x| ledger.contains(key(x))));
            ledger.touch(key(990), 3);
            evicted.clear();
            (1200..1209).for_each(|x| assert!(ledger.admit(key(x), 10, 3_600_000, &mut evicted)));
            assert_eq!(evicted, (991..1000).map(key).collect::<Vec<_>>());
            assert_eq!((ledger.used(), ledger.len(), ledger.contains(key(990))), (1000, 100, true));
        }
    }

    #[test]
    fn unrequested_tiles_may_fill_free_memory_and_give_it_back_first() {
        let (mut ledger, mut evicted) = (Ledger::new(PolicyKind::Lru, 1000), Vec::new());
        (0..100).for_each(|x| assert!(ledger.admit_unrequested(key(x), 10, 0, &mut evicted)));
        assert!(evicted.is_empty());
        assert_eq!(ledger.worths().len(), 100);
        (100..190).for_each(|x| assert!(ledger.admit(key(x), 10, 0, &mut evicted)));
        assert_eq!(evicted, (0..90).map(key).collect::<Vec<_>>());
        assert!(!ledger.admit_unrequested(key(200), 101, 0, &mut evicted));
    }
}
