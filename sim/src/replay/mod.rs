//! Replays requests through one cache, from a cold start, for each policy and size.

mod bound;
mod chart;
mod choice;
mod report;

use std::{
    num::NonZero,
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
};

use foldhash::HashMap;
use indicatif::ProgressBar;
use tilefleet_core::{replacement::Ledger, spec::PolicyKind};

pub use self::{
    choice::{Capacity, Contender},
    report::{Outcome, Report, Unit},
};
use crate::{Request, progress};

/// A tile's size where neither the trace nor the user gives one.
pub const DEFAULT_TILE_SIZE: u32 = 16 << 10;

/// In the model of response time, what every request takes. A miss waits for the source too.
const HIT_TIME: Duration = Duration::from_millis(1);
const PROGRESS_STEP: usize = 1 << 14;

/// Each policy is run at each capacity.
#[derive(Clone, Debug)]
pub struct Experiment {
    pub policies: Vec<Contender>,
    pub capacities: Vec<Capacity>,
    /// The cost of every tile, whatever the trace says.
    pub tile_size: Option<u32>,
    /// How long the source takes over a tile.
    pub source_time: Duration,
}

impl Experiment {
    /// `requests` are in order of time, and at most [`MAX_REQUESTS`](crate::trace::MAX_REQUESTS).
    pub fn run(&self, requests: &[Request]) -> Report {
        let tiles = Tiles::of(requests, self.tile_size);
        let runs: Vec<_> = self
            .policies
            .iter()
            .flat_map(|&policy| self.capacities.iter().map(move |&given| (policy, given)))
            .collect();
        let bar = progress("replaying", (runs.len() * requests.len()) as u64);
        let outcomes = in_parallel(&runs, |&(policy, given)| {
            let (capacity, unit) = tiles.resolve(given);
            let cost = |request: usize| if unit == Unit::Tiles { 1 } else { tiles.sizes[tiles.ids[request] as usize] };
            let hits = match policy {
                Contender::Policy(kind) => replay(requests, kind, capacity, cost, &bar),
                Contender::Belady => {
                    let hits = bound::most_hits(&tiles.next_requests(), capacity, cost);
                    bar.inc(requests.len() as u64);
                    hits
                }
            };
            let hit_ratio = hits as f64 / requests.len().max(1) as f64;
            let response = HIT_TIME.as_secs_f64() + (1.0 - hit_ratio) * self.source_time.as_secs_f64();
            Outcome { policy, given, capacity, unit, hit_percent: 100.0 * hit_ratio, response_ms: 1000.0 * response }
        });
        Report {
            requests: requests.len(),
            tiles: tiles.sizes.len(),
            bytes: tiles.bytes(),
            sizes: self.capacities.len(),
            outcomes,
        }
    }
}

fn replay(
    requests: &[Request],
    policy: PolicyKind,
    capacity: u64,
    cost: impl Fn(usize) -> u32,
    bar: &ProgressBar,
) -> u64 {
    let mut ledger = Ledger::new(policy, capacity);
    let (mut hits, mut evicted) = (0, Vec::new());
    for (index, request) in requests.iter().enumerate() {
        if ledger.contains(request.key()) {
            ledger.touch(request.key(), request.at);
            hits += 1;
        } else {
            ledger.admit(request.key(), cost(index), request.at, &mut evicted);
            evicted.clear();
        }
        if (index + 1) % PROGRESS_STEP == 0 {
            bar.inc(PROGRESS_STEP as u64);
        }
    }
    hits
}

fn in_parallel<T: Sync, R: Send + Sync>(tasks: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let results: Vec<_> = tasks.iter().map(|_| OnceLock::new()).collect();
    let next = AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get).min(tasks.len()) {
            scope.spawn(|| {
                while let index = next.fetch_add(1, Ordering::Relaxed)
                    && let Some(task) = tasks.get(index)
                {
                    results[index].get_or_init(|| work(task));
                }
            });
        }
    });
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}

/// The distinct tiles of a trace, numbered as they first appear.
struct Tiles {
    /// For each request, its tile.
    ids: Vec<u32>,
    /// For each tile, the largest size that the trace gives, or else the mean of those that have one.
    sizes: Vec<u32>,
    has_sizes: bool,
}

impl Tiles {
    fn of(requests: &[Request], tile_size: Option<u32>) -> Self {
        let (mut numbers, mut sizes) = (HashMap::default(), Vec::new());
        let number = |request: &Request| {
            let id = *numbers.entry(request.key()).or_insert_with(|| {
                sizes.push(None);
                sizes.len() as u32 - 1
            });
            sizes[id as usize] = sizes[id as usize].max(tile_size.or(request.bytes));
            id
        };
        let ids = requests.iter().map(number).collect();
        let (count, sum) =
            sizes.iter().flatten().fold((0, 0), |(count, sum), &size| (count + 1, sum + u64::from(size)));
        let mean = sum.checked_div(count).map_or(DEFAULT_TILE_SIZE, |mean| mean as u32);
        Self { ids, sizes: sizes.iter().map(|size| size.unwrap_or(mean).max(1)).collect(), has_sizes: count > 0 }
    }

    fn bytes(&self) -> u64 {
        self.sizes.iter().copied().map(u64::from).sum()
    }

    fn resolve(&self, capacity: Capacity) -> (u64, Unit) {
        let share = |whole: u64, percent: f64| ((whole as f64 * percent / 100.0).round() as u64).max(1);
        match capacity {
            Capacity::Tiles(tiles) => (tiles, Unit::Tiles),
            Capacity::Bytes(bytes) => (bytes, Unit::Bytes),
            Capacity::Percent(percent) if self.has_sizes => (share(self.bytes(), percent), Unit::Bytes),
            Capacity::Percent(percent) => (share(self.sizes.len() as u64, percent), Unit::Tiles),
        }
    }

    /// For each request, the next one for the same tile. The first request is nobody's next, so it is never 0.
    fn next_requests(&self) -> Vec<Option<NonZero<u32>>> {
        let mut upcoming = vec![None; self.sizes.len()];
        let mut next = vec![None; self.ids.len()];
        for (request, &id) in self.ids.iter().enumerate().rev() {
            next[request] = std::mem::replace(&mut upcoming[id as usize], NonZero::new(request as u32));
        }
        next
    }
}

#[cfg(test)]
mod tests;
