//! Whether prefetches paid off. Each one ends up counted as used or as wasted, once.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use prometheus::IntCounter;
use tilefleet_core::Millis;

/// A prefetch that no client has wanted by then was a wrong guess, even if memory has room for it.
const WASTED_AFTER: Millis = 300_000;
const MAX_PENDING: usize = 65_536;

#[derive(Debug)]
pub(crate) struct PrefetchMetrics {
    pub made: IntCounter,
    pub used: IntCounter,
    pub wasted: IntCounter,
}

/// One fetch. The tiles that it brought share it, so it is dropped with the last of them.
#[derive(Debug)]
pub(crate) struct Prefetch {
    is_counted: AtomicBool,
    metrics: Arc<PrefetchMetrics>,
}

impl Prefetch {
    pub fn count_as_used(&self) {
        self.count_in(&self.metrics.used);
    }

    fn count_in(&self, counter: &IntCounter) {
        // The read first, so that hits on a hot tile write nothing.
        if !self.is_counted.load(Relaxed) && !self.is_counted.swap(true, Relaxed) {
            counter.inc();
        }
    }
}

impl Drop for Prefetch {
    fn drop(&mut self) {
        self.count_in(&self.metrics.wasted);
    }
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Pending(VecDeque<(Millis, Weak<Prefetch>)>);

impl Pending {
    pub fn open(&mut self, metrics: &Arc<PrefetchMetrics>, now: Millis) -> Arc<Prefetch> {
        metrics.made.inc();
        let prefetch = Arc::new(Prefetch { is_counted: AtomicBool::new(false), metrics: metrics.clone() });
        self.write_off(now);
        self.0.push_back((now, Arc::downgrade(&prefetch)));
        prefetch
    }

    pub fn write_off(&mut self, now: Millis) {
        while self.0.front().is_some_and(|(at, _)| now >= at + WASTED_AFTER || self.0.len() >= MAX_PENDING) {
            if let Some(prefetch) = self.0.pop_front().and_then(|(_, prefetch)| prefetch.upgrade()) {
                prefetch.count_in(&prefetch.metrics.wasted);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_prefetch_is_counted_once() {
        let [made, used, wasted] = ["made", "used", "wasted"].map(|name| IntCounter::new(name, "help").unwrap());
        let (metrics, mut pending) = (Arc::new(PrefetchMetrics { made, used, wasted }), Pending::default());
        let [asked_for, evicted, late] = [0; 3].map(|now| pending.open(&metrics, now));
        asked_for.count_as_used();
        asked_for.count_as_used();
        drop(evicted);
        assert_eq!(metrics.wasted.get(), 1);
        pending.write_off(WASTED_AFTER);
        late.count_as_used();
        drop((asked_for, late));
        assert_eq!([&metrics.made, &metrics.used, &metrics.wasted].map(IntCounter::get), [3, 1, 2]);
    }
}
