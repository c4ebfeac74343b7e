//! Queues of slots that can give up any member in constant time.

use super::{Slot, slots::Slots};

const NONE: u32 = u32::MAX;

/// A slot's neighbours. A queue is a ring, so its own link holds its last slot in `before` and its first in `after`.
#[derive(Clone, Copy)]
struct Link {
    before: u32,
    after: u32,
}

/// `N` queues over one set of slots. A slot is in at most one.
pub(super) struct Lists<const N: usize> {
    /// The queues' own links, then one for each slot.
    links: Slots<Link>,
}

impl<const N: usize> Default for Lists<N> {
    fn default() -> Self {
        let mut links = Slots::default();
        (0..N as u32).for_each(|list| links.push(Link { before: list, after: list }));
        Self { links }
    }
}

impl<const N: usize> Lists<N> {
    /// Adds the next slot at the back of `list`.
    pub fn push(&mut self, list: usize) {
        self.links.push(Link { before: NONE, after: NONE });
        self.move_to_back(list, self.links.len() - 1 - N);
    }

    pub fn front(&self, list: usize) -> Option<Slot> {
        (self.links[list].after as usize).checked_sub(N)
    }

    /// Each slot's distance from the front of `list`, or 0 if it is in another.
    pub fn places(&self, list: usize) -> Vec<f64> {
        let mut places = vec![0.0; self.links.len() - N];
        let slots =
            std::iter::successors(self.front(list), |slot| (self.links[slot + N].after as usize).checked_sub(N));
        slots.enumerate().for_each(|(place, slot)| places[slot] = place as f64);
        places
    }

    pub fn move_to_back(&mut self, list: usize, slot: Slot) {
        self.unlink(slot);
        self.links[slot + N] = Link { before: self.links[list].before, after: list as u32 };
        self.point_neighbours_at(slot);
    }

    pub fn unlink(&mut self, slot: Slot) {
        let Link { before, after } = std::mem::replace(&mut self.links[slot + N], Link { before: NONE, after: NONE });
        if before != NONE {
            self.links[before as usize].after = after;
            self.links[after as usize].before = before;
        }
    }

    pub fn swap_remove(&mut self, slot: Slot) {
        self.unlink(slot);
        self.links.swap_remove(slot + N);
        if self.links.get(slot + N).is_some_and(|moved| moved.before != NONE) {
            self.point_neighbours_at(slot);
        }
    }

    fn point_neighbours_at(&mut self, slot: Slot) {
        let Link { before, after } = self.links[slot + N];
        self.links[before as usize].after = (slot + N) as u32;
        self.links[after as usize].before = (slot + N) as u32;
    }
}
