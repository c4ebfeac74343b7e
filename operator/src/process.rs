//! The operator's process: its health port, standing by, and leading.

use std::{
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use kube::{Client, api::ListParams};
use tokio::{net::TcpListener, time::sleep};
use tracing::warn;

use crate::{
    build::{BudgetApi, NodeImage},
    controller::{Scope, operate},
    election::{Election, resign},
    metrics::Metrics,
    reconcile::Platform,
    resource::TileCacheCluster,
};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Config {
    pub node_image: NodeImage,
    /// The only namespace to watch. `None` watches all.
    pub namespace: Option<String>,
    /// Where `/healthz`, `/readyz` and `/metrics` are served.
    pub listen: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot find a Kubernetes cluster; run in a pod, or set KUBECONFIG")]
    Connect(#[source] Box<kube::Error>),
    #[error("cannot listen on {0}")]
    Listen(SocketAddr, #[source] std::io::Error),
}

/// Runs the operator until `stop` resolves.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> Result<(), StartError> {
    let client = Client::try_default().await.map_err(|error| StartError::Connect(error.into()))?;
    let cannot_listen = |error| StartError::Listen(config.listen, error);
    let listener = TcpListener::bind(config.listen).await.map_err(cannot_listen)?;
    let (is_ready, metrics) = (Arc::new(AtomicBool::new(false)), Arc::new(Metrics::default()));
    let scope = Scope { client, namespace: config.namespace };
    tokio::select! {
        served = axum::serve(listener, health(is_ready.clone(), metrics.clone())) => served.map_err(cannot_listen),
        () = Box::pin(take_part(scope, config.node_image, metrics, &is_ready, stop)) => Ok(()),
    }
}

fn health(is_ready: Arc<AtomicBool>, metrics: Arc<Metrics>) -> Router {
    let readiness = async move || {
        if is_ready.load(Ordering::Relaxed) {
            (StatusCode::OK, "ok\n")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "has not yet read the TileCacheClusters and the lease\n")
        }
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(async move || ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics.render())))
}

async fn take_part(
    scope: Scope,
    image: NodeImage,
    metrics: Arc<Metrics>,
    is_ready: &AtomicBool,
    stop: impl Future<Output = ()>,
) {
    let mut stop = pin!(stop);
    let election = Election::new(scope.client.clone(), scope.namespace.as_deref());
    let platform = tokio::select! {
        budget_api = prepare(&scope, &election) => Arc::new(Platform { image, budget_api }),
        () = &mut stop => return,
    };
    is_ready.store(true, Ordering::Relaxed);
    loop {
        let lease = tokio::select! {
            lease = election.win() => lease,
            () = &mut stop => return,
        };
        metrics.show_leading(true);
        let loss = tokio::select! {
            biased;
            cause = election.hold(&lease) => Some(cause),
            () = &mut stop => None,
            () = operate(scope.clone(), platform.clone(), metrics.clone()) => Some("the watches ended"),
        };
        metrics.show_leading(false);
        let Some(cause) = loss else { return resign(&lease).await };
        warn!("no longer leading: {cause}");
        sleep(RETRY_PAUSE).await;
    }
}

/// Waits until this process could lead, so that a standby that is ready can be relied on.
async fn prepare(scope: &Scope, election: &Election) -> BudgetApi {
    loop {
        let checked = async {
            scope.api::<TileCacheCluster>().list_metadata(&ListParams::default().limit(1)).await?;
            election.lease().await?;
            discover_budgets(&scope.client).await
        };
        match checked.await {
            Ok(budget_api) => return budget_api,
            Err(error) => {
                warn!(%error, "cannot start; check that the CRD is installed and the chart's RBAC is in place");
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn discover_budgets(client: &Client) -> kube::Result<BudgetApi> {
    let groups = client.list_api_groups().await?.groups;
    if !groups.iter().flat_map(|group| &group.versions).any(|version| version.group_version == "policy/v1") {
        return Ok(BudgetApi::V1Beta1);
    }
    // Some vendors write "27+".
    let minor: u32 = client.apiserver_version().await?.minor.trim_end_matches('+').parse().unwrap_or(0);
    Ok(if minor >= 27 { BudgetApi::V1 } else { BudgetApi::V1WithoutEvictionPolicy })
}
