//! A map that forgets.

use foldhash::HashMap;

use super::MEMORY;
use crate::Millis;

/// The entries in each of the two generations. It fills a table of 65,536.
pub(super) const GENERATION: usize = 57_000;

pub(super) struct Recent<T> {
    newer: HashMap<u64, (Millis, T)>,
    older: HashMap<u64, (Millis, T)>,
}

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self { newer: HashMap::default(), older: HashMap::default() }
    }
}

impl<T: Copy> Recent<T> {
    pub fn get(&self, id: u64, now: Millis) -> Option<(Millis, T)> {
        self.newer.get(&id).or_else(|| self.older.get(&id)).copied().filter(|(at, _)| now.saturating_sub(*at) < MEMORY)
    }

    pub fn insert(&mut self, id: u64, value: T, at: Millis) {
        if self.newer.len() >= GENERATION {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(id, (at, value));
    }
}
