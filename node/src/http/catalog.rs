//! What the map page needs to know: the layers and, in the demo, the nodes.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::json;

use super::{reply, xyz};
use crate::node::Node;

pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new().route("/layers.json", get(layers)).route("/fleet.json", get(fleet))
}

async fn layers(State(node): State<Arc<Node>>) -> Response {
    let view = node.view.load();
    let layers = view.plan.settings.layers.iter().map(|layer| {
        json!({
            "name": layer.name,
            "format": layer.format,
            "minZoom": layer.min_zoom,
            "maxZoom": layer.max_zoom,
            "attribution": layer.attribution,
        })
    });
    uncached(json!({"node": node.name, "layers": layers.collect::<Vec<_>>(), "fleet": node.roster.is_some()}))
}

async fn fleet(State(node): State<Arc<Node>>) -> Response {
    let Some(roster) = &node.roster else { return reply::error(StatusCode::NOT_FOUND, xyz::PATH_HELP) };
    let nodes = roster.nodes().into_iter().map(|node| {
        let mut status = json!(node.status());
        status["spc"] = node.spc().into();
        status
    });
    uncached(nodes.collect())
}

fn uncached(document: serde_json::Value) -> Response {
    ([(header::CACHE_CONTROL, "no-store")], Json(document)).into_response()
}
