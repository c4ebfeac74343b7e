//! The counter, the planner and routing from outside, as nodes and the planning loop use them.
#![cfg(test)]

mod copies;
mod counter;
mod fixture;
mod properties;
mod routing;
mod weights;
