//! The node's two HTTP ports.

pub(crate) mod admin;
mod catalog;
pub(crate) mod public;
mod reply;
pub(crate) mod server;
mod xyz;
