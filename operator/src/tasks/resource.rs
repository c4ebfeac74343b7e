//! The `TileCacheTask` resource. Comments on the status's fields are its API reference.

use std::borrow::Cow;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use tilefleet_core::task::{Tally, TaskSpec};

/// The spec as it was written, so that a malformed one fails alone.
#[derive(CustomResource, Clone, Debug, Serialize, Deserialize)]
#[kube(
    group = "tilefleet.dev",
    version = "v1alpha1",
    kind = "TileCacheTask",
    shortname = "tct",
    namespaced,
    status = "TaskStatus",
    doc = "A purge or a seed of some tiles of a TileCacheCluster.",
    printcolumn = r#"{"name": "Cluster", "type": "string", "jsonPath": ".spec.cluster"}"#,
    printcolumn = r#"{"name": "Action", "type": "string", "jsonPath": ".spec.action"}"#,
    printcolumn = r#"{"name": "Layer", "type": "string", "jsonPath": ".spec.layer"}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Tiles", "type": "integer", "jsonPath": ".status.tiles"}"#,
    printcolumn = r#"{"name": "Done%", "type": "integer", "jsonPath": ".status.percentDone"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1, "jsonPath": ".status.message"}"#
)]
#[serde(transparent)]
pub struct RawTaskSpec(pub serde_json::Value);

impl JsonSchema for RawTaskSpec {
    fn schema_name() -> Cow<'static, str> {
        TaskSpec::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        TaskSpec::json_schema(generator)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Succeeded,
    Failed,
    Cancelled,
}

/// How far the task has come. An operator that takes over goes on from here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct TaskStatus {
    /// The generation of the spec that this is about.
    pub observed_generation: i64,
    /// A purge has succeeded once no node can serve what was fetched before it.
    pub phase: Phase,
    /// What the task waits for, or how it ended.
    pub message: String,
    /// Complete and Failed, for `kubectl wait`.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The tiles that the task selects in one grid.
    pub tiles: Option<u64>,
    /// From 0 to 100.
    pub percent_done: u8,
    /// Of a seed: the tiles that were fetched.
    pub fetched: u64,
    /// Those of them that came to a node that was full.
    pub crowded: u64,
    /// Of a seed: the tiles that were fresh already, or outside the layer.
    pub skipped: u64,
    /// Of a seed: the tiles that the source kept failing on.
    pub failed: u64,
    /// Of a purge: its number in the cluster's log. From then on it takes effect, whatever becomes of the task.
    pub purge_number: Option<u32>,
    /// Of a purge: the running nodes that have not confirmed it.
    pub waiting_for: Vec<String>,
    /// When it ended.
    pub finished_at: Option<Time>,
}

impl TaskStatus {
    pub fn tally(&self) -> Tally {
        Tally { fetched: self.fetched, crowded: self.crowded, skipped: self.skipped, failed: self.failed }
    }

    pub fn set_tally(&mut self, tally: Tally) {
        Tally { fetched: self.fetched, crowded: self.crowded, skipped: self.skipped, failed: self.failed } = tally;
        self.percent_done = (100 * tally.done() / self.tiles.unwrap_or(0).max(1)).min(100) as u8;
    }
}

impl TileCacheTask {
    /// `None` until the operator has seen the last edit.
    pub fn current_status(&self) -> Option<&TaskStatus> {
        self.status.as_ref().filter(|status| Some(status.observed_generation) == self.metadata.generation)
    }

    pub fn is_finished(&self) -> bool {
        self.current_status().is_some_and(|status| !matches!(status.phase, Phase::Pending | Phase::Running))
    }

    pub fn field(&self, name: &str) -> &str {
        self.spec.0[name].as_str().unwrap_or_default()
    }
}
