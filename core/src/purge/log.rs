//! The numbered log of purges. It never forgets one: to stay within its size it merges the oldest and
//! coarsens the longest, which takes more tiles than they did and never fewer.

use std::{cell::OnceCell, collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Provenance, Purge, Suspect};
use crate::{tile::Coord, tile_set::cell_of};

/// The size of the log in a node's memory, as JSON.
pub const MAX_LOG_BYTES: usize = 8 << 20;
/// The most purges that one tile is checked against.
const MAX_ENTRIES: usize = 2048;
const MAX_NUMBER: u32 = u32::MAX >> 1;

/// How far a log has come. No clock decides what a purge takes: only this does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// Tells a log from one that was lost. A tile from under another log counts as purged.
    pub log: u32,
    /// The newest purge; 0 before the first.
    pub number: u32,
}

impl Position {
    /// One word that orders as positions do, with its last bit free.
    pub const fn mark(self) -> u64 {
        (self.log as u64) << 32 | (self.number << 1) as u64
    }

    pub const fn of_mark(mark: u64) -> Self {
        Self { log: (mark >> 32) as u32, number: mark as u32 >> 1 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PurgeLog {
    position: Position,
    /// By number.
    entries: Vec<Entry>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    /// Of merged purges, the newest's.
    number: u32,
    purge: Arc<Purge>,
}

/// What a log has beyond some number.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Excerpt {
    after: u32,
    rest: PurgeLog,
}

impl Excerpt {
    /// That of the log that it came from.
    pub fn position(&self) -> Position {
        self.rest.position
    }
}

impl PurgeLog {
    /// An empty log. Nodes leave a log for any with a greater `id`.
    pub fn new(id: u32) -> Self {
        Self { position: Position { log: id, number: 0 }, entries: Vec::new() }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// Adds a purge, and keeps the log's JSON within `most_bytes`, which must be 16 KiB or more.
    pub fn append(&mut self, purge: Arc<Purge>, most_bytes: usize) {
        if self.position.number >= MAX_NUMBER {
            *self = Self::new(self.position.log.saturating_add(1));
        }
        self.position.number += 1;
        self.push(Entry { number: self.position.number, purge });
        self.fit(most_bytes);
    }

    /// What the holder of a log at `position` lacks.
    pub fn since(&self, position: Position) -> Excerpt {
        let after = if position.log == self.position.log { position.number } else { 0 };
        Excerpt { after, rest: Self { position: self.position, entries: self.after(after).to_vec() } }
    }

    /// Takes up what an excerpt adds, unless that would leave a gap. A whole log replaces one at the
    /// same position, which may have been coarsened to be stored.
    pub fn extend(&mut self, Excerpt { after, rest }: Excerpt) {
        let is_sound = rest.position.number <= MAX_NUMBER
            && rest.entries.is_sorted_by_key(|entry| entry.number)
            && rest.entries.last().is_none_or(|last| last.number <= rest.position.number);
        if !is_sound || rest.position < self.position {
            return;
        }
        if after == 0 {
            *self = rest;
        } else if rest.position.log == self.position.log && after <= self.position.number {
            for entry in rest.after(self.position.number) {
                self.push(entry.clone());
            }
            self.position = rest.position;
        }
        self.fit(MAX_LOG_BYTES);
    }

    /// Whether no hard purge takes the tile. Its provenance notes the answer, and any soft purge, so
    /// that each purge is checked against it only once. `layer` is its layer's name, if that is known.
    pub fn spares(&self, layer: Option<&str>, coord: Coord, provenance: &Provenance) -> bool {
        let mark = provenance.mark();
        let (checked, mut is_soft_purged) = (Position::of_mark(mark), mark & 1 == 1);
        if checked.log != self.position.log {
            return false;
        }
        let cell = coord.is_in_pyramid().then(|| cell_of(coord));
        let suspect = Suspect { layer, coord, cell, provenance, mercator_ground: OnceCell::new() };
        for entry in self.after(checked.number).iter().filter(|entry| entry.purge.takes(&suspect)) {
            if !entry.purge.is_soft {
                return false;
            }
            is_soft_purged = true;
        }
        provenance.advance(self.position, is_soft_purged);
        true
    }

    /// At least the length of its JSON.
    pub fn bytes(&self) -> usize {
        self.fixed_bytes() + self.entries.iter().map(|entry| entry.purge.list_bytes()).sum::<usize>()
    }

    fn fixed_bytes(&self) -> usize {
        100 + self.entries.iter().map(|entry| entry.purge.fixed_bytes()).sum::<usize>()
    }

    fn after(&self, number: u32) -> &[Entry] {
        &self.entries[self.entries.partition_point(|entry| entry.number <= number)..]
    }

    fn push(&mut self, entry: Entry) {
        if entry.purge.area == super::Area::Everywhere {
            self.entries.retain(|earlier| !entry.purge.supersedes(&earlier.purge));
        }
        self.entries.push(entry);
    }

    fn fit(&mut self, most_bytes: usize) {
        while self.entries.len() > MAX_ENTRIES || self.bytes() > most_bytes {
            if self.entries.len() > MAX_ENTRIES || self.fixed_bytes() > most_bytes / 2 {
                self.merge_oldest();
                continue;
            }
            // Most tiles have been checked against the older lists already, so the newest stays exact longest.
            let newest = self.position.number;
            let burden = |entry: &Entry| entry.purge.list_bytes() * if entry.number == newest { 1 } else { 8 };
            let long = self.entries.iter_mut().filter(|entry| entry.purge.list_bytes() > 100);
            let Some(longest) = long.max_by_key(|entry| burden(entry)) else { return };
            Arc::make_mut(&mut longest.purge).shorten();
        }
    }

    /// A merged purge has the later one's number, so it takes again what was fetched between the two.
    /// Hence only the commonest kind in the older half is paired up, and a rare large purge keeps its number.
    fn merge_oldest(&mut self) {
        let count = (self.entries.len() / 2).max(2).min(self.entries.len());
        let old: Vec<_> = self.entries.drain(..count).collect();
        let alike = commonest(&old, Purge::kind).or_else(|| commonest(&old, |purge| (&purge.layer, purge.is_soft)));
        let Some(alike) = alike else {
            let floor = old.last().map(|last| Entry { number: last.number, purge: Arc::new(Purge::of_everything()) });
            self.entries.splice(..0, floor);
            return;
        };
        let mut old: Vec<_> = old.into_iter().map(Some).collect();
        for pair in alike.chunks_exact(2) {
            if let (Some(earlier), Some(later)) = (old[pair[0]].take(), &mut old[pair[1]]) {
                Arc::make_mut(&mut later.purge).absorb(Arc::unwrap_or_clone(earlier.purge));
            }
        }
        self.entries.splice(..0, old.into_iter().flatten());
    }
}

/// The places of the largest group of entries, if it has two or more.
fn commonest<'a, K: Ord>(entries: &'a [Entry], key: impl Fn(&'a Purge) -> K) -> Option<Vec<usize>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (place, entry) in entries.iter().enumerate() {
        groups.entry(key(&entry.purge)).or_default().push(place);
    }
    groups.into_values().max_by_key(Vec::len).filter(|places| places.len() > 1)
}
