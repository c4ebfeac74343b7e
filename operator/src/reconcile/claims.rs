//! Changes a running pool's volume claims, which Kubernetes does not do by itself. A StatefulSet's claim
//! template cannot be edited, so the set is made anew around its pods. All state is in those objects.

use std::time::Duration;

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{PersistentVolumeClaim, Pod},
};
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions},
};
use serde_json::{Value, json};
use tracing::info;

use super::{Failure, rollout};
use crate::{
    layout::{CLUSTER_LABEL, DISK_VOLUME, POOL_LABEL},
    resource::controls,
    status::pools::address,
    validate::amount,
};

/// The garbage collector has this long to let go of a StatefulSet's pods, before the reconcile is tried again.
const ORPHANING_POLLS: usize = 150;
const POLL_PAUSE: Duration = Duration::from_millis(200);

/// Whether the wanted set can take the place of the live one only by replacing it.
pub fn differ(wanted: &StatefulSet, live: &StatefulSet) -> bool {
    let terms =
        |set| template(set).map(|claim| (size(claim), claim.spec.as_ref().map(|spec| &spec.storage_class_name)));
    terms(wanted) != terms(live) || live.metadata.deletion_timestamp.is_some() && is_orphaning(live)
}

/// Asks for more space for the pool's claims that are too small. None can shrink: its node then uses less of it.
pub async fn expand(client: &Client, set: &StatefulSet, pool_index: usize, dry_run: bool) -> Result<(), Failure> {
    let Some(wanted) = template(set) else { return Ok(()) };
    let api = Api::<PersistentVolumeClaim>::namespaced(client.clone(), &set.namespace().unwrap_or_default());
    let claims = api.list(&of_pool(set)).await.map_err(|error| Failure::api("reading the volume claims", &error))?;
    let prefix = format!("{DISK_VOLUME}-{}-", set.name_any());
    let patch = Patch::Merge(json!({"spec": {"resources": wanted.spec.as_ref().map(|spec| &spec.resources)}}));
    // One that has no volume yet cannot be resized.
    let is_bound = |claim: &PersistentVolumeClaim| claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some());
    for claim in claims.iter().filter(|claim| claim.metadata.deletion_timestamp.is_none() && is_bound(claim)) {
        let name = claim.name_any();
        if name.starts_with(&prefix) && size(claim) < size(wanted) {
            let step = format!(
                "spec.pools[{pool_index}].disk.size: cannot expand claim {name}; restore the size, or rename the pool to get new volumes"
            );
            let params = PatchParams { dry_run, ..PatchParams::default() };
            api.patch(&name, &params, &patch).await.map_err(|error| Failure::api(&step, &error))?;
        }
    }
    Ok(())
}

/// Deletes the StatefulSet but not its pods, and waits until it is gone.
pub async fn orphan(client: &Client, live: &StatefulSet) -> Result<(), Failure> {
    let api = Api::<StatefulSet>::namespaced(client.clone(), &live.namespace().unwrap_or_default());
    let name = live.name_any();
    let failure = |error| Failure::api(&format!("replacing StatefulSet {name}"), &error);
    let this_one = Preconditions { uid: live.uid(), resource_version: None };
    api.delete(&name, &DeleteParams::orphan().preconditions(this_one)).await.map_err(failure)?;
    info!("replacing StatefulSet {name}, since its disk changed; its pods run on");
    for _ in 0..ORPHANING_POLLS {
        if api.get_opt(&name).await.map_err(failure)?.is_none() {
            return Ok(());
        }
        tokio::time::sleep(POLL_PAUSE).await;
    }
    Err(Failure::Api(format!("StatefulSet {name} is still being deleted")))
}

/// The count that keeps the pods which an interrupted replacement left without a set.
pub async fn orphaned_replicas(client: &Client, wanted: &StatefulSet) -> Result<Option<i32>, Failure> {
    let pods = pods_of(client, wanted).await?;
    let is_orphan = |pod: &Pod| pod.owner_references().is_empty() && pod.metadata.deletion_timestamp.is_none();
    Ok(pods.iter().filter(|(_, pod)| is_orphan(pod)).map(|(ordinal, _)| ordinal.saturating_add(1)).max())
}

/// The StatefulSet's controller tries to add the claim to a running pod, fails, and so never rolls.
/// This evicts such pods, one at a time. Tells whether there is more to do.
pub async fn replace_pods_without_claim(client: &Client, set: &StatefulSet) -> Result<bool, Failure> {
    let is_settled = set.status.as_ref().is_some_and(|status| {
        status.observed_generation >= set.metadata.generation && status.updated_replicas.unwrap_or(0) >= status.replicas
    });
    if template(set).is_none() || is_settled || rollout::is_held(set) {
        return Ok(false);
    }
    let pods = pods_of(client, set).await?;
    if let Some(pod) = next_to_replace(&pods).filter(|pod| controls(set, *pod)) {
        evict(client, pod).await?;
    }
    Ok(pods.iter().any(|(_, pod)| !has_claim(pod)))
}

async fn evict(client: &Client, pod: &Pod) -> Result<(), Failure> {
    let (api, name) = (Api::<Pod>::namespaced(client.clone(), &pod.namespace().unwrap_or_default()), pod.name_any());
    // With no apiVersion, the server takes the one that it serves.
    let eviction = json!({"metadata": {"name": name}, "deleteOptions": {"preconditions": {"uid": pod.uid()}}});
    match api.create_subresource::<_, Value>("eviction", &name, &PostParams::default(), &eviction).await {
        Ok(_) => info!("evicted pod {name}, so that it comes back with its disk"),
        // It is gone or was replaced, or the disruption budget says to wait.
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409 | 429) => {}
        Err(error) => return Err(Failure::api(&format!("evicting pod {name}"), &error)),
    }
    Ok(())
}

/// The lowest, as the controller gets no further than that one, and only once all before it are back.
fn next_to_replace(pods: &[(i32, Pod)]) -> Option<&Pod> {
    let is_staying = |pod: &Pod| pod.metadata.deletion_timestamp.is_none();
    let (ordinal, next) = pods.iter().filter(|(_, pod)| !has_claim(pod)).min_by_key(|(ordinal, _)| *ordinal)?;
    let back = pods.iter().filter(|(other, pod)| other < ordinal && is_staying(pod) && address(pod).is_some());
    (is_staying(next) && i32::try_from(back.count()) == Ok(*ordinal)).then_some(next)
}

/// With their ordinals.
async fn pods_of(client: &Client, set: &StatefulSet) -> Result<Vec<(i32, Pod)>, Failure> {
    let api = Api::<Pod>::namespaced(client.clone(), &set.namespace().unwrap_or_default());
    let pods = api.list(&of_pool(set)).await.map_err(|error| Failure::api("reading a pool's pods", &error))?;
    let prefix = format!("{}-", set.name_any());
    let ordinal = |pod: &Pod| pod.name_any().strip_prefix(&prefix)?.parse::<u16>().ok();
    Ok(pods.into_iter().filter_map(|pod| Some((ordinal(&pod)?.into(), pod))).collect())
}

fn of_pool(set: &StatefulSet) -> ListParams {
    let term = |label| format!("{label}={}", set.labels().get(label).map_or("", String::as_str));
    ListParams::default().labels(&[CLUSTER_LABEL, POOL_LABEL].map(term).join(","))
}

fn has_claim(pod: &Pod) -> bool {
    let mut volumes = pod.spec.iter().flat_map(|spec| spec.volumes.iter().flatten());
    volumes.any(|volume| volume.name == DISK_VOLUME && volume.persistent_volume_claim.is_some())
}

fn is_orphaning(set: &StatefulSet) -> bool {
    set.finalizers().iter().any(|finalizer| finalizer == "orphan")
}

fn template(set: &StatefulSet) -> Option<&PersistentVolumeClaim> {
    set.spec.as_ref()?.volume_claim_templates.as_ref()?.first()
}

fn size(claim: &PersistentVolumeClaim) -> Option<u64> {
    amount(&claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(ordinal: i32, state: &str) -> Pod {
        let is = |word| state.contains(word);
        serde_json::from_value(json!({
            "metadata": {"name": ordinal.to_string(), "deletionTimestamp": is("leaving").then_some("2026-01-01T00:00:00Z")},
            "spec": {"containers": [], "volumes": [
                {"name": DISK_VOLUME, "persistentVolumeClaim": is("new").then_some(json!({"claimName": "c"}))},
            ]},
            "status": {"podIP": "10.0.0.1", "conditions": [{"type": "Ready", "status": if is("unready") { "False" } else { "True" }}]},
        }))
        .unwrap()
    }

    #[test]
    fn pods_get_their_claims_one_at_a_time() {
        for (states, expected) in [
            (["", "", ""], Some("0")),
            (["leaving", "", ""], None),
            (["gone", "", ""], None),
            (["new unready", "", ""], None),
            (["new", "unready", ""], Some("1")),
            (["new", "new", "new"], None),
        ] {
            let present = (0..).zip(states).filter(|(_, state)| *state != "gone");
            let pods: Vec<_> = present.map(|(ordinal, state)| (ordinal, pod(ordinal, state))).collect();
            assert_eq!(next_to_replace(&pods).map(ResourceExt::name_any).as_deref(), expected, "{states:?}");
        }
    }
}
