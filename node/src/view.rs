//! The settings and the plan in force, arranged for answering requests. A new plan makes a new view.

use std::{sync::Arc, time::Instant};

use foldhash::HashMap;
use tilefleet_core::{
    Millis,
    routing::Router,
    settings::{Layer, Settings},
    tile::{LayerId, TileKey},
    wire::{Member, MemberIndex, Plan},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{clock, handover::Lineage, layer::LiveLayer, peers::Peer};

pub(crate) struct View {
    /// Version 0 is the node's own stand-in, made of the peers that it found.
    pub plan: Plan,
    pub router: Router,
    pub lineage: Lineage,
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
        lineage: &Lineage,
        peer: impl FnMut(&Member) -> Option<Arc<Peer>>,
        mut layer: impl FnMut(&Layer, &Settings) -> Arc<LiveLayer>,
    ) -> Self {
        let peers: Vec<_> = plan.members.iter().map(peer).collect();
        let layers: HashMap<_, _> = plan
            .settings
            .layers
            .iter()
            .map(|settings| layer(settings, &plan.settings))
            .map(|layer| (layer.settings.name.clone(), layer))
            .collect();
        let others = plan.members.iter().zip(&peers).filter_map(|(member, peer)| Some((member.clone(), peer.clone()?)));
        Self {
            lineage: lineage.after(others, clock::now()),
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
        self.layer_with_id(key.layer())
    }

    pub fn layer_with_id(&self, id: LayerId) -> Option<&Arc<LiveLayer>> {
        self.layers_by_id.get(&id)
    }

    /// In the order of the spec.
    pub fn layers(&self) -> impl Iterator<Item = &Arc<LiveLayer>> {
        self.plan.settings.layers.iter().filter_map(|layer| self.layer(&layer.name))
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

    /// The live member that a duty with this hash falls to, by rendezvous hashing. `None` is this node.
    pub fn keeper(&self, duty: u64) -> Option<&Arc<Peer>> {
        let members = self.plan.members.iter().zip(&self.peers);
        let live = members.filter(|(_, peer)| peer.as_ref().is_none_or(|peer| peer.is_up()));
        live.max_by_key(|(member, _)| claim_to(duty, member))?.1.as_ref()
    }

    /// When the duty was last known to be with a member that is down now, if it would fall to such a one.
    pub fn keeper_lost_at(&self, duty: u64) -> Option<Millis> {
        let (down, live): (Vec<_>, Vec<_>) = (self.plan.members.iter().zip(&self.peers))
            .map(|(member, peer)| (claim_to(duty, member), peer.as_ref().filter(|peer| !peer.is_up())))
            .partition(|(_, down)| down.is_some());
        let keepers_claim = live.iter().map(|(claim, _)| *claim).max();
        down.iter()
            .filter(|(claim, _)| Some(*claim) > keepers_claim)
            .filter_map(|(_, peer)| peer.map(|peer| peer.heard_at()))
            .max()
    }

    pub fn gives_me_a_copy(&self, key: TileKey) -> bool {
        self.me.is_some_and(|me| self.router.holders(key).contains(&me))
    }
}

fn claim_to(duty: u64, member: &Member) -> u64 {
    xxh3_64_with_seed(member.name.as_bytes(), duty)
}
