//! The disruption budget: a drain takes one node at a time, so that each has peers to leave its tiles to.

use k8s_openapi::{
    api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec},
    apimachinery::pkg::{apis::meta::v1::LabelSelector, util::intstr::IntOrString},
};
use kube::api::{ApiResource, GroupVersionKind};

use super::{Blueprint, text_map};
use crate::layout::CLUSTER_LABEL;

/// What the API server knows of disruption budgets.
#[derive(Clone, Copy, Debug)]
pub enum BudgetApi {
    V1Beta1,
    /// Before Kubernetes 1.27.
    V1WithoutEvictionPolicy,
    V1,
}

impl BudgetApi {
    pub fn resource(self) -> ApiResource {
        let version = if matches!(self, Self::V1Beta1) { "v1beta1" } else { "v1" };
        ApiResource::from_gvk(&GroupVersionKind::gvk("policy", version, "PodDisruptionBudget"))
    }
}

pub fn build(blueprint: &Blueprint) -> PodDisruptionBudget {
    let name = &blueprint.cluster.name;
    let spec = PodDisruptionBudgetSpec {
        max_unavailable: Some(IntOrString::Int(1)),
        min_available: None,
        selector: Some(LabelSelector {
            match_labels: Some(text_map([(CLUSTER_LABEL, name)])),
            match_expressions: None,
        }),
        // A pod that cannot start holds no tiles, and must not hold up a drain.
        unhealthy_pod_eviction_policy: matches!(blueprint.budget_api, BudgetApi::V1).then(|| "AlwaysAllow".into()),
    };
    PodDisruptionBudget { metadata: blueprint.metadata(name.clone()), spec: Some(spec), status: None }
}
