//! All that happened in a run, and the verdict on it.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::{Duration, Instant},
};

use super::network::{Call, ERRANDS};

type Span = Range<Instant>;

const LONGEST_DELAY: Duration = Duration::from_secs(2);
/// A request may join a fetch that a sick source has already spoilt.
pub const AFTERMATH: Duration = Duration::from_millis(500);
/// A node may go on sparing a source that kept failing until its next probe.
const LONGEST_BACK_OFF: Duration = Duration::from_secs(12);
/// A machine that stands still this long freezes nodes that the schedule did not.
const STANDSTILL: Duration = Duration::from_secs(1);

pub enum Outcome {
    /// The right bytes, with their `X-Cache`.
    Tile(String),
    /// An error that nothing would cache, with its text.
    Error(String),
    Wrong(String),
}

pub struct Visit {
    pub node: usize,
    pub layer: &'static str,
    pub tile: String,
    pub span: Span,
    pub outcome: Outcome,
}

pub struct Freeze {
    pub node: usize,
    pub span: Span,
    /// When the cluster was as before.
    pub over_at: Instant,
}

#[derive(Default)]
pub struct Journal {
    /// The newest of the source.
    pub generation: i64,
    pub visits: Vec<Visit>,
    /// When a control request was overdue.
    pub lags: Vec<Span>,
    pub freezes: Vec<Freeze>,
    /// When the source was down or lying.
    pub sick_source: Vec<Span>,
    /// When a node had no way to either home of `pooled`, and so none to its source.
    pub stranded: Vec<(usize, Span)>,
}

fn overlap(a: &Span, b: &Span) -> bool {
    a.start <= b.end && b.start <= a.end
}

impl Journal {
    /// Prints the figures, and gives every broken promise.
    pub fn verdict(&mut self, calls: &[Call], began: Instant) -> Vec<String> {
        self.lags.sort_by_key(|lag| lag.start);
        let describe = |Visit { node, layer, tile, span, outcome }: &Visit| {
            let (start, length) = (span.start - began, span.end - span.start);
            let (Outcome::Tile(text) | Outcome::Error(text) | Outcome::Wrong(text)) = outcome;
            format!("{layer}/{tile} at node {node}, at {start:.2?} for {length:.2?}: {text}")
        };
        let (mut faults, mut counts) = (Vec::new(), BTreeMap::<&str, usize>::new());
        for visit in &self.visits {
            let kind = match &visit.outcome {
                Outcome::Tile(cache) => Some(cache.as_str()),
                Outcome::Error(text) => self.cause_of_error(visit, text),
                Outcome::Wrong(_) => None,
            };
            faults.extend(kind.is_none().then(|| describe(visit)));
            *counts.entry(kind.unwrap_or("FAULT")).or_default() += 1;
        }
        println!("{} replies: {counts:?}", self.visits.len());

        let mut errands = BTreeSet::new();
        for Freeze { node, span, over_at } in &self.freezes {
            let others = self.visits.iter().filter(|it| it.node != *node && overlap(&it.span, &(span.start..*over_at)));
            let longest = others.clone().map(|visit| visit.span.end - visit.span.start).max().unwrap();
            let worst = others.max_by_key(|visit| self.less_lag(&visit.span)).unwrap();
            let delay = self.less_lag(&worst.span);
            println!(
                "node {node} frozen: the longest request took {longest:.2?}, or {delay:.2?} less the machine's lag"
            );
            faults.extend((delay > LONGEST_DELAY).then(|| format!("held up by node {node}: {}", describe(worst))));

            let calls = calls.iter().filter(|call| call.to == *node && span.contains(&call.at));
            errands.extend(calls.clone().map(|call| call.errand));
            let late = calls.filter(|call| self.less_lag(&(span.start..call.at)) > LONGEST_DELAY);
            faults.extend(
                late.map(|Call { at, errand, .. }| format!("{errand} to frozen {node} at {:.2?}", *at - began)),
            );
        }

        // A run that missed one of these shows less than it claims.
        let outcomes =
            ["HIT", "PEER", "MISS", "STALE", "sick source"].into_iter().filter(|it| !counts.contains_key(it));
        let errands = ERRANDS.into_iter().filter(|errand| !errands.contains(errand));
        faults.extend(outcomes.chain(errands).map(|missing| format!("the run never met {missing}")));
        faults
    }

    /// What made it impossible to get the tile, if anything did.
    fn cause_of_error(&self, visit: &Visit, text: &str) -> Option<&'static str> {
        let grace = if text.contains("keeps failing") { LONGEST_BACK_OFF } else { AFTERMATH };
        let was_sick =
            |sick: &Span| sick.start <= visit.span.end && self.less_lag(&(sick.end..visit.span.start)) <= grace;
        let was_stranded = |(node, span): &(usize, Span)| *node == visit.node && overlap(span, &visit.span);
        let stood_still = |lag: &Span| {
            lag.end - lag.start > STANDSTILL && overlap(&(lag.start..lag.end + LONGEST_DELAY), &visit.span)
        };
        match visit.layer {
            _ if self.sick_source.iter().any(was_sick) => Some("sick source"),
            "pooled" if self.stranded.iter().any(was_stranded) => Some("no way to the source"),
            "pooled" if self.lags.iter().any(stood_still) => Some("the machine stood still"),
            _ => None,
        }
    }

    /// The part of the span in which no control request was overdue.
    fn less_lag(&self, span: &Span) -> Duration {
        let (mut from, mut time) = (span.start, Duration::ZERO);
        for lag in self.lags.iter().take_while(|lag| lag.start < span.end) {
            time += lag.start.saturating_duration_since(from);
            from = from.max(lag.end);
        }
        time + span.end.saturating_duration_since(from)
    }
}
