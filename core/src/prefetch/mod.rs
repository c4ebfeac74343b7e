//! Which tiles visitors will want next: New Neighbors and Prevailing Wind (Bergamini and Haungs).
//!
//! Each request leaves a mark on its tile. The wind at a tile is read from the marks around it, so it
//! needs no notion of a visitor, and the order within a burst of requests does not matter.

mod recent;
mod spot;
#[cfg(test)]
mod tests;

pub use self::spot::areas;
use self::{recent::Recent, spot::Spot};
use crate::{
    Millis,
    spec::PrefetchMode,
    subject::{Shape, Subject},
};

/// How far around a tile its wind is read, in tiles.
const REACH: i32 = 2;
/// Requests this close in time belong to one view.
const BURST: Millis = 300;
/// How long a request or a prediction is remembered.
const MEMORY: Millis = 30_000;
/// A change of level within this time is a zoom.
const ZOOM_PAUSE: Millis = 5000;
/// The last move's part in the wind. The paper's vane has 20 requests, which is about four moves.
const LAST_MOVE: f32 = 0.25;
/// A wind has strength 1 if every move went the same way. It takes nine in a row to reach this.
const STRONG: f32 = 0.92;
/// Edges before corners, since more moves need them.
const AROUND: [[i32; 2]; 8] = [[0, -1], [1, 0], [0, 1], [-1, 0], [1, -1], [1, 1], [-1, 1], [-1, -1]];

/// East and south.
type Vector = [f32; 2];

#[derive(Clone, Copy)]
struct Mark {
    /// Tells apart the boxes of two clients' grids that fall on one spot.
    key: u64,
    wind: Vector,
}

/// Takes at most 7 MiB.
#[derive(Default)]
pub struct Predictor {
    marks: Recent<Mark>,
    predicted: Recent<()>,
}

impl Predictor {
    /// Notes a request, and says whether it is news: the tile's first for a while.
    pub fn note(&mut self, subject: &Subject, now: Millis) -> bool {
        let Some(spot) = Spot::of(subject) else { return false };
        let is_news = !self.was_requested(subject, now);
        if is_news {
            self.marks.insert(spot.id(), Mark { key: subject.key().stable_hash(), wind: [0.0; 2] }, now);
        }
        is_news
    }

    /// Works out the wind at a noted tile, which later tiles inherit. Call it once the rest of the
    /// tile's view has had time to arrive. `None` if nobody came to it from nearby.
    pub fn read_wind(&mut self, subject: &Subject, now: Millis) -> Option<Vector> {
        let spot = Spot::of(subject)?;
        let (at, mark) = self.marks.get(spot.id(), now)?;
        let (mut view, mut before, mut latest) = (Centre::default(), Centre::default(), (0, [0.0; 2]));
        for step in (-REACH..=REACH).flat_map(|dx| (-REACH..=REACH).map(move |dy| [dx, dy])) {
            match self.marks.get(spot.shifted(step).id(), now) {
                Some((then, _)) if then.abs_diff(at) <= BURST => view.add(step),
                Some((then, earlier)) if then < at => {
                    before.add(step);
                    latest = if then >= latest.0 { (then, earlier.wind) } else { latest };
                }
                _ => {}
            }
        }
        // From centre to centre, so that a tile at the end of a new row does not seem to move along it.
        let (to, from) = (view.get()?, before.get()?);
        let heading = unit([to[0] - from[0], to[1] - from[1]]);
        let wind = [0, 1].map(|axis| LAST_MOVE * heading[axis] + (1.0 - LAST_MOVE) * latest.1[axis]);
        self.marks.insert(spot.id(), Mark { wind, ..mark }, at);
        Some(wind)
    }

    /// What to fetch after a noted request, likeliest first. It leaves out what was requested or predicted
    /// lately, and knows nothing of the layer's bounds.
    pub fn predict(&mut self, subject: &Subject, mode: PrefetchMode, now: Millis) -> Vec<Subject> {
        let mut wanted = match mode {
            PrefetchMode::NewNeighbors => neighbours(subject, AROUND),
            PrefetchMode::PrevailingWind => match self.read_wind(subject, now) {
                Some(wind) => neighbours(subject, downwind(wind)),
                None => [neighbours(subject, AROUND), self.next_level(subject, now).unwrap_or_default()].concat(),
            },
        };
        wanted.retain(|next| {
            let id = next.key().stable_hash();
            let is_new = !self.was_requested(next, now) && self.predicted.get(id, now).is_none();
            if is_new {
                self.predicted.insert(id, (), now);
            }
            is_new
        });
        wanted
    }

    fn was_requested(&self, subject: &Subject, now: Millis) -> bool {
        let mark = Spot::of(subject).and_then(|spot| self.marks.get(spot.id(), now));
        mark.is_some_and(|(_, mark)| mark.key == subject.key().stable_hash())
    }

    /// The tiles one more zoom away, if the visitor has just zoomed to this one.
    fn next_level(&self, subject: &Subject, now: Millis) -> Option<Vec<Subject>> {
        let requested_at = |spot: Spot| Some(self.marks.get(spot.id(), now)?.0);
        let spot = Spot::of(subject)?;
        let at = requested_at(spot)?;
        let came_from = |level: &[Subject]| {
            let mut times = level.iter().filter_map(|tile| requested_at(Spot::of(tile)?));
            times.any(|then| (BURST..=ZOOM_PAUSE).contains(&at.saturating_sub(then)))
        };
        let (above, below) = (spot::at_level(subject, -1), spot::at_level(subject, 1));
        if came_from(&above) {
            // The next view shows only the middle of this one.
            AROUND.iter().all(|step| requested_at(spot.shifted(*step)).is_some()).then_some(below)
        } else if came_from(&below)
            || neighbours(subject, AROUND).iter().any(|next| came_from(&spot::at_level(next, 1)))
        {
            // The last view was the middle of this one, and the next reaches well beyond it.
            let around = above.iter().flat_map(|tile| neighbours(tile, AROUND)).collect();
            Some([above, around].concat())
        } else {
            None
        }
    }
}

/// In a light wind all eight, in its order. In a strong one only those ahead, and twice as far.
fn downwind(wind: Vector) -> Vec<[i32; 2]> {
    let along = |step: &[i32; 2]| {
        let [east, south] = unit(step.map(|tiles| tiles as f32));
        east * wind[0] + south * wind[1]
    };
    let mut steps = AROUND;
    steps.sort_by(|a, b| along(b).total_cmp(&along(a)));
    match steps[0] {
        _ if wind[0].hypot(wind[1]) < STRONG => steps.into(),
        [dx, dy] if dx == 0 || dy == 0 => vec![[dx, dy], [2 * dx, 2 * dy]],
        [dx, dy] => vec![[dx, dy], [dx, 0], [0, dy], [2 * dx, 2 * dy]],
    }
}

fn neighbours(subject: &Subject, steps: impl IntoIterator<Item = [i32; 2]>) -> Vec<Subject> {
    let key = subject.key();
    let shifted = |[dx, dy]: [i32; 2]| match subject.shape() {
        Shape::Tile { .. } => Some(subject.at(key.coord().shifted(dx, dy)?)),
        Shape::View(view) => Some(Subject::view(key.layer(), view.shifted(dx, dy), subject.dimensions().clone())),
    };
    steps.into_iter().filter_map(shifted).collect()
}

fn unit(vector: Vector) -> Vector {
    let length = vector[0].hypot(vector[1]);
    if length < 1e-3 { [0.0; 2] } else { vector.map(|part| part / length) }
}

#[derive(Default)]
struct Centre {
    sum: [i32; 2],
    count: u8,
}

impl Centre {
    fn add(&mut self, [dx, dy]: [i32; 2]) {
        *self = Self { sum: [self.sum[0] + dx, self.sum[1] + dy], count: self.count + 1 };
    }

    fn get(&self) -> Option<Vector> {
        (self.count > 0).then(|| self.sum.map(|sum| sum as f32 / f32::from(self.count)))
    }
}
