//! A pool's pod template: the cache container and safe defaults, under the user's `podTemplate`.
//!
//! Whatever is in here restarts the pool when it changes. What a plan can carry stays out.

use std::collections::BTreeMap;

use k8s_openapi::{
    DeepMerge,
    api::core::v1::{
        Capabilities, ConfigMapProjection, Container, ContainerPort, EnvVar, EnvVarSource, HTTPGetAction,
        ObjectFieldSelector, PodSecurityContext, PodSpec, PodTemplateSpec, Probe, ProjectedVolumeSource,
        SeccompProfile, SecurityContext, TopologySpreadConstraint, Volume, VolumeMount, VolumeProjection,
    },
    apimachinery::pkg::{api::resource::Quantity, apis::meta::v1::LabelSelector, util::intstr::IntOrString},
};
use kube::api::ObjectMeta;
use serde::de::DeserializeOwned;
use tilefleet_core::{TOKEN_VARIABLE, settings::Pool, spec::Faults};

use super::{Blueprint, disk::Disk, secret, text_map};
use crate::{
    layout::{
        self, ADMIN_PORT, ADMIN_PORT_NAME, CACHE_CONTAINER, CLUSTER_LABEL, ENTRY_LABEL, POD_IP_VARIABLE,
        POD_NAME_VARIABLE, POOL_LABEL, PURGES_KEY, SETTINGS_FOLDER, SETTINGS_KEY, TILE_PORT, TILE_PORT_NAME,
        VOLUME_PREFIX,
    },
    validate::amount,
};

/// Room above a full node's resident memory, for bodies in flight and socket buffers.
const HEADROOM_MEBIBYTES: u64 = 256;
/// A stopping node serves on for 5 s, then has 20 s for its requests and for handing over, and 4 s for its disk.
const LEAST_GRACE_SECONDS: i64 = 30;

pub fn template(blueprint: &Blueprint, pool_index: usize) -> Result<PodTemplateSpec, Faults> {
    let cluster = blueprint.cluster;
    let pool = &cluster.settings.pools[pool_index];
    let mut template = defaults(blueprint, pool);
    if let Some(given) = &cluster.spec.pools[pool_index].pod_template {
        template.merge_from(typed(given, &format!("spec.pools[{pool_index}].podTemplate"))?);
    }

    // Ours go last in each list, so that an index in the API server's messages is the user's index too.
    let pod = template.spec.get_or_insert_default();
    pod.termination_grace_period_seconds = pod.termination_grace_period_seconds.max(Some(LEAST_GRACE_SECONDS));
    pod.topology_spread_constraints.get_or_insert_with(|| vec![spread_over_hosts(&cluster.name)]);
    let mut cache = cache_container(blueprint, pool)?;
    let given = pod.containers.iter().position(|container| container.name == CACHE_CONTAINER);
    if let Some(index) = given {
        cache.merge_from(pod.containers.remove(index));
    }
    // After every variable of the user's, since `$(NAME)` expands only to those before it.
    cache.env.get_or_insert_default().push(variable(TOKEN_VARIABLE, secret::reference(&cluster.name)));
    fill_resources(&mut cache, pool);
    if let Some(disk) = Disk::of(cluster, pool_index) {
        disk.mount(pod, &mut cache);
    }
    pod.containers.insert(given.unwrap_or(pod.containers.len()), cache);
    let files = [layout::config_map(&cluster.name), layout::purges(&cluster.name)].map(|name| VolumeProjection {
        config_map: Some(ConfigMapProjection { name, ..ConfigMapProjection::default() }),
        ..VolumeProjection::default()
    });
    pod.volumes.get_or_insert_default().push(Volume {
        name: settings_volume(),
        projected: Some(ProjectedVolumeSource { sources: Some(files.into()), default_mode: None }),
        ..Volume::default()
    });
    pod.containers.iter_mut().chain(pod.init_containers.iter_mut().flatten()).for_each(fill_container);
    Ok(template)
}

fn defaults(blueprint: &Blueprint, pool: &Pool) -> PodTemplateSpec {
    let mut labels = blueprint.labels();
    labels.extend(text_map([(POOL_LABEL, &pool.name), (ENTRY_LABEL, &pool.entry.to_string())]));
    let annotations = text_map([
        ("kubectl.kubernetes.io/default-container", CACHE_CONTAINER),
        ("tilefleet.dev/token-id", &blueprint.token.id),
    ]);
    let spec = PodSpec {
        automount_service_account_token: Some(false),
        // A Service named tilefleet would otherwise set variables that look like ours.
        enable_service_links: Some(false),
        // No user is named: the images' own stand, and OpenShift can assign one.
        security_context: Some(PodSecurityContext {
            run_as_non_root: Some(true),
            seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
            ..PodSecurityContext::default()
        }),
        ..PodSpec::default()
    };
    let metadata = ObjectMeta { labels: Some(labels), annotations: Some(annotations), ..ObjectMeta::default() };
    PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) }
}

/// A wish and no demand, so that a cluster with few hosts still runs every pod.
fn spread_over_hosts(cluster: &str) -> TopologySpreadConstraint {
    let labels = text_map([(CLUSTER_LABEL, cluster)]);
    TopologySpreadConstraint {
        max_skew: 1,
        topology_key: "kubernetes.io/hostname".into(),
        when_unsatisfiable: "ScheduleAnyway".into(),
        label_selector: Some(LabelSelector { match_labels: Some(labels), match_expressions: None }),
        ..TopologySpreadConstraint::default()
    }
}

fn cache_container(blueprint: &Blueprint, pool: &Pool) -> Result<Container, Faults> {
    let mut env = vec![pod_field(POD_NAME_VARIABLE, "metadata.name"), pod_field(POD_IP_VARIABLE, "status.podIP")];
    for (index, given) in blueprint.cluster.spec.env.iter().flatten().enumerate() {
        env.push(typed(&serde_json::json!(given), &format!("spec.env[{index}]"))?);
    }
    let port = |name: &str, number: u16| ContainerPort {
        name: Some(name.into()),
        container_port: number.into(),
        ..ContainerPort::default()
    };
    Ok(Container {
        name: CACHE_CONTAINER.into(),
        image: Some(blueprint.image.reference.clone()),
        image_pull_policy: blueprint.image.pull_policy.clone(),
        args: Some(vec![
            "node".into(),
            format!("--name=$({POD_NAME_VARIABLE})"),
            format!("--pool={}", pool.name),
            format!("--capacity={}", pool.capacity),
            format!("--settings={SETTINGS_FOLDER}/{SETTINGS_KEY}"),
            format!("--purges={SETTINGS_FOLDER}/{PURGES_KEY}"),
            format!("--peers={}:{ADMIN_PORT}", layout::peers_service(&blueprint.cluster.name)),
            format!("--advertise=$({POD_IP_VARIABLE})"),
        ]),
        env: Some(env),
        ports: Some(vec![port(TILE_PORT_NAME, TILE_PORT), port(ADMIN_PORT_NAME, ADMIN_PORT)]),
        readiness_probe: Some(probe("/readyz", 2, 3)),
        // Slow to give up: a restart empties the node, and peers already route around a frozen one.
        liveness_probe: Some(probe("/healthz", 10, 6)),
        security_context: Some(SecurityContext { read_only_root_filesystem: Some(true), ..Default::default() }),
        termination_message_policy: Some("FallbackToLogsOnError".into()),
        volume_mounts: Some(vec![VolumeMount {
            name: settings_volume(),
            mount_path: SETTINGS_FOLDER.into(),
            read_only: Some(true),
            ..VolumeMount::default()
        }]),
        ..Container::default()
    })
}

/// Adds the requests and the limit that the user left out, and never so that a request passes its limit.
fn fill_resources(cache: &mut Container, pool: &Pool) {
    let resources = cache.resources.get_or_insert_default();
    let (requests, limits): (_, &mut BTreeMap<_, _>) =
        (resources.requests.get_or_insert_default(), resources.limits.get_or_insert_default());
    if !limits.contains_key("cpu") {
        requests.entry("cpu".into()).or_insert_with(|| Quantity("100m".into()));
    }
    let resident = layout::resident_mebibytes(pool.capacity);
    let request = requests.entry("memory".into()).or_insert_with(|| Quantity(format!("{resident}Mi")));
    let limit = (resident + HEADROOM_MEBIBYTES).max(amount(&request.0).unwrap_or(0).div_ceil(1 << 20));
    limits.entry("memory".into()).or_insert_with(|| Quantity(format!("{limit}Mi")));
}

/// Fills in what the `restricted` Pod Security level asks of each container, where the user is silent.
fn fill_container(container: &mut Container) {
    let security = container.security_context.get_or_insert_default();
    let added = security.capabilities.as_ref().and_then(|capabilities| capabilities.add.as_deref()).unwrap_or_default();
    // The API server refuses to forbid escalation in a container that has it anyway.
    if security.privileged != Some(true) && !added.iter().any(|capability| capability.ends_with("SYS_ADMIN")) {
        security.allow_privilege_escalation.get_or_insert(false);
        security.capabilities.get_or_insert_with(Capabilities::default).drop.get_or_insert_with(|| vec!["ALL".into()]);
    }
    // Part of a port's key in server-side apply, and older API servers do not default it there.
    for port in container.ports.iter_mut().flatten() {
        port.protocol.get_or_insert_with(|| "TCP".into());
    }
}

fn probe(path: &str, period_seconds: i32, failure_threshold: i32) -> Probe {
    let port = IntOrString::Int(ADMIN_PORT.into());
    Probe {
        http_get: Some(HTTPGetAction { path: Some(path.into()), port, ..HTTPGetAction::default() }),
        period_seconds: Some(period_seconds),
        timeout_seconds: Some(3),
        failure_threshold: Some(failure_threshold),
        ..Probe::default()
    }
}

fn pod_field(name: &str, path: &str) -> EnvVar {
    let selector = ObjectFieldSelector { api_version: Some("v1".into()), field_path: path.into() };
    variable(name, EnvVarSource { field_ref: Some(selector), ..EnvVarSource::default() })
}

fn variable(name: &str, source: EnvVarSource) -> EnvVar {
    EnvVar { name: name.into(), value: None, value_from: Some(source) }
}

fn settings_volume() -> String {
    format!("{VOLUME_PREFIX}settings")
}

/// Validation has checked the value's shape, which leaves only such faults as a malformed timestamp.
fn typed<T: DeserializeOwned>(value: &serde_json::Value, path: &str) -> Result<T, Faults> {
    T::deserialize(value).map_err(|error| Faults::one(path, error))
}
