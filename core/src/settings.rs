//! A valid spec with its defaults filled in: all that nodes and the planner need to know of it.
//!
//! This travels in plans and in the nodes' `ConfigMap`, so it is a wire format.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};

use crate::{
    grid::{Grid, Rect},
    spec::{DimensionSpec, EmptyTile, PolicyKind, PrefetchMode, SourceLimit, TileFormat, WmsVersion},
    tile::LayerId,
    url_template::UrlTemplate,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub stamp: Stamp,
    #[serde(deserialize_with = "those_understood")]
    pub layers: Vec<Layer>,
    pub pools: Vec<Pool>,
    #[serde(deserialize_with = "understood_or_default")]
    pub policy: PolicyKind,
    pub replication: Replication,
    /// Those that the spec defines.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub grids: Vec<Grid>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub source_limits: Vec<SourceLimit>,
    /// With no slash at its end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_url: Option<String>,
}

impl Settings {
    pub fn layer(&self, id: LayerId) -> Option<&Layer> {
        self.layers.iter().find(|layer| layer.id == id)
    }

    /// The layer's grids, the one that `/tiles` serves first.
    pub fn grids_of(&self, layer: &Layer) -> Vec<Grid> {
        if layer.grids.is_empty() {
            return vec![Grid::web_mercator()];
        }
        let named =
            |name: &String| self.grids.iter().find(|grid| grid.name == *name).cloned().or_else(|| Grid::built_in(name));
        layer.grids.iter().filter_map(named).collect()
    }

    pub fn pool(&self, name: &str) -> Option<&Pool> {
        self.pools.iter().find(|pool| pool.name == name)
    }
}

/// Which edit of which resource the settings came from. A later edit is greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// The resource's creation time, in Unix seconds.
    pub created: i64,
    pub generation: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Layer {
    pub id: LayerId,
    pub name: String,
    /// `None` for an archive that is left to say.
    pub format: Option<TileFormat>,
    pub source: Source,
    pub freshness: Freshness,
    /// `None` is the format's default.
    pub empty_tile: Option<EmptyTile>,
    pub min_zoom: u8,
    pub max_zoom: u8,
    pub attribution: Option<String>,
    /// The pools that can reach the source. Empty means all.
    pub pools: Vec<String>,
    /// Empty means `WebMercatorQuad`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub grids: Vec<String>,
    /// In degrees.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bounds: Option<Rect>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dimensions: Vec<DimensionSpec>,
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "understood_or_default")]
    pub prefetch: Option<PrefetchMode>,
}

impl Layer {
    /// Tiles share a home in blocks of this many on a side, so that neighbours live together and a
    /// metatile is never split.
    pub fn block_side(&self) -> u32 {
        match &self.source {
            Source::Wms(wms) if wms.metatile > 2 => wms.metatile.into(),
            _ => 4,
        }
    }

    /// Whether a node of this pool may be a home of the layer's tiles.
    pub fn is_homed_in(&self, pool: &str) -> bool {
        self.pools.is_empty() || self.pools.iter().any(|name| name == pool)
    }
}

/// Unknown fields are refused: a node that ignored one could store other bytes under the same id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Source {
    Xyz(Endpoint),
    Wms(WmsSource),
    Mbtiles(PathBuf),
    PmtilesFile(PathBuf),
    PmtilesUrl(Endpoint),
}

impl Source {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

    pub fn endpoint(&self) -> Option<&Endpoint> {
        match self {
            Self::Xyz(endpoint) | Self::Wms(WmsSource { endpoint, .. }) | Self::PmtilesUrl(endpoint) => Some(endpoint),
            Self::Mbtiles(_) | Self::PmtilesFile(_) => None,
        }
    }

    /// How long a fetch may take. It may wait as long again for its turn.
    pub fn timeout(&self) -> Duration {
        self.endpoint().map_or(Self::DEFAULT_TIMEOUT, |endpoint| endpoint.timeout)
    }

    /// Whether it can draw a tile at twice the resolution.
    pub fn has_retina(&self) -> bool {
        match self {
            Self::Xyz(endpoint) => endpoint.url.has_retina(),
            other => matches!(other, Self::Wms(_)),
        }
    }
}

/// An HTTP server to fetch from.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Endpoint {
    pub url: UrlTemplate,
    pub timeout: Duration,
    /// Values may hold `${NAME}`s.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// The plain `env` values that are already filled into those two, since they may be credentials.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filled: Vec<String>,
}

impl std::fmt::Debug for Endpoint {
    /// The URL and the headers may hold credentials.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Endpoint").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WmsSource {
    pub endpoint: Endpoint,
    pub layers: Vec<String>,
    pub styles: Vec<String>,
    pub version: WmsVersion,
    pub transparent: bool,
    pub metatile: u8,
    pub gutter: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Freshness {
    pub ttl: Duration,
    pub empty_ttl: Duration,
    pub max_age: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pool {
    pub name: String,
    /// Bytes of memory for each node's tiles and their bookkeeping.
    pub capacity: u64,
    /// Bytes of disk for each node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk: Option<u64>,
    /// Requests a second that each node can answer as a holder. `None` is never the bottleneck.
    pub spc: Option<u32>,
    /// `None` leaves the count to `autoscaling`, or to something else, such as an HPA.
    pub replicas: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub autoscaling: Option<Autoscaling>,
    pub entry: bool,
}

impl Pool {
    /// How many nodes the pool has before anything scales it.
    pub fn initial_replicas(&self) -> u16 {
        self.replicas.or(self.autoscaling.map(|autoscaling| autoscaling.min_replicas)).unwrap_or(1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Autoscaling {
    pub min_replicas: u16,
    pub max_replicas: u16,
    /// In percent of SPC.
    pub target_utilization: u8,
    pub scale_down_delay: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Replication {
    pub budget_percent: u8,
    pub window: Duration,
    pub sigma: f64,
}

impl Default for Replication {
    fn default() -> Self {
        Self { budget_percent: 10, window: Duration::from_secs(10), sigma: 5.0 }
    }
}

/// During an upgrade, a layer that only a newer release can serve must not take the others down.
fn those_understood<'de, D: Deserializer<'de>, T: DeserializeOwned>(input: D) -> Result<Vec<T>, D::Error> {
    let items = Vec::<serde_json::Value>::deserialize(input)?;
    Ok(items.into_iter().filter_map(|item| T::deserialize(item).ok()).collect())
}

fn understood_or_default<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(input: D) -> Result<T, D::Error> {
    Ok(T::deserialize(serde_json::Value::deserialize(input)?).unwrap_or_default())
}
