//! Which block makes way: the next in a ring, which is the oldest. Foyer's own queue forgets its order
//! at a restart, and would then evict at random.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use foyer::{EvictionInfo, EvictionPicker};

/// A tile that is read in the oldest fifth of the ring is written again, so tiles in use stay.
const OLDEST_PART: usize = 5;

#[derive(Debug)]
pub(super) struct Ring {
    last_picked: Option<u32>,
    filled: Arc<AtomicUsize>,
}

impl Ring {
    pub fn new(filled: Arc<AtomicUsize>) -> Self {
        Self { last_picked: None, filled }
    }
}

impl EvictionPicker for Ring {
    fn pick(&mut self, info: EvictionInfo<'_>) -> Option<u32> {
        let count = info.blocks.len() as u32;
        // After a restart, the gap in the ring is where writing had got to.
        let gap = self.last_picked.or_else(|| (0..count).rfind(|block| !info.evictable.contains(block))).unwrap_or(0);
        let mut oldest = (1..=count).map(|step| (gap + step) % count).filter(|block| info.evictable.contains(block));
        self.last_picked = oldest.next();
        for block in oldest.take(info.blocks.len() / OLDEST_PART) {
            info.blocks[block as usize].statistics().probation.store(true, Relaxed);
        }
        self.last_picked
    }

    fn on_block_evictable(&mut self, info: EvictionInfo<'_>, _: u32) {
        self.filled.store(info.evictable.len(), Relaxed);
    }

    fn on_block_evict(&mut self, info: EvictionInfo<'_>, _: u32) {
        self.filled.store(info.evictable.len(), Relaxed);
    }
}
