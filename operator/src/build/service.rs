//! The Service that clients use, and the headless one through which nodes find each other.

use k8s_openapi::{
    api::core::v1::{Service, ServicePort, ServiceSpec},
    apimachinery::pkg::util::intstr::IntOrString,
};
use tilefleet_core::spec::ServiceType;

use super::{Blueprint, text_map};
use crate::layout::{self, ADMIN_PORT, CLUSTER_LABEL, ENTRY_LABEL, TILE_PORT};

pub fn tiles(blueprint: &Blueprint) -> Service {
    let name = &blueprint.cluster.name;
    let given = blueprint.cluster.spec.service.clone().unwrap_or_default();
    let kind = match given.r#type {
        None | Some(ServiceType::ClusterIP) => "ClusterIP",
        Some(ServiceType::NodePort) => "NodePort",
        Some(ServiceType::LoadBalancer) => "LoadBalancer",
    };
    let spec = ServiceSpec {
        type_: Some(kind.into()),
        selector: Some(text_map([(CLUSTER_LABEL, name), (ENTRY_LABEL, "true")])),
        ports: Some(vec![port("http", 80, TILE_PORT)]),
        ..ServiceSpec::default()
    };
    let mut metadata = blueprint.metadata(name.clone());
    metadata.annotations = given.annotations;
    Service { metadata, spec: Some(spec), status: None }
}

pub fn peers(blueprint: &Blueprint) -> Service {
    let name = &blueprint.cluster.name;
    let spec = ServiceSpec {
        cluster_ip: Some("None".into()),
        // Nodes that start together must find each other before any of them is ready.
        publish_not_ready_addresses: Some(true),
        selector: Some(text_map([(CLUSTER_LABEL, name)])),
        ports: Some(vec![port("admin", ADMIN_PORT, ADMIN_PORT)]),
        ..ServiceSpec::default()
    };
    Service { metadata: blueprint.metadata(layout::peers_service(name)), spec: Some(spec), status: None }
}

fn port(name: &str, port: u16, target: u16) -> ServicePort {
    ServicePort {
        name: Some(name.into()),
        port: port.into(),
        target_port: Some(IntOrString::Int(target.into())),
        protocol: Some("TCP".into()),
        ..ServicePort::default()
    }
}
