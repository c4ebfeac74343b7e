//! Fixtures that this crate's tests share.

use k8s_openapi::api::apps::v1::StatefulSet;
use serde_json::{Value, json};
use tilefleet_core::settings::Settings;

/// One layer, and one pool named `fast`.
pub fn spec() -> Value {
    json!({
        "layers": [{"name": "streets", "format": "png", "source": {"xyz": {"url": "http://source/{z}/{x}/{y}.png"}}}],
        "pools": [{"name": "fast", "cacheCapacity": "1Gi", "replicas": 2}],
    })
}

pub fn settings() -> Settings {
    crate::validate("maps", &spec()).unwrap().settings
}

pub fn stateful_set(pool: &str, replicas: i32, ready: i32) -> StatefulSet {
    serde_json::from_value(json!({
        "metadata": {"name": format!("maps-{pool}"), "uid": pool, "generation": 1, "labels": {"tilefleet.dev/pool": pool}},
        "spec": {"replicas": replicas},
        "status": {"observedGeneration": 1, "readyReplicas": ready, "updateRevision": "new"},
    }))
    .unwrap()
}
