//! Keeps the cache warm while its members change. A node that leaves sends its tiles on, and a home
//! that misses asks the tile's earlier holders before the source.

mod leaving;
pub(crate) mod parcel;
mod recall;

pub(crate) use self::recall::{Lineage, Recalls};
