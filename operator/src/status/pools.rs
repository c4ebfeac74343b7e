//! Reads each pool's StatefulSet and pods.

use std::{net::SocketAddr, sync::Arc};

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{ContainerStatus, Pod},
};
use kube::ResourceExt;

use crate::{
    layout::{self, ADMIN_PORT},
    planning::Endpoint,
    reconcile::Running,
    resource::{PoolStatus, controls},
};

#[derive(Debug)]
pub struct PoolView {
    pub counts: PoolStatus,
    pub is_entry: bool,
    /// Its pods that are ready and not terminating, by name.
    pub members: Vec<Endpoint>,
    /// Why the others are not, where Kubernetes says.
    pub obstacles: Vec<String>,
}

/// The pools of the settings in force. Labels alone do not make a pod a node: its StatefulSet must be ours.
pub fn view(cluster: &str, running: &Running, pods: &[Arc<Pod>]) -> Vec<PoolView> {
    let pools = running.settings.iter().flat_map(|settings| &settings.pools);
    pools
        .map(|pool| {
            let set = running.stateful_set(&pool.name);
            let mut pods: Vec<&Pod> = (pods.iter().map(Arc::as_ref))
                .filter(|pod| set.is_some_and(|set| controls(set, *pod)) && pod.metadata.deletion_timestamp.is_none())
                .collect();
            pods.sort_by_key(|pod| &pod.metadata.name);
            let (ready, unready): (Vec<&Pod>, Vec<&Pod>) = pods.into_iter().partition(|pod| address(pod).is_some());
            let wanted = set.and_then(|set| set.spec.as_ref()?.replicas);
            let updated = ready.iter().filter(|pod| set.is_some_and(|set| is_updated(pod, set)));
            let counts = PoolStatus {
                name: pool.name.clone(),
                replicas: wanted.unwrap_or(pool.initial_replicas().into()).into(),
                ready_replicas: super::count(ready.len()),
                updated_replicas: super::count(updated.count()),
            };
            let mut obstacles: Vec<_> = unready.iter().filter_map(|pod| obstacle(pod)).collect();
            if set.is_none() {
                obstacles.push(format!("StatefulSet {} is missing", layout::stateful_set(cluster, &pool.name)));
            }
            let member =
                |pod: &&Pod| Some(Endpoint { name: pod.name_any(), pool: pool.name.clone(), address: address(pod)? });
            PoolView { counts, is_entry: pool.entry, members: ready.iter().filter_map(member).collect(), obstacles }
        })
        .collect()
}

/// The admin port of a ready pod.
pub fn address(pod: &Pod) -> Option<SocketAddr> {
    let status = pod.status.as_ref()?;
    status.conditions.as_ref()?.iter().find(|condition| condition.type_ == "Ready" && condition.status == "True")?;
    Some(SocketAddr::new(status.pod_ip.as_ref()?.parse().ok()?, ADMIN_PORT))
}

fn is_updated(pod: &Pod, set: &StatefulSet) -> bool {
    // Until its controller has seen the last edit, a StatefulSet's status names the revision before it.
    set.status.as_ref().is_some_and(|status| {
        status.observed_generation >= set.metadata.generation
            && status.update_revision.as_ref() == pod.labels().get("controller-revision-hash")
    })
}

fn obstacle(pod: &Pod) -> Option<String> {
    let status = pod.status.as_ref()?;
    let unscheduled = (status.conditions.iter().flatten())
        .find(|condition| condition.type_ == "PodScheduled" && condition.status == "False")
        .map(|condition| format!("cannot be scheduled ({})", condition.message.as_deref().unwrap_or_default()));
    let mut containers = status.init_container_statuses.iter().chain(&status.container_statuses).flatten();
    Some(format!("pod {} {}", pod.name_any(), unscheduled.or_else(|| containers.find_map(container_obstacle))?))
}

fn container_obstacle(container: &ContainerStatus) -> Option<String> {
    let waiting = container.state.as_ref()?.waiting.as_ref()?;
    let name = &container.name;
    match waiting.reason.as_deref()? {
        "ContainerCreating" | "PodInitializing" => None,
        // These two alternate, and each change would be a write of the status.
        "ErrImagePull" | "ImagePullBackOff" => Some(format!("cannot pull the image of container {name}")),
        // Only this message is passed on. It names a missing Secret or a root user; others can quote a command line.
        "CreateContainerConfigError" => {
            Some(format!("cannot start container {name} ({})", waiting.message.as_deref().unwrap_or_default()))
        }
        reason => Some(format!("has container {name} in {reason}")),
    }
}
