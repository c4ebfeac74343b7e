//! Replays requests through a cluster of production ledgers, counters, routers and the planner.
//!
//! Requests take no time: there are no queues, failures or expiry, and a plan applies at once.

mod node;
mod outcome;
mod table;

use std::{fmt, str::FromStr};

use foldhash::HashMap;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use tilefleet_core::{
    Millis,
    addr::Planner,
    routing::{Candidate, Router, choose_holder},
    settings::{Layer, Settings},
    spec::{Cluster, PolicyKind},
    tile::{LayerId, TileKey},
    wire::{Member, MemberIndex, Plan},
};

use self::{node::Node, outcome::Tally};
pub use self::{
    outcome::{NodeOutcome, Outcome},
    table::Table,
};
use crate::{Request, progress, replay::DEFAULT_TILE_SIZE};

/// How often a node's reported load is refreshed.
const LOAD_PERIOD: Millis = 1000;
/// After this many windows without a request the planner has forgotten all, so the rest of a gap is skipped.
const MAX_IDLE_WINDOWS: u64 = 100;
/// As in a spec. A trace's further layers get no copies.
const MAX_LAYERS: usize = 1000;
const PROGRESS_STEP: usize = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Tilefleet.
    Addr,
    /// Tilefleet, but with its copies on random nodes.
    AddrRandom,
    /// One home for each tile, with equal weights and LRU.
    Hash,
    /// Each node caches what enters it, with LRU.
    Independent,
}

impl Strategy {
    pub const ALL: [Self; 4] = [Self::Addr, Self::AddrRandom, Self::Hash, Self::Independent];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Addr => "addr",
            Self::AddrRandom => "addr-random",
            Self::Hash => "hash",
            Self::Independent => "independent",
        }
    }

    const fn is_planned(self) -> bool {
        matches!(self, Self::Addr | Self::AddrRandom)
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the strategies are addr, addr-random, hash and independent")]
pub struct UnknownStrategy;

impl FromStr for Strategy {
    type Err = UnknownStrategy;

    fn from_str(text: &str) -> Result<Self, UnknownStrategy> {
        Self::ALL.into_iter().find(|strategy| strategy.name().eq_ignore_ascii_case(text.trim())).ok_or(UnknownStrategy)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ClusterError {
    #[error("spec.pools: no node takes requests; give a pool with entry: true at least one replica")]
    NoEntrance,
    #[error("spec.layers[0].pools: none of these pools has a replica, so no node can reach the source")]
    NoHome,
}

/// A cluster to replay requests through. Every layer of the trace is served like its first layer.
pub struct Experiment<'a> {
    pub cluster: &'a Cluster,
    /// The whole cost of every entry, whatever the trace says.
    pub tile_size: Option<u32>,
    /// Decides which node each request enters.
    pub seed: u64,
}

impl Experiment<'_> {
    /// Replays from a cold start. A request that is earlier than the one before counts as simultaneous with it.
    pub fn run(&self, strategy: Strategy, requests: &[Request]) -> Result<Outcome, ClusterError> {
        let mut simulation = Simulation::new(self.cluster, strategy, self.seed)?;
        // A log gives no size for a 304 or a HEAD, so a tile's size is the largest that it has anywhere.
        let mut sizes = HashMap::<TileKey, u32>::default();
        for request in requests.iter().filter(|_| self.tile_size.is_none()) {
            if let Some(bytes) = request.bytes {
                sizes.entry(request.key()).and_modify(|size| *size = bytes.max(*size)).or_insert(bytes);
            }
        }
        let mean = sizes.values().copied().map(u64::from).sum::<u64>().checked_div(sizes.len() as u64);
        let usual = self.tile_size.unwrap_or(mean.map_or(DEFAULT_TILE_SIZE, |mean| mean as u32));
        let bar = progress(strategy.name(), requests.len() as u64);
        for chunk in requests.chunks(PROGRESS_STEP) {
            for request in chunk {
                simulation.request(request, sizes.get(&request.key()).map_or(usual, |size| *size).max(1));
            }
            bar.inc(chunk.len() as u64);
        }
        Ok(simulation.finish())
    }
}

struct Simulation {
    strategy: Strategy,
    settings: Settings,
    nodes: Vec<Node>,
    entrances: Vec<MemberIndex>,
    planner: Planner,
    router: Router,
    /// Two streams, so that a request enters the same node under every strategy.
    entrance_dice: Xoshiro256PlusPlus,
    holder_dice: Xoshiro256PlusPlus,
    candidates: Vec<Candidate>,
    clock: Option<Clock>,
    tally: Tally,
}

#[derive(Clone, Copy)]
struct Clock {
    first: Millis,
    now: Millis,
    window_start: Millis,
    load_start: Millis,
}

impl Simulation {
    fn new(cluster: &Cluster, strategy: Strategy, seed: u64) -> Result<Self, ClusterError> {
        let mut settings = cluster.settings.clone();
        settings.layers.truncate(1);
        let (mut members, mut entrances) = (Vec::new(), Vec::new());
        for pool in &settings.pools {
            for ordinal in 0..pool.initial_replicas() {
                entrances.extend(pool.entry.then_some(members.len() as MemberIndex));
                members.push(Member {
                    name: format!("{}-{}-{ordinal}", cluster.name, pool.name),
                    pool: pool.name.clone(),
                    address: ([0, 0, 0, 0], 0).into(),
                    capacity: pool.capacity,
                    // Only memory is simulated.
                    disk: 0,
                    spc: pool.spc,
                    weight: 1,
                });
            }
        }
        if entrances.is_empty() {
            return Err(ClusterError::NoEntrance);
        }
        if !settings.layers.first().is_some_and(|layer| members.iter().any(|member| layer.is_homed_in(&member.pool))) {
            return Err(ClusterError::NoHome);
        }
        let policy = if strategy.is_planned() { settings.policy } else { PolicyKind::Lru };
        let mut planner = Planner::default();
        if strategy.is_planned() {
            members = planner.plan(1, &settings, members).members;
        }
        Ok(Self {
            strategy,
            nodes: members.iter().map(|member| Node::new(policy, member.capacity)).collect(),
            entrances,
            planner,
            tally: Tally::new(&members, settings.replication.sigma),
            router: Router::new(members, &[]),
            entrance_dice: Xoshiro256PlusPlus::seed_from_u64(seed),
            holder_dice: Xoshiro256PlusPlus::seed_from_u64(!seed),
            candidates: Vec::new(),
            clock: None,
            settings,
        })
    }

    fn request(&mut self, request: &Request, cost: u32) {
        let now = self.advance(request.at);
        let key = TileKey::new(self.layer_id(request.layer), request.coord);
        let entrance = self.entrances[self.entrance_dice.random_range(..self.entrances.len())];
        let holder = self.holder(entrance, key);
        let is_hit = self.node(holder).answer(key, cost, now);
        if self.strategy.is_planned() {
            self.node(entrance).count(key, cost);
            if holder != entrance && self.router.holders(key).contains(&entrance) {
                self.node(entrance).pin(key, cost);
            }
        }
        self.tally.request(holder, is_hit, holder == entrance);
    }

    /// Gives the planner a layer for each of the trace's. A trace of one layer keeps the spec's id,
    /// and so has the homes that it would have on real nodes.
    fn layer_id(&mut self, in_trace: LayerId) -> LayerId {
        let id = LayerId(self.settings.layers[0].id.0 ^ in_trace.0);
        if self.settings.layers.len() < MAX_LAYERS && self.settings.layer(id).is_none() {
            self.settings.layers.push(Layer { id, ..self.settings.layers[0].clone() });
        }
        id
    }

    fn finish(self) -> Outcome {
        let elapsed = self.clock.map_or(0, |clock| clock.now - clock.first);
        self.tally.finish(self.strategy, self.router.members(), elapsed)
    }

    fn node(&mut self, member: MemberIndex) -> &mut Node {
        &mut self.nodes[usize::from(member)]
    }

    fn home(&self, key: TileKey) -> MemberIndex {
        self.router.home(key, &self.settings.layers[0], |_| true).unwrap_or_default()
    }

    /// The node that answers a request.
    fn holder(&mut self, entrance: MemberIndex, key: TileKey) -> MemberIndex {
        if self.strategy == Strategy::Independent || self.node(entrance).cost(key).is_some() {
            return entrance;
        }
        let (home, holders) = (self.home(key), self.router.holders(key));
        if holders.is_empty() {
            return home;
        }
        self.candidates.clear();
        self.candidates.extend(holders.iter().chain([&home]).filter(|&&member| member != entrance).map(|&member| {
            let index = usize::from(member);
            Candidate { member, spc: self.router.members()[index].spc, load: self.nodes[index].load() }
        }));
        let chosen = choose_holder(&self.candidates, self.holder_dice.random());
        chosen.filter(|&chosen| self.node(chosen).cost(key).is_some()).unwrap_or(home)
    }

    fn advance(&mut self, at: Millis) -> Millis {
        let mut clock = self.clock.unwrap_or(Clock { first: at, now: at, window_start: at, load_start: at });
        clock.now = clock.now.max(at);
        if clock.now - clock.load_start >= LOAD_PERIOD {
            self.nodes.iter_mut().for_each(|node| node.measure_load(clock.now - clock.load_start));
            clock.load_start = clock.now;
        }
        let window = (self.settings.replication.window.as_millis() as Millis).max(1);
        let ended = (clock.now - clock.window_start) / window;
        for _ in 0..ended.min(MAX_IDLE_WINDOWS) {
            if self.strategy.is_planned() {
                self.replan(window, clock.now);
            }
            self.tally.end_window();
        }
        clock.window_start += ended * window;
        self.clock = Some(clock);
        clock.now
    }

    fn replan(&mut self, window: Millis, now: Millis) {
        let members = self.router.members();
        let reports: Vec<_> =
            self.nodes.iter_mut().zip(members).map(|(node, member)| node.report(member, window)).collect();
        self.planner.observe(&self.settings, &reports);
        let mut plan = self.planner.plan(1, &self.settings, members.to_vec());
        if self.strategy == Strategy::AddrRandom {
            scatter(&mut plan);
        }
        self.tally.plan(&self.router, &plan);
        self.apply(plan, now);
    }

    fn apply(&mut self, plan: Plan, now: Millis) {
        self.router = Router::new(plan.members, &plan.replicas);
        for member in 0..self.nodes.len() as MemberIndex {
            for key in self.node(member).pinned() {
                if self.router.holders(key).contains(&member) {
                    continue;
                }
                if self.home(key) == member {
                    self.node(member).unpin(key, now);
                } else {
                    self.node(member).remove(key);
                }
            }
        }
        for replica in &plan.replicas {
            let mut owners = replica.holders.iter().copied().chain([self.home(replica.key)]);
            if let Some(cost) = owners.find_map(|owner| self.node(owner).cost(replica.key)) {
                replica.holders.iter().for_each(|&holder| self.node(holder).pin(replica.key, cost));
            }
        }
    }
}

/// Moves each tile's copies to nodes drawn by the tile's hash, so that they stay put between plans.
fn scatter(plan: &mut Plan) {
    let router = Router::new(plan.members.clone(), &[]);
    for replica in &mut plan.replicas {
        let mut order: Vec<_> = (0..plan.members.len() as MemberIndex).collect();
        let mut dice = Xoshiro256PlusPlus::seed_from_u64(replica.key.stable_hash());
        order.shuffle(&mut dice);
        let home = router.home(replica.key, &plan.settings.layers[0], |_| true);
        replica.holders =
            order.into_iter().filter(|&member| Some(member) != home).take(replica.holders.len()).collect();
    }
}
