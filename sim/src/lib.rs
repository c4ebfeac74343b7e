//! Replays traces and synthetic workloads through the production policies, routing and planner.

pub mod workload;

use tilefleet_core::{Millis, tile::Coord};

/// One request of a trace or a workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub at: Millis,
    pub coord: Coord,
    /// The tile's size, where the trace gives it.
    pub bytes: Option<u32>,
}
