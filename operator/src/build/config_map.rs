//! What nodes start from: the purge log, and the last valid settings, which also serve an operator that finds the
//! spec broken.

use k8s_openapi::api::core::v1::ConfigMap;
use tilefleet_core::{settings::Settings, wire};

use super::{Blueprint, text_map};
use crate::layout::{self, PURGES_KEY, SETTINGS_KEY};

pub fn build(blueprint: &Blueprint) -> ConfigMap {
    let settings = Settings { stamp: blueprint.resource.stamp(), ..blueprint.cluster.settings.clone() };
    ConfigMap {
        metadata: blueprint.metadata(layout::config_map(&blueprint.cluster.name)),
        data: Some(text_map([(SETTINGS_KEY, &String::from_utf8_lossy(&wire::encode(&settings)))])),
        ..ConfigMap::default()
    }
}

pub fn empty_purge_log(blueprint: &Blueprint) -> ConfigMap {
    ConfigMap {
        metadata: blueprint.metadata(layout::purges(&blueprint.cluster.name)),
        data: Some(text_map([(PURGES_KEY, blueprint.empty_log)])),
        ..ConfigMap::default()
    }
}

pub fn settings_in(config_map: &ConfigMap) -> Option<Settings> {
    wire::decode(config_map.data.as_ref()?.get(SETTINGS_KEY)?.as_bytes()).ok()
}
