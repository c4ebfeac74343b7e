//! Purges and seeds on the admin port.

use std::sync::Arc;

use axum::{
    Router,
    body::Bytes,
    extract::{Path, State},
    http::StatusCode,
    response::Response,
    routing::{get, post},
};
use tilefleet_core::{
    purge::Position,
    task::SEED_PATH,
    wire::{self, PURGES_PATH},
};

use super::{
    admin::{json, malformed, off_thread},
    reply,
};
use crate::{node::Node, seed::SHARE_PATH};

pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route(PURGES_PATH, post(purge).put(take_excerpt))
        .route(&format!("{PURGES_PATH}/{{log}}/{{number}}"), get(excerpt))
        .route(SEED_PATH, post(seed))
        .route(SHARE_PATH, post(seed_share))
}

async fn purge(State(node): State<Arc<Node>>, body: Bytes) -> Response {
    let Some(journal) = node.journal.clone() else {
        let advice = "the operator keeps this cluster's purges; use --cluster, or create a TileCacheTask";
        return reply::error(StatusCode::UNPROCESSABLE_ENTITY, advice);
    };
    off_thread(move || match wire::decode(&body).map(|purge| journal.record(purge)) {
        Ok(Ok(position)) => json(wire::encode(&position)),
        Ok(Err(error)) => {
            let cause = format!("the purge log cannot be written: {error}");
            reply::error(StatusCode::INSUFFICIENT_STORAGE, &cause)
        }
        Err(error) => malformed(&error),
    })
    .await
}

async fn take_excerpt(State(node): State<Arc<Node>>, body: Bytes) -> Response {
    off_thread(move || match wire::decode(&body) {
        Ok(excerpt) => {
            node.store.purges.extend(excerpt, true);
            json(wire::encode(&node.status()))
        }
        Err(error) => malformed(&error),
    })
    .await
}

async fn excerpt(State(node): State<Arc<Node>>, Path((log, number)): Path<(u32, u32)>) -> Response {
    off_thread(move || json(wire::encode(&node.store.purges.log().since(Position { log, number })))).await
}

async fn seed(State(node): State<Arc<Node>>, body: Bytes) -> Result<Response, Response> {
    let order = wire::decode(&body).map_err(|error| malformed(&error))?;
    Ok(json(wire::encode(&node.seed(&order).await)))
}

async fn seed_share(State(node): State<Arc<Node>>, body: Bytes) -> Result<Response, Response> {
    let order = wire::decode(&body).map_err(|error| malformed(&error))?;
    Ok(json(wire::encode(&node.seed_share(&order).await)))
}
