//! Answering as a tile's holder: from this node's store or its source, and never from another node.
//! That is why nodes with different plans cannot loop a request.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use tilefleet_core::{Millis, tile::TileKey};

use crate::{
    clock,
    failure::{Failure, HomeFailure},
    node::Node,
    source::{self, Fetched, SourceError},
    tile::{Answer, Outcome, State, Tile},
    view::LiveLayer,
};

impl Node {
    pub fn fresh_tile(&self, layer: &LiveLayer, key: TileKey, now: Millis) -> Option<Arc<Tile>> {
        self.store.get(key).filter(|tile| tile.state(&layer.settings.freshness, now) == State::Fresh)
    }

    pub fn answer_from_store(&self, layer: &LiveLayer, key: TileKey, now: Millis) -> Option<Answer> {
        let tile = self.fresh_tile(layer, key, now)?;
        self.store.touch(key, now);
        self.traffic.count_held();
        Some(self.answer(tile, Outcome::Hit))
    }

    pub async fn answer_as_home(self: &Arc<Self>, layer: &Arc<LiveLayer>, key: TileKey) -> Result<Answer, HomeFailure> {
        let now = clock::now();
        if let Some(answer) = self.answer_from_store(layer, key, now) {
            return Ok(answer);
        }
        if !layer.settings.is_homed_in(&self.pool) {
            return Err(HomeFailure::local(Failure::NoHome));
        }
        self.traffic.count_held();
        self.store.touch(key, now);
        // Nobody should wait out the timeout of a source that hangs while there is a tile to give.
        let at_once = if layer.is_hanging.load(Relaxed) { State::LastResort } else { State::Stale };
        let stale = self.stale_answer(layer, key, at_once);
        let flight = self.flights.join(key, || self.clone().refresh(layer.clone(), key));
        let result = match (stale, flight) {
            (Some(stale), _) => Ok(stale),
            (None, Some(flight)) => flight.landed().await.unwrap_or(Err(Failure::Busy)),
            (None, None) => Err(Failure::Busy),
        };
        result.or_else(|failure| {
            let try_next = self.is_at_fault(layer, &failure);
            self.stale_answer(layer, key, State::LastResort).ok_or(HomeFailure { failure, try_next })
        })
    }

    /// The held tile, if it is in no worse a state than `worst`.
    pub fn stale_answer(&self, layer: &LiveLayer, key: TileKey, worst: State) -> Option<Answer> {
        let tile = self.store.get(key)?;
        let state = tile.state(&layer.settings.freshness, clock::now());
        let outcome = if state == State::Fresh { Outcome::Hit } else { Outcome::Stale };
        (state <= worst).then(|| self.answer(tile, outcome))
    }

    pub fn answer(&self, tile: Arc<Tile>, outcome: Outcome) -> Answer {
        Answer { tile, outcome, holder: self.name_header.clone() }
    }

    /// Whether another node may succeed where this one failed. The tile server in a pod stops with it.
    fn is_at_fault(&self, layer: &LiveLayer, failure: &Failure) -> bool {
        let Ok(source) = &layer.source else { return true };
        let is_gone = matches!(failure, Failure::Source(SourceError::Unreachable(_))) || self.is_draining();
        source.is_per_node() && is_gone
    }

    async fn refresh(self: Arc<Self>, layer: Arc<LiveLayer>, key: TileKey) -> Result<Answer, Failure> {
        // The flight before this one may have landed since the caller looked.
        if let Some(tile) = self.fresh_tile(&layer, key, clock::now()) {
            return Ok(self.answer(tile, Outcome::Hit));
        }
        let held = self.store.get(key);
        let fetched = self.fetch(&layer, key, held.as_deref()).await.inspect_err(|failure| {
            let second = clock::now() / 1000;
            if layer.last_warning.swap(second, Relaxed) != second {
                let (layer, tile) = (&layer.settings.name, key.coord());
                tracing::warn!(node = self.name, layer, %tile, cause = %failure, "a fetch failed");
            }
        })?;
        let (content, validator) = match (fetched, held) {
            (Fetched::Tile { content, validator }, _) => (Some(content), validator),
            (Fetched::Unchanged, Some(held)) => (held.content.clone(), held.validator.clone()),
            (Fetched::Unchanged, None) => return Err(SourceError::Status(304).into()),
            (Fetched::Empty, _) => (None, None),
        };
        let fetched_at = clock::now();
        let tile = Arc::new(Tile { content, fetched_at, validator });
        self.store.admit(key, tile.clone(), fetched_at);
        Ok(self.answer(tile, Outcome::Miss))
    }

    async fn fetch(&self, layer: &LiveLayer, key: TileKey, held: Option<&Tile>) -> Result<Fetched, Failure> {
        let source = layer.source.as_ref().map_err(Clone::clone)?;
        let timeout = source::timeout(&layer.settings);
        let turns = async { (layer.turns.acquire().await, self.fetch_turns.acquire().await) };
        let _turns = tokio::time::timeout(timeout, turns).await.map_err(|_| Failure::Busy)?;

        let start = Instant::now();
        let fetch = source.fetch(key.coord(), held.and_then(|tile| tile.validator.as_ref()));
        let result = tokio::time::timeout(timeout, fetch).await.unwrap_or(Err(SourceError::Timeout));
        layer.metrics.count_fetch(&result, start.elapsed());
        layer.is_hanging.store(matches!(result, Err(SourceError::Timeout)), Relaxed);
        Ok(result?)
    }
}
