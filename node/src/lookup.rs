//! Finds a tile for a request that entered here: our own copy, a planned holder, then its homes in turn.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tilefleet_core::{
    routing::{Candidate, choose_holder},
    subject::{Shape, Subject},
    tile::TileKey,
    wire::MemberIndex,
};

use crate::{
    clock,
    failure::{Failure, HomeFailure},
    layer::LiveLayer,
    node::Node,
    peers::{Ask, Peer},
    tile::{Answer, Keeping, State},
    view::View,
};

/// How many homes a request tries before this node falls back on itself.
pub(crate) const MAX_HOMES: usize = 4;
/// Nodes get a plan a moment apart, or a few heartbeats apart if one missed the push. A request that
/// falls in between waits this many milliseconds before each new try.
const SETTLING_PAUSES: [u64; 7] = [50, 200, 250, 500, 1000, 1000, 2000];

impl Node {
    pub async fn lookup(
        self: &Arc<Self>,
        layer: &Arc<LiveLayer>,
        subject: &Subject,
        keeping: Keeping,
    ) -> Result<Answer, Failure> {
        let start = Instant::now();
        let key = subject.key();
        if layer.settings.prefetch.is_some() && keeping == Keeping::Keep {
            self.prefetcher.observe(layer, subject, clock::at(start));
        }
        let result = match self.answer_from_store(layer, key, clock::at(start)) {
            Some(answer) => Ok(answer),
            // Boxed, so that a hit does not pay for the size of this future.
            None => Box::pin(self.search_until_settled(layer, subject, keeping)).await,
        };
        if let Ok(answer) = &result {
            self.traffic.count_entered(key, answer);
        }
        let outcome = result.as_ref().ok().map(|answer| answer.outcome);
        self.metrics.count_request(&layer.metrics, key.coord().z, outcome, start.elapsed());
        result
    }

    async fn search_until_settled(
        self: &Arc<Self>,
        layer: &Arc<LiveLayer>,
        subject: &Subject,
        keeping: Keeping,
    ) -> Result<Answer, Failure> {
        let mut result = self.search(&self.view.load_full(), layer, subject, keeping).await;
        for pause in SETTLING_PAUSES {
            if !matches!(result, Err(Failure::UnknownLayer)) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(pause)).await;
            let view = self.view.load_full();
            let Some((layer, subject)) = successor(&view, layer, subject) else { break };
            result = self.search(&view, layer, &subject, keeping).await;
        }
        result
    }

    async fn search(
        self: &Arc<Self>,
        view: &View,
        layer: &Arc<LiveLayer>,
        subject: &Subject,
        keeping: Keeping,
    ) -> Result<Answer, Failure> {
        let key = subject.key();
        let mut home = view.home(key, &layer.settings, &[]);
        if let Some(holder) = holder_to_try(view, key, home)
            && let Ok(Some(answer)) = self.ask(holder, layer, key, Ask::Stored).await
        {
            return Ok(self.relay(view, key, answer));
        }

        let (mut tried, mut stale) = (Vec::new(), None);
        let mut last = HomeFailure::local(Failure::NoHome);
        while let Some(member) = home.filter(|_| last.try_next && tried.len() < MAX_HOMES) {
            let result = match view.peer(member) {
                None => Box::pin(self.answer_as_home(layer, subject, keeping)).await.map(Some),
                Some(peer) => (self.ask(peer, layer, key, Ask::Home(subject, keeping)).await)
                    .map(|answer| answer.map(|answer| self.relay(view, key, answer))),
            };
            match result {
                Ok(Some(answer)) if answer.try_next => stale = stale.or(Some(answer)),
                Ok(Some(answer)) => return Ok(answer),
                // That a further home is down says less than what an earlier one found.
                Ok(None) | Err(HomeFailure { failure: Failure::NoHome, .. }) => {}
                Err(failure) => last = failure,
            }
            tried.push(member);
            home = view.home(key, &layer.settings, &tried);
        }

        let has_tried_itself = view.me.is_some_and(|me| tried.contains(&me));
        if last.try_next && !has_tried_itself && layer.settings.is_homed_in(&self.pool) {
            match Box::pin(self.answer_as_home(layer, subject, keeping)).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => last = failure,
            }
        }
        let stale = stale.filter(|answer| self.store.purges.spares(answer.key, &answer.tile));
        match stale.or_else(|| self.stale_answer(layer, key, State::LastResort)) {
            Some(answer) => Ok(answer),
            // From when this node was its home.
            None if !has_tried_itself => self.answer_from_disk(layer, key).await.ok_or(last.failure),
            None => Err(last.failure),
        }
    }

    /// Keeps a peer's tile only as a planned copy: otherwise every node would fill with the same ones.
    fn relay(&self, view: &View, key: TileKey, answer: Answer) -> Answer {
        // Under our key, the entry of another spelling would answer boxes that are too far from it.
        if view.gives_me_a_copy(key) && answer.key == key {
            self.keep_copy(key, answer.tile.clone());
        } else if self.store.get(key).is_some_and(|held| answer.tile.is_newer_than(&held)) {
            self.store.remove(key);
        }
        answer
    }
}

/// The same request of the layer as it now is, unless it has changed in what the client asked for.
fn successor<'a>(view: &'a View, old: &LiveLayer, subject: &Subject) -> Option<(&'a Arc<LiveLayer>, Subject)> {
    let is_alike = |new: &&Arc<LiveLayer>| {
        new.settings.format == old.settings.format && new.settings.dimensions == old.settings.dimensions
    };
    let (layer, dimensions) = (view.layer(&old.settings.name).filter(is_alike)?, subject.dimensions().clone());
    let subject = match subject.shape() {
        Shape::View(view) => Subject::view(layer.settings.id, *view, dimensions),
        Shape::Tile { grid, is_retina } => {
            let pyramid = layer.pyramids.iter().find(|pyramid| pyramid.grid.id == grid.id)?;
            pyramid.subject(subject.key().coord(), *is_retina, Some(dimensions))
        }
    };
    Some((layer, subject))
}

/// A planned holder to ask before the home, or `None` if the choice falls on the home.
fn holder_to_try(view: &View, key: TileKey, home: Option<MemberIndex>) -> Option<&Peer> {
    let holders = view.router.holders(key);
    if holders.is_empty() {
        return None;
    }
    let candidates: Vec<_> = (holders.iter().copied().chain(home))
        .filter_map(|member| {
            let peer = view.peer(member).filter(|peer| peer.is_up())?;
            Some(Candidate { member, spc: view.plan.members[usize::from(member)].spc, load: peer.load() })
        })
        .collect();
    let chosen = choose_holder(&candidates, rand::random()).filter(|chosen| Some(*chosen) != home)?;
    view.peer(chosen).map(Arc::as_ref)
}
