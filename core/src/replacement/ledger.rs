//! The byte-bounded accounts of one store.

use std::hash::BuildHasher;

use foldhash::{HashMap, fast::RandomState};
use hashbrown::HashTable;

use super::{Policy, Record, Slot, Tile, new_policy, slots::Slots, spare::Spare};
use crate::{Millis, spec::PolicyKind, tile::TileKey};

/// The most that a ledger, its policy and the policy's history spend on one held tile, spare room included.
/// An empty ledger takes up to 8 KiB.
pub const BOOKKEEPING_BYTES: u32 = 192;

/// Pinned tiles leave at least the rest to replacement.
const MAX_PINNED_PERCENT: u128 = 90;
/// In a full store, tiles that nobody has asked for may take this part of it, each for this long.
const SPARE_PERCENT: u64 = 10;
const SPARE_TIME: Millis = 300_000;

/// The keys and costs of the tiles in one store. `used()` never exceeds the capacity.
pub struct Ledger {
    kind: PolicyKind,
    policy: Box<dyn Policy>,
    /// The tiles under replacement, by slot.
    tiles: Slots<Tile>,
    slots: HashTable<u32>,
    hasher: RandomState,
    pinned: HashMap<TileKey, u32>,
    spare: Spare,
    capacity: u64,
    used: u64,
    pinned_bytes: u64,
    /// The latest time given, since callers that batch their hits report them a little late.
    now: Millis,
}

impl Ledger {
    pub fn new(policy: PolicyKind, capacity: u64) -> Self {
        Self {
            kind: policy,
            policy: new_policy(policy),
            tiles: Slots::default(),
            slots: HashTable::new(),
            hasher: RandomState::default(),
            pinned: HashMap::default(),
            spare: Spare::default(),
            capacity,
            used: 0,
            pinned_bytes: 0,
            now: 0,
        }
    }

    /// Counts a request that was answered from the store. A key that is not held is ignored.
    pub fn touch(&mut self, key: TileKey, now: Millis) {
        self.now = self.now.max(now);
        if let Some(slot) = self.slot(key) {
            // With the caller's copy of the key, the policy's reads need not wait for the slot's.
            self.policy.hit(slot, Tile { key, ..self.tiles[slot] }, self.now);
        } else if self.is_pinned(key) {
            self.policy.observe(key, self.now);
        } else if let Some(tile) = self.release_spare(key) {
            self.hold(tile);
            self.policy.admit(tile, self.now);
        }
    }

    /// Counts a request that missed, and holds its tile, pushing the tiles that make way onto `evicted`.
    /// For a key that is already held, only the cost changes.
    ///
    /// Returns whether the tile is held afterwards. `key` itself is never pushed.
    pub fn admit(&mut self, key: TileKey, cost: u32, now: Millis, evicted: &mut Vec<TileKey>) -> bool {
        self.now = self.now.max(now);
        if self.is_pinned(key) {
            let fits = self.pin(key, cost, evicted);
            if !fits {
                self.remove(key);
            }
            return fits;
        }
        self.release_spare(key);
        let fits = u64::from(cost) <= self.capacity - self.pinned_bytes;
        match self.slot(key) {
            Some(slot) if fits => return self.resize(slot, cost, evicted),
            Some(slot) => self.release(slot),
            None if fits => {
                self.make_room(cost, evicted);
                self.hold(Tile { key, cost });
                self.policy.admit(Tile { key, cost }, self.now);
            }
            None => self.policy.observe(key, self.now),
        }
        fits
    }

    /// Like [`Self::admit`], for a tile that came without a request. The policy hears of it only with
    /// its first request: until then it would rank the tile last, or let a flood of them push out hot ones.
    pub fn admit_unrequested(&mut self, key: TileKey, cost: u32, now: Millis, evicted: &mut Vec<TileKey>) -> bool {
        if self.slot(key).is_some() || self.is_pinned(key) {
            return self.admit(key, cost, now, evicted);
        }
        self.now = self.now.max(now);
        self.release_spare(key);
        if u64::from(cost) > self.spare_share().max(self.capacity - self.used) {
            return false;
        }
        self.spare.push(Tile { key, cost }, self.now);
        self.used += u64::from(cost);
        self.make_room_without(key, evicted)
    }

    /// Holds a tile as a planned copy, outside replacement, whether or not it was held before.
    ///
    /// Returns false, and changes nothing, if pinned tiles would take more than 90% of the capacity.
    pub fn pin(&mut self, key: TileKey, cost: u32, evicted: &mut Vec<TileKey>) -> bool {
        let others = self.pinned_bytes - self.pinned.get(&key).copied().map_or(0, u64::from);
        if (u128::from(others) + u128::from(cost)) * 100 > u128::from(self.capacity) * MAX_PINNED_PERCENT {
            return false;
        }
        self.remove(key);
        self.make_room(cost, evicted);
        self.pinned.insert(key, cost);
        self.pinned_bytes += u64::from(cost);
        self.used += u64::from(cost);
        true
    }

    /// As [`Self::admit`], for a tile from another node. Its record stands in for a request.
    pub fn adopt(&mut self, key: TileKey, cost: u32, record: Record, now: Millis, evicted: &mut Vec<TileKey>) -> bool {
        self.now = self.now.max(now);
        self.policy.learn(key, record);
        if self.contains(key) {
            return self.admit(key, cost, now, evicted);
        }
        let fits = u64::from(cost) <= self.capacity - self.pinned_bytes;
        if fits {
            self.make_room(cost, evicted);
            self.hold(Tile { key, cost });
            self.policy.insert(Tile { key, cost }, self.now);
        }
        fits
    }

    pub fn record_of(&self, key: TileKey) -> Record {
        self.policy.record_of(key)
    }

    /// The tiles that are not pinned, each with a number that is greater the longer it would be kept.
    pub fn worths(&self) -> Vec<(f64, TileKey)> {
        let ranked = self.policy.worths(&self.tiles, self.now).into_iter().zip(self.tiles.iter().map(|tile| tile.key));
        ranked.chain(self.spare.keys().map(|key| (f64::NEG_INFINITY, key))).collect()
    }

    /// Hands a pinned tile back to the policy.
    pub fn unpin(&mut self, key: TileKey, now: Millis) {
        self.now = self.now.max(now);
        if let Some(cost) = self.release_pinned(key) {
            self.hold(Tile { key, cost });
            self.policy.insert(Tile { key, cost }, self.now);
        }
    }

    pub fn remove(&mut self, key: TileKey) {
        if let Some(slot) = self.slot(key) {
            self.release(slot);
        } else if self.release_spare(key).is_none() {
            self.release_pinned(key);
        }
    }

    /// Changes the policy and keeps what is held. The new policy knows nothing of earlier requests.
    pub fn set_policy(&mut self, policy: PolicyKind, now: Millis) {
        self.now = self.now.max(now);
        if policy != self.kind {
            (self.kind, self.policy) = (policy, new_policy(policy));
            self.tiles.iter().for_each(|&tile| self.policy.insert(tile, self.now));
        }
    }

    pub fn contains(&self, key: TileKey) -> bool {
        self.slot(key).is_some() || self.is_pinned(key) || self.spare.contains(key)
    }

    pub fn is_pinned(&self, key: TileKey) -> bool {
        self.pinned.contains_key(&key)
    }

    /// The cost of all tiles held, pinned or not.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// The number of tiles held, pinned or not.
    pub fn len(&self) -> usize {
        self.tiles.len() + self.pinned.len() + self.spare.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn pinned_len(&self) -> usize {
        self.pinned.len()
    }

    /// The pinned tiles, in no particular order.
    pub fn pinned_keys(&self) -> impl Iterator<Item = TileKey> {
        self.pinned.keys().copied()
    }

    fn slot(&self, key: TileKey) -> Option<Slot> {
        self.slots
            .find(self.hasher.hash_one(key), |&slot| self.tiles[slot as Slot].key == key)
            .map(|&slot| slot as Slot)
    }

    fn resize(&mut self, slot: Slot, cost: u32, evicted: &mut Vec<TileKey>) -> bool {
        let Tile { key, cost: old_cost } = self.tiles[slot];
        self.tiles[slot].cost = cost;
        self.used = self.used - u64::from(old_cost) + u64::from(cost);
        self.policy.resize(slot, Tile { key, cost });
        self.make_room_without(key, evicted)
    }

    /// Gets back within the capacity, and says whether `key` is still held. It is never pushed.
    fn make_room_without(&mut self, key: TileKey, evicted: &mut Vec<TileKey>) -> bool {
        let first = evicted.len();
        self.make_room(0, evicted);
        evicted.extract_if(first.., |victim| *victim == key).count() == 0
    }

    fn make_room(&mut self, cost: u32, evicted: &mut Vec<TileKey>) {
        while self.used + u64::from(cost) > self.capacity {
            let must_go = |(_, since): &(TileKey, Millis)| {
                self.tiles.is_empty() || self.spare.bytes() > self.spare_share() || self.now > since + SPARE_TIME
            };
            if let Some((key, _)) = self.spare.oldest().filter(must_go) {
                evicted.push(key);
                self.release_spare(key);
            } else if self.tiles.is_empty() {
                break;
            } else {
                let slot = self.policy.victim(&self.tiles, self.now);
                evicted.push(self.tiles[slot].key);
                self.release(slot);
            }
        }
    }

    fn spare_share(&self) -> u64 {
        self.capacity / 100 * SPARE_PERCENT
    }

    fn release_spare(&mut self, key: TileKey) -> Option<Tile> {
        self.spare.take(key).inspect(|tile| self.used -= u64::from(tile.cost))
    }

    fn hold(&mut self, tile: Tile) {
        let Self { tiles, slots, hasher, .. } = self;
        slots.insert_unique(hasher.hash_one(tile.key), tiles.len() as u32, |&slot| {
            hasher.hash_one(tiles[slot as Slot].key)
        });
        tiles.push(tile);
        self.used += u64::from(tile.cost);
    }

    fn release(&mut self, slot: Slot) {
        let Self { tiles, slots, hasher, .. } = self;
        let tile = tiles.swap_remove(slot);
        if let Ok(entry) = slots.find_entry(hasher.hash_one(tile.key), |&other| other as Slot == slot) {
            entry.remove();
        }
        if let Some(moved) = tiles.get(slot)
            && let Some(entry) = slots.find_mut(hasher.hash_one(moved.key), |&other| other as Slot == tiles.len())
        {
            *entry = slot as u32;
        }
        if slots.num_buckets() > 5 * tiles.len() + 16 {
            slots.shrink_to(2 * tiles.len(), |&slot| hasher.hash_one(tiles[slot as Slot].key));
        }
        self.policy.swap_remove(slot);
        self.used -= u64::from(tile.cost);
    }

    fn release_pinned(&mut self, key: TileKey) -> Option<u32> {
        let cost = self.pinned.remove(&key)?;
        if self.pinned.capacity() > 3 * self.pinned.len() + 16 {
            self.pinned.shrink_to_fit();
        }
        self.pinned_bytes -= u64::from(cost);
        self.used -= u64::from(cost);
        Some(cost)
    }
}
