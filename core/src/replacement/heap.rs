//! Slots in order of rank, lowest first. The standard heap cannot change or remove a member.

use super::{Slot, slots::Slots};

const UNRANKED: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Heap {
    nodes: Slots<Node>,
    /// Where each slot is in `nodes`.
    positions: Slots<u32>,
    rankings: u64,
}

#[derive(Clone, Copy)]
struct Node {
    rank: f64,
    /// Among equal ranks, the one that was given first is the lowest.
    ranking: u64,
    slot: u32,
}

impl Node {
    fn is_below(self, other: Self) -> bool {
        (self.rank, self.ranking) < (other.rank, other.ranking)
    }
}

impl Heap {
    /// Adds the next slot, with no rank yet.
    pub fn push(&mut self) -> Slot {
        self.positions.push(UNRANKED);
        self.positions.len() - 1
    }

    pub fn lowest(&self) -> Option<(Slot, f64)> {
        self.nodes.first().map(|node| (node.slot as Slot, node.rank))
    }

    pub fn rank(&self, slot: Slot) -> Option<f64> {
        self.nodes.get(self.positions[slot] as usize).map(|node| node.rank)
    }

    pub fn set_rank(&mut self, slot: Slot, rank: f64) {
        self.rankings += 1;
        let node = Node { rank, ranking: self.rankings, slot: slot as u32 };
        if self.positions[slot] == UNRANKED {
            self.positions[slot] = self.nodes.len() as u32;
            self.nodes.push(node);
        }
        self.settle(self.positions[slot] as usize, node);
    }

    pub fn clear_rank(&mut self, slot: Slot) {
        let position = std::mem::replace(&mut self.positions[slot], UNRANKED);
        if position != UNRANKED {
            self.nodes.swap_remove(position as usize);
            if let Some(&moved) = self.nodes.get(position as usize) {
                self.settle(position as usize, moved);
            }
        }
    }

    pub fn swap_remove(&mut self, slot: Slot) {
        self.clear_rank(slot);
        self.positions.swap_remove(slot);
        if let Some(moved) = self.positions.get(slot).and_then(|&position| self.nodes.get_mut(position as usize)) {
            moved.slot = slot as u32;
        }
    }

    /// Puts `node` where it belongs, starting from the vacant `position`.
    fn settle(&mut self, mut position: usize, node: Node) {
        while position > 0 && node.is_below(self.nodes[(position - 1) / 2]) {
            self.place(position, self.nodes[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        while let Some(&left) = self.nodes.get(2 * position + 1) {
            let (child, lower) = match self.nodes.get(2 * position + 2) {
                Some(&right) if right.is_below(left) => (2 * position + 2, right),
                _ => (2 * position + 1, left),
            };
            if !lower.is_below(node) {
                break;
            }
            self.place(position, lower);
            position = child;
        }
        self.place(position, node);
    }

    fn place(&mut self, position: usize, node: Node) {
        self.nodes[position] = node;
        self.positions[node.slot as usize] = position as u32;
    }
}
