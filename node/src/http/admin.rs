//! The admin port. Health and metrics are open; everything else needs the cluster's token.

use std::sync::Arc;

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Request, State},
    http::{HeaderMap, Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use subtle::ConstantTimeEq;
use tilefleet_core::wire::{self, Plan, WireError};

use super::{peer, reply, server, tasks};
use crate::{disk::Disk, node::Node, peers::protocol};

const OPEN_PATHS: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

pub(crate) struct AdminPort {
    node: Arc<Node>,
    /// All but peers' requests for tiles, which are too many to send through a router.
    router: Router,
}

impl AdminPort {
    pub fn new(node: Arc<Node>) -> Self {
        let router = Router::new()
            .route("/healthz", get(|| async { "ok\n" }))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .route(wire::STATUS_PATH, get(status))
            .route(wire::WINDOW_PATH, post(window))
            .route(wire::PLAN_PATH, get(plan).put(take_plan))
            .merge(peer::routes())
            .merge(tasks::routes())
            .layer(DefaultBodyLimit::max(wire::MAX_DOCUMENT_BYTES))
            .with_state(node.clone());
        Self { node, router }
    }
}

impl server::Port for AdminPort {
    const MAX_BODY_BYTES: usize = wire::MAX_DOCUMENT_BYTES;

    async fn answer(&self, request: Request) -> Response {
        let path = request.uri().path();
        if !OPEN_PATHS.contains(&path) && !self.trusts(request.headers()) {
            let refusal = reply::error(StatusCode::UNAUTHORIZED, "this needs the cluster's bearer token");
            return ([(header::WWW_AUTHENTICATE, "Bearer")], refusal).into_response();
        }
        match path.strip_prefix(protocol::TILES_PATH).filter(|_| request.method() == Method::GET) {
            Some(rest) => peer::tile(&self.node, rest, request.uri().query().unwrap_or_default()).await,
            None => Box::pin(server::route(self.router.clone(), request)).await,
        }
    }

    fn trusts(&self, headers: &HeaderMap) -> bool {
        let credentials = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        credentials.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("bearer") && token.as_bytes().ct_eq(self.node.token.as_bytes()).into()
        })
    }
}

async fn readiness(State(node): State<Arc<Node>>) -> Response {
    match (node.joined.is_cancelled(), node.is_draining()) {
        (_, true) => reply::error(StatusCode::SERVICE_UNAVAILABLE, "stopping"),
        (false, _) => reply::error(StatusCode::SERVICE_UNAVAILABLE, "looking for the cluster"),
        (true, _) => "ok\n".into_response(),
    }
}

async fn metrics(State(node): State<Arc<Node>>) -> Response {
    let (view, usage, purges) = (node.view.load(), node.store.usage(), &node.store.purges);
    let used = usage.bytes + node.disk.as_deref().map_or(0, Disk::index_bytes);
    let down = view.peers().filter(|peer| !peer.is_up()).count();
    let mut readings = vec![
        ("tilefleet_memory_capacity_bytes", "The node's cacheCapacity.", node.capacity as f64),
        ("tilefleet_memory_used_bytes", "Memory taken by tiles and their bookkeeping.", used as f64),
        ("tilefleet_memory_tiles", "Tiles in memory.", usage.tiles as f64),
        ("tilefleet_copies", "Planned copies in memory.", usage.copies as f64),
        ("tilefleet_plan_version", "The plan in force; 0 until a planner's arrives.", view.plan.version as f64),
        ("tilefleet_plan_age_seconds", "Time since the plan arrived.", view.made_at.elapsed().as_secs_f64()),
        ("tilefleet_plan_members", "Nodes in the plan.", view.plan.members.len() as f64),
        ("tilefleet_plan_replicated_tiles", "Tiles that the plan has copies of.", view.plan.replicas.len() as f64),
        ("tilefleet_purge_number", "The newest purge that the node has.", purges.position().number.into()),
        ("tilefleet_purge_log_bytes", "The size of the node's purge log.", purges.log().bytes() as f64),
        ("tilefleet_peers_down", "Members that do not answer this node.", down as f64),
        ("tilefleet_sources_paused", "Servers whose Retry-After is in force.", node.limits.paused() as f64),
    ];
    let spc_help = "Requests a second that the node can answer as a holder.";
    readings.extend(node.spc().map(|spc| ("tilefleet_service_processing_capacity", spc_help, spc.into())));
    readings.extend(node.disk.iter().flat_map(|disk| disk.readings()));
    let text = node.metrics.render(view.layers().map(|layer| &*layer.metrics), &readings);
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response()
}

async fn status(State(node): State<Arc<Node>>) -> Response {
    json(wire::encode(&node.status()))
}

async fn window(State(node): State<Arc<Node>>) -> Response {
    off_thread(move || json(wire::encode(&node.traffic.end_window(node.status())))).await
}

async fn plan(State(node): State<Arc<Node>>) -> Response {
    let view = node.view.load_full();
    if view.plan.version == 0 {
        return reply::error(StatusCode::NOT_FOUND, "the node has no plan yet");
    }
    off_thread(move || json(wire::encode(&view.plan))).await
}

async fn take_plan(State(node): State<Arc<Node>>, body: Bytes) -> Response {
    off_thread(move || match wire::decode::<Plan>(&body).and_then(|plan| plan.check().map(|()| plan)) {
        Ok(plan) => {
            let status = if node.apply(plan) { StatusCode::OK } else { StatusCode::CONFLICT };
            (status, json(wire::encode(&node.status()))).into_response()
        }
        Err(error) => malformed(&error),
    })
    .await
}

pub(super) async fn off_thread(work: impl FnOnce() -> Response + Send + 'static) -> Response {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

pub(super) fn json(document: Vec<u8>) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], document).into_response()
}

pub(super) fn malformed(error: &WireError) -> Response {
    reply::error(StatusCode::BAD_REQUEST, &error.to_string())
}
