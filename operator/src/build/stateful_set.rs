//! A pool's StatefulSet. A node's identity is its pod's name, so a restarted pod keeps its share of tiles.

use k8s_openapi::{
    api::apps::v1::{StatefulSet, StatefulSetSpec},
    apimachinery::pkg::apis::meta::v1::LabelSelector,
};
use tilefleet_core::spec::Faults;
use xxhash_rust::xxh3::xxh3_64;

use super::{Blueprint, disk::Disk, pod, text_map};
use crate::layout::{self, CLUSTER_LABEL, POOL_LABEL, TEMPLATE_ANNOTATION};

pub fn build(blueprint: &Blueprint, pool_index: usize) -> Result<StatefulSet, Faults> {
    let (cluster, pool) = (&blueprint.cluster.name, &blueprint.cluster.settings.pools[pool_index]);
    let selector = text_map([(CLUSTER_LABEL, cluster), (POOL_LABEL, &pool.name)]);
    let mut metadata = blueprint.metadata(layout::stateful_set(cluster, &pool.name));
    metadata.labels.get_or_insert_default().extend(selector.clone());
    let template = pod::template(blueprint, pool_index)?;
    let hash = xxh3_64(serde_json::json!(template).to_string().as_bytes());
    metadata.annotations = Some(text_map([(TEMPLATE_ANNOTATION, &format!("{hash:016x}"))]));
    let claim = Disk::of(blueprint.cluster, pool_index).and_then(|disk| disk.claim(blueprint));
    let spec = StatefulSetSpec {
        replicas: pool.replicas.map(i32::from),
        selector: LabelSelector { match_labels: Some(selector), match_expressions: None },
        service_name: Some(layout::peers_service(cluster)),
        // Nodes need no order, and one that cannot start must not keep the others from it.
        pod_management_policy: Some("Parallel".into()),
        template,
        volume_claim_templates: claim.map(|claim| vec![claim]),
        ..StatefulSetSpec::default()
    };
    Ok(StatefulSet { metadata, spec: Some(spec), status: None })
}
