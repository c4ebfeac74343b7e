//! Builds a valid cluster's objects. Nothing here talks to the API server.

mod budget;
mod config_map;
mod disk;
mod pod;
mod secret;
mod service;
mod stateful_set;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{ConfigMap, Secret, Service},
    policy::v1::PodDisruptionBudget,
};
use kube::{Resource, api::ObjectMeta};
use tilefleet_core::spec::{Cluster, Faults};

pub use self::{budget::BudgetApi, config_map::settings_in, secret::Token};
use crate::{layout::CLUSTER_LABEL, resource::TileCacheCluster};

/// The image of the cache container, where a pod template names no other.
#[derive(Clone, Debug)]
pub struct NodeImage {
    pub reference: String,
    /// `None` leaves it to Kubernetes.
    pub pull_policy: Option<String>,
}

#[derive(Debug, PartialEq)]
pub struct Objects {
    pub secret: Secret,
    pub config_map: ConfigMap,
    /// It is only ever created: purges write to it from then on.
    pub purge_log: ConfigMap,
    pub services: [Service; 2],
    pub budget: PodDisruptionBudget,
    /// In the order of the spec's pools.
    pub stateful_sets: Vec<StatefulSet>,
}

/// All that the objects are made from.
pub struct Blueprint<'a> {
    pub resource: &'a TileCacheCluster,
    pub cluster: &'a Cluster,
    pub token: &'a Token,
    pub empty_log: &'a str,
    pub image: &'a NodeImage,
    pub budget_api: BudgetApi,
}

impl Blueprint<'_> {
    pub fn build(&self) -> Result<Objects, Faults> {
        Ok(Objects {
            secret: secret::build(self),
            config_map: config_map::build(self),
            purge_log: config_map::empty_purge_log(self),
            services: [service::peers(self), service::tiles(self)],
            budget: budget::build(self),
            stateful_sets: (0..self.cluster.settings.pools.len())
                .map(|index| stateful_set::build(self, index))
                .collect::<Result<_, _>>()?,
        })
    }

    fn labels(&self) -> BTreeMap<String, String> {
        text_map([
            (CLUSTER_LABEL, &self.cluster.name),
            ("app.kubernetes.io/name", "tilefleet"),
            ("app.kubernetes.io/instance", &self.cluster.name),
            ("app.kubernetes.io/component", "cache"),
            ("app.kubernetes.io/managed-by", "tilefleet"),
        ])
    }

    fn metadata(&self, name: String) -> ObjectMeta {
        let mut owner = self.resource.controller_owner_ref(&());
        if let Some(owner) = &mut owner {
            // So that a foreground deletion, as Argo CD's, waits for the pods.
            owner.block_owner_deletion = Some(true);
        }
        ObjectMeta {
            name: Some(name),
            namespace: self.resource.metadata.namespace.clone(),
            labels: Some(self.labels()),
            owner_references: owner.map(|owner| vec![owner]),
            ..ObjectMeta::default()
        }
    }
}

fn text_map<const N: usize>(entries: [(&str, &str); N]) -> BTreeMap<String, String> {
    entries.into_iter().map(|(key, value)| (key.into(), value.into())).collect()
}
