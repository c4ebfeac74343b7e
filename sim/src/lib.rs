//! Replays traces and synthetic workloads through the production policies, routing and planner.

pub mod cluster;
pub mod replay;
pub mod trace;
pub mod workload;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tilefleet_core::{
    Millis,
    tile::{Coord, LayerId, TileKey},
};

/// One request of a trace or a workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub at: Millis,
    /// Tells apart the layers of one trace. It is not the id of any layer of a spec.
    pub layer: LayerId,
    pub coord: Coord,
    /// The tile's size, where the trace gives it.
    pub bytes: Option<u32>,
}

impl Request {
    /// A request in a trace that has one layer and no sizes.
    pub const fn new(at: Millis, coord: Coord) -> Self {
        Self { at, layer: LayerId(0), coord, bytes: None }
    }

    pub const fn key(&self) -> TileKey {
        TileKey::new(self.layer, self.coord)
    }
}

/// A bar on standard error, if that is a terminal, which vanishes when it is dropped.
fn progress(task: &'static str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}");
    ProgressBar::new(steps)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(task)
        .with_finish(ProgressFinish::AndClear)
}
