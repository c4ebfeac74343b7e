//! The documents that nodes and the planner exchange on the admin port.
//!
//! Each is JSON with a `format` number. Within one format, fields are only added, with a default,
//! and readers ignore those that they do not know, so that old and new nodes work together.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    purge::Position,
    routing::weight_by_capacity,
    settings::{Settings, Stamp},
    tile::TileKey,
};

const FORMAT: u32 = 1;

/// The most bytes in any one document.
pub const MAX_DOCUMENT_BYTES: usize = 32 << 20;
/// The most nodes in a cluster.
pub const MAX_MEMBERS: usize = 1024;
/// The most tiles that one plan has copies of.
pub const MAX_REPLICATED_TILES: usize = 200_000;

/// `PUT` a [`Plan`], or `GET` the one in force. Both outcomes of a `PUT`, 200 (in force) and 409
/// (the node holds a newer one), carry a [`NodeStatus`].
pub const PLAN_PATH: &str = "/v1/plan";
/// `POST` ends the node's statistics window and gives its [`WindowReport`].
pub const WINDOW_PATH: &str = "/v1/window";
/// `GET` gives the [`NodeStatus`].
pub const STATUS_PATH: &str = "/v1/status";
/// `PUT` an excerpt of the purge log, which gives the [`NodeStatus`]. Where the nodes keep the log
/// themselves, `POST` a purge, which gives its position once every node has it.
pub const PURGES_PATH: &str = "/v1/purges";

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("the document has format {0}, and this release reads format {FORMAT}")]
    Format(u32),
    // Only the position: serde's own text can quote a source's URL.
    #[error("the document is malformed at line {}, column {}", .0.line(), .0.column())]
    Malformed(serde_json::Error),
    #[error("the plan {0}")]
    Plan(&'static str),
}

/// Encodes one of this module's documents, or [`Settings`].
///
/// # Panics
/// If `document` is not a struct, which is a mistake in the calling code.
pub fn encode<T: Serialize>(document: &T) -> Vec<u8> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        format: u32,
        #[serde(flatten)]
        document: &'a T,
    }
    serde_json::to_vec(&Versioned { format: FORMAT, document }).expect("documents are structs")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, WireError> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    match serde_json::from_slice::<Version>(bytes).map_err(WireError::Malformed)?.format {
        FORMAT => serde_json::from_slice(bytes).map_err(WireError::Malformed),
        other => Err(WireError::Format(other)),
    }
}

/// The whole desired state of the cluster. A node drops the copies that it no longer lists, so a
/// node that missed any number of plans needs only the last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    /// A node takes only a greater version than it holds. Planners start above 0.
    pub version: u64,
    pub settings: Settings,
    pub members: Vec<Member>,
    pub replicas: Vec<Replica>,
}

impl Plan {
    /// Checks what the types cannot.
    pub fn check(&self) -> Result<(), WireError> {
        let mut holders = self.replicas.iter().flat_map(|replica| &replica.holders);
        if self.members.len() > MAX_MEMBERS {
            Err(WireError::Plan("has too many members"))
        } else if self.replicas.len() > MAX_REPLICATED_TILES {
            Err(WireError::Plan("replicates too many tiles"))
        } else if holders.any(|&holder| usize::from(holder) >= self.members.len()) {
            Err(WireError::Plan("gives a copy to a node that is not a member"))
        } else {
            Ok(())
        }
    }
}

/// A position in [`Plan::members`].
pub type MemberIndex = u16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    /// The node's identity: its pod's name.
    pub name: String,
    pub pool: String,
    /// Its admin port.
    pub address: SocketAddr,
    pub capacity: u64,
    /// The size of its disk, while that works.
    #[serde(default)]
    pub disk: u64,
    pub spc: Option<u32>,
    /// Its share of homes, relative to the other members'.
    pub weight: u32,
}

impl Member {
    /// Its weight while it has headroom. A disk holds what memory does too, so the greater one counts.
    pub fn full_weight(&self) -> u32 {
        weight_by_capacity(self.capacity.max(self.disk))
    }
}

/// A tile that has copies beyond the one at its home.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub key: TileKey,
    /// The nodes that hold those copies. The home is not listed.
    pub holders: Vec<MemberIndex>,
}

/// What one node saw since its last report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WindowReport {
    pub status: NodeStatus,
    pub elapsed_ms: u64,
    /// Requests that entered here and were answered without waiting for the source.
    pub hits: u64,
    /// Requests that this node answered as the holder, wherever they entered.
    pub held: u64,
    /// The requests that entered here.
    pub accesses: Accesses,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Accesses {
    pub requests: u64,
    /// An estimate of how many different tiles were asked for.
    pub distinct: u64,
    /// The most requested tiles.
    pub tiles: Vec<TileCount>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TileCount {
    pub key: TileKey,
    pub count: u32,
    /// The bytes that an entry for the tile takes in a store.
    pub cost: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    pub name: String,
    pub pool: String,
    /// 0 until the node has a planner's plan.
    pub plan_version: u64,
    pub stamp: Stamp,
    /// How far its purge log has come.
    #[serde(default)]
    pub purges: Position,
    pub capacity: u64,
    pub used_bytes: u64,
    pub tiles: u64,
    /// The planned copies that it holds.
    pub copies: u64,
    /// Requests a second answered as a holder, lately.
    pub load: f64,
    /// Requests that entered here since the node started, and how many of them were hits.
    pub requests_total: u64,
    pub hits_total: u64,
    /// What keeps the node from fetching a layer, for a person to read.
    pub problems: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DiskStatus {
    /// It follows from the spec alone, so it is the same after a restart, and so are the node's homes.
    pub size: u64,
    /// What tiles may take of it on this volume. 0 while the disk is not open.
    pub capacity: u64,
    pub used_bytes: u64,
    /// Why the node does without the disk, for a person to read.
    pub problem: Option<String>,
}

impl DiskStatus {
    pub fn working_size(&self) -> u64 {
        if self.problem.is_none() { self.size } else { 0 }
    }
}
