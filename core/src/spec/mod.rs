//! The spec of a `TileCacheCluster` as users write it. Field comments are its API reference.

pub(crate) mod fault;
mod layer;
mod shape;
mod source;
mod units;
mod validate;

use std::{borrow::Cow, collections::BTreeMap};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use self::shape::conform_to;
pub use self::{
    fault::{Fault, Faults, printable},
    layer::*,
    shape::advice,
    source::*,
    units::{Quantity, parse_bytes, parse_duration},
    validate::Cluster,
};

pub(crate) const DURATION_PATTERN: &str = r"^(0|([0-9]+(\.[0-9]+)? ?[a-zA-Z]+ ?)+)$";

/// Tile sources, and the pools of pods that cache them as one.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterSpec {
    /// The layers to serve, each at `/tiles/{name}/{z}/{x}/{y}.{format}`.
    #[schemars(length(min = 1, max = 1000), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub layers: Vec<LayerSpec>,
    /// Groups of equal cache nodes. Each becomes a stateful set named `{cluster}-{pool}`.
    #[schemars(length(min = 1, max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub pools: Vec<PoolSpec>,
    /// Environment variables of the cache container. A source's URL can use them as `${NAME}`.
    #[schemars(length(max = 256), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub env: Option<Vec<EnvVar>>,
    /// Tile grids beyond the built-in `WebMercatorQuad` and `WorldCRS84Quad`.
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub grids: Option<Vec<GridSpec>>,
    /// How hard the whole cluster may press each source, over all the layers on that host.
    #[schemars(length(max = 256), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["host"]))]
    pub source_limits: Option<Vec<SourceLimit>>,
    /// The address at which clients reach the cluster, for capabilities and `TileJSON`. Default: from each request's headers.
    #[schemars(length(max = 1024))]
    pub public_url: Option<String>,
    /// How a full node chooses the tiles to evict.
    pub replacement: Option<ReplacementSpec>,
    /// How hot tiles are copied to more nodes.
    pub replication: Option<ReplicationSpec>,
    /// The Service through which clients reach the cluster.
    pub service: Option<ServiceSpec>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PoolSpec {
    /// Lower-case letters, digits and dashes.
    #[schemars(length(min = 1, max = 50), pattern(r"^[a-z0-9]([a-z0-9-]*[a-z0-9])?$"))]
    pub name: String,
    /// Each node's memory for tiles and their bookkeeping, such as 4Gi. The container's limit is derived from it.
    pub cache_capacity: Quantity,
    /// A disk for each node, which keeps tiles below memory and across restarts.
    pub disk: Option<DiskSpec>,
    /// Requests a second that each node can answer as a tile's holder. Left out, it is never the bottleneck.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub service_processing_capacity: Option<u32>,
    /// The number of nodes. With neither this nor `autoscaling`, the pool starts with one and anything else may scale it.
    #[schemars(range(min = 0, max = 1024))]
    pub replicas: Option<u16>,
    /// Has the operator set the number of nodes. Needs `serviceProcessingCapacity`, and cannot stand beside `replicas`.
    pub autoscaling: Option<AutoscalingSpec>,
    /// False keeps the pool out of the Service. It still holds tiles. Default: true.
    pub entry: Option<bool>,
    /// A pod template that is merged into the pool's own. The cache container is named `cache`.
    #[serde(default)]
    #[schemars(schema_with = "any_object")]
    pub pod_template: Option<Value>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DiskSpec {
    /// The size of each node's volume, from 16Mi to 4Ti. Its index takes up to a quarter of `cacheCapacity`.
    pub size: Quantity,
    /// The storage class of the volume claims. Default: the cluster's default class.
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// True takes the space from the host instead of a claim. The tiles then go with the pod. Default: false.
    pub empty_dir: Option<bool>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AutoscalingSpec {
    /// The fewest nodes. Default: 1.
    #[schemars(range(min = 1, max = 1024))]
    pub min_replicas: Option<u16>,
    /// The most nodes.
    #[schemars(range(min = 1, max = 1024))]
    pub max_replicas: u16,
    /// The cluster's demand to aim for, in percent of its service processing capacity. Default: 70.
    #[schemars(range(min = 1, max = 100))]
    pub target_utilization: Option<u8>,
    /// How long demand must stay low before nodes are taken away, up to 1h. Default: 5m.
    #[schemars(pattern(DURATION_PATTERN))]
    pub scale_down_delay: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct ServiceSpec {
    /// How the Service is exposed. Default: `ClusterIP`.
    pub r#type: Option<ServiceType>,
    /// The Service's annotations, such as those that configure a load balancer.
    pub annotations: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EnvVar {
    /// The variable's name.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// Its value. A layer whose URL uses it starts afresh when it changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32_768))]
    pub value: Option<String>,
    /// Where its value comes from, as in a container's `env`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub value_from: Option<Value>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct ReplacementSpec {
    /// `Stat` tunes itself to the traffic, and the others are there to compare it with. A change keeps the tiles. Default: Stat.
    pub policy: Option<PolicyKind>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReplicationSpec {
    /// The share of the cluster's memory that copies may take. 0 turns copying off. Default: 10.
    #[schemars(range(min = 0, max = 90))]
    pub budget_percent: Option<u8>,
    /// How often statistics are read and a plan is made, from 100ms to 1h. Default: 10s.
    #[schemars(pattern(DURATION_PATTERN))]
    pub window: Option<String>,
    /// How slowly popularity fades, in windows. Default: 5.
    #[schemars(range(min = 0.1, max = 25))]
    pub sigma: Option<f64>,
}

// Variants carry no doc comments: schemars would turn the enum into a `oneOf`, which a CRD cannot hold.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PolicyKind {
    #[default]
    Stat,
    SeqLen,
    StatClassic,
    Fifo,
    Lru,
    Lfu,
    Tail,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub enum ServiceType {
    ClusterIP,
    NodePort,
    LoadBalancer,
}

impl PolicyKind {
    pub const ALL: [Self; 7] =
        [Self::Stat, Self::SeqLen, Self::StatClassic, Self::Fifo, Self::Lru, Self::Lfu, Self::Tail];
}

fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "pattern": r"^\+?([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+-]?[0-9]+)?$",
        })
    }
}
