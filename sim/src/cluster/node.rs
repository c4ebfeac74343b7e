//! A node without bodies or a network.

use foldhash::HashMap;
use tilefleet_core::{
    Millis,
    addr::{AccessCounter, tracked_tiles},
    replacement::Ledger,
    spec::PolicyKind,
    tile::TileKey,
    wire::{Member, NodeStatus, WindowReport},
};

pub(super) struct Node {
    ledger: Ledger,
    /// Stands for the bodies: the cost of each tile held.
    costs: HashMap<TileKey, u32>,
    evicted: Vec<TileKey>,
    counter: AccessCounter,
    held_in_window: u64,
    held_lately: u64,
    load: f64,
}

impl Node {
    pub fn new(policy: PolicyKind, capacity: u64) -> Self {
        Self {
            ledger: Ledger::new(policy, capacity),
            costs: HashMap::default(),
            evicted: Vec::new(),
            counter: AccessCounter::new(tracked_tiles(capacity)),
            held_in_window: 0,
            held_lately: 0,
            load: 0.0,
        }
    }

    /// The tile's cost, if the node has it.
    pub fn cost(&self, key: TileKey) -> Option<u32> {
        self.costs.get(&key).copied()
    }

    /// Counts a request that entered here.
    pub fn count(&mut self, key: TileKey, cost: u32) {
        self.counter.record(key, cost);
    }

    /// Answers as the holder. Returns whether the source was spared.
    pub fn answer(&mut self, key: TileKey, cost: u32, now: Millis) -> bool {
        self.held_in_window += 1;
        self.held_lately += 1;
        let is_hit = self.costs.contains_key(&key);
        if is_hit {
            self.ledger.touch(key, now);
        } else {
            let is_held = self.ledger.admit(key, cost, now, &mut self.evicted);
            self.settle(key, cost, is_held);
        }
        is_hit
    }

    pub fn pin(&mut self, key: TileKey, cost: u32) {
        if !self.ledger.is_pinned(key) {
            let is_held = self.ledger.pin(key, cost, &mut self.evicted);
            self.settle(key, cost, is_held);
        }
    }

    pub fn unpin(&mut self, key: TileKey, now: Millis) {
        self.ledger.unpin(key, now);
    }

    pub fn remove(&mut self, key: TileKey) {
        self.ledger.remove(key);
        self.costs.remove(&key);
    }

    /// In order, so that a run can be repeated.
    pub fn pinned(&self) -> Vec<TileKey> {
        let mut keys: Vec<_> = self.ledger.pinned_keys().collect();
        keys.sort_unstable();
        keys
    }

    /// Requests a second, as last measured.
    pub fn load(&self) -> f64 {
        self.load
    }

    pub fn measure_load(&mut self, elapsed: Millis) {
        self.load = std::mem::take(&mut self.held_lately) as f64 * 1000.0 / elapsed as f64;
    }

    /// The parts of a report that the planner reads.
    pub fn report(&mut self, member: &Member, elapsed_ms: Millis) -> WindowReport {
        WindowReport {
            status: NodeStatus { name: member.name.clone(), ..NodeStatus::default() },
            elapsed_ms,
            held: std::mem::take(&mut self.held_in_window),
            accesses: self.counter.take(),
            ..WindowReport::default()
        }
    }

    fn settle(&mut self, key: TileKey, cost: u32, is_held: bool) {
        for victim in self.evicted.drain(..) {
            self.costs.remove(&victim);
        }
        if is_held {
            self.costs.insert(key, cost);
        }
    }
}
