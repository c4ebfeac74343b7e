//! The other nodes: who they are, whether they are up, and asking them for tiles.

mod client;
mod directory;
mod links;
mod membership;
mod pipeline;
pub(crate) mod protocol;

pub(crate) use self::{
    client::PeerClient,
    directory::{Directory, Peer},
    protocol::Ask,
};
