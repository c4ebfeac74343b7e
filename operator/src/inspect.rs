//! Reads a running cluster's state for a person: from its resource, or from its nodes.

use futures::{StreamExt, stream};
use kube::{Api, Client};
use reqwest::Url;
use serde::Serialize;
use tilefleet_core::wire::{Member, NodeStatus, PLAN_PATH, Plan, STATUS_PATH};

pub use crate::resource::{PoolStatus, Status};
use crate::{
    planning::{
        Endpoint,
        client::{AdminClient, AdminUrl, CallError},
    },
    resource::TileCacheCluster,
};

const CALLS_AT_ONCE: usize = 64;
const API_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum InspectError {
    #[error("cannot find a Kubernetes cluster; set KUBECONFIG")]
    Connect(#[source] Box<kube::Error>),
    #[error("cannot read TileCacheCluster {name} in namespace {namespace}: {cause}")]
    Read { name: String, namespace: String, cause: String },
    #[error("{0}")]
    Node(String),
}

#[derive(Serialize)]
pub struct ResourceReport {
    pub name: String,
    pub namespace: String,
    /// Of the spec. The status is about an earlier one if its `observed_generation` is less.
    pub generation: i64,
    #[serde(flatten)]
    pub status: Status,
}

/// Needs only the right to get the resource. The namespace defaults to the kubeconfig's.
pub async fn resource(name: &str, namespace: Option<&str>) -> Result<ResourceReport, InspectError> {
    let client = Client::try_default().await.map_err(|error| InspectError::Connect(error.into()))?;
    let namespace = namespace.unwrap_or(client.default_namespace()).to_owned();
    let api = Api::<TileCacheCluster>::namespaced(client, &namespace);
    let cause = match tokio::time::timeout(API_TIMEOUT, api.get(name)).await {
        Ok(Ok(found)) => {
            let (generation, status) = (found.stamp().generation, found.status.unwrap_or_default());
            return Ok(ResourceReport { name: name.into(), namespace, generation, status });
        }
        Ok(Err(error)) => cause_of(&error),
        Err(_) => "the API server did not answer in time".into(),
    };
    Err(InspectError::Read { name: name.into(), namespace, cause })
}

/// The API server's own words, where it gave any.
pub(crate) fn cause_of(error: &kube::Error) -> String {
    if let kube::Error::Api(status) = error { status.message.clone() } else { error.to_string() }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NodesReport {
    /// The plan of the node that was asked. 0 if it has no planner's.
    pub plan_version: u64,
    pub replicated_tiles: usize,
    pub members: Vec<MemberReport>,
}

#[derive(Serialize)]
pub struct MemberReport {
    pub name: String,
    pub pool: String,
    pub spc: Option<u32>,
    /// `None` if it did not answer, and then `error` says why.
    pub status: Option<NodeStatus>,
    pub error: Option<String>,
}

/// Asks one node for its plan, and every member of that for its status.
pub async fn nodes(admin: &Url, token: String) -> Result<NodesReport, InspectError> {
    let admin = AdminUrl(admin.clone());
    let failure = |error: CallError| InspectError::Node(admin.explain(&error));
    let client = AdminClient::new(token).map_err(|error| failure(error.into()))?;
    let asked: NodeStatus = client.get(admin.at(STATUS_PATH)).await.map_err(failure)?;
    if asked.plan_version == 0 {
        let (name, pool) = (asked.name.clone(), asked.pool.clone());
        let alone = MemberReport { name, pool, spc: None, status: Some(asked), error: None };
        return Ok(NodesReport { plan_version: 0, replicated_tiles: 0, members: vec![alone] });
    }
    let plan: Plan = client.get(admin.at(PLAN_PATH)).await.map_err(failure)?;
    let report = async |Member { name, pool, address, spc, .. }| {
        let node = Endpoint { name, pool, address };
        // Through a forwarded port, only the node that was asked can be reached, and not at its own address.
        let status = if node.name == asked.name { Ok(asked.clone()) } else { client.status(&node).await };
        let error = status.as_ref().err().map(ToString::to_string);
        MemberReport { name: node.name, pool: node.pool, spc, status: status.ok(), error }
    };
    let members = stream::iter(plan.members).map(&report).buffered(CALLS_AT_ONCE).collect().await;
    Ok(NodesReport { plan_version: plan.version, replicated_tiles: plan.replicas.len(), members })
}
