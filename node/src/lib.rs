//! The cache node: protocols in; store, peers and sources out.

mod batched;
mod clock;
mod content;
mod copies;
mod descriptions;
mod disk;
mod enquiries;
mod failure;
mod flights;
mod handover;
mod home;
mod http;
mod layer;
mod lifecycle;
mod limits;
mod lookup;
mod metrics;
mod node;
mod page;
mod peers;
mod prefetch;
mod purges;
mod raster;
mod seed;
mod source;
mod store;
mod tile;
mod traffic;
mod view;
mod waiting_room;

pub use self::{
    disk::DiskOptions,
    lifecycle::{NodeOptions, RunningNode, StartError},
    node::Roster,
    purges::{Journal, PurgeSource},
};
