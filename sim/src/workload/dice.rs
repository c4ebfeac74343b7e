//! Random draws. The generator is a named one and the distributions are ours, because `rand` may
//! change its own in any release, and a seed must go on meaning the same trace.

use std::f64::consts::TAU;

use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus};

pub(super) struct Dice(Xoshiro256PlusPlus);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn bits(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// From 0 up to, but not including, 1.
    pub fn unit(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn below(&mut self, limit: usize) -> usize {
        (self.unit() * limit as f64) as usize
    }

    pub fn angle(&mut self) -> f64 {
        self.unit() * TAU
    }

    /// With a mean of 1.
    pub fn exponential(&mut self) -> f64 {
        -(1.0 - self.unit()).ln()
    }

    /// With a mean of 0 and a deviation of 1 (Box-Muller).
    pub fn normal(&mut self) -> f64 {
        (2.0 * self.exponential()).sqrt() * self.angle().cos()
    }

    /// Half of the draws are below `median`; the rest have a long tail.
    pub fn log_normal(&mut self, median: f64, sigma: f64) -> f64 {
        median * (sigma * self.normal()).exp()
    }
}

/// Draws a rank, from 0, in proportion to a power of it.
pub(super) struct PowerLaw {
    running_totals: Vec<f64>,
}

impl PowerLaw {
    pub fn new(ranks: usize, exponent: f64) -> Self {
        let totals = (1..=ranks).scan(0.0, |total, rank| {
            *total += (rank as f64).powf(-exponent);
            Some(*total)
        });
        Self { running_totals: totals.collect() }
    }

    pub fn draw(&self, dice: &mut Dice) -> usize {
        let target = dice.unit() * self.running_totals.last().copied().unwrap_or_default();
        self.running_totals.partition_point(|&total| total < target)
    }
}
