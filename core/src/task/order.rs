//! What the driver of a seed and the nodes say to each other.

use serde::{Deserialize, Serialize};

use crate::{subject::Dimensions, tile::Coord};

/// `POST` a [`SeedOrder`] to any node, which passes each tile to its home. The answer is a [`SeedReport`].
pub const SEED_PATH: &str = "/v1/seed";
/// The largest metatile, and more.
pub const MAX_ORDER_TILES: usize = 1024;
pub const MAX_SEED_CONCURRENCY: u8 = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SeedOrder {
    pub layer: String,
    pub grid: String,
    pub is_retina: bool,
    pub dimensions: Dimensions,
    pub concurrency: u8,
    pub tiles: Vec<Coord>,
}

/// What came of some tiles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tally {
    pub fetched: u64,
    /// Of those fetched, the ones that came to a node that was full.
    pub crowded: u64,
    /// Fresh already, or outside the layer.
    pub skipped: u64,
    pub failed: u64,
}

impl Tally {
    pub fn done(self) -> u64 {
        self.fetched.saturating_add(self.skipped).saturating_add(self.failed)
    }

    pub fn add(&mut self, other: Self) {
        self.fetched += other.fetched;
        self.crowded += other.crowded;
        self.skipped += other.skipped;
        self.failed += other.failed;
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SeedReport {
    pub tally: Tally,
    /// The tiles to order again.
    pub left: Vec<(Coord, Setback)>,
    /// For a person: the last fault behind one of those.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Setback {
    /// Clients or limits came first.
    NoTurn,
    /// The source or the home is down.
    Outage,
    /// The source's answer for this tile was no tile.
    BadAnswer,
}

impl SeedReport {
    pub fn leave(&mut self, tiles: impl IntoIterator<Item = Coord>, setback: Setback, cause: impl std::fmt::Display) {
        self.left.extend(tiles.into_iter().map(|coord| (coord, setback)));
        if setback != Setback::NoTurn {
            self.cause = Some(cause.to_string());
        }
    }

    pub fn add(&mut self, other: Self) {
        self.tally.add(other.tally);
        self.left.extend(other.left);
        self.cause = other.cause.or(self.cause.take());
    }
}
