//! An area on the ground.

use serde::{Deserialize, Serialize};

/// Always in this order, whatever a coordinate system's own axes are.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "[f64; 4]", into = "[f64; 4]")]
pub struct Rect {
    pub west: f64,
    pub south: f64,
    pub east: f64,
    pub north: f64,
}

impl Rect {
    /// In degrees.
    pub const WORLD: Self = Self { west: -180.0, south: -90.0, east: 180.0, north: 90.0 };

    pub fn width(self) -> f64 {
        self.east - self.west
    }

    pub fn height(self) -> f64 {
        self.north - self.south
    }

    /// Whether it is finite and the right way round.
    pub fn has_area(self) -> bool {
        [self.width(), self.height()].iter().all(|side| side.is_normal() && *side > 0.0)
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        let (west, south) = (self.west.max(other.west), self.south.max(other.south));
        let common = Self { west, south, east: self.east.min(other.east), north: self.north.min(other.north) };
        common.has_area().then_some(common)
    }

    /// With the two axes exchanged, to or from a system whose northing comes first.
    #[must_use]
    pub fn swapped_if(self, swap: bool) -> Self {
        if swap { [self.south, self.west, self.north, self.east].into() } else { self }
    }

    /// Checks a box in degrees. One whose west is past its east crosses the antimeridian.
    pub fn check_degrees(self) -> Result<(), &'static str> {
        let is_within = |limit: f64, values: [f64; 2]| values.iter().all(|value| value.abs() <= limit);
        if !is_within(180.0, [self.west, self.east]) || !is_within(90.0, [self.south, self.north]) {
            Err("must be west, south, east, north in degrees, with longitudes within 180 and latitudes within 90")
        } else if self.south >= self.north || !self.width().is_normal() {
            Err("must be west, south, east, north, with south below north and west apart from east")
        } else {
            Ok(())
        }
    }

    /// A box in degrees, grown to all longitudes if it crosses the antimeridian.
    #[must_use]
    pub fn unwrapped(self) -> Self {
        if self.west > self.east { Self { west: -180.0, east: 180.0, ..self } } else { self }
    }
}

impl From<[f64; 4]> for Rect {
    fn from([west, south, east, north]: [f64; 4]) -> Self {
        Self { west, south, east, north }
    }
}

impl From<Rect> for [f64; 4] {
    fn from(rect: Rect) -> Self {
        [rect.west, rect.south, rect.east, rect.north]
    }
}

/// Four numbers and three commas, with every digit that it takes to read the same box back.
impl std::fmt::Display for Rect {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{},{},{},{}", self.west, self.south, self.east, self.north)
    }
}

impl std::str::FromStr for Rect {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.trim().parse().ok().filter(|number: &f64| number.abs() < 1e12);
        let numbers: Option<Vec<_>> = text.splitn(5, ',').map(number).collect();
        numbers
            .and_then(|numbers| <[f64; 4]>::try_from(numbers).ok())
            .map(Self::from)
            .ok_or("must be four numbers with commas between")
    }
}
