//! Which nodes to ask for a tile under a plan.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    settings::Layer,
    tile::{TileKey, mix},
    wire::{Member, MemberIndex, Replica},
};

#[derive(Debug, Default)]
pub struct Router {
    members: Vec<Member>,
    seeds: Vec<u64>,
    holders: HashMap<TileKey, Box<[MemberIndex]>>,
}

impl Router {
    /// The arguments are those of a plan that passed [`crate::wire::Plan::check`].
    pub fn new(members: Vec<Member>, replicas: &[Replica]) -> Self {
        let seeds = members.iter().map(|member| xxh3_64(member.name.as_bytes())).collect();
        let holders = replicas.iter().map(|replica| (replica.key, replica.holders.as_slice().into())).collect();
        Self { members, seeds, holders }
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The nodes that the plan gives a copy, beyond the home.
    pub fn holders(&self, key: TileKey) -> &[MemberIndex] {
        self.holders.get(&key).map_or(&[], |holders| holders)
    }

    /// The tile's home among the members that pass `is_usable`, by weighted rendezvous hashing.
    /// Ruling out a home gives the next one, and every node finds the same order.
    pub fn home(&self, key: TileKey, layer: &Layer, is_usable: impl Fn(MemberIndex) -> bool) -> Option<MemberIndex> {
        let block = key.block_hash(layer.block_side());
        let (mut home, mut best) = (None, 0.0);
        for (index, (member, seed)) in (0..).zip(self.members.iter().zip(&self.seeds)) {
            let uniform = ((mix(block ^ seed) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
            let weight = f64::from(member.weight.max(1));
            // Since 1 - u <= -ln u, most members are ruled out without taking a logarithm.
            if weight >= best * (1.0 - uniform) && layer.is_homed_in(&member.pool) && is_usable(index) {
                // The greatest of these scores falls to each member in proportion to its weight.
                let score = weight / -uniform.ln();
                if score >= best {
                    (home, best) = (Some(index), score);
                }
            }
        }
        home
    }
}

/// A weight in proportion to the bytes that a node can hold, for when nothing is known of its load.
pub fn weight_by_capacity(capacity: u64) -> u32 {
    u32::try_from(capacity >> 12).unwrap_or(u32::MAX).max(1)
}

/// One of a tile's holders, with what it last reported.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub member: MemberIndex,
    pub spc: Option<u32>,
    /// Requests a second.
    pub load: f64,
}

/// Picks a holder with a chance in proportion to its headroom, given a `draw` in `0.0..1.0`.
/// Always taking the most headroom would send every entrance to the same node until its next report.
pub fn choose_holder(candidates: &[Candidate], draw: f64) -> Option<MemberIndex> {
    let headroom = |candidate: &Candidate| {
        let spc = f64::from(candidate.spc.unwrap_or(u32::MAX));
        (spc - candidate.load.max(0.0)).max(spc * 0.01)
    };
    let mut left = draw * candidates.iter().map(headroom).sum::<f64>();
    let chosen = candidates.iter().find(|candidate| {
        left -= headroom(candidate);
        left < 0.0
    });
    chosen.or(candidates.last()).map(|candidate| candidate.member)
}
