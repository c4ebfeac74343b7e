//! The node's two HTTP ports.

pub(crate) mod admin;
mod catalog;
pub(crate) mod public;
pub(crate) mod reply;
pub(crate) mod server;
mod tile;
mod wms;
mod xyz;
