//! Counts requests for the planner, and keeps the node's current load.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus::IntCounter;
use tilefleet_core::{
    addr::{AccessCounter, tracked_tiles},
    tile::TileKey,
    wire::{NodeStatus, WindowReport},
};

use crate::{
    batched::Batched,
    tile::{Answer, Outcome},
};

const LOAD_PERIOD: Duration = Duration::from_millis(500);

pub(crate) struct Traffic {
    entered: Batched<Entered, Access>,
    held: IntCounter,
    window_start: Mutex<WindowStart>,
    /// Requests a second, in thousandths.
    load: AtomicU64,
}

struct Entered {
    accesses: AccessCounter,
    requests: u64,
    hits: u64,
}

struct Access {
    key: TileKey,
    cost: u32,
    is_hit: bool,
}

struct WindowStart {
    at: Instant,
    hits: u64,
    held: u64,
}

impl Traffic {
    pub fn new(capacity: u64, held: IntCounter) -> Self {
        let entered = Entered { accesses: AccessCounter::new(tracked_tiles(capacity)), requests: 0, hits: 0 };
        Self {
            entered: Batched::new(entered, |entered, access| {
                entered.accesses.record(access.key, access.cost);
                entered.requests += 1;
                entered.hits += u64::from(access.is_hit);
            }),
            held,
            window_start: Mutex::new(WindowStart { at: Instant::now(), hits: 0, held: 0 }),
            load: AtomicU64::new(0),
        }
    }

    /// A request is counted once, at the node that it entered.
    pub fn count_entered(&self, key: TileKey, answer: &Answer) {
        // What is not stored cannot be copied, and is neither a hit nor a miss of the cache.
        if answer.outcome == Outcome::Bypass {
            return;
        }
        self.entered.push(Access { key, cost: answer.tile.cost(), is_hit: answer.outcome != Outcome::Miss });
    }

    /// This node answered as the holder, which is what its SPC measures.
    pub fn count_held(&self) {
        self.held.inc();
    }

    /// Requests answered, and the hits among them, since the node started.
    pub fn totals(&self) -> (u64, u64) {
        let entered = self.entered.lock();
        (entered.requests, entered.hits)
    }

    pub fn load(&self) -> f64 {
        self.load.load(Relaxed) as f64 / 1000.0
    }

    pub fn end_window(&self, status: NodeStatus) -> WindowReport {
        let mut start = self.window_start.lock();
        let mut entered = self.entered.lock();
        let end = WindowStart { at: Instant::now(), hits: entered.hits, held: self.held.get() };
        let report = WindowReport {
            status,
            elapsed_ms: (end.at - start.at).as_millis() as u64,
            hits: end.hits - start.hits,
            held: end.held - start.held,
            accesses: entered.accesses.take(),
        };
        *start = end;
        report
    }

    /// Keeps `load` as a moving average over about two seconds.
    pub async fn measure_load(&self) {
        loop {
            let (start, before) = (Instant::now(), self.held.get());
            tokio::time::sleep(LOAD_PERIOD).await;
            let rate = (self.held.get() - before) as f64 / start.elapsed().as_secs_f64();
            self.load.store(((0.75 * self.load() + 0.25 * rate) * 1000.0) as u64, Relaxed);
        }
    }
}
