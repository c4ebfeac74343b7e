//! Finds where a `podTemplate` clashes with what the operator puts in the pod.

use serde_json::Value;
use tilefleet_core::{
    TOKEN_VARIABLE,
    spec::{Faults, printable},
};

use super::{amount, entries};
use crate::layout::{
    ADMIN_PORT, ADMIN_PORT_NAME, CACHE_CONTAINER, DISK_FOLDER, LABEL_PREFIX, POD_IP_VARIABLE, POD_NAME_VARIABLE,
    SETTINGS_FOLDER, TILE_PORT, TILE_PORT_NAME, VOLUME_PREFIX, resident_mebibytes,
};

/// `path` is that of the pool's template, which may be malformed anywhere.
pub fn check(pool: &Value, path: &str, faults: &mut Faults) {
    let template = &pool["podTemplate"];
    for (field, value) in template["metadata"].as_object().into_iter().flatten() {
        if !value.is_null() && field != "labels" && field != "annotations" {
            faults.add(format!("{path}.metadata.{}", printable(field)), "only labels and annotations can be set");
        }
    }
    for label in template["metadata"]["labels"].as_object().into_iter().flat_map(|labels| labels.keys()) {
        if label.starts_with(LABEL_PREFIX) {
            let cause = format!("labels under {LABEL_PREFIX} select the pods, and the operator sets them");
            faults.add(format!("{path}.metadata.labels.{}", printable(label)), cause);
        }
    }

    let (path, pod) = (format!("{path}.spec"), &template["spec"]);
    if pod["restartPolicy"].as_str().is_some_and(|policy| policy != "Always") {
        faults.add(format!("{path}.restartPolicy"), "must be Always in a StatefulSet");
    }
    for (path, volume) in entries(pod, &path, "volumes") {
        if volume["name"].as_str().is_some_and(|name| name.starts_with(VOLUME_PREFIX)) {
            faults.add(format!("{path}.name"), format!("names that start with {VOLUME_PREFIX} are the operator's"));
        }
    }
    unique(entries(pod, &path, "volumes"), faults);
    let containers = || entries(pod, &path, "initContainers").chain(entries(pod, &path, "containers"));
    unique(containers(), faults);
    for (path, container) in containers() {
        ports(container, &path, faults);
        if container["name"] != CACHE_CONTAINER {
            if container["image"].as_str().is_none_or(str::is_empty) {
                let cause = format!("is required in every container but the one named {CACHE_CONTAINER}");
                faults.add(format!("{path}.image"), cause);
            }
        } else if path.contains(".initContainers[") {
            faults.add(format!("{path}.name"), "is the name of the cache container");
        } else {
            cache_container(container, pool, &path, faults);
        }
    }
}

/// Entries are merged by name, so a second of one name would silently change the first.
fn unique<'a>(entries: impl Iterator<Item = (String, &'a Value)>, faults: &mut Faults) {
    let mut seen = std::collections::HashSet::new();
    for (path, entry) in entries {
        if let Some(name) = entry["name"].as_str().filter(|name| !seen.insert(*name)) {
            faults.add(format!("{path}.name"), format!("\"{}\" is used twice", printable(name)));
        }
    }
}

fn ports(container: &Value, path: &str, faults: &mut Faults) {
    for (path, port) in entries(container, path, "ports") {
        let ours = [(TILE_PORT, TILE_PORT_NAME), (ADMIN_PORT, ADMIN_PORT_NAME)];
        for (number, name) in ours {
            let is_that_port = port["containerPort"] == number;
            if is_that_port && container["name"] == CACHE_CONTAINER {
                if port["name"].as_str().is_some_and(|given| given != name) {
                    faults.add(format!("{path}.name"), format!("the cache's port {number} is named {name}"));
                }
            } else if is_that_port {
                faults.add(format!("{path}.containerPort"), format!("the cache listens on {number}"));
            } else if port["name"] == name {
                faults.add(format!("{path}.name"), format!("is the name of the cache's port {number}"));
            }
        }
    }
}

fn cache_container(container: &Value, pool: &Value, path: &str, faults: &mut Faults) {
    for field in ["command", "args"] {
        if !container[field].is_null() {
            faults.add(format!("{path}.{field}"), "the operator sets the cache's command line");
        }
    }
    for (path, variable) in entries(container, path, "env") {
        if [TOKEN_VARIABLE, POD_NAME_VARIABLE, POD_IP_VARIABLE].iter().any(|ours| variable["name"] == *ours) {
            faults.add(format!("{path}.name"), "the operator sets this variable itself");
        }
    }
    for (path, mount) in entries(container, path, "volumeMounts") {
        if mount["mountPath"].as_str().is_some_and(|at| std::path::Path::new(at).starts_with(SETTINGS_FOLDER)) {
            faults.add(format!("{path}.mountPath"), format!("the cache's settings are mounted at {SETTINGS_FOLDER}"));
        }
        if pool["disk"].is_object()
            && mount["mountPath"].as_str().map(std::path::Path::new) == Some(DISK_FOLDER.as_ref())
        {
            faults.add(format!("{path}.mountPath"), format!("the pool's disk is mounted at {DISK_FOLDER}"));
        }
    }
    let bytes = |value: &Value| value.as_u64().or_else(|| amount(value.as_str()?));
    if let (Some(limit), Some(capacity)) =
        (bytes(&container["resources"]["limits"]["memory"]), bytes(&pool["cacheCapacity"]))
    {
        let least = resident_mebibytes(capacity);
        if limit >> 20 < least {
            let cause = format!("a full cache needs {least}Mi; raise this, leave it out, or lower cacheCapacity");
            faults.add(format!("{path}.resources.limits.memory"), cause);
        }
    }
}
