//! Which tiles a full store gives up.
//!
//! A [`Ledger`] counts the bytes and asks its policy for victims. It holds no bodies: the caller deletes them.

mod fifo;
mod heap;
mod ledger;
mod lfu;
mod lists;
mod lru;
mod seq_len;
mod slots;
mod spare;
mod stat;
mod stat_classic;
mod tail;

pub use self::ledger::{BOOKKEEPING_BYTES, Ledger};
use crate::{Millis, spec::PolicyKind, tile::TileKey};

/// A tile's place among those under replacement. Slots run from 0 with no gaps, so a policy keeps its
/// state in plain arrays that shrink with the store.
type Slot = usize;

#[derive(Clone, Copy, Debug)]
struct Tile {
    key: TileKey,
    cost: u32,
}

/// What a policy knows of the requests for one tile, in a form that another node's can take over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Record([u8; 4]);

/// An order of eviction. The ledger never lets `now` run backwards.
trait Policy: Send {
    /// `tile` takes the next slot. This alone is not a request for it.
    fn insert(&mut self, tile: Tile, now: Millis);

    /// `tile` takes the next slot because a request missed it.
    fn admit(&mut self, tile: Tile, now: Millis) {
        self.insert(tile, now);
    }

    /// A request was answered with the tile in `slot`.
    fn hit(&mut self, slot: Slot, tile: Tile, now: Millis);

    /// A request was made for a tile that has no slot: it is pinned, or too large to keep.
    fn observe(&mut self, _key: TileKey, _now: Millis) {}

    /// The tile in `slot` has a new cost.
    fn resize(&mut self, _slot: Slot, _tile: Tile) {}

    /// The slot to evict next, which the ledger then removes. `tiles` is indexed by slot, and not empty.
    fn victim(&mut self, tiles: &[Tile], now: Millis) -> Slot;

    /// For each of `tiles`, a number that is greater the longer the policy would keep it.
    fn worths(&self, tiles: &[Tile], now: Millis) -> Vec<f64>;

    fn record_of(&self, _key: TileKey) -> Record {
        Record::default()
    }

    /// Takes over what another node knew of a tile.
    fn learn(&mut self, _key: TileKey, _record: Record) {}

    /// The tile in `slot` leaves, and the one in the last slot moves into its place.
    fn swap_remove(&mut self, slot: Slot);
}

fn new_policy(kind: PolicyKind) -> Box<dyn Policy> {
    match kind {
        PolicyKind::Stat => Box::<stat::Stat>::default(),
        PolicyKind::SeqLen => Box::<seq_len::SeqLen>::default(),
        PolicyKind::StatClassic => Box::<stat_classic::StatClassic>::default(),
        PolicyKind::Fifo => Box::<fifo::Fifo>::default(),
        PolicyKind::Lru => Box::<lru::Lru>::default(),
        PolicyKind::Lfu => Box::<lfu::Lfu>::default(),
        PolicyKind::Tail => Box::<tail::Tail>::default(),
    }
}

#[cfg(test)]
mod tests;
