//! Step 3: which nodes hold the copies (eq. 6 to 12).
//!
//! Summed over the pairs of tiles on a node, eq. 6 is the decayed sum of the node's squared load in
//! each window. Dividing by SPC and summing over nodes gives a cost that is least when every node
//! has the same utilisation in every window. Each copy goes where it adds least to that cost.

use super::popularity::{Profile, dot};
use crate::{
    settings::Settings,
    wire::{Member, MemberIndex},
};

/// A node may give this many times `budgetPercent` of its own memory to copies, since the hottest
/// tiles belong on small nodes too.
const NODE_BUDGET_MULTIPLE: u64 = 3;
/// Beside nodes that have an SPC, one without counts as this many times the fastest.
const UNLIMITED_POWER: f32 = 4.0;

/// A tile's home and its other holders.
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
    /// Scratch space for ranking nodes.
    ranking: Vec<(f32, MemberIndex)>,
}

struct Node {
    load: Profile,
    /// What it can serve, relative to the others.
    power: f32,
    /// The share of all requests that enter here.
    entering: f32,
    /// Bytes left for copies.
    room: u64,
}

impl Board {
    pub fn new(settings: &Settings, members: &[Member], decay: Profile) -> Self {
        let is_entry = |member: &Member| settings.pool(&member.pool).is_none_or(|pool| pool.entry);
        let entrances = members.iter().filter(|member| is_entry(member)).count().max(1);
        let fastest = members.iter().filter_map(|member| member.spc).max();
        let percent = u64::from(settings.replication.budget_percent.min(100));
        let node_percent = (percent * NODE_BUDGET_MULTIPLE).min(percent.max(50));
        let node = |member: &Member| Node {
            load: Profile::default(),
            power: match (member.spc, fastest) {
                (Some(spc), _) => spc as f32,
                (None, Some(fastest)) => fastest as f32 * UNLIMITED_POWER,
                (None, None) => member.capacity as f32,
            }
            .max(1.0),
            entering: f32::from(is_entry(member)) / entrances as f32,
            room: percent_of(member.capacity, node_percent),
        };
        Self { nodes: members.iter().map(node).collect(), decay, ranking: Vec::new() }
    }

    pub fn add_load(&mut self, member: MemberIndex, counts: &Profile, share: f32) {
        let load = &mut self.nodes[usize::from(member)].load;
        *load = std::array::from_fn(|slot| load[slot] + counts[slot] * share);
    }

    /// Books the copies that a tile already has, and drops those that no longer fit.
    pub fn admit(&mut self, tile: &mut Holding) {
        tile.holders.retain(|&holder| holder != tile.home && self.nodes[usize::from(holder)].take_room(tile.cost));
        self.spread(tile, 1.0);
    }

    /// Adds or drops holders of an admitted tile until it has `copies`, or no node has room.
    pub fn resize(&mut self, tile: &mut Holding, copies: usize) {
        if tile.holders.len() == copies {
            return;
        }
        self.spread(tile, -1.0);
        if let Some(missing) = copies.checked_sub(tile.holders.len()) {
            self.rank_others(tile, copies, missing);
            for &(_, member) in &self.ranking {
                self.nodes[usize::from(member)].room -= u64::from(tile.cost);
                tile.holders.push(member);
            }
        } else {
            let price = self.pricing(tile, copies);
            tile.holders.sort_by_cached_key(|&holder| price(&self.nodes[usize::from(holder)]).max(0.0).to_bits());
            for holder in tile.holders.drain(copies..) {
                self.nodes[usize::from(holder)].room += u64::from(tile.cost);
            }
        }
        tile.holders.sort_unstable();
        self.spread(tile, 1.0);
    }

    /// Adds the tile's load, times `sign`, to its holders. Each answers the requests that enter
    /// it, and they share the rest by power.
    fn spread(&mut self, tile: &Holding, sign: f32) {
        let all = || tile.holders.iter().copied().chain([tile.home]);
        let nodes = all().map(|member| &self.nodes[usize::from(member)]);
        let (entering, power) = nodes.fold((0.0, 0.0), |sum, node| (sum.0 + node.entering, sum.1 + node.power));
        for member in all() {
            let node = &self.nodes[usize::from(member)];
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

    /// Leaves in `ranking` the `wanted` cheapest nodes that could take a copy.
    fn rank_others(&mut self, tile: &Holding, copies: usize, wanted: usize) {
        let price = self.pricing(tile, copies);
        let mut holders = tile.holders.iter().peekable();
        self.ranking.clear();
        for (member, node) in (0..).zip(&self.nodes) {
            if holders.next_if_eq(&&member).is_none() && member != tile.home && node.room >= u64::from(tile.cost) {
                self.ranking.push((price(node), member));
            }
        }
        if wanted < self.ranking.len() {
            self.ranking.select_nth_unstable_by(wanted, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            self.ranking.truncate(wanted);
        }
    }
}

impl Node {
    fn take_room(&mut self, cost: u32) -> bool {
        self.room.checked_sub(cost.into()).map(|room| self.room = room).is_some()
    }
}

pub(super) fn percent_of(bytes: u64, percent: u64) -> u64 {
    (u128::from(bytes) * u128::from(percent.min(100)) / 100) as u64
}
