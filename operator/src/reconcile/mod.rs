//! One reconcile: look up, validate, build, apply, and report what is then running.

mod apply;
mod claims;
mod failure;
mod prune;
mod rollout;

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{ConfigMap, Secret},
};
use kube::{Api, Client, ResourceExt, api::ListParams};
use tilefleet_core::settings::Settings;

pub use self::{apply::Memory, failure::Failure};
use crate::{
    build::{Blueprint, BudgetApi, NodeImage, Token, settings_in},
    layout::{self, CLUSTER_LABEL, POOL_LABEL},
    resource::{TileCacheCluster, controls},
    tasks::empty_log_text,
    validate,
};

/// What a resource owns. After a bad edit, that is what its last good one made.
#[derive(Clone, Default)]
pub struct Running {
    pub settings: Option<Settings>,
    pub token: Option<Token>,
    pub stateful_sets: Vec<StatefulSet>,
}

impl Running {
    pub fn stateful_set(&self, pool: &str) -> Option<&StatefulSet> {
        self.stateful_sets.iter().find(|set| set.labels().get(POOL_LABEL).is_some_and(|name| name == pool))
    }
}

pub struct Outcome {
    pub generation: i64,
    /// Why that generation of the spec is not in force, if it is not.
    pub failure: Option<Failure>,
    pub running: Running,
    /// Whether work is left that no watch will tell of.
    pub is_unfinished: bool,
}

/// What is the same for every resource.
pub struct Platform {
    pub image: NodeImage,
    pub budget_api: BudgetApi,
}

/// Fails only when what is running could not be read.
pub async fn reconcile(
    client: &Client,
    resource: &TileCacheCluster,
    platform: &Platform,
    memory: &mut Memory,
) -> Result<Outcome, Failure> {
    let mut running = look_up(client, resource).await?;
    let converged = Box::pin(converge(client, resource, platform, &running, memory)).await;
    if matches!(converged, Ok(Wrote(true)) | Err(Failure::Api(_) | Failure::Refused(_))) {
        running = look_up(client, resource).await?;
    }
    let (mut failure, mut is_unfinished) = (converged.err(), false);
    for set in &running.stateful_sets {
        match claims::replace_pods_without_claim(client, set).await {
            Ok(has_more) => is_unfinished |= has_more,
            // Even a 500, which is how two disruption budgets on one pod refuse an eviction for good.
            Err(cause) => failure = failure.or(Some(Failure::Refused(cause.to_string()))),
        }
    }
    Ok(Outcome { generation: resource.stamp().generation, failure, running, is_unfinished })
}

struct Wrote(bool);

async fn converge(
    client: &Client,
    resource: &TileCacheCluster,
    platform: &Platform,
    running: &Running,
    memory: &mut Memory,
) -> Result<Wrote, Failure> {
    let cluster = validate(&resource.name_any(), &resource.spec.0).map_err(Failure::Invalid)?;
    let token = running.token.clone().unwrap_or_else(Token::generate);
    let (image, budget_api) = (&platform.image, platform.budget_api);
    let blueprint =
        Blueprint { resource, cluster: &cluster, token: &token, empty_log: &empty_log_text(), image, budget_api };
    let mut objects = blueprint.build().map_err(Failure::Invalid)?;
    for (set, pool) in objects.stateful_sets.iter_mut().zip(&cluster.settings.pools) {
        // The autoscaler owns the count, but for the first.
        if pool.replicas.is_none() && running.stateful_set(&pool.name).is_none() {
            let first = pool.autoscaling.map(|_| pool.initial_replicas().into());
            set.spec.get_or_insert_default().replicas = claims::orphaned_replicas(client, set).await?.or(first);
        }
    }
    rollout::take_turns(&mut objects.stateful_sets, &running.stateful_sets);
    let applied = apply::apply(client, resource, &objects, budget_api, running.token.is_none(), memory).await?;
    let pruned = prune::prune(client, resource, &cluster.settings, &running.stateful_sets).await?;
    Ok(Wrote(applied || pruned))
}

async fn look_up(client: &Client, resource: &TileCacheCluster) -> Result<Running, Failure> {
    let (name, namespace) = (resource.name_any(), resource.namespace().unwrap_or_default());
    // Such a name is no label value. Validation refuses it, so nothing was ever made for it.
    if name.len() > 63 {
        return Ok(Running::default());
    }
    let (config_map, secret, stateful_sets) = tokio::try_join!(
        async { Api::<ConfigMap>::namespaced(client.clone(), &namespace).get_opt(&layout::config_map(&name)).await },
        async { Api::<Secret>::namespaced(client.clone(), &namespace).get_opt(&layout::secret(&name)).await },
        async {
            let ours = ListParams::default().labels(&format!("{CLUSTER_LABEL}={name}"));
            Api::<StatefulSet>::namespaced(client.clone(), &namespace).list(&ours).await
        },
    )
    .map_err(|error| Failure::api("reading the cluster's objects", &error))?;
    Ok(Running {
        settings: config_map.filter(|found| controls(resource, found)).as_ref().and_then(settings_in),
        token: secret.filter(|found| controls(resource, found)).as_ref().and_then(Token::read),
        stateful_sets: stateful_sets.into_iter().filter(|found| controls(resource, found)).collect(),
    })
}
