//! After a change of members or weights, a home that misses asks those that may have held the tile.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::http::{Response, StatusCode};
use futures::{StreamExt, stream::FuturesUnordered};
use tilefleet_core::{
    Millis,
    replacement::Record,
    routing::Router,
    settings::Layer,
    tile::TileKey,
    wire::{MAX_MEMBERS, Member},
};

use super::parcel::{self, Entry};
use crate::{clock, flights::Flights, layer::LiveLayer, node::Node, peers::Peer, view::View};

/// Asking goes on for this long after a change, and after each tile that it finds.
const PATIENCE: Millis = 10 * 60 * 1000;
/// A member that left the plan is asked for this long, while it is still handing over.
const FAREWELL: Millis = 60 * 1000;
/// Then the source is asked after all.
const TIMEOUT: Duration = Duration::from_secs(1);
/// The homes next in line, which held the tile if this node gained weight or was away.
const RUNNERS_UP: usize = 2;
const MAX_ASKED: usize = 6;
const MAX_RANK: usize = 32;
const MAX_RECALLS: usize = 4096;

pub(crate) struct Recalls {
    until: AtomicU64,
    flights: Flights<TileKey, bool>,
}

impl Default for Recalls {
    fn default() -> Self {
        Self { until: AtomicU64::new(0), flights: Flights::new(MAX_RECALLS) }
    }
}

impl Recalls {
    pub fn keep_asking(&self, now: Millis) {
        self.until.store(now + PATIENCE, Relaxed);
    }
}

/// The other nodes of the plan, and those that lately left it.
#[derive(Default)]
pub(crate) struct Lineage {
    router: Router,
    /// By member of `router`, with the time at which a former one is forgotten.
    peers: Vec<(Arc<Peer>, Option<Millis>)>,
}

impl Lineage {
    pub fn after(&self, current: impl Iterator<Item = (Member, Arc<Peer>)>, now: Millis) -> Self {
        let (mut members, mut peers): (Vec<_>, Vec<_>) = current.map(|(member, peer)| (member, (peer, None))).unzip();
        for (member, (peer, until)) in self.router.members().iter().zip(&self.peers) {
            let until = until.unwrap_or(now + FAREWELL);
            let is_back = members.iter().any(|current| current.name == member.name);
            if !is_back && peer.is_up() && now < until && members.len() < 2 * MAX_MEMBERS {
                members.push(member.clone());
                peers.push((peer.clone(), Some(until)));
            }
        }
        Self { router: Router::new(members, &[]), peers }
    }

    pub fn peers(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.peers.iter().map(|(peer, _)| peer)
    }

    /// Walking down a tile's order of homes, a node that is older than all before it was once the
    /// first, however many have joined since.
    fn earlier_holders(&self, key: TileKey, layer: &Layer) -> Vec<Arc<Peer>> {
        let (mut passed, mut holders, mut oldest) = (Vec::new(), Vec::new(), Millis::MAX);
        while holders.len() < MAX_ASKED && passed.len() < MAX_RANK {
            let is_open = |member| !passed.contains(&member) && self.peers[usize::from(member)].0.is_up();
            let Some(member) = self.router.home(key, layer, is_open) else { break };
            let peer = &self.peers[usize::from(member)].0;
            if passed.len() < RUNNERS_UP || peer.started_at().is_none_or(|start| start < oldest) {
                holders.push(peer.clone());
            }
            oldest = oldest.min(peer.started_at().unwrap_or(Millis::MAX));
            passed.push(member);
        }
        holders
    }
}

impl Node {
    /// Whether another node had the tile, which is then in the store, though maybe not fresh.
    pub async fn recall(self: &Arc<Self>, layer: &Arc<LiveLayer>, key: TileKey) -> bool {
        let view = self.view.load_full();
        if clock::now() > self.recalls.until.load(Relaxed) || view.lineage.peers.is_empty() {
            return false;
        }
        match self.recalls.flights.join(key, (), || self.clone().ask_earlier_holders(view, layer.clone(), key)) {
            Some(flight) => flight.landed().await.unwrap_or(false),
            None => false,
        }
    }

    async fn ask_earlier_holders(self: Arc<Self>, view: Arc<View>, layer: Arc<LiveLayer>, key: TileKey) -> bool {
        let (holders, target) =
            (view.lineage.earlier_holders(key, &layer.settings), format!("{}/{key}", parcel::RECALL_PATH));
        let decode = |response: &Response<()>, body: Vec<u8>| match response.status() {
            StatusCode::OK => parcel::unpack(&body, clock::now()),
            _ => Some(Vec::new()),
        };
        let mut replies: FuturesUnordered<_> =
            holders.iter().map(|peer| self.call_peer(peer, &target, None, decode)).collect();
        // A stale tile is kept too, but another holder may have a fresh one.
        let gather = async {
            while let Some(reply) = replies.next().await {
                if let Some(entries) = reply.ok().filter(|entries| !entries.is_empty()) {
                    self.metrics.recalled.inc();
                    self.take_in(entries, u64::MAX);
                    if self.fresh_tile(&layer, key, clock::now()).is_some() {
                        break;
                    }
                }
            }
        };
        tokio::select! {
            () = gather => {}
            () = clock::patience(TIMEOUT) => {}
        }
        self.store.get(key).is_some()
    }

    /// The entry for a node that recalls it.
    pub async fn give_back(&self, key: TileKey) -> Option<Entry> {
        let view = self.view.load_full();
        let Some(entry) = self.store.entry(key) else {
            let tile = self.read_from_disk(view.layer_of(key)?, key).await?;
            return Some(Entry { key, tile, record: Record::default() });
        };
        let is_home = view.layer_of(key).is_some_and(|layer| view.home(key, &layer.settings, &[]) == view.me);
        if !is_home && !view.gives_me_a_copy(key) && !self.is_draining() {
            self.store.remove(key);
        }
        Some(entry)
    }
}
