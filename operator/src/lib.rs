//! The resources, reconciling them, and the planning loop.
//!
//! The controller reconciles a resource's objects, and hands what it then finds to the resource's
//! steward. The steward follows the pods, runs the planning loop, and is the only writer of the status.

mod build;
mod controller;
pub mod crd;
mod layout;
pub mod planning;
mod reconcile;
mod resource;
mod status;
mod steward;
#[cfg(test)]
mod testing;
mod validate;

pub use self::{
    build::NodeImage,
    controller::{Config, StartError, run},
    validate::validate,
};
