//! Answering as a tile's holder: from this node's memory or disk, an earlier holder's, or its source.
//! The request is never passed on, which is why nodes with different plans cannot loop one.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use tilefleet_core::{Millis, purge::Provenance, subject::Subject, tile::TileKey};

use crate::{
    clock,
    failure::{Failure, HomeFailure},
    layer::LiveLayer,
    limits::Errand,
    node::Node,
    source::{Fetched, SourceError},
    tile::{Answer, Keeping, Outcome, State, Tile},
};

/// What one fetch brought: a tile, or a whole metatile.
pub(crate) type Landed = Result<Arc<[Answer]>, Failure>;

/// Why a tile is fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Client(Keeping),
    Prefetch,
    Seed,
}

/// A flight that finds its own tile already fresh brings no other, so those who joined it go again.
const MAX_FLIGHTS_JOINED: usize = 4;
/// The most requests that wait for sources. The last quarter is kept for layers whose fetches are not queueing.
const MAX_WAITERS: usize = 4096;

impl Node {
    pub fn fresh_tile(&self, layer: &LiveLayer, key: TileKey, now: Millis) -> Option<Arc<Tile>> {
        self.store.get(key).filter(|tile| tile.state(&layer.settings.freshness, now) == State::Fresh)
    }

    pub fn answer_from_store(&self, layer: &LiveLayer, key: TileKey, now: Millis) -> Option<Answer> {
        let tile = self.fresh_tile(layer, key, now)?;
        self.store.touch(key, now);
        self.traffic.count_held();
        tile.count_as_used();
        Some(self.answer(key, tile, Outcome::Hit))
    }

    pub async fn answer_as_home(
        self: &Arc<Self>,
        layer: &Arc<LiveLayer>,
        subject: &Subject,
        keeping: Keeping,
    ) -> Result<Answer, HomeFailure> {
        let (key, now, aliases) = (subject.key(), clock::now(), subject.aliases());
        if let Some(answer) = [key].iter().chain(&aliases).find_map(|key| self.answer_from_store(layer, *key, now)) {
            return Ok(answer);
        }
        if !layer.settings.is_homed_in(&self.pool) {
            return Err(HomeFailure::local(Failure::NoHome));
        }
        let was_absent = self.store.get(key).is_none();
        // Memory may not have taken it.
        let mut stale_on_disk = None;
        for stored in [key].into_iter().chain(aliases.iter().copied()) {
            match self.answer_from_disk(layer, stored).await {
                Some(answer) if answer.outcome == Outcome::Disk => {
                    self.traffic.count_held();
                    return Ok(answer);
                }
                answer if stored == key => stale_on_disk = answer,
                _ => {}
            }
        }
        let stale_answer = |worst| {
            let is_good_enough = |answer: &Answer| {
                self.store.purges.spares(key, &answer.tile)
                    && answer.tile.state(&layer.settings.freshness, clock::now()) <= worst
            };
            self.stale_answer(layer, key, worst).or_else(|| stale_on_disk.clone().filter(is_good_enough))
        };
        if keeping == Keeping::Keep
            && was_absent
            && self.recall(layer, key).await
            && let Some(answer) = self.answer_from_store(layer, key, clock::now())
        {
            return Ok(Answer { outcome: Outcome::Peer, ..answer });
        }
        self.traffic.count_held();
        self.store.touch(key, now);
        // Nobody should wait out the timeout of a source that hangs while there is a tile to give.
        let is_hanging = layer.back_off.lock().is_hanging(layer.settings.source.timeout(), now);
        let at_once = if is_hanging { State::LastResort } else { State::Stale };
        let stale = stale_answer(at_once);

        let flight_key = layer.flight_key(subject);
        // The store hears of each request once: above if the tile is held, or else when it is admitted.
        let mut is_counted = self.store.get(key).is_some();
        let mut failure = Failure::Busy;
        let place = self.waiters.enter(MAX_WAITERS / 4 * if layer.turns.available_permits() > 0 { 4 } else { 3 });
        for _ in 0..MAX_FLIGHTS_JOINED {
            if place.is_none() && stale.is_none() {
                break;
            }
            // While a source hangs, the refresh behind a stale tile is what finds out that it is back.
            let timeout = layer.settings.source.timeout();
            let errand = if is_hanging { Errand::for_client(timeout) } else { Errand::in_background(timeout) };
            let _from_its_start = stale.is_none().then(|| errand.attend());
            let refresh = || {
                is_counted = true;
                self.clone().refresh(layer.clone(), subject.clone(), Purpose::Client(keeping), errand.clone())
            };
            let flight = aliases
                .iter()
                .find_map(|alias| self.flights.get(alias))
                .or_else(|| self.flights.join(flight_key, errand.clone(), refresh));
            if let Some(stale) = stale {
                return Ok(stale);
            }
            let Some(flight) = flight else { break };
            let _interest = flight.tag.attend();
            match flight.landed().await.unwrap_or(Err(Failure::Busy)) {
                Ok(answers) => {
                    let ours = answers.iter().find(|answer| answer.key == key || aliases.contains(&answer.key));
                    // A purge may have come while the fetch was under way.
                    let ours = ours.filter(|answer| self.store.purges.spares(answer.key, &answer.tile));
                    if let Some(answer) = ours.cloned().or_else(|| self.stale_answer(layer, key, State::Fresh)) {
                        if !is_counted {
                            self.store.touch(answer.key, clock::now());
                        }
                        answer.tile.count_as_used();
                        return Ok(answer);
                    }
                }
                // Background work that gave up just as this client joined it.
                Err(Failure::Source(SourceError::GaveWay)) => {}
                Err(cause) => {
                    failure = cause;
                    break;
                }
            }
        }
        let try_next = self.is_at_fault(layer, &failure);
        let stale = stale_answer(State::LastResort);
        stale.map(|stale| Answer { try_next, ..stale }).ok_or(HomeFailure { failure, try_next })
    }

    /// The held tile, if it is in no worse a state than `worst`.
    pub fn stale_answer(&self, layer: &LiveLayer, key: TileKey, worst: State) -> Option<Answer> {
        let tile = self.store.get(key)?;
        let state = tile.state(&layer.settings.freshness, clock::now());
        let outcome = if state == State::Fresh { Outcome::Hit } else { Outcome::Stale };
        (state <= worst).then(|| self.answer(key, tile, outcome))
    }

    pub fn answer(&self, key: TileKey, tile: Arc<Tile>, outcome: Outcome) -> Answer {
        Answer { key, tile, outcome, holder: self.name_header.clone(), try_next: false }
    }

    /// Whether another node may succeed where this one failed. The tile server in a pod stops with it.
    pub fn is_at_fault(&self, layer: &LiveLayer, failure: &Failure) -> bool {
        let Ok(source) = &layer.source else { return true };
        let is_gone = matches!(failure, Failure::Source(SourceError::Unreachable(_) | SourceError::BackingOff(_)))
            || self.is_draining();
        source.is_per_node() && is_gone
    }

    pub async fn refresh(
        self: Arc<Self>,
        layer: Arc<LiveLayer>,
        subject: Subject,
        purpose: Purpose,
        errand: Arc<Errand>,
    ) -> Landed {
        let key = subject.key();
        // The flight before this one may have landed since the caller looked.
        if let Some(answer) = self.stale_answer(&layer, key, State::Fresh) {
            return Ok([answer].into());
        }
        // Before the held tile is looked at, since the source may answer that it is unchanged.
        let begun_at = self.store.purges.position();
        let held = self.store.get(key);
        // Whoever purges knows better than a validator, which may be a date to the second.
        let validator =
            held.as_ref().filter(|tile| !tile.provenance.is_soft_purged()).and_then(|tile| tile.validator.as_ref());
        errand.has_fallback.store(self.stale_answer(&layer, key, State::LastResort).is_some(), Relaxed);
        let call =
            self.call_source(&layer, Some(key.coord()), |source| source.fetch(&subject, validator), Fetched::label);
        let fetched = errand.run(call).await?;
        let tiles = match (fetched, &held) {
            (Fetched::Tile { content, validator }, _) => vec![(key, Some(content), validator)],
            (Fetched::Block(tiles), _) => {
                tiles.into_iter().map(|(coord, content)| (key.at(coord), content, None)).collect()
            }
            (Fetched::Unchanged, Some(held)) if validator.is_some() => {
                vec![(key, held.content.clone(), held.validator.clone())]
            }
            (Fetched::Unchanged, _) => return Err(SourceError::Status(304).into()),
            (Fetched::Empty, _) => vec![(key, None, None)],
        };
        let fetched_at = clock::now();
        let prefetch = (purpose == Purpose::Prefetch).then(|| self.count_prefetch(&layer));
        let mut answers = Vec::with_capacity(tiles.len());
        for (landed, content, validator) in tiles {
            let provenance = Provenance::new(&subject.at(landed.coord()), begun_at);
            let tile = Arc::new(Tile { content, fetched_at, validator, provenance, prefetch: prefetch.clone() });
            let is_passed_on = purpose == Purpose::Client(Keeping::PassOn) && held.is_none();
            if !is_passed_on && self.store.purges.spares(landed, &tile) {
                self.keep(landed, tile.clone(), purpose, landed == key).await;
            }
            answers.push(self.answer(landed, tile, if is_passed_on { Outcome::Bypass } else { Outcome::Miss }));
        }
        Ok(answers.into())
    }

    /// `was_asked_for` is false for the other tiles of a metatile.
    async fn keep(&self, key: TileKey, tile: Arc<Tile>, purpose: Purpose, was_asked_for: bool) {
        match (&self.disk, purpose) {
            (Some(disk), Purpose::Seed) => {
                if disk.save_patiently(key, tile.clone()).await && self.store.get(key).is_none() {
                    return;
                }
            }
            _ => self.save_to_disk(key, &tile),
        }
        if was_asked_for && matches!(purpose, Purpose::Client(_)) {
            self.store.admit(key, tile, clock::now());
        } else {
            self.store.admit_unrequested(key, tile, clock::now());
        }
    }
}
