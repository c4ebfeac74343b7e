//! ADDR (Pan et al.): which tiles get copies, how many, and where. `docs/replication.md` has the
//! reasons for each departure from the paper.
//!
//! Nodes count requests with an [`AccessCounter`]. The [`Planner`] turns their reports into plans.

mod counter;
mod placement;
mod planner;
mod popularity;
mod seats;
mod weights;

pub use self::{
    counter::{AccessCounter, tracked_tiles},
    planner::Planner,
};
