//! The results of an experiment, as a table or JSON.

use std::fmt;

use serde::{Serialize, Serializer};

use super::{Capacity, Contender};

#[derive(Debug)]
pub struct Report {
    pub(super) requests: usize,
    pub(super) tiles: usize,
    /// The size of all distinct tiles.
    pub(super) bytes: u64,
    /// How many capacities each policy was run at.
    pub(super) sizes: usize,
    /// By policy, then by capacity, in the order given.
    pub outcomes: Vec<Outcome>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub policy: Contender,
    #[serde(skip)]
    pub(super) given: Capacity,
    pub capacity: u64,
    pub unit: Unit,
    #[serde(serialize_with = "four_decimals")]
    pub hit_percent: f64,
    /// The modelled mean response time.
    #[serde(serialize_with = "four_decimals")]
    pub response_ms: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Unit {
    Tiles,
    Bytes,
}

impl Unit {
    pub(super) fn of(self, amount: u64) -> Capacity {
        match self {
            Self::Tiles => Capacity::Tiles(amount),
            Self::Bytes => Capacity::Bytes(amount),
        }
    }
}

#[expect(clippy::trivially_copy_pass_by_ref, reason = "serde passes a reference")]
fn four_decimals<S: Serializer>(value: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64((value * 1e4).round() / 1e4)
}

impl Report {
    /// The outcomes of each policy in turn.
    pub(super) fn series(&self) -> impl Iterator<Item = &[Outcome]> {
        self.outcomes.chunks(self.sizes.max(1))
    }

    fn table(&self, f: &mut fmt::Formatter<'_>, title: &str, value: fn(&Outcome) -> f64) -> fmt::Result {
        let label = |outcome: &Outcome| match outcome.given {
            Capacity::Percent(_) => format!("{} ({})", outcome.given, outcome.unit.of(outcome.capacity)),
            given => given.to_string(),
        };
        let labels: Vec<_> = self.outcomes.iter().take(self.sizes).map(label).collect();
        let first_width = labels.iter().map(String::len).fold(title.len(), usize::max);
        let width = |series: &[Outcome]| series[0].policy.name().len().max(7);
        write!(f, "\n{title:first_width$}")?;
        self.series().try_for_each(|series| write!(f, "  {:>1$}", series[0].policy.name(), width(series)))?;
        for (row, label) in labels.iter().enumerate() {
            write!(f, "\n{label:first_width$}")?;
            self.series().try_for_each(|series| write!(f, "  {:>1$.2}", value(&series[row]), width(series)))?;
        }
        writeln!(f)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} requests for {} tiles", self.requests, self.tiles)?;
        if self.outcomes.iter().any(|outcome| outcome.unit == Unit::Bytes) {
            write!(f, " ({})", Capacity::Bytes(self.bytes))?;
        }
        let repeats = (self.requests - self.tiles) as f64 / self.requests.max(1) as f64;
        writeln!(f, "; a cache that held them all would hit {:.2}%", 100.0 * repeats)?;
        self.table(f, "hits, %", |outcome| outcome.hit_percent)?;
        self.table(f, "modelled response, ms", |outcome| outcome.response_ms)
    }
}
