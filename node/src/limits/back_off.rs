//! Leaves a failing source alone, but for probes. It goes by layer, since one broken layer says
//! little of the others on its server.

use std::time::Duration;

use tilefleet_core::{Millis, tile::Coord};

use crate::source::{CONNECT_TIMED_OUT, SourceError};

/// Clients are turned away once this many different tiles have failed them, with no success between.
const FAILED_TILES: usize = 10;
/// And once that has gone on this long, so that one view of a broken place is not enough.
const FAILING_FOR: Millis = 2000;
/// Background work stops after this many failures in a row.
const FAILURES_FOR_BACKGROUND: u32 = 3;
/// The same if all are 500s, since a seed must get past a place where the data is broken.
const DATA_FAULTS_FOR_BACKGROUND: u32 = 256;
const FIRST_WAIT: Millis = 1000;
const LONGEST_WAIT: Millis = 8000;
/// A failure after a longer gap starts a new run.
const FORGET_AFTER: Millis = 60_000;
const MAX_TILES_REMEMBERED: usize = 64;
/// Once this many areas have failed, it is the server and not its data.
const FAILED_AREAS: usize = 32;

/// `None` is a request for something other than a tile.
type Place = Option<Coord>;

/// The present run of failures.
#[derive(Default)]
pub(crate) struct BackOff {
    failures: u32,
    /// How many of them kept a request waiting until a timeout.
    stalls: u32,
    last_failure: Millis,
    /// Whether any of them was other than a 500, which is what a server says of a fault in its data.
    is_general: bool,
    failed_areas: Vec<Place>,
    /// What clients did not get, and when that began.
    failed_tiles: Vec<Place>,
    began: Millis,
    /// While backing off: when the wait for the next probe began, and its length.
    wait: Option<(Millis, Millis)>,
}

impl BackOff {
    pub fn admit(&mut self, tile: Place, is_urgent: bool, now: Millis) -> Result<(), SourceError> {
        // With no probe for so long, nothing is known of the source any more.
        if self.wait.is_some_and(|(since, length)| {
            now > since + length + LONGEST_WAIT && now > self.last_failure + LONGEST_WAIT
        }) {
            *self = Self::default();
        }
        if !is_urgent {
            return if self.holds_back_background(now) { Err(SourceError::GaveWay) } else { Ok(()) };
        }
        let Some((since, length)) = self.wait else { return Ok(()) };
        if !self.is_general && self.failed_areas.len() < FAILED_AREAS && !self.failed_areas.contains(&area(tile)) {
            return Ok(());
        }
        // Other tiles get the first chance, so that a broken one cannot take every probe.
        let due = since + if self.failed_tiles.contains(&tile) { length + length / 2 } else { length };
        if now < due {
            return Err(SourceError::BackingOff(Duration::from_millis(due - now)));
        }
        self.wait = Some((now, (2 * length).min(LONGEST_WAIT)));
        Ok(())
    }

    pub fn holds_back_background(&self, now: Millis) -> bool {
        let most = if self.is_general { FAILURES_FOR_BACKGROUND } else { DATA_FAULTS_FOR_BACKGROUND };
        (self.failures >= most && now < self.last_failure + LONGEST_WAIT) || self.wait.is_some()
    }

    /// Whether the last fetches timed out, and lately enough that one begun since may still be waiting.
    pub fn is_hanging(&self, timeout: Duration, now: Millis) -> bool {
        self.stalls >= 2 && now < self.last_failure + timeout.as_millis() as Millis + LONGEST_WAIT
    }

    /// Notes how a fetch ended, and says whether that begins a back-off.
    pub fn note(&mut self, tile: Place, is_urgent: bool, error: Option<&SourceError>, now: Millis) -> bool {
        // Any other answer, even a useless one, shows that the server is at work.
        let has_failed = matches!(
            error,
            Some(
                SourceError::Unreachable(_)
                    | SourceError::Dropped
                    | SourceError::Timeout
                    | SourceError::Status(429 | 500..)
            )
        );
        if !has_failed || (self.wait.is_none() && now > self.last_failure + FORGET_AFTER) {
            *self = Self::default();
        }
        if !has_failed {
            return false;
        }
        let is_stall = error.is_some_and(|error| [SourceError::Timeout, CONNECT_TIMED_OUT].contains(error));
        self.stalls = if is_stall { self.stalls.saturating_add(1) } else { 0 };
        (self.failures, self.last_failure) = (self.failures.saturating_add(1), now);
        self.is_general |= error != Some(&SourceError::Status(500));
        if !is_urgent {
            return false;
        }
        if self.failed_areas.len() < FAILED_AREAS && !self.failed_areas.contains(&area(tile)) {
            self.failed_areas.push(area(tile));
        }
        if self.failed_tiles.is_empty() {
            self.began = now;
        }
        if !self.failed_tiles.contains(&tile) {
            self.failed_tiles.truncate(MAX_TILES_REMEMBERED - 1);
            self.failed_tiles.insert(0, tile);
        }
        let begins = self.wait.is_none() && self.failed_tiles.len() >= FAILED_TILES && now >= self.began + FAILING_FOR;
        if begins {
            self.wait = Some((now, FIRST_WAIT));
        }
        begins
    }
}

/// A square of 64 by 64 tiles at one level.
fn area(place: Place) -> Place {
    place.map(|Coord { z, x, y }| Coord::new(z, x / 64, y / 64))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FAILURE: Option<&SourceError> = Some(&SourceError::Status(503));

    fn tile(x: u64) -> Coord {
        Coord::new(19, x as u32, 0)
    }

    fn backing_off_at_9_seconds(failure: Option<&SourceError>) -> BackOff {
        let mut back_off = BackOff::default();
        assert_eq!((0..10).position(|x| back_off.note(Some(tile(x)), true, failure, x * 1000)), Some(9));
        back_off
    }

    #[test]
    fn one_tile_one_burst_or_prefetches_alone_stop_only_background_work() {
        for (tiles, gap, is_urgent) in [(1, 1000, true), (100, 1, true), (100, 1000, false)] {
            let mut back_off = BackOff::default();
            assert!((0..100).all(|index| !back_off.note(Some(tile(index % tiles)), is_urgent, FAILURE, index * gap)));
            assert_eq!(back_off.admit(Some(tile(0)), true, 100 * gap), Ok(()));
            assert_eq!(back_off.admit(Some(tile(0)), false, 100 * gap), Err(SourceError::GaveWay));
        }
    }

    #[test]
    fn probes_grow_rarer_and_one_success_ends_it() {
        let mut back_off = backing_off_at_9_seconds(FAILURE);
        let probes: Vec<_> =
            (9000..33_000).filter(|now| back_off.admit(Some(tile(*now)), true, *now).is_ok()).collect();
        assert_eq!(probes, [10_000, 12_000, 16_000, 24_000, 32_000]);
        let (failed, other) = (Some(tile(0)), Some(tile(77)));
        assert!(back_off.admit(failed, true, 40_000).is_err() && back_off.admit(other, true, 40_000).is_ok());
        back_off.note(other, true, None, 40_001);
        assert_eq!(back_off.admit(failed, false, 40_001), Ok(()));
    }

    #[test]
    fn the_first_view_after_a_quiet_spell_goes_through_whole() {
        let mut back_off = backing_off_at_9_seconds(FAILURE);
        assert!((100..112).all(|x| back_off.admit(Some(tile(x)), true, 29_000).is_ok()));
    }

    #[test]
    fn a_broken_area_turns_away_only_its_own_visitors() {
        let mut back_off = backing_off_at_9_seconds(Some(&SourceError::Status(500)));
        assert!(back_off.admit(Some(tile(11)), true, 9001).is_err());
        assert!([tile(64), Coord::new(10, 0, 0)].iter().all(|tile| back_off.admit(Some(*tile), true, 9001).is_ok()));
    }
}
