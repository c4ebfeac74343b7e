//! The resources, reconciling them, and the planning loop.
//!
//! The controller reconciles a resource's objects, and hands what it then finds to the resource's
//! steward. The steward follows the pods, runs the planning loop and the autoscaler, and is the only
//! writer of the status. All of that runs only while the process holds the lease.

mod autoscaling;
mod blocking;
mod build;
mod controller;
pub mod crd;
mod election;
pub mod inspect;
mod layout;
mod metrics;
pub mod planning;
mod process;
mod reconcile;
mod resource;
mod status;
mod steward;
pub mod tasks;
#[cfg(test)]
mod testing;
mod validate;

pub use self::{
    build::NodeImage,
    process::{Config, StartError, run},
    validate::validate,
};
