//! The `TileCacheCluster` resource. Comments on the status's fields are its API reference.

use std::borrow::Cow;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, Resource, ResourceExt};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use tilefleet_core::{settings::Stamp, spec::ClusterSpec};

/// The spec as it was written. It is read only by validation, so that a malformed one gets a
/// condition and cannot break the watch of all the others.
#[derive(CustomResource, Clone, Debug, Serialize, Deserialize)]
#[kube(
    group = "tilefleet.dev",
    version = "v1alpha1",
    kind = "TileCacheCluster",
    shortname = "tcc",
    namespaced,
    status = "Status",
    doc = "A map-tile cache: pools of pods that act as one, behind a Service of the same name.",
    printcolumn = r#"{"name": "Status", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name": "Nodes", "type": "string", "jsonPath": ".status.nodes"}"#,
    printcolumn = r#"{"name": "Hit%", "type": "number", "jsonPath": ".status.hitPercent"}"#,
    printcolumn = r#"{"name": "Req/s", "type": "integer", "jsonPath": ".status.requestsPerSecond"}"#,
    printcolumn = r#"{"name": "Replicated", "type": "integer", "jsonPath": ".status.replicatedTiles"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1, "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(transparent)]
pub struct RawSpec(pub serde_json::Value);

impl JsonSchema for RawSpec {
    fn schema_name() -> Cow<'static, str> {
        ClusterSpec::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        ClusterSpec::json_schema(generator)
    }
}

impl TileCacheCluster {
    pub fn stamp(&self) -> Stamp {
        Stamp {
            created: self.creation_timestamp().map_or(0, |time| time.0.as_second()),
            generation: self.metadata.generation.unwrap_or(0),
        }
    }
}

/// Whether `owner` is the controller of `object`. A namesake that was deleted and made again is not.
pub fn controls(owner: &impl Resource, object: &impl Resource) -> bool {
    (object.owner_references().iter())
        .any(|reference| reference.controller == Some(true) && owner.meta().uid.as_ref() == Some(&reference.uid))
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation of the spec that the conditions are about.
    pub observed_generation: i64,
    /// Ready, Applied and Degraded.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Ready and wanted nodes over all pools, such as 2/3.
    pub nodes: String,
    /// The pools that are running.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub pools: Vec<PoolStatus>,
    /// The share of requests that did not wait for a source, in the last window that had any.
    pub hit_percent: Option<f64>,
    /// Over all nodes, in a recent window.
    pub requests_per_second: Option<i64>,
    /// The tiles that the plan gives copies beyond their homes.
    pub replicated_tiles: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PoolStatus {
    /// The pool's name.
    pub name: String,
    /// The nodes that its stateful set asks for.
    pub replicas: i64,
    /// Its nodes that are ready and not terminating.
    pub ready_replicas: i64,
    /// Those of them that run the newest pod template.
    pub updated_replicas: i64,
}
