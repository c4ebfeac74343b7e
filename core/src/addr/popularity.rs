//! Step 1: each tile's requests over the recent windows, with Gaussian decay (eq. 1 and 2).

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::{
    settings::Settings,
    tile::TileKey,
    wire::{MAX_REPLICATED_TILES, WindowReport},
};

/// The history's length. A slot is one window, or several where σ is above 5.
pub(super) const SLOTS: usize = 16;
/// Windows older than this many σ would weigh about 1%, and are forgotten.
const HORIZON_IN_SIGMAS: f64 = 3.0;
/// A silence in which this many requests were due is not chance.
const MISSED_REQUESTS: f32 = 8.0;
/// At this many tiles, the least popular quarter is forgotten.
const MAX_TILES: usize = 2 * MAX_REPLICATED_TILES;

/// A number for each slot, newest first.
pub(super) type Profile = [f32; SLOTS];

#[inline]
pub(super) fn dot(a: &Profile, b: &Profile) -> f32 {
    // Four running sums, because the compiler may not reorder one into vector instructions.
    let mut sums = [0.0; 4];
    for slot in 0..SLOTS {
        sums[slot % 4] += a[slot] * b[slot];
    }
    sums.iter().sum()
}

#[derive(Debug)]
pub(super) struct Tile {
    pub key: TileKey,
    pub cost: u32,
    pub counts: Profile,
}

impl Tile {
    /// Whether its requests have stopped too abruptly for chance. Decay alone would leave the copies
    /// of a crowd that has gone in place for 3σ windows.
    fn is_deserted(&self, windows: &[u32; SLOTS], sigma: f64) -> bool {
        let silent = self.counts.iter().take_while(|count| **count == 0.0).count();
        let [quiet, before] = [&windows[..silent], &windows[silent..]].map(|slots| slots.iter().sum::<u32>() as f32);
        quiet >= sigma.max(3.0) as f32 && self.counts.iter().sum::<f32>() / before * quiet >= MISSED_REQUESTS
    }
}

#[derive(Debug, Default)]
struct Entered {
    requests: Profile,
    seconds: Profile,
}

#[derive(Debug, Default)]
pub(super) struct History {
    tiles: Vec<Tile>,
    positions: HashMap<TileKey, u32>,
    windows: [u32; SLOTS],
    seconds: Profile,
    requests: Profile,
    /// The requests that entered each node, by its name.
    entered: BTreeMap<String, Entered>,
    /// Tiles that nodes saw and left out of their reports.
    unlisted: Profile,
    decay: Profile,
}

impl History {
    /// Adds one window.
    pub fn observe(&mut self, settings: &Settings, reports: &[&WindowReport]) {
        self.open_window(sigma(settings));
        self.seconds[0] += reports.iter().map(|report| report.elapsed_ms).max().unwrap_or(0) as f32 / 1000.0;
        for WindowReport { status, elapsed_ms, accesses, .. } in reports {
            let entered = self.entered.entry(status.name.clone()).or_default();
            entered.requests[0] += accesses.requests as f32;
            entered.seconds[0] += *elapsed_ms as f32 / 1000.0;
            self.requests[0] += accesses.requests as f32;
            self.unlisted[0] += accesses.distinct.saturating_sub(accesses.tiles.len() as u64) as f32;
            for counted in &accesses.tiles {
                let tile = self.entry(counted.key);
                // A failed request has no size to report.
                tile.cost = if tile.counts[0] > 0.0 { tile.cost.max(counted.cost) } else { counted.cost };
                tile.counts[0] += counted.count as f32;
            }
        }
        let is_alive =
            |tile: &Tile| dot(&tile.counts, &self.decay) > 0.0 && !tile.is_deserted(&self.windows, sigma(settings));
        self.tiles.retain(is_alive);
        self.reindex();
    }

    pub fn tiles(&self) -> &[Tile] {
        &self.tiles
    }

    pub fn tile(&self, key: TileKey) -> Option<&Tile> {
        self.positions.get(&key).map(|&position| &self.tiles[position as usize])
    }

    /// The weight of each slot: the paper's f.
    pub fn decay(&self) -> &Profile {
        &self.decay
    }

    /// All requests, also those for tiles that no report listed.
    pub fn requests(&self) -> &Profile {
        &self.requests
    }

    /// The decayed length of the history. Popularity over this is requests a second.
    pub fn seconds(&self) -> f32 {
        dot(&self.seconds, &self.decay)
    }

    /// The requests a second that enter a node, if it has reported.
    pub fn entry_rate(&self, name: &str) -> Option<f32> {
        let entered = self.entered.get(name)?;
        Some(dot(&entered.requests, &self.decay) / dot(&entered.seconds, &self.decay)).filter(|rate| rate.is_finite())
    }

    /// The tile's decayed count of requests. This is ξ, but for a factor that all tiles share.
    pub fn popularity(&self, tile: &Tile) -> f32 {
        dot(&tile.counts, &self.decay)
    }

    /// The mean popularity over all tiles seen, or over `least_tiles` if those are fewer.
    pub fn mean_popularity(&self, least_tiles: f32) -> f32 {
        let seen = self.tiles.len() as f32 + dot(&self.unlisted, &self.decay);
        dot(&self.requests, &self.decay) / seen.max(least_tiles).max(1.0)
    }

    /// The mean bytes of a tile, if any was seen.
    pub fn mean_cost(&self) -> Option<u32> {
        let total: u64 = self.tiles.iter().map(|tile| u64::from(tile.cost)).sum();
        total.checked_div(self.tiles.len() as u64).map(|mean| mean as u32)
    }

    fn open_window(&mut self, sigma: f64) {
        let horizon = HORIZON_IN_SIGMAS * sigma;
        if f64::from(self.windows[0]) >= horizon / (SLOTS - 1) as f64 {
            shift(&mut self.windows);
            shift(&mut self.seconds);
            shift(&mut self.requests);
            for entered in self.entered.values_mut() {
                shift(&mut entered.requests);
                shift(&mut entered.seconds);
            }
            shift(&mut self.unlisted);
            self.tiles.iter_mut().for_each(|tile| shift(&mut tile.counts));
        }
        self.windows[0] += 1;
        let mut newer = 0.0;
        self.decay = self.windows.map(|windows| {
            let (newest, oldest) = (newer, newer + f64::from(windows.max(1) - 1));
            newer = oldest + 1.0;
            let age = f64::midpoint(newest, oldest);
            if newest == 0.0 || oldest < horizon { (-age * age / (2.0 * sigma * sigma)).exp() as f32 } else { 0.0 }
        });
        let decay = self.decay;
        self.entered.retain(|_, entered| dot(&entered.seconds, &decay) > 0.0);
    }

    fn entry(&mut self, key: TileKey) -> &mut Tile {
        if self.tiles.len() >= MAX_TILES && !self.positions.contains_key(&key) {
            let (kept, decay) = (MAX_TILES / 4 * 3, self.decay);
            self.tiles.select_nth_unstable_by(kept, |a, b| dot(&b.counts, &decay).total_cmp(&dot(&a.counts, &decay)));
            self.tiles.truncate(kept);
            self.reindex();
        }
        let position = *self.positions.entry(key).or_insert_with(|| {
            self.tiles.push(Tile { key, cost: 0, counts: Profile::default() });
            self.tiles.len() as u32 - 1
        });
        &mut self.tiles[position as usize]
    }

    fn reindex(&mut self) {
        self.positions.clear();
        self.positions.extend(self.tiles.iter().map(|tile| tile.key).zip(0..));
    }
}

/// σ within the spec's range, whatever a document said.
pub(super) fn sigma(settings: &Settings) -> f64 {
    let sigma = settings.replication.sigma;
    if sigma.is_nan() { 1.0 } else { sigma.clamp(0.1, 25.0) }
}

fn shift<T: Copy + Default>(slots: &mut [T; SLOTS]) {
    slots.copy_within(..SLOTS - 1, 1);
    slots[0] = T::default();
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tile::{Coord, LayerId};

    fn key(number: u32) -> TileKey {
        TileKey::new(LayerId(1), Coord::new(20, number, 0))
    }

    #[test]
    fn a_window_weighs_the_gaussian_of_its_age() {
        let mut history = History::default();
        for count in [1000.0, 100.0, 10.0] {
            history.open_window(2.0);
            history.entry(key(0)).counts[0] = count;
        }
        // 10 + 100 e^(-1/8) + 1000 e^(-4/8)
        assert!((history.popularity(&history.tiles()[0]) - 704.78).abs() < 0.01);
    }

    #[test]
    fn a_full_history_keeps_the_popular_tiles() {
        let mut history = History::default();
        history.open_window(5.0);
        for number in 0..=MAX_TILES as u32 {
            history.entry(key(number)).counts[0] = if number % 1000 == 999 { 2.0 } else { 1.0 };
        }
        assert_eq!(history.tiles().len(), MAX_TILES / 4 * 3 + 1);
        assert!((999..MAX_TILES as u32).step_by(1000).all(|number| history.tile(key(number)).is_some()));
    }
}
