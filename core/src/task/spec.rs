//! The spec of a `TileCacheTask` as users write it. Field comments are its API reference.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::spec::DURATION_PATTERN;

/// A purge or a seed of some of a layer's tiles. An edit runs it again.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TaskSpec {
    /// The name of a `TileCacheCluster` in the same namespace.
    #[schemars(length(min = 1, max = 63))]
    pub cluster: String,
    /// `Purge` makes every node give the tiles up, and `Seed` fetches those that are not fresh.
    pub action: Action,
    /// The layer's name.
    #[schemars(length(min = 1, max = 128))]
    pub layer: String,
    /// West, south, east and north. A west beyond the east crosses the antimeridian. Default: everywhere.
    #[schemars(length(min = 4, max = 4))]
    pub bbox: Option<Vec<f64>>,
    /// The coordinate system of `bbox`, such as EPSG:3857. Default: degrees.
    #[schemars(length(max = 128))]
    pub bbox_crs: Option<String>,
    /// The first zoom level. Default: 0.
    #[schemars(range(min = 0, max = 30))]
    pub min_zoom: Option<u8>,
    /// The last zoom level. Default: the layer's last.
    #[schemars(range(min = 0, max = 30))]
    pub max_zoom: Option<u8>,
    /// Values by dimension. Of a dimension that is left out, a purge takes every value and a seed the default.
    pub dimensions: Option<BTreeMap<String, String>>,
    /// Web Mercator tiles as z/x/y lines, in place of `bbox`. An empty list selects nothing.
    pub tiles: Option<String>,
    /// The same, as `tilefleet purge` and `tilefleet seed` pack it.
    pub packed_tiles: Option<String>,
    /// Adds the tiles above the listed ones. Default: false.
    pub parents: Option<bool>,
    /// Adds the tiles below the listed ones. Default: false.
    pub children: Option<bool>,
    /// For a purge: marks the tiles stale, so that each is served until its refresh has come. Default: false.
    pub soft: Option<bool>,
    /// For a seed: one of the layer's grids. Default: its first.
    #[schemars(length(max = 128))]
    pub grid: Option<String>,
    /// For a seed: fetches the @2x tiles in place of the plain ones. Default: false.
    pub retina: Option<bool>,
    /// For a seed: the fetches that each node has under way. Default: 4.
    #[schemars(range(min = 1, max = 32))]
    pub concurrency: Option<u8>,
    /// For a seed: one of more tiles is refused. Default: 10000000.
    #[schemars(range(min = 1, max = 10_000_000_000u64))]
    pub max_tiles: Option<u64>,
    /// Stops the task. A purge that is in the log already still takes effect. Default: false.
    pub cancel: Option<bool>,
    /// How long after its end the task is deleted. Default: never.
    #[schemars(pattern(DURATION_PATTERN))]
    pub ttl_after_finished: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Action {
    Purge,
    #[default]
    Seed,
}
