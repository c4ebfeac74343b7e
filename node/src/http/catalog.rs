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
use tilefleet_core::grid::Rect;

use super::{
    listing::{self, Listed},
    reply, xyz,
};
use crate::node::Node;

pub(super) fn routes() -> Router<Arc<Node>> {
    Router::new().route("/layers.json", get(layers)).route("/fleet.json", get(fleet))
}

async fn layers(State(node): State<Arc<Node>>) -> Response {
    let view = node.view.load_full();
    let offers = listing::Offers::of(&node, &view).await;
    let layers: Vec<_> = offers.listed().into_iter().filter_map(layer).collect();
    let public_url = &view.plan.settings.public_url;
    uncached(json!({"node": node.name, "publicUrl": public_url, "layers": layers, "fleet": node.roster.is_some()}))
}

fn layer(listed: Listed) -> Option<serde_json::Value> {
    let (offer, set) = (listed.offer, listed.tile_sets().find(|set| set.is_first)?);
    let vector_layers = offer.vector_layers.iter().filter_map(|layers| layers.as_array()).flatten();
    let web_tiles = listed.web_tiles().map(|(set, path)| {
        json!({"path": path, "tileSize": set.grid.tile_size, "minZoom": set.min_zoom, "maxZoom": set.max_zoom})
    });
    Some(json!({
        "name": listed.name(),
        "format": offer.format,
        "minZoom": set.min_zoom,
        "maxZoom": set.max_zoom,
        "attribution": offer.attribution,
        "bounds": offer.bounds.map(Rect::unwrapped),
        "grid": {
            "name": set.grid.name,
            "crs": set.grid.crs,
            "extent": set.grid.extent,
            "tileSize": set.grid.tile_size,
            "resolutions": set.grid.resolutions,
        },
        "area": set.area,
        "webTiles": web_tiles,
        "vectorLayers": vector_layers.filter_map(|layer| layer["id"].as_str()).collect::<Vec<_>>(),
    }))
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
