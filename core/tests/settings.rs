//! What a spec turns into, and how that travels between releases.

use std::time::Duration;

use serde_json::{Value, json};
use tilefleet_core::{
    settings::Settings,
    spec::{Cluster, Faults, PolicyKind},
    tile::LayerId,
    wire,
};

fn spec() -> Value {
    json!({
        "layers": [{"name": "map", "format": "png", "source": {"xyz": {"url": "http://${HOST}/{z}/{x}/{y}?k=${KEY}"}}}],
        "pools": [{"name": "a", "cacheCapacity": "1Gi"}],
        "env": [{"name": "HOST", "value": "tiles"}, {"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "s", "key": "k"}}}],
    })
}

fn settings_after(edit: impl FnOnce(&mut Value)) -> Settings {
    let mut spec = spec();
    edit(&mut spec);
    Cluster::validate("maps", &spec).unwrap().settings
}

#[test]
fn a_layers_id_changes_with_what_decides_its_bytes_and_nothing_else() {
    let id = |edit: fn(&mut Value)| settings_after(edit).layers[0].id;
    let original = id(|_| {});
    assert_eq!(original, LayerId(0x3af7_c2d7_9ee9_9a44), "stored tiles are found by this id in every release");

    assert_ne!(id(|spec| spec["layers"][0]["revision"] = "2".into()), original);
    assert_ne!(id(|spec| spec["layers"][0]["format"] = "webp".into()), original);
    assert_ne!(id(|spec| spec["layers"][0]["source"]["xyz"]["url"] = "http://b/{quadkey}".into()), original);
    assert_ne!(id(|spec| spec["env"][0]["value"] = "other".into()), original);

    assert_eq!(id(|spec| spec["layers"][0]["ttl"] = "1m".into()), original);
    assert_eq!(id(|spec| spec["layers"][0]["pools"] = json!(["a"])), original);
    assert_eq!(id(|spec| spec["layers"][0]["source"]["xyz"]["timeout"] = "1s".into()), original);
    assert_eq!(id(|spec| spec["env"][1]["valueFrom"]["secretKeyRef"]["name"] = "rotated".into()), original);
}

#[test]
fn a_short_ttl_shortens_the_other_defaults() {
    let rules = settings_after(|spec| spec["layers"][0]["ttl"] = "10s".into()).layers[0].freshness;
    assert_eq!([rules.max_age, rules.empty_ttl, rules.stale_while_revalidate], [Duration::from_secs(10); 3]);
}

#[test]
fn settings_of_format_1_still_read() {
    assert_eq!(wire::decode::<Settings>(include_bytes!("settings-format-1.json")).unwrap(), settings_after(|_| {}));
}

#[test]
fn a_newer_releases_settings_lose_only_what_this_one_cannot_honour() {
    let ours = settings_after(|_| {});
    let mut newer: Value = serde_json::from_slice(&wire::encode(&ours)).unwrap();
    let mut unknown_source = newer["layers"][0].clone();
    unknown_source["source"]["xyz"]["signing"] = "on".into();
    newer["layers"][0]["hint"] = "harmless".into();
    newer["layers"].as_array_mut().unwrap().push(unknown_source);
    newer["policy"] = "Clairvoyant".into();
    newer["extra"] = 1.into();
    let read: Settings = wire::decode(newer.to_string().as_bytes()).unwrap();
    assert_eq!((read.layers, read.policy), (ours.layers, PolicyKind::Stat));
}

#[test]
fn any_value_in_any_field_is_taken_or_named() {
    let mut full = spec();
    full["replication"] = json!({"budgetPercent": 5, "window": "1s", "sigma": 2});
    full["replacement"] = json!({"policy": "Stat"});
    full["pools"][0] = json!({"name": "a", "cacheCapacity": "1Gi", "replicas": 1, "entry": true, "podTemplate": {}});
    let odd = json!([null, true, -1, 0.5, u64::MAX, 1e300, "", "\n\u{0}é{", [], [null], [[]], {}, {"": {}}]);
    let mut pointers = vec![String::new()];
    while let Some(pointer) = pointers.pop() {
        match full.pointer(&pointer).unwrap() {
            Value::Object(fields) => pointers.extend(fields.keys().map(|name| format!("{pointer}/{name}"))),
            Value::Array(items) => pointers.extend((0..items.len()).map(|index| format!("{pointer}/{index}"))),
            _ => {}
        }
        for value in odd.as_array().unwrap() {
            let mut spec = full.clone();
            *spec.pointer_mut(&pointer).unwrap() = value.clone();
            for fault in Cluster::validate("maps", &spec).err().iter().flat_map(Faults::iter) {
                let is_precise = fault.field.starts_with("spec.") || pointer.is_empty();
                assert!(is_precise && !fault.to_string().contains('\n'), "{pointer} = {value}: {fault}");
            }
        }
    }
}
