//! Stat: evicts the tile that is expected to get the fewest hits for each byte.
//!
//! Li, Wang and Lin value a tile by its accesses, recent ones counting for more, and argue that its
//! neighbours matter too. Here a [`History`] counts accesses at several rates of decay, for evicted tiles as
//! well, and a [`Forecast`] learns from the traffic what each count is worth.
//!
//! Time is measured in turnovers: one passes when as many tiles have arrived as the store holds. So nothing
//! depends on the request rate, the store's size or the hit ratio.

mod forecast;
mod history;

use self::{
    forecast::{Evidence, Forecast},
    history::{History, Tag},
};
use super::{
    Policy, Record, Slot, Tile,
    slots::{Sampler, Slots},
};
use crate::{Millis, tile::TileKey};

/// How many held tiles are valued afresh, in rotation, at each eviction.
const APPRAISALS: usize = 2;
/// How many candidates are tried when each turns out to be worth more than it was last valued at.
const CANDIDATES: usize = 3;

#[derive(Default)]
pub(super) struct Stat {
    /// Each tile's expected hits for each byte, as last valued.
    values: Slots<f32>,
    history: History,
    forecast: Forecast,
    sampler: Sampler,
    /// The slot that the rotation valued last.
    hand: Slot,
}

impl Stat {
    fn evidence(&self, key: TileKey) -> Evidence {
        let coord = key.coord();
        let places = [
            Some(coord),
            coord.parent(),
            coord.shifted(-1, 0),
            coord.shifted(1, 0),
            coord.shifted(0, -1),
            coord.shifted(0, 1),
        ];
        let tags = places.map(|place| place.map(|place| Tag::of(key.at(place))).unwrap_or_default());
        let [own, parent, neighbours @ ..] = self.history.counts(tags);
        Evidence::new(own, neighbours, parent)
    }

    fn value(&self, tile: Tile) -> f32 {
        self.forecast.expected_hits(&self.evidence(tile.key)) / bytes(tile)
    }

    fn record(&mut self, key: TileKey) {
        let tag = Tag::of(key);
        self.history.record(tag);
        self.forecast.record(tag);
    }

    fn fit_memory(&mut self) {
        self.history.fit(self.values.len());
        self.forecast.fit(self.values.len());
    }

    /// Shows the forecast tiles of each kind that it must rank: the victim, a newcomer, or any other.
    fn teach(&mut self, tiles: &[Tile], victim: Slot) {
        if self.forecast.wants_example(tiles.len()) {
            let tile = match self.sampler.below(4) {
                0 => tiles[victim],
                1 => tiles[tiles.len() - 1],
                _ => tiles[self.sampler.below(tiles.len())],
            };
            self.forecast.watch(Tag::of(tile.key), self.evidence(tile.key), self.values[victim] * bytes(tile));
        }
    }
}

fn bytes(tile: Tile) -> f32 {
    tile.cost.max(1) as f32
}

impl Policy for Stat {
    fn insert(&mut self, tile: Tile, _: Millis) {
        self.values.push(self.value(tile));
        self.fit_memory();
    }

    fn admit(&mut self, tile: Tile, now: Millis) {
        self.record(tile.key);
        self.insert(tile, now);
        self.history.advance(1.0 / self.values.len() as f64);
    }

    fn hit(&mut self, slot: Slot, tile: Tile, _: Millis) {
        self.record(tile.key);
        self.values[slot] += self.forecast.worth_of_access() / bytes(tile);
    }

    fn observe(&mut self, key: TileKey, _: Millis) {
        self.record(key);
    }

    fn resize(&mut self, slot: Slot, tile: Tile) {
        self.values[slot] = self.value(tile);
    }

    fn victim(&mut self, tiles: &[Tile], _: Millis) -> Slot {
        for _ in 0..APPRAISALS {
            self.hand = (self.hand + 1) % tiles.len();
            self.values[self.hand] = self.value(tiles[self.hand]);
        }
        let mut victim: Option<Slot> = None;
        for _ in 0..CANDIDATES {
            let slot = self.sampler.lowest(tiles.len(), |slot| self.values[slot].into());
            let value = self.value(tiles[slot]);
            let last_value = std::mem::replace(&mut self.values[slot], value);
            victim = victim.filter(|&other| self.values[other] <= value).or(Some(slot));
            if value <= last_value {
                break;
            }
        }
        let victim = victim.unwrap_or_default();
        self.teach(tiles, victim);
        victim
    }

    fn record_of(&self, key: TileKey) -> Record {
        Record(self.history.levels(Tag::of(key)))
    }

    fn learn(&mut self, key: TileKey, record: Record) {
        self.history.raise(Tag::of(key), record.0);
    }

    fn worths(&self, _: &[Tile], _: Millis) -> Vec<f64> {
        self.values.iter().map(|value| f64::from(*value)).collect()
    }

    fn swap_remove(&mut self, slot: Slot) {
        self.values.swap_remove(slot);
        self.fit_memory();
    }
}

#[cfg(test)]
mod tests;
