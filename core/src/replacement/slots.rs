//! Arrays whose memory follows the number of tiles held, down as well as up.

use std::ops::{Deref, DerefMut};

use super::Slot;
use crate::tile::mix;

/// Room for this many items is always allowed, so that a tiny store does not reallocate at each step.
const SPARE: usize = 16;

/// A vector that never has room for more than a quarter more than it holds.
pub(super) struct Slots<T>(Vec<T>);

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Slots<T> {
    pub fn push(&mut self, item: T) {
        if self.0.len() == self.0.capacity() {
            self.0.reserve_exact(self.0.len() / 8 + SPARE / 2);
        }
        self.0.push(item);
    }

    pub fn swap_remove(&mut self, slot: Slot) -> T {
        let item = self.0.swap_remove(slot);
        let len = self.0.len();
        if self.0.capacity() > len + len / 4 + SPARE {
            self.0.shrink_to(len + len / 8);
        }
        item
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<T>()
    }
}

impl<T> Deref for Slots<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Slots<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// Finds a slot of low value in constant time, for values that change too often to be kept in order.
#[derive(Default)]
pub(super) struct Sampler {
    draws: u64,
}

impl Sampler {
    /// Slots are read in a few runs, which costs far fewer cache misses than as many single draws.
    const RUNS: usize = 4;
    const RUN_LENGTH: usize = 16;

    /// A number below `limit`, the same in every run.
    pub fn below(&mut self, limit: usize) -> usize {
        self.draws += 1;
        ((u128::from(mix(self.draws)) * limit as u128) >> 64) as usize
    }

    /// The lowest of 64 of the `len` slots, or of all if there are no more.
    pub fn lowest(&mut self, len: usize, value: impl Fn(Slot) -> f64) -> Slot {
        let mut lowest = (0, f64::INFINITY);
        let mut consider = |slot| {
            let value = value(slot);
            if value < lowest.1 {
                lowest = (slot, value);
            }
        };
        if len <= Self::RUNS * Self::RUN_LENGTH {
            (0..len).for_each(consider);
            return lowest.0;
        }
        for _ in 0..Self::RUNS {
            let start = self.below(len);
            (start..start + Self::RUN_LENGTH).for_each(|slot| consider(if slot < len { slot } else { slot - len }));
        }
        lowest.0
    }
}
