//! Prefetching at a tile's home.

use std::{
    collections::{VecDeque, hash_map::Entry},
    sync::Arc,
    time::{Duration, Instant},
};

use tilefleet_core::{subject::Subject, tile::TileKey};

use super::{Prefetch, hints::Hint};
use crate::{clock, home::Purpose, layer::LiveLayer, limits::Errand, node::Node};

/// For each layer on each node.
const MAX_QUEUED: usize = 1024;
const MAX_WORKERS: usize = 48;
/// How long a prefetch waits in the queue, and again for a turn. By then the visitor has moved on.
const PATIENCE: Duration = Duration::from_secs(3);

/// The newest predictions first, as in the paper.
#[derive(Default)]
pub(crate) struct Queue {
    wanted: VecDeque<(Subject, Instant)>,
    workers: usize,
}

impl Node {
    /// A client has joined one of these flights. If it is a prefetch, it is background work no longer.
    pub fn hurry_prefetch<'a>(&self, flight_keys: impl Iterator<Item = &'a TileKey>) {
        let errands = self.prefetcher.errands.lock();
        flight_keys.filter_map(|key| errands.get(key)).for_each(|errand| errand.hurry());
    }

    pub(super) fn queue_prefetches(self: &Arc<Self>, wanted: Vec<Hint>) {
        for Hint { layer, subject, .. } in wanted.into_iter().rev() {
            if !layer.settings.is_homed_in(&self.pool) || self.fresh_tile(&layer, subject.key(), clock::now()).is_some()
            {
                continue;
            }
            let mut queue = layer.prefetches.lock();
            queue.wanted.truncate(MAX_QUEUED - 1);
            queue.wanted.push_front((subject, Instant::now()));
            if queue.workers < MAX_WORKERS {
                queue.workers += 1;
                tokio::spawn(self.clone().work_off(layer.clone()));
            }
        }
    }

    async fn work_off(self: Arc<Self>, layer: Arc<LiveLayer>) {
        let next = || {
            let mut queue = layer.prefetches.lock();
            let next = queue.wanted.pop_front().filter(|(_, at)| at.elapsed() < PATIENCE && !self.is_draining());
            if next.is_none() {
                queue.wanted.clear();
                queue.workers -= 1;
            }
            next
        };
        while let Some((subject, _)) = next() {
            self.prefetch_one(&layer, subject).await;
        }
    }

    async fn prefetch_one(self: &Arc<Self>, layer: &Arc<LiveLayer>, subject: Subject) {
        self.recall(layer, subject.key()).await;
        let (flight_key, aliases) = (layer.flight_key(&subject), subject.aliases());
        let is_held =
            [subject.key()].iter().chain(&aliases).any(|key| self.fresh_tile(layer, *key, clock::now()).is_some());
        if is_held || [flight_key].iter().chain(&aliases).any(|key| self.flights.get(key).is_some()) {
            return;
        }
        // Listed before the flight exists, so that no client can join the one and miss the other.
        let errand = Errand::in_background(PATIENCE, layer.settings.source.timeout());
        match self.prefetcher.errands.lock().entry(flight_key) {
            Entry::Occupied(_) => return,
            Entry::Vacant(place) => place.insert(errand.clone()),
        };
        let refresh = || self.clone().refresh(layer.clone(), subject, Purpose::Prefetch, errand);
        if let Some(flight) = self.flights.join(flight_key, refresh) {
            flight.landed().await;
        }
        self.prefetcher.errands.lock().remove(&flight_key);
    }

    /// Counts a prefetch that the source answered.
    pub fn count_prefetch(&self, layer: &LiveLayer) -> Arc<Prefetch> {
        self.prefetcher.pending.lock().open(&layer.metrics.prefetches, clock::now())
    }
}
