//! The settings and the plan in force, arranged for answering requests. A new plan makes a new view.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::{Duration, Instant},
};

use axum::http::HeaderValue;
use foldhash::HashMap;
use tilefleet_core::{
    routing::Router,
    settings::Layer,
    tile::{LayerId, TileKey},
    wire::{Member, MemberIndex, Plan},
};
use tokio::sync::Semaphore;

use crate::{
    metrics::LayerMetrics,
    peers::Peer,
    source::{Source, SourceError},
};

/// The most fetches from one layer's source at a time, so that a slow one leaves turns for the others.
const MAX_LAYER_FETCHES: usize = 128;

pub(crate) struct View {
    /// Version 0 is the node's own stand-in, made of the peers that it found.
    pub plan: Plan,
    pub router: Router,
    pub made_at: Instant,
    /// This node's place among the members, if it has one.
    pub me: Option<MemberIndex>,
    /// By member; `None` for this node.
    peers: Vec<Option<Arc<Peer>>>,
    layers: HashMap<String, Arc<LiveLayer>>,
    layers_by_id: HashMap<LayerId, Arc<LiveLayer>>,
}

impl View {
    /// `peer` gives `None` for this node itself.
    pub fn new(
        plan: Plan,
        peer: impl FnMut(&Member) -> Option<Arc<Peer>>,
        layer: impl FnMut(&Layer) -> Arc<LiveLayer>,
    ) -> Self {
        let peers: Vec<_> = plan.members.iter().map(peer).collect();
        let layers: HashMap<_, _> =
            plan.settings.layers.iter().map(layer).map(|layer| (layer.settings.name.clone(), layer)).collect();
        Self {
            router: Router::new(plan.members.clone(), &plan.replicas),
            plan,
            made_at: Instant::now(),
            me: (0..).zip(&peers).find(|(_, peer)| peer.is_none()).map(|(index, _)| index),
            peers,
            layers_by_id: layers.values().map(|layer| (layer.settings.id, layer.clone())).collect(),
            layers,
        }
    }

    pub fn layer(&self, name: &str) -> Option<&Arc<LiveLayer>> {
        self.layers.get(name)
    }

    pub fn layer_of(&self, key: TileKey) -> Option<&Arc<LiveLayer>> {
        self.layers_by_id.get(&key.layer())
    }

    pub fn layers(&self) -> impl Iterator<Item = &Arc<LiveLayer>> {
        self.layers.values()
    }

    pub fn peer(&self, member: MemberIndex) -> Option<&Arc<Peer>> {
        self.peers.get(usize::from(member))?.as_ref()
    }

    pub fn peers(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.peers.iter().flatten()
    }

    /// The tile's first home that is up and was not `tried`.
    pub fn home(&self, key: TileKey, layer: &Layer, tried: &[MemberIndex]) -> Option<MemberIndex> {
        self.router
            .home(key, layer, |member| !tried.contains(&member) && self.peer(member).is_none_or(|peer| peer.is_up()))
    }

    pub fn gives_me_a_copy(&self, key: TileKey) -> bool {
        self.me.is_some_and(|me| self.router.holders(key).contains(&me))
    }
}

/// A layer at work. It is carried from view to view while its settings stay the same.
pub(crate) struct LiveLayer {
    pub settings: Layer,
    pub source: Result<Box<dyn Source>, SourceError>,
    pub metrics: Arc<LayerMetrics>,
    pub cache_control: HeaderValue,
    pub empty_cache_control: HeaderValue,
    pub turns: Semaphore,
    /// Whether the last fetch timed out.
    pub is_hanging: AtomicBool,
    /// The Unix second of the last failure that was logged.
    pub last_warning: AtomicU64,
}

impl LiveLayer {
    pub fn new(settings: Layer, source: Result<Box<dyn Source>, SourceError>, metrics: Arc<LayerMetrics>) -> Self {
        let cache_control = |max_age: Duration| {
            HeaderValue::try_from(format!("public, max-age={}", max_age.as_secs())).expect("digits fit in a header")
        };
        let rules = settings.freshness;
        Self {
            settings,
            source,
            metrics,
            cache_control: cache_control(rules.max_age),
            empty_cache_control: cache_control(rules.max_age.min(rules.empty_ttl)),
            turns: Semaphore::new(MAX_LAYER_FETCHES),
            is_hanging: AtomicBool::new(false),
            last_warning: AtomicU64::new(0),
        }
    }
}
