//! Step 3: which nodes hold the copies (eq. 6 to 12).
//!
//! Summed over the pairs of tiles on a node, eq. 6 is the decayed sum of the node's squared load in
//! each window. Dividing by SPC and summing over nodes gives a cost that is least when every node
//! has the same utilisation in every window. Each copy goes where it adds least to that cost.

use super::popularity::{History, Profile, dot};
use crate::{
    settings::Settings,
    wire::{Member, MemberIndex},
};

/// A node may give this many times `budgetPercent` of its own memory to copies, up to a limit.
/// Hot tiles bring the most load for each byte, so they are what puts a small, fast node to use.
const NODE_BUDGET_MULTIPLE: u64 = 6;
const NODE_PERCENT_LIMIT: u64 = 60;
/// Beside nodes that have an SPC, one without counts as this many times the fastest.
const UNLIMITED_POWER: f32 = 4.0;
/// A node must answer every request that enters it for a tile that it holds, and no weight can take
/// that load away. It gets copies until they use this share of its SPC, and keeps them until the next.
const COMMITMENT_TO_ADD: f32 = 0.55;
const COMMITMENT_TO_KEEP: f32 = 0.7;
/// Copies are moved only off nodes above this utilisation, to nodes cheaper by this ratio.
const BUSY: f32 = 0.75;
const WORTH_MOVING: f32 = 1.15;

/// A tile's home and its other holders, which are in ascending order.
#[derive(Debug)]
pub(super) struct Holding<'a> {
    pub counts: &'a Profile,
    pub cost: u32,
    pub home: MemberIndex,
    pub holders: Vec<MemberIndex>,
}

/// The load that each node would have had in the recent windows, under the plan being made.
pub(super) struct Board {
    nodes: Vec<Node>,
    decay: Profile,
    seconds: f32,
    /// The cluster's utilisation, or 1 if that is less. Limits on commitment grow by this.
    overload: f32,
    /// Scratch space for ranking nodes.
    ranking: Vec<(f32, MemberIndex)>,
}

struct Node {
    load: Profile,
    /// What it can serve, relative to the others.
    power: f32,
    /// Infinite where it has none.
    spc: f32,
    /// The share of all requests that enter here.
    entering: f32,
    /// Bytes left for copies.
    room: u64,
    /// Requests a second that enter here for its copies.
    committed: f32,
}

impl Board {
    pub fn new(settings: &Settings, members: &[Member], history: &History) -> Self {
        let fastest = members.iter().filter_map(|member| member.spc).max();
        let percent = u64::from(settings.replication.budget_percent);
        let node_percent = (percent * NODE_BUDGET_MULTIPLE).min(percent.max(NODE_PERCENT_LIMIT));
        let node = |(member, entering): (&Member, f32)| Node {
            load: Profile::default(),
            power: match (member.spc, fastest) {
                (Some(spc), _) => spc as f32,
                (None, Some(fastest)) => fastest as f32 * UNLIMITED_POWER,
                (None, None) => member.capacity as f32,
            }
            .max(1.0),
            spc: member.spc.map_or(f32::INFINITY, |spc| spc.max(1) as f32),
            entering,
            room: percent_of(member.capacity, node_percent),
            committed: 0.0,
        };
        let nodes: Vec<_> = members.iter().zip(entry_shares(settings, members, history)).map(node).collect();
        let (decay, seconds) = (*history.decay(), history.seconds().max(1e-3));
        let utilisation = dot(history.requests(), &decay) / seconds / nodes.iter().map(|node| node.spc).sum::<f32>();
        Self { nodes, decay, seconds, overload: utilisation.max(1.0), ranking: Vec::new() }
    }

    pub fn add_load(&mut self, member: MemberIndex, counts: &Profile, share: f32) {
        let load = &mut self.nodes[usize::from(member)].load;
        for (load, count) in load.iter_mut().zip(counts) {
            *load += count * share;
        }
    }

    /// Books the copies that a tile already has, and drops those that no longer fit.
    pub fn admit(&mut self, tile: &mut Holding) {
        let mut holders = std::mem::take(&mut tile.holders);
        holders.retain(|&holder| holder != tile.home);
        let rate = self.rate(tile);
        let mut spc: f32 = holders.iter().chain([&tile.home]).map(|&member| self.node(member).spc).sum();
        for holder in holders {
            let others = if spc.is_finite() { spc - self.node(holder).spc } else { spc };
            if self.node(holder).can_hold(tile.cost, rate, self.limit(COMMITMENT_TO_KEEP, rate, others)) {
                self.give(tile, holder, rate);
            } else {
                spc = others;
            }
        }
        self.spread(tile, 1.0);
    }

    /// Drops the dearest holders of an admitted tile until it has at most `copies`.
    pub fn shrink(&mut self, tile: &mut Holding, copies: usize) {
        if tile.holders.len() > copies {
            self.spread(tile, -1.0);
            let (price, rate) = (self.pricing(tile, copies), self.rate(tile));
            tile.holders.sort_by_cached_key(|&holder| price(self.node(holder)).max(0.0).to_bits());
            tile.holders.drain(copies..).for_each(|holder| self.release(holder, tile.cost, rate));
            tile.holders.sort_unstable();
            self.spread(tile, 1.0);
        }
    }

    /// Adds the cheapest nodes to an admitted tile until it has `copies`, or no node can take one.
    pub fn grow(&mut self, tile: &mut Holding, copies: usize) {
        if tile.holders.len() < copies {
            self.spread(tile, -1.0);
            let (rate, mut spc) = (self.rate(tile), self.holders_spc(tile));
            self.rank_others(tile, copies, copies - tile.holders.len());
            for rank in 0..self.ranking.len() {
                let member = self.ranking[rank].1;
                if self.node(member).can_hold(tile.cost, rate, self.limit(COMMITMENT_TO_ADD, rate, spc)) {
                    spc += self.node(member).spc;
                    self.give(tile, member, rate);
                }
            }
            tile.holders.sort_unstable();
            self.spread(tile, 1.0);
        }
    }

    /// Moves one of an admitted tile's copies off a busy node, if another is clearly better. That
    /// relieves the node without asking the source for anything, as a lower weight would.
    pub fn relieve(&mut self, tile: &mut Holding) -> bool {
        let price = self.pricing(tile, tile.holders.len());
        let is_busy = |node: &Node| dot(&node.load, &self.decay) > BUSY * node.spc * self.seconds;
        let busy = tile.holders.iter().copied().filter(|&holder| is_busy(self.node(holder)));
        let Some(dearest) = busy.max_by(|&a, &b| price(self.node(a)).total_cmp(&price(self.node(b)))) else {
            return false;
        };
        self.spread(tile, -1.0);
        self.rank_others(tile, tile.holders.len(), 1);
        let better = self.ranking.first().filter(|(cheapest, _)| cheapest * WORTH_MOVING < price(self.node(dearest)));
        let better = better.map(|&(_, member)| member);
        if let Some(member) = better {
            let rate = self.rate(tile);
            tile.holders.retain(|&holder| holder != dearest);
            self.release(dearest, tile.cost, rate);
            self.give(tile, member, rate);
            tile.holders.sort_unstable();
        }
        self.spread(tile, 1.0);
        better.is_some()
    }

    fn node(&self, member: MemberIndex) -> &Node {
        &self.nodes[usize::from(member)]
    }

    fn rate(&self, tile: &Holding) -> f32 {
        dot(tile.counts, &self.decay) / self.seconds
    }

    fn holders_spc(&self, tile: &Holding) -> f32 {
        tile.holders.iter().chain([&tile.home]).map(|&member| self.node(member).spc).sum()
    }

    /// The share of its SPC that a node may commit. For a tile that would swamp its other holders,
    /// any node helps that would be less busy than they.
    fn limit(&self, commitment: f32, rate: f32, others_spc: f32) -> f32 {
        (commitment * self.overload).max(rate / others_spc)
    }

    fn give(&mut self, tile: &mut Holding, member: MemberIndex, rate: f32) {
        let node = &mut self.nodes[usize::from(member)];
        node.room -= u64::from(tile.cost);
        node.committed += node.entering * rate;
        tile.holders.push(member);
    }

    fn release(&mut self, member: MemberIndex, cost: u32, rate: f32) {
        let node = &mut self.nodes[usize::from(member)];
        node.room += u64::from(cost);
        node.committed -= node.entering * rate;
    }

    /// Adds the tile's load, times `sign`, to its holders. Each answers the requests that enter
    /// it, and they share the rest by power.
    fn spread(&mut self, tile: &Holding, sign: f32) {
        let all = || tile.holders.iter().copied().chain([tile.home]);
        let nodes = all().map(|member| self.node(member));
        let (entering, power) = nodes.fold((0.0, 0.0), |sum, node| (sum.0 + node.entering, sum.1 + node.power));
        for member in all() {
            let node = self.node(member);
            self.add_load(member, tile.counts, sign * (node.entering + (1.0 - entering) * node.power / power));
        }
    }

    /// What one of the tile's `copies` adds to the cost on a node: about the utilisation that the
    /// node has when the tile is hot.
    fn pricing(&self, tile: &Holding, copies: usize) -> impl Fn(&Node) -> f32 + use<> {
        let weighted: Profile = std::array::from_fn(|slot| tile.counts[slot] * self.decay[slot]);
        let own = dot(&weighted, tile.counts) / (2 * (copies + 1)) as f32;
        move |node| (dot(&weighted, &node.load) + own) / node.power
    }

    /// Leaves in `ranking` the `wanted` cheapest nodes that could take a copy, cheapest first.
    fn rank_others(&mut self, tile: &Holding, copies: usize, wanted: usize) {
        let (price, rate) = (self.pricing(tile, copies), self.rate(tile));
        let limit = self.limit(COMMITMENT_TO_ADD, rate, self.holders_spc(tile));
        let mut holders = tile.holders.iter().peekable();
        self.ranking.clear();
        for (member, node) in (0..).zip(&self.nodes) {
            if holders.next_if_eq(&&member).is_none() && member != tile.home && node.can_hold(tile.cost, rate, limit) {
                self.ranking.push((price(node), member));
            }
        }
        let order = |a: &(f32, MemberIndex), b: &(f32, MemberIndex)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
        if wanted < self.ranking.len() {
            self.ranking.select_nth_unstable_by(wanted, order);
            self.ranking.truncate(wanted);
        }
        self.ranking.sort_unstable_by(order);
    }
}

impl Node {
    fn can_hold(&self, cost: u32, rate: f32, limit: f32) -> bool {
        self.room >= u64::from(cost) && self.committed + self.entering * rate <= limit * self.spc
    }
}

/// The share of requests that enter each member, as measured: a Service spreads connections, not
/// requests. A member that has not reported is expected to get what the other entrances do.
fn entry_shares(settings: &Settings, members: &[Member], history: &History) -> Vec<f32> {
    let is_entry = |member: &Member| settings.pool(&member.pool).is_none_or(|pool| pool.entry);
    let measured =
        members.iter().filter(|member| is_entry(member)).filter_map(|member| history.entry_rate(&member.name));
    let (count, sum) = measured.fold((0.0, 0.0), |(count, sum), rate| (count + 1.0, sum + rate));
    let usual = if count > 0.0 { sum / count } else { 1.0 };
    let rate = |member: &Member| history.entry_rate(&member.name).unwrap_or(usual * f32::from(is_entry(member)));
    let total = members.iter().map(rate).sum::<f32>().max(f32::MIN_POSITIVE);
    members.iter().map(|member| rate(member) / total).collect()
}

pub(super) fn percent_of(bytes: u64, percent: u64) -> u64 {
    (u128::from(bytes) * u128::from(percent.min(100)) / 100) as u64
}
