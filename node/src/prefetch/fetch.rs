//! Prefetching at a tile's home.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use tilefleet_core::subject::Subject;

use super::{Prefetch, hints::Hint};
use crate::{
    clock,
    home::Purpose,
    layer::LiveLayer,
    limits::{BACKGROUND_PATIENCE, Errand},
    node::Node,
};

/// For each layer on each node.
const MAX_QUEUED: usize = 1024;
const MAX_WORKERS: usize = 48;

/// The newest predictions first, as in the paper.
#[derive(Default)]
pub(crate) struct Queue {
    wanted: VecDeque<(Subject, Instant)>,
    workers: usize,
}

impl Node {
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
            let next =
                queue.wanted.pop_front().filter(|(_, at)| at.elapsed() < BACKGROUND_PATIENCE && !self.is_draining());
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
        if self.fresh_on_disk(layer, subject.key()).await {
            return;
        }
        self.recall(layer, subject.key()).await;
        let (flight_key, aliases) = (layer.flight_key(&subject), subject.aliases());
        let is_held =
            [subject.key()].iter().chain(&aliases).any(|key| self.fresh_tile(layer, *key, clock::now()).is_some());
        if is_held || [flight_key].iter().chain(&aliases).any(|key| self.flights.get(key).is_some()) {
            return;
        }
        let errand = Errand::in_background(layer.settings.source.timeout());
        let refresh = || self.clone().refresh(layer.clone(), subject, Purpose::Prefetch, errand.clone());
        if let Some(flight) = self.flights.join(flight_key, errand.clone(), refresh) {
            flight.landed().await;
        }
    }

    /// Counts a prefetch that the source answered.
    pub fn count_prefetch(&self, layer: &LiveLayer) -> Arc<Prefetch> {
        self.prefetcher.pending.lock().open(&layer.metrics.prefetches, clock::now())
    }
}
