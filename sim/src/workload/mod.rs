//! Synthetic map traffic. The same seed gives the same requests, in time order and without end.

mod dice;
mod places;
mod roaming;
mod zipf;

use std::{fmt, str::FromStr, time::Duration};

use tilefleet_core::tile::MAX_ZOOM;

pub use self::places::CITIES;
use self::{roaming::Roaming, zipf::Zipf};
use crate::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// People open the map near a large city, then pan and zoom.
    Roaming,
    /// As `Roaming`, but daytime moves west, and a quarter of the people join a crowd that moves on.
    Shifting,
    /// As `Roaming`, but a fifth of the requests sweep areas row by row at the deepest zoom.
    Scraped,
    /// Independent draws by rank, with no geography.
    Zipf,
}

/// What can be varied in a workload. A value beyond its range counts as the nearest one within it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    /// Requests a second, on average: 0.01 to 100,000.
    pub rate: f64,
    /// The deepest zoom level that is asked for, up to 30. All of `Zipf`'s tiles lie at this level.
    pub max_zoom: u8,
    /// How long `Shifting`'s crowd stays in one place, from 1 ms. Its day is twelve times as long.
    pub crowd_stay: Duration,
    /// `Zipf` asks for the tile of rank k in proportion to k to the minus this: 0 to 10.
    pub zipf_exponent: f64,
    /// How many tiles `Zipf` draws from: 1 to 10 million, and no more than `max_zoom` has.
    pub zipf_tiles: u32,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            rate: 1000.0,
            max_zoom: 17,
            crowd_stay: Duration::from_secs(30),
            zipf_exponent: 0.75,
            zipf_tiles: 100_000,
        }
    }
}

impl Shape {
    fn within_range(self) -> Self {
        let clamp = |value: f64, least, most| if value.is_nan() { least } else { value.clamp(least, most) };
        let max_zoom = self.max_zoom.min(MAX_ZOOM);
        Self {
            rate: clamp(self.rate, 0.01, 100_000.0),
            max_zoom,
            crowd_stay: self.crowd_stay.max(Duration::from_millis(1)),
            zipf_exponent: clamp(self.zipf_exponent, 0.0, 10.0),
            zipf_tiles: self.zipf_tiles.clamp(1, 4u32.saturating_pow(max_zoom.into()).min(10_000_000)),
        }
    }
}

impl Workload {
    pub const ALL: [Self; 4] = [Self::Roaming, Self::Shifting, Self::Scraped, Self::Zipf];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Roaming => "roaming",
            Self::Shifting => "shifting",
            Self::Scraped => "scraped",
            Self::Zipf => "zipf",
        }
    }

    /// Requests of the default [`Shape`], from time 0.
    pub fn requests(self, seed: u64) -> impl Iterator<Item = Request> + Send {
        self.shaped_requests(seed, Shape::default())
    }

    pub fn shaped_requests(self, seed: u64, shape: Shape) -> impl Iterator<Item = Request> + Send {
        let shape = shape.within_range();
        let requests: Box<dyn Iterator<Item = Request> + Send> = match self {
            Self::Zipf => Box::new(Zipf::new(seed, shape)),
            _ => Box::new(Roaming::new(self, seed, shape)),
        };
        requests
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the workloads are roaming, shifting, scraped and zipf")]
pub struct UnknownWorkload;

impl FromStr for Workload {
    type Err = UnknownWorkload;

    fn from_str(text: &str) -> Result<Self, UnknownWorkload> {
        Self::ALL.into_iter().find(|workload| workload.name().eq_ignore_ascii_case(text)).ok_or(UnknownWorkload)
    }
}

#[cfg(test)]
mod tests;
