//! The tiles in memory. The ledger decides which stay; readers never wait for it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use prometheus::IntCounter;
use tilefleet_core::{Millis, replacement::Ledger, spec::PolicyKind, tile::TileKey};

use crate::{batched::Batched, handover::parcel::Entry, purges::Purges, tile::Tile};

const SHARDS: usize = 64;

pub(crate) struct Store {
    /// Changed only under the ledger's lock, so that the two always agree.
    shards: [RwLock<HashMap<TileKey, Arc<Tile>>>; SHARDS],
    ledger: Batched<Ledger, (TileKey, Millis)>,
    evictions: IntCounter,
    pub purges: Purges,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Usage {
    pub bytes: u64,
    pub tiles: usize,
    pub copies: usize,
}

impl Store {
    pub fn new(policy: PolicyKind, capacity: u64, evictions: IntCounter, purges: Purges) -> Self {
        Self {
            shards: std::array::from_fn(|_| RwLock::default()),
            ledger: Batched::new(Ledger::new(policy, capacity), |ledger, (key, now)| ledger.touch(key, now)),
            evictions,
            purges,
        }
    }

    /// Looks without counting as an access. A purged tile is never found.
    pub fn get(&self, key: TileKey) -> Option<Arc<Tile>> {
        self.held(key).filter(|tile| self.purges.spares(key, tile))
    }

    pub fn touch(&self, key: TileKey, now: Millis) {
        self.ledger.push((key, now));
    }

    /// Offers a tile that came from the source.
    pub fn admit(&self, key: TileKey, tile: Arc<Tile>, now: Millis) {
        let mut ledger = self.ledger.lock();
        let mut evicted = Vec::new();
        ledger.admit(key, tile.cost(), now, &mut evicted);
        self.settle(&ledger, key, tile, &evicted);
    }

    /// Offers a tile that no client has asked for yet.
    pub fn admit_unrequested(&self, key: TileKey, tile: Arc<Tile>, now: Millis) {
        let mut ledger = self.ledger.lock();
        let mut evicted = Vec::new();
        ledger.admit_unrequested(key, tile.cost(), now, &mut evicted);
        self.settle(&ledger, key, tile, &evicted);
    }

    /// Offers a tile from the disk, which may count as an access. A tile that is held stays, unless it is older.
    pub fn restore(&self, key: TileKey, tile: Arc<Tile>, is_access: bool, now: Millis) {
        let mut ledger = self.ledger.lock();
        if is_access && ledger.contains(key) {
            ledger.touch(key, now);
        }
        if self.get(key).is_none_or(|held| tile.is_newer_than(&held)) {
            let mut evicted = Vec::new();
            let admit = if is_access { Ledger::admit } else { Ledger::admit_unrequested };
            admit(&mut ledger, key, tile.cost(), now, &mut evicted);
            self.settle(&ledger, key, tile, &evicted);
        }
    }

    /// Holds a tile as a planned copy, and says whether that makes one copy more.
    pub fn pin(&self, key: TileKey, tile: Arc<Tile>) -> bool {
        let mut ledger = self.ledger.lock();
        let tile = self.newer_of_held_and(key, tile);
        let was_pinned = ledger.is_pinned(key);
        let mut evicted = Vec::new();
        let is_pinned = ledger.pin(key, tile.cost(), &mut evicted);
        if !is_pinned {
            ledger.remove(key);
        }
        self.settle(&ledger, key, tile, &evicted);
        is_pinned && !was_pinned
    }

    /// Offers an entry from another node. A newer tile that is held stays. Returns the bytes that made way.
    pub fn adopt(&self, Entry { key, tile, record }: Entry, now: Millis) -> u64 {
        let mut ledger = self.ledger.lock();
        let tile = self.newer_of_held_and(key, tile);
        let mut evicted = Vec::new();
        ledger.adopt(key, tile.cost(), record, now, &mut evicted);
        let displaced = evicted.iter().filter_map(|victim| self.held(*victim)).map(|tile| u64::from(tile.cost())).sum();
        self.settle(&ledger, key, tile, &evicted);
        displaced
    }

    /// A tile with its history, to send to another node.
    pub fn entry(&self, key: TileKey) -> Option<Entry> {
        Some(Entry { key, tile: self.get(key)?, record: self.ledger.lock().record_of(key) })
    }

    /// Best first. Planned copies are left out, as their homes have them. Call it off the async threads.
    pub fn most_valuable(&self, most: usize) -> Vec<TileKey> {
        let mut worths = self.ledger.lock().worths();
        worths.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        worths.into_iter().take(most).map(|(_, key)| key).collect()
    }

    pub fn pinned(&self) -> Vec<TileKey> {
        self.ledger.lock().pinned_keys().collect()
    }

    pub fn unpin(&self, key: TileKey, now: Millis) {
        self.ledger.lock().unpin(key, now);
    }

    pub fn remove(&self, key: TileKey) {
        let mut ledger = self.ledger.lock();
        ledger.remove(key);
        self.forget(key);
    }

    /// Passes over every tile, so call it off the async threads. Returns how many it removed.
    pub fn remove_where(&self, is_unwanted: impl Fn(TileKey, &Tile) -> bool) -> u64 {
        let mut removed = 0;
        for shard in &self.shards {
            // Judged outside the lock: a writer that waited for it would hold up the readers behind it.
            let tiles: Vec<_> = shard.read().iter().map(|(key, tile)| (*key, tile.clone())).collect();
            for (key, tile) in tiles.into_iter().filter(|(key, tile)| is_unwanted(*key, tile)) {
                let mut ledger = self.ledger.lock();
                if self.held(key).is_some_and(|held| Arc::ptr_eq(&held, &tile)) {
                    ledger.remove(key);
                    self.forget(key);
                    removed += 1;
                }
            }
        }
        removed
    }

    pub fn set_policy(&self, policy: PolicyKind, now: Millis) {
        self.ledger.lock().set_policy(policy, now);
    }

    pub fn usage(&self) -> Usage {
        let ledger = self.ledger.lock();
        Usage { bytes: ledger.used(), tiles: ledger.len(), copies: ledger.pinned_len() }
    }

    fn held(&self, key: TileKey) -> Option<Arc<Tile>> {
        self.shard(key).read().get(&key).cloned()
    }

    fn newer_of_held_and(&self, key: TileKey, tile: Arc<Tile>) -> Arc<Tile> {
        self.get(key).filter(|held| held.is_newer_than(&tile)).unwrap_or(tile)
    }

    fn settle(&self, ledger: &Ledger, key: TileKey, tile: Arc<Tile>, evicted: &[TileKey]) {
        for victim in evicted {
            self.forget(*victim);
        }
        self.evictions.inc_by(evicted.len() as u64);
        if ledger.contains(key) {
            self.shard(key).write().insert(key, tile);
        } else {
            self.forget(key);
        }
    }

    fn forget(&self, key: TileKey) {
        let mut shard = self.shard(key).write();
        shard.remove(&key);
        // Large tiles that replace small ones must not inherit their table.
        if shard.capacity() > 4 * shard.len() + 16 {
            shard.shrink_to_fit();
        }
    }

    fn shard(&self, key: TileKey) -> &RwLock<HashMap<TileKey, Arc<Tile>>> {
        &self.shards[key.stable_hash() as usize % SHARDS]
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};
    use tilefleet_core::{
        purge::{Provenance, PurgeLog},
        tile::{Coord, LayerId},
    };

    use super::*;
    use crate::tile::Content;

    const CAPACITY: u64 = 200_000;

    fn churn(store: &Store, seed: u64) {
        let mut random = SmallRng::seed_from_u64(seed);
        for now in 0..4000 {
            let x = random.random_range(0..200u8);
            let key = TileKey::new(LayerId(u64::from(x % 2)), Coord::new(10, x.into(), 0));
            let body = vec![x; random.random_range(1..20_000)].into();
            let content = Some(Content { body, ..crate::raster::transparent(1) });
            let tile = Arc::new(Tile {
                content,
                fetched_at: now,
                validator: None,
                provenance: Provenance::default(),
                prefetch: None,
            });
            match random.random_range(0..100) {
                0 => drop(store.remove_where(|key, _| key.layer() == LayerId(1))),
                1 => store.set_policy([PolicyKind::Stat, PolicyKind::SeqLen][usize::from(x % 2)], now),
                2..10 => drop(store.pin(key, tile)),
                10..15 => store.unpin(key, now),
                15..20 => store.remove(key),
                20..45 => store.admit(key, tile, now),
                45..60 => store.admit_unrequested(key, tile, now),
                _ => store.touch(key, now),
            }
            assert!(store.get(key).is_none_or(|tile| tile.content.as_ref().unwrap().body[0] == x));
            assert!(store.usage().bytes <= CAPACITY);
        }
    }

    #[test]
    fn the_tiles_and_the_ledger_agree_after_concurrent_churn() {
        let store = &Store::new(
            PolicyKind::Stat,
            CAPACITY,
            IntCounter::new("evictions", "help").unwrap(),
            Purges::new(PurgeLog::default()),
        );
        std::thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || churn(store, seed)))));
        let costs: Vec<u64> = store
            .shards
            .iter()
            .flat_map(|shard| shard.read().values().map(|tile| tile.cost().into()).collect::<Vec<_>>())
            .collect();
        let usage = store.usage();
        assert_eq!((usage.bytes, usage.tiles), (costs.iter().sum(), costs.len()));
        assert!(store.evictions.get() > 0);
    }
}
