//! Purges and seeds: the `TileCacheTask` resource, running one, and asking for one from a terminal.

mod desk;
mod direct;
mod purge_log;
pub(crate) mod resource;
mod runner;
mod seeding;
mod submit;
mod watch;

use tilefleet_core::task::Tally;

pub(crate) use self::{desk::Desk, purge_log::empty_log_text, watch::run_tasks};
pub use self::{direct::AdminPort, submit::TaskApi};

/// Why a task was not done, for a person to read.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TaskError(String);

/// How far a task has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// All the tiles that it selects, once they are counted.
    pub tiles: Option<u64>,
    pub tally: Tally,
    /// What it waits for.
    pub note: String,
}

/// How a seed that went through all its tiles ended.
pub fn seed_summary(tally: Tally) -> String {
    let Tally { fetched, crowded, skipped, failed } = tally;
    let mut parts = vec![format!("{fetched} fetched"), format!("{skipped} skipped as fresh or outside the layer")];
    parts.extend((failed > 0).then(|| format!("{failed} failed")));
    let warning = format!(
        ". {crowded} came to nodes that were full; if the seed is larger than they are, its first tiles are gone"
    );
    parts.join(", ") + if crowded > 0 { &warning } else { "" }
}
