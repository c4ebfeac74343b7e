//! The node's two HTTP ports.

mod address;
pub(crate) mod admin;
mod catalog;
mod listing;
mod outbox;
mod peer;
pub(crate) mod public;
pub(crate) mod reply;
pub(crate) mod server;
mod tasks;
mod tile;
mod tilejson;
mod tms;
mod wms;
mod wmts;
mod xml;
mod xyz;
