//! A valid spec with its defaults filled in: all that nodes and the planner need to know of it.
//!
//! This travels in plans and in the nodes' `ConfigMap`, so it is a wire format.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};

use crate::{
    spec::{EmptyTile, PolicyKind, TileFormat},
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
}

impl Settings {
    pub fn layer(&self, id: LayerId) -> Option<&Layer> {
        self.layers.iter().find(|layer| layer.id == id)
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
    pub format: TileFormat,
    pub source: Source,
    pub freshness: Freshness,
    pub empty_tile: EmptyTile,
    pub min_zoom: u8,
    pub max_zoom: u8,
    pub attribution: Option<String>,
    /// The pools that can reach the source. Empty means all.
    pub pools: Vec<String>,
}

impl Layer {
    /// Whether a node of this pool may be a home of the layer's tiles.
    pub fn is_homed_in(&self, pool: &str) -> bool {
        self.pools.is_empty() || self.pools.iter().any(|name| name == pool)
    }
}

/// Unknown fields are refused: a node that ignored one could store other bytes under the same id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Source {
    Xyz { url: UrlTemplate, timeout: Duration },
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
    /// Requests a second that each node can answer as a holder. `None` is never the bottleneck.
    pub spc: Option<u32>,
    /// `None` leaves the count to something else, such as an HPA.
    pub replicas: Option<u16>,
    pub entry: bool,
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
