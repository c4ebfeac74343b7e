//! The planner and the counter from outside, as nodes and the planning loop use them.

mod copies;
mod fixture;
