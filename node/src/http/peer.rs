//! What other nodes ask on the admin port. None of it makes this node relay the request.

use std::sync::Arc;

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Path, RawQuery, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use tilefleet_core::{
    subject::dimension_values,
    tile::{LayerId, TileKey},
    wire,
    wms::{Enquiry, Query},
};

use super::{
    admin::{json, malformed, off_thread},
    outbox, reply,
};
use crate::{
    clock,
    failure::{Failure, HomeFailure},
    handover::parcel,
    limits,
    node::Node,
    peers::protocol::{self, Hello},
    prefetch,
    source::Forwarded,
    tile::{Outcome, Tile},
};

/// All but `tile`.
pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new()
        .route(protocol::HEARTBEAT_PATH, post(heartbeat))
        .route(limits::TURNS_PATH, post(turns))
        .route(limits::PAUSES_PATH, post(pause))
        .route(prefetch::HINTS_PATH, post(hints))
        .route(&format!("{}/{{id}}", protocol::ENQUIRIES_PATH), get(enquiry))
        .route(&format!("{}/{{id}}", protocol::DESCRIPTIONS_PATH), get(description))
        .route(&format!("{}/{{bytes}}", parcel::PARCELS_PATH), post(take_parcel))
        .route(&format!("{}/{{*key}}", parcel::RECALL_PATH), get(give_back))
}

pub(super) async fn tile(node: &Arc<Node>, path: &str, query: &str) -> Response {
    let parts = path.strip_prefix('/').and_then(|path| path.split_once('/'));
    let Some((ask @ ("home" | "stored" | "quick" | "copy"), Ok(key))) =
        parts.map(|(ask, key)| (ask, key.parse::<TileKey>()))
    else {
        return reply::error(
            StatusCode::BAD_REQUEST,
            "the path must end in {home|stored|quick|copy}/{layer-id}/{z}/{x}/{y}",
        );
    };
    let unknown = || Err(HomeFailure::local(Failure::UnknownLayer));
    let (layer, now) = (node.view.load().layer_of(key).cloned(), clock::now());
    let found = match layer {
        None => unknown(),
        Some(layer) if ask == "copy" => {
            Ok(node.fresh_tile(&layer, key, now).map(|tile| node.answer(key, tile, Outcome::Hit)))
        }
        Some(_) if ask == "quick" && node.store.get(key).is_none_or(|tile| !is_quick(&tile)) => Ok(None),
        Some(layer) => match node.answer_from_store(&layer, key, now) {
            None if ask == "home" && !node.closing.is_cancelled() => match protocol::subject_of(&layer, key, query) {
                Some((subject, keeping)) => Box::pin(node.answer_as_home(&layer, &subject, keeping)).await.map(Some),
                None => unknown(),
            },
            stored => Ok(stored),
        },
    };
    let tile = found.as_ref().ok().and_then(|answer| Some(answer.as_ref()?.tile.clone()));
    let mut response = protocol::encode(found, key, clock::now());
    if let Some(tile) = tile {
        outbox::note_stored(&mut response, &tile);
    }
    response.headers_mut().insert(protocol::LOAD, (node.traffic.load() as u32).into());
    response
}

fn is_quick(tile: &Tile) -> bool {
    tile.content.as_ref().is_none_or(|content| content.body.len() <= protocol::MAX_QUICK_BYTES)
}

async fn enquiry(State(node): State<Arc<Node>>, Path(id): Path<LayerId>, RawQuery(query): RawQuery) -> Response {
    let query = Query::parse(&query.unwrap_or_default());
    let layer = node.view.load().layer_with_id(id).cloned();
    let dimensions =
        layer.as_ref().and_then(|layer| dimension_values(&layer.settings.dimensions, |name| query.get(name)).ok());
    let result = match (layer.zip(dimensions), Enquiry::parse(&query)) {
        (Some((layer, dimensions)), Ok(enquiry)) => node.enquire_here(&layer, &enquiry, &dimensions).await,
        _ => Err(HomeFailure::local(Failure::UnknownLayer)),
    };
    match result {
        Ok(Forwarded { media_type, body }) => {
            (media_type.map(|value| [(header::CONTENT_TYPE, value)]), Body::from(body)).into_response()
        }
        Err(failure) => protocol::encode_failure(&failure),
    }
}

async fn description(State(node): State<Arc<Node>>, Path(id): Path<LayerId>) -> Response {
    let Some(layer) = node.view.load().layer_with_id(id).cloned() else {
        return protocol::encode_failure(&HomeFailure::local(Failure::UnknownLayer));
    };
    match node.describe_here(&layer).await {
        Ok(description) => json(wire::encode(&*description)),
        Err(failure) => protocol::encode_failure(&failure),
    }
}

async fn take_parcel(State(node): State<Arc<Node>>, Path(allowance): Path<u64>, body: Bytes) -> Response {
    off_thread(move || match parcel::unpack(&body, clock::now()) {
        _ if node.is_draining() => reply::error(StatusCode::SERVICE_UNAVAILABLE, "stopping"),
        None => reply::error(StatusCode::BAD_REQUEST, "the parcel is malformed"),
        Some(entries) => {
            node.metrics.inherited.inc_by(entries.len() as u64);
            node.take_in(entries, allowance).to_string().into_response()
        }
    })
    .await
}

async fn give_back(State(node): State<Arc<Node>>, Path(key): Path<TileKey>) -> Response {
    let parcel = node.give_back(key).await.map(|entry| parcel::pack(&[entry], clock::now()));
    parcel.ok_or(StatusCode::NOT_FOUND).into_response()
}

async fn heartbeat(State(node): State<Arc<Node>>, body: Bytes) -> Response {
    match wire::decode::<Hello>(&body) {
        Ok(hello) => {
            // Its successor of the same name may be here already.
            if !hello.is_leaving {
                node.directory.heard_from(&hello.name, hello.address);
            }
            json(wire::encode(&node.hello()))
        }
        Err(error) => malformed(&error),
    }
}

async fn turns(State(node): State<Arc<Node>>, body: Bytes) -> Response {
    limits::take_report(&node, &body).map_or_else(|error| malformed(&error), json)
}

async fn pause(State(node): State<Arc<Node>>, body: Bytes) -> Result<(), Response> {
    limits::take_pause(&node, &body).map_err(|error| malformed(&error))
}

async fn hints(State(node): State<Arc<Node>>, body: Bytes) -> Result<(), Response> {
    prefetch::take_hints(&node, &body).map_err(|error| malformed(&error))
}
