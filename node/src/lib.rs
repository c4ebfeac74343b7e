//! The cache node: protocols in; store, peers and sources out.

mod batched;
mod clock;
mod content;
mod copies;
mod failure;
mod flights;
mod home;
mod http;
mod lifecycle;
mod lookup;
mod metrics;
mod node;
mod page;
mod peers;
mod source;
mod store;
mod tile;
mod traffic;
mod view;

pub use self::{
    lifecycle::{NodeOptions, RunningNode, StartError},
    node::Roster,
};
