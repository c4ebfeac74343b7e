//! Fetching ahead of visitors.
//!
//! A visitor's requests enter at any node, so each entrance passes them on, in batches, to the node
//! that keeps their area's wind. That one predicts, and tells each predicted tile's home to fetch it.

mod fetch;
mod hints;
mod tally;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tilefleet_core::{
    Millis,
    grid::Rect,
    prefetch::{Predictor, areas},
    spec::PrefetchMode,
    subject::{Shape, Subject},
};
use tokio::{
    sync::{Notify, Semaphore},
    time::{sleep, timeout},
};

pub(crate) use self::{
    fetch::Queue,
    hints::{HINTS_PATH, take_hints},
    tally::{Prefetch, PrefetchMetrics},
};
use self::{
    hints::{Hint, Outbox, Role},
    tally::Pending,
};
use crate::{
    clock,
    layer::{LiveLayer, Offer},
    node::Node,
};

/// How long an entrance collects requests before it passes them on, and how many at most.
const GATHER: Duration = Duration::from_millis(25);
const MAX_BATCH: usize = 512;
/// How long a prediction waits for the rest of a view to arrive from the other entrances.
const SETTLE: Duration = Duration::from_millis(75);
/// The most batches that are on their way or being worked on.
const MAX_BATCHES: usize = 256;
/// An entrance passes a tile on once in this time, so that a hot one costs a hash and a read.
const REPEAT: Millis = 10_000;
const REPEAT_SLOTS: usize = 16_384;

pub(crate) struct Prefetcher {
    passed_on: Box<[AtomicU64]>,
    entered: Mutex<Vec<(Arc<LiveLayer>, Subject)>>,
    has_entered: Notify,
    batches: Arc<Semaphore>,
    predictor: Mutex<Predictor>,
    pending: Mutex<Pending>,
}

impl Prefetcher {
    pub fn new() -> Self {
        Self {
            passed_on: (0..REPEAT_SLOTS).map(|_| AtomicU64::new(0)).collect(),
            entered: Mutex::default(),
            has_entered: Notify::new(),
            batches: Arc::new(Semaphore::new(MAX_BATCHES)),
            predictor: Mutex::default(),
            pending: Mutex::default(),
        }
    }

    /// Notes a client's request on a layer that prefetches.
    pub fn observe(&self, layer: &Arc<LiveLayer>, subject: &Subject, now: Millis) {
        let hash = subject.key().stable_hash();
        let (slot, stamp) = (&self.passed_on[hash as usize % REPEAT_SLOTS], hash ^ (now / REPEAT));
        if slot.load(Relaxed) == stamp {
            return;
        }
        let mut entered = self.entered.lock();
        if entered.len() < MAX_BATCH {
            slot.store(stamp, Relaxed);
            entered.push((layer.clone(), subject.clone()));
            self.has_entered.notify_one();
        }
    }

    /// Runs `work` as a task, or drops it if the node is behind: a prefetch is only a guess.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        if let Ok(place) = self.batches.clone().try_acquire_owned() {
            tokio::spawn(async move {
                work.await;
                drop(place);
            });
        }
    }
}

impl Node {
    /// Passes on the requests that entered here.
    pub async fn prefetch(self: &Arc<Self>) {
        loop {
            if timeout(Duration::from_secs(1), self.prefetcher.has_entered.notified()).await.is_ok() {
                sleep(GATHER).await;
                self.pass_on_entered();
            }
            self.prefetcher.pending.lock().write_off(clock::now());
        }
    }

    fn pass_on_entered(self: &Arc<Self>) {
        let (view, mut outbox) = (self.view.load(), Outbox::default());
        let entered = std::mem::take(&mut *self.prefetcher.entered.lock());
        for (layer, subject) in entered {
            let mut told = Vec::new();
            for keeper in areas(&subject).into_iter().map(|area| view.keeper(area).map(|peer| peer.address())) {
                if !told.contains(&keeper) {
                    let role = if told.is_empty() { Role::Requested } else { Role::Nearby };
                    outbox.add(keeper, Hint { role, layer: layer.clone(), subject: subject.clone() });
                    told.push(keeper);
                }
            }
        }
        self.deliver(outbox);
    }

    fn act_on(self: &Arc<Self>, hints: Vec<Hint>) {
        let (wanted, mut requested): (Vec<_>, Vec<_>) = hints.into_iter().partition(|hint| hint.role == Role::Wanted);
        self.queue_prefetches(wanted);
        let now = clock::now();
        requested.retain(|hint| self.prefetcher.predictor.lock().note(&hint.subject, now));
        if !requested.is_empty() {
            self.prefetcher.spawn(self.clone().predict(requested));
        }
    }

    async fn predict(self: Arc<Self>, requested: Vec<Hint>) {
        sleep(SETTLE).await;
        let (view, mut outbox) = (self.view.load_full(), Outbox::default());
        for Hint { role, layer, subject } in requested {
            // Clients' requests share this thread.
            tokio::task::coop::consume_budget().await;
            let Some(mode) = layer.settings.prefetch else { continue };
            if role == Role::Nearby {
                if mode == PrefetchMode::PrevailingWind {
                    self.prefetcher.predictor.lock().read_wind(&subject, clock::now());
                }
                continue;
            }
            let Ok(offer) = self.offer(&layer).await else { continue };
            let predicted = self.prefetcher.predictor.lock().predict(&subject, mode, clock::now());
            for subject in within_layer(&layer, &offer, predicted) {
                if let Some(home) = view.home(subject.key(), &layer.settings, &[]) {
                    let hint = Hint { role: Role::Wanted, layer: layer.clone(), subject };
                    outbox.add(view.peer(home).map(|peer| peer.address()), hint);
                }
            }
        }
        self.deliver(outbox);
    }
}

/// Those that the layer has. All are of one grid.
fn within_layer(layer: &LiveLayer, offer: &Offer, mut subjects: Vec<Subject>) -> Vec<Subject> {
    let mut grids = layer.pyramids.iter().map(|pyramid| &pyramid.grid).zip(&offer.coverages);
    match subjects.first().map(|first| first.shape().clone()) {
        Some(Shape::Tile { grid, .. }) => {
            let coverage = grids.find(|(ours, _)| ours.id == grid.id).map(|(_, coverage)| coverage);
            subjects.retain(|subject| coverage.is_some_and(|coverage| coverage.contains(subject.key().coord())));
        }
        Some(Shape::View(first)) => {
            let area = match grids.find(|(ours, _)| ours.crs.code() == first.crs.code()) {
                Some((_, coverage)) if offer.bounds.is_some() => coverage.area,
                _ => first.crs.project(offer.bounds.unwrap_or(Rect::WORLD)),
            };
            let is_outside = |view: Rect| area.is_some_and(|area| area.intersection(view).is_none());
            subjects.retain(|subject| !matches!(subject.shape(), Shape::View(view) if is_outside(view.area)));
        }
        None => {}
    }
    subjects
}
