//! Learns how many hits a tile's counts foretell.
//!
//! The forecast is a weighted sum of the counts. To find the weights, a few tiles are watched for about half
//! a turnover, and the requests that each gets are shared among its counts by what each had predicted. A
//! weight is then the requests credited to a count over the amount of that count seen: Poisson regression by
//! online expectation-maximisation, which has no step size and keeps every weight positive.

use std::array;

use super::history::{Counts, SCALES, Tag};

/// The counts of the tile, of its neighbours and of its parent, and a constant.
const TERMS: usize = 3 * SCALES + 1;

/// How long a tile is watched on average, in turnovers.
const HORIZON: f32 = 0.5;
/// The weights reflect about this many of the latest examples.
const MEMORY: f32 = 4000.0;
/// Only the order of tiles near eviction matters. Those worth more than this many victims count for less.
const NEAR: f32 = 3.0;

const TILES_PER_WATCH: usize = 4;
const MIN_WATCHES: usize = 8;
const MAX_WATCHES: usize = 4096;

/// Before any example, a tile's own counts weigh five times as much as the others, on light evidence.
const FIRST_OWN_WEIGHT: f32 = 0.05;
const FIRST_OTHER_WEIGHT: f32 = 0.01;
const FIRST_EXPOSURE: f32 = 20.0;
/// The credit that a term keeps whatever happens, since a weight of 0 could never earn any again.
const LEAST_CREDIT: f32 = 0.01;

/// What is known of a tile at one moment.
#[derive(Clone, Copy)]
pub(super) struct Evidence([f32; TERMS]);

impl Evidence {
    pub fn new(own: Counts, neighbours: [Counts; 4], parent: Counts) -> Self {
        let mut terms = [1.0; TERMS];
        for scale in 0..SCALES {
            terms[scale] = own[scale];
            terms[SCALES + scale] = neighbours.iter().map(|counts| counts[scale]).sum::<f32>() / 4.0;
            terms[2 * SCALES + scale] = parent[scale];
        }
        Self(terms)
    }
}

#[derive(Clone, Copy)]
struct Watch {
    tag: Tag,
    requests: u16,
    evidence: Evidence,
}

pub(super) struct Forecast {
    weights: [f32; TERMS],
    credit: [f32; TERMS],
    exposure: [f32; TERMS],
    /// A watch ends when another tile takes its place.
    watches: Vec<Option<Watch>>,
    examples_due: f32,
}

impl Default for Forecast {
    fn default() -> Self {
        let weights = array::from_fn(|term| if term < SCALES { FIRST_OWN_WEIGHT } else { FIRST_OTHER_WEIGHT });
        Self {
            weights,
            credit: weights.map(|weight| weight * FIRST_EXPOSURE),
            exposure: [FIRST_EXPOSURE; TERMS],
            watches: vec![None; MIN_WATCHES],
            examples_due: 0.0,
        }
    }
}

impl Forecast {
    pub fn expected_hits(&self, evidence: &Evidence) -> f32 {
        self.weights.iter().zip(evidence.0).map(|(weight, term)| weight * term).sum()
    }

    /// What one more request for a tile adds to its expected hits.
    pub fn worth_of_access(&self) -> f32 {
        self.weights[..SCALES].iter().sum()
    }

    pub fn record(&mut self, tag: Tag) {
        if let Some(watch) = self.place(tag).as_mut().filter(|watch| watch.tag == tag) {
            watch.requests = watch.requests.saturating_add(1);
        }
    }

    /// Asked once at each eviction. Says yes just often enough to renew the watches once in `HORIZON`.
    pub fn wants_example(&mut self, tiles: usize) -> bool {
        self.examples_due += (self.watches.len() as f32 / (HORIZON * tiles as f32)).min(1.0);
        let is_due = self.examples_due >= 1.0;
        self.examples_due = self.examples_due.fract();
        is_due
    }

    /// Starts to watch a tile. `margin` is the expected hits at which such a tile is evicted just now.
    pub fn watch(&mut self, tag: Tag, evidence: Evidence, margin: f32) {
        if let Some(ended) = self.place(tag).replace(Watch { tag, requests: 0, evidence }) {
            self.learn(&ended, margin);
        }
    }

    /// Resizes the table of watches for a store of `tiles`, which abandons those under way.
    pub fn fit(&mut self, tiles: usize) {
        let wanted = (tiles / TILES_PER_WATCH).clamp(MIN_WATCHES, MAX_WATCHES);
        if self.watches.len().abs_diff(wanted) > wanted / 4 {
            self.watches = vec![None; wanted];
        }
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.watches.capacity() * size_of::<Option<Watch>>()
    }

    fn place(&mut self, tag: Tag) -> &mut Option<Watch> {
        let index = tag.spread_over(self.watches.len());
        &mut self.watches[index]
    }

    fn learn(&mut self, watch: &Watch, margin: f32) {
        let expected = self.expected_hits(&watch.evidence);
        let relevance = (NEAR * margin / expected).min(1.0).powi(2);
        let surprise = f32::from(watch.requests) / expected;
        for (term, amount) in watch.evidence.0.into_iter().enumerate() {
            let (credit, exposure) = (&mut self.credit[term], &mut self.exposure[term]);
            *credit += relevance * amount * self.weights[term] * surprise + (LEAST_CREDIT - *credit) / MEMORY;
            *exposure += relevance * amount + (1.0 - *exposure) / MEMORY;
            self.weights[term] = *credit / *exposure;
        }
    }
}
