//! Tilefleet's domain. Nothing here does I/O or reads a clock: `now` is always an argument.

pub mod addr;
pub mod disk;
pub mod grid;
pub mod manifest;
pub mod prefetch;
pub mod purge;
pub mod replacement;
pub mod routing;
pub mod settings;
pub mod spec;
pub mod subject;
pub mod task;
pub mod tile;
pub mod tile_set;
pub mod url_template;
pub mod wire;
pub mod wms;

/// A moment, in milliseconds on the caller's clock. Only differences have meaning.
pub type Millis = u64;

/// The environment variable that holds the cluster's bearer token.
pub const TOKEN_VARIABLE: &str = "TILEFLEET_TOKEN";
