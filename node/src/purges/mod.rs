//! The node's purge log, against which every tile is checked before it is used.

mod follow;
mod journal;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use tilefleet_core::{
    purge::{Excerpt, Position, PurgeLog},
    settings::Settings,
    tile::{LayerId, TileKey},
};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

pub use self::journal::Journal;
use crate::tile::Tile;

/// Who numbers a node's purges and keeps them safe.
pub enum PurgeSource {
    /// With the log as the operator last stored it. The rest comes from the operator and from peers.
    Operator(PurgeLog),
    Journal(Arc<Journal>),
}

impl PurgeSource {
    pub(crate) fn log(&self) -> PurgeLog {
        match self {
            Self::Operator(log) => log.clone(),
            Self::Journal(journal) => journal.log(),
        }
    }

    pub(crate) fn journal(self) -> Option<Arc<Journal>> {
        if let Self::Journal(journal) = self { Some(journal) } else { None }
    }
}

pub(crate) struct Purges {
    log: ArcSwap<PurgeLog>,
    /// The log's position, so that a tile that was checked already costs one comparison.
    mark: AtomicU64,
    layer_names: ArcSwap<HashMap<LayerId, String>>,
    extending: Mutex<()>,
    grown: Notify,
    /// A peer whose log is ahead.
    lead: watch::Sender<Option<SocketAddr>>,
    /// Fires once the operator, or a peer that has heard from it, shows that the node has missed no purge.
    pub caught_up: CancellationToken,
}

impl Purges {
    pub fn new(log: PurgeLog) -> Self {
        Self {
            mark: log.position().mark().into(),
            log: ArcSwap::from_pointee(log),
            layer_names: ArcSwap::default(),
            extending: Mutex::default(),
            grown: Notify::new(),
            lead: watch::Sender::new(None),
            caught_up: CancellationToken::new(),
        }
    }

    pub fn position(&self) -> Position {
        Position::of_mark(self.mark.load(SeqCst))
    }

    pub fn log(&self) -> Arc<PurgeLog> {
        self.log.load_full()
    }

    /// Whether no hard purge takes the tile. A soft one shows in the tile's state from then on.
    pub fn spares(&self, key: TileKey, tile: &Tile) -> bool {
        tile.provenance.position() == self.position() || {
            let names = self.layer_names.load();
            self.log.load().spares(names.get(&key.layer()).map(String::as_str), key.coord(), &tile.provenance)
        }
    }

    pub fn name_layers(&self, settings: &Settings) {
        self.layer_names.store(Arc::new(settings.layers.iter().map(|layer| (layer.id, layer.name.clone())).collect()));
    }

    /// Once it returns, nothing that the new purges take is found. Call it off the async threads.
    /// `is_whole_story` says that the excerpt's log has missed nothing itself.
    pub fn extend(&self, excerpt: Excerpt, is_whole_story: bool) {
        let _one_at_a_time = self.extending.lock();
        let (mut log, theirs) = (PurgeLog::clone(&self.log()), excerpt.position());
        log.extend(excerpt);
        let position = log.position();
        self.log.store(Arc::new(log));
        if self.mark.swap(position.mark(), SeqCst) != position.mark() {
            self.grown.notify_one();
        }
        if is_whole_story && position >= theirs {
            self.caught_up.cancel();
        }
    }

    /// A peer's heartbeat says how far its log has come.
    pub fn hear_of(&self, position: Position, peer: SocketAddr) {
        if position > self.position() {
            self.lead.send_replace(Some(peer));
        }
    }
}
