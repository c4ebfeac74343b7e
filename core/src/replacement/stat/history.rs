//! Decayed counts of the requests for tiles, held or not, in memory that follows the number held.
//!
//! A count is kept as its logarithm in one byte, so decay is a subtraction, made only when a bucket is
//! visited. The table grows and shrinks a bucket at a time (linear hashing), so it is never rebuilt.

use std::{array, sync::LazyLock};

use crate::{
    replacement::slots::Slots,
    tile::{TileKey, mix},
};

pub(super) const SCALES: usize = 4;
/// In turnovers: from a burst that passes while a tile is held, to popularity that hardly changes.
const HALF_LIVES: [f64; SCALES] = [0.125, 1.0, 8.0, 64.0];

/// The requests for one tile, under each of `HALF_LIVES`.
pub(super) type Counts = [f32; SCALES];

/// Level 0 is a count of 0, and the others run from about 1/60 to 40,000.
const LEVELS_PER_DOUBLING: f32 = 12.0;
const LEVEL_OF_ONE: f32 = 72.0;

const WAYS: usize = 7;
/// The table has this many buckets, and one for each tile held. Twice that gained no hits.
const MIN_BUCKETS: usize = 32;

/// What a tile is known by. Two tiles that share a tag share their counts, which can only cost a hit.
/// The default stands for no tile.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tag(u32);

impl Tag {
    pub fn of(key: TileKey) -> Self {
        // Mixed again, since callers pick a store by the same hash, which leaves some of its bits all alike.
        Self(mix(key.stable_hash()) as u32)
    }

    /// A place in a table of `len`.
    pub fn spread_over(self, len: usize) -> usize {
        ((u64::from(self.0) * len as u64) >> 32) as usize
    }
}

struct Levels {
    count: [f32; 256],
    /// The exact level after one more request, in 256ths.
    next: [u16; 256],
}

static LEVELS: LazyLock<Levels> = LazyLock::new(|| {
    let count =
        array::from_fn(
            |level| if level == 0 { 0.0 } else { ((level as f32 - LEVEL_OF_ONE) / LEVELS_PER_DOUBLING).exp2() },
        );
    let next = count
        .map(|count| (((count + 1.0).log2() * LEVELS_PER_DOUBLING + LEVEL_OF_ONE).min(255.0) * 256.0).ceil() as u16);
    Levels { count, next }
});

#[derive(Clone, Copy, Default)]
struct Entry {
    tag: Tag,
    levels: [u8; SCALES],
}

impl Entry {
    fn decayed(self, by: [u8; SCALES]) -> Self {
        Self { levels: array::from_fn(|scale| self.levels[scale].saturating_sub(by[scale])), ..self }
    }

    fn counts(self) -> Counts {
        self.levels.map(|level| LEVELS.count[usize::from(level)])
    }

    /// Decides which tile a full bucket forgets.
    fn weight(self) -> f32 {
        self.counts().iter().sum()
    }
}

#[derive(Clone, Copy, Default)]
struct Bucket {
    /// The turnover that the levels are decayed to.
    time: f64,
    entries: [Entry; WAYS],
}

impl Bucket {
    /// The levels lost since the bucket was written. Whole ticks are counted, so no rounding builds up.
    fn decay_until(&self, now: f64) -> [u8; SCALES] {
        HALF_LIVES.map(|half_life| {
            let ticks = |time: f64| (time * (f64::from(LEVELS_PER_DOUBLING) / half_life)) as i64;
            (ticks(now) - ticks(self.time)).min(255) as u8
        })
    }

    fn catch_up(&mut self, now: f64) {
        let decay = self.decay_until(now);
        if decay != [0; SCALES] {
            self.time = now;
            for entry in &mut self.entries {
                *entry = entry.decayed(decay);
            }
        }
    }

    fn counts(&self, tag: Tag, now: f64) -> Counts {
        self.find(tag).map(|way| self.entries[way].decayed(self.decay_until(now)).counts()).unwrap_or_default()
    }

    /// Compares every way, which is quicker than a branch that cannot be predicted.
    fn find(&self, tag: Tag) -> Option<usize> {
        let matches = (0..WAYS).fold(0u8, |matches, way| matches | u8::from(self.entries[way].tag == tag) << way);
        (matches != 0).then(|| matches.trailing_zeros() as usize)
    }

    fn weakest(&self) -> usize {
        let weights = self.entries.map(Entry::weight);
        (1..WAYS).fold(0, |weakest, way| if weights[way] < weights[weakest] { way } else { weakest })
    }
}

pub(super) struct History {
    buckets: Slots<Bucket>,
    /// In turnovers.
    now: f64,
    records: u64,
}

impl Default for History {
    fn default() -> Self {
        let mut buckets = Slots::default();
        (0..MIN_BUCKETS).for_each(|_| buckets.push(Bucket::default()));
        Self { buckets, now: 0.0, records: 0 }
    }
}

impl History {
    pub fn advance(&mut self, turnovers: f64) {
        self.now += turnovers;
    }

    /// Takes several tags so that the waits for their buckets' memory overlap.
    pub fn counts<const N: usize>(&self, tags: [Tag; N]) -> [Counts; N] {
        let buckets = tags.map(|tag| self.buckets[self.index(tag)]);
        array::from_fn(|n| buckets[n].counts(tags[n], self.now))
    }

    pub fn record(&mut self, tag: Tag) {
        // Rounding up by chance lets a large count still grow, though one request is less than a level.
        self.records += 1;
        let chance = mix(self.records) as u16 & 0xff;
        for level in &mut self.entry(tag).levels {
            *level = ((LEVELS.next[usize::from(*level)] + chance) >> 8) as u8;
        }
    }

    pub fn levels(&self, tag: Tag) -> [u8; SCALES] {
        let bucket = &self.buckets[self.index(tag)];
        bucket.find(tag).map(|way| bucket.entries[way].decayed(bucket.decay_until(self.now)).levels).unwrap_or_default()
    }

    /// The greater and not the sum, since the same history may come back to a node.
    pub fn raise(&mut self, tag: Tag, levels: [u8; SCALES]) {
        for (ours, theirs) in self.entry(tag).levels.iter_mut().zip(levels) {
            *ours = theirs.max(*ours);
        }
    }

    /// Decayed to now. A tile that has none takes the place of its bucket's weakest.
    fn entry(&mut self, tag: Tag) -> &mut Entry {
        let index = self.index(tag);
        let bucket = &mut self.buckets[index];
        bucket.catch_up(self.now);
        let way = bucket.find(tag).unwrap_or_else(|| {
            let way = bucket.weakest();
            bucket.entries[way] = Entry { tag, levels: [0; SCALES] };
            way
        });
        &mut bucket.entries[way]
    }

    /// Resizes the table for a store of `tiles`. The slack spares a store that hovers around one size.
    pub fn fit(&mut self, tiles: usize) {
        let wanted = MIN_BUCKETS + tiles;
        while self.buckets.len() < wanted {
            self.split();
        }
        while self.buckets.len() > wanted + wanted / 32 + 8 {
            self.merge();
        }
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.buckets.bytes()
    }

    fn index(&self, tag: Tag) -> usize {
        let index = tag.0 as usize & (self.buckets.len().next_power_of_two() - 1);
        if index < self.buckets.len() { index } else { split_from(index) }
    }

    fn split(&mut self) {
        let new = self.buckets.len();
        let old = split_from(new);
        self.buckets.push(self.buckets[old]);
        for way in 0..WAYS {
            let has_moved = self.index(self.buckets[old].entries[way].tag) == new;
            self.buckets[if has_moved { old } else { new }].entries[way] = Entry::default();
        }
    }

    fn merge(&mut self) {
        let last = self.buckets.len() - 1;
        let mut leaving = self.buckets.swap_remove(last);
        let staying = &mut self.buckets[split_from(last)];
        leaving.catch_up(self.now);
        staying.catch_up(self.now);
        for entry in leaving.entries {
            let weakest = &mut staying.entries[staying.weakest()];
            if entry.weight() > weakest.weight() {
                *weakest = entry;
            }
        }
    }
}

/// The bucket that holds the tiles of bucket `index` while the table is too short to have it.
fn split_from(index: usize) -> usize {
    index - (1 << index.ilog2())
}
