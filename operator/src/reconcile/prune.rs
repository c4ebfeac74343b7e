//! Deletes the pools that were taken out of the spec.

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, Preconditions},
    runtime::events::EventType,
};
use tilefleet_core::settings::Settings;

use super::Failure;
use crate::{
    layout::POOL_LABEL,
    resource::TileCacheCluster,
    status::{Notice, announce},
};

/// Tells whether anything was deleted. `running` holds only what the resource owns.
pub async fn prune(
    client: &Client,
    resource: &TileCacheCluster,
    settings: &Settings,
    running: &[StatefulSet],
) -> Result<bool, Failure> {
    let api = Api::<StatefulSet>::namespaced(client.clone(), &resource.namespace().unwrap_or_default());
    let removable = removable(settings, running);
    for set in &removable {
        let name = set.name_any();
        let this_one = Preconditions { uid: set.uid(), resource_version: None };
        match api.delete(&name, &DeleteParams::background().preconditions(this_one)).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => {}
            Err(error) => return Err(Failure::api(&format!("deleting StatefulSet {name}"), &error)),
            Ok(_) => {
                let message = format!("Deleted StatefulSet {name}, whose pool is no longer in the spec");
                announce(client, resource, Notice { kind: EventType::Normal, reason: "PoolRemoved".into(), message })
                    .await;
            }
        }
    }
    Ok(!removable.is_empty())
}

/// A pool that is being replaced serves on until another can take its clients.
fn removable<'a>(settings: &Settings, running: &'a [StatefulSet]) -> Vec<&'a StatefulSet> {
    let pool_of = |set: &StatefulSet| settings.pool(set.labels().get(POOL_LABEL)?);
    let is_serving = |set: &StatefulSet| set.status.as_ref().and_then(|status| status.ready_replicas) > Some(0);
    let is_entrance_wanted = settings.pools.iter().any(|pool| pool.entry && pool.replicas != Some(0));
    let is_entrance_open = running.iter().any(|set| pool_of(set).is_some_and(|pool| pool.entry) && is_serving(set));
    (running.iter())
        .filter(|set| pool_of(set).is_none() && set.metadata.deletion_timestamp.is_none())
        .filter(|set| is_entrance_open || !is_entrance_wanted || !is_serving(set))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{settings, stateful_set};

    #[test]
    fn a_removed_pool_goes_once_another_is_serving() {
        let names = |settings: &Settings, running: &[StatefulSet]| -> Vec<_> {
            removable(settings, running).into_iter().map(ResourceExt::name_any).collect()
        };
        let (old, mut settings) = (stateful_set("old", 2, 2), settings());
        assert!(names(&settings, &[old.clone(), stateful_set("fast", 2, 0)]).is_empty());
        assert_eq!(names(&settings, &[old.clone(), stateful_set("fast", 2, 1)]), ["maps-old"]);
        assert_eq!(names(&settings, &[stateful_set("old", 2, 0)]), ["maps-old"]);
        settings.pools[0].replicas = Some(0);
        assert_eq!(names(&settings, &[old]), ["maps-old"]);
    }
}
