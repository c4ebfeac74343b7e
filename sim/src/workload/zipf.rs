//! Independent draws by rank.

use tilefleet_core::{Millis, tile::Coord};

use super::{
    Shape,
    dice::{Dice, PowerLaw},
};
use crate::Request;

pub(super) struct Zipf {
    dice: Dice,
    shape: Shape,
    popularity: PowerLaw,
    salt: u64,
    seconds: f64,
}

impl Zipf {
    pub fn new(seed: u64, shape: Shape) -> Self {
        let mut dice = Dice::new(seed);
        let popularity = PowerLaw::new(shape.zipf_tiles as usize, shape.zipf_exponent);
        Self { salt: dice.bits(), dice, shape, popularity, seconds: 0.0 }
    }

    /// Scatters ranks over the zoom level. Each step can be undone, so no two ranks share a tile.
    fn tile(&self, rank: usize) -> Coord {
        let z = self.shape.max_zoom;
        let mut index = rank as u64;
        for _ in 0..3 {
            index = index.wrapping_add(self.salt).wrapping_mul(0x9e37_79b9_7f4a_7c15) % (1 << (2 * z));
            index ^= index >> z;
        }
        Coord::new(z, (index % (1 << z)) as u32, (index >> z) as u32)
    }
}

impl Iterator for Zipf {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        self.seconds += self.dice.exponential() / self.shape.rate;
        let rank = self.popularity.draw(&mut self.dice);
        Some(Request::new((self.seconds * 1000.0) as Millis, self.tile(rank)))
    }
}
