//! `/tiles/{layer}.json`: `TileJSON` 3.0.0.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    response::Response,
};
use percent_encoding::percent_decode_str;
use quick_xml::escape::partial_escape;
use serde_json::json;
use tilefleet_core::{subject::dimension_values, wms::Query};
use url::form_urlencoded;

use super::{address, listing::Listed, reply, tile::Refusal, xyz};
use crate::node::Node;

pub(super) async fn answer(State(node): State<Arc<Node>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    let path = percent_decode_str(request.uri.path()).decode_utf8_lossy();
    let Some(name) = path.strip_prefix("/tiles/").and_then(|file| file.strip_suffix(".json")) else {
        return reply::error(StatusCode::NOT_FOUND, xyz::PATH_HELP);
    };
    describe(&node, name, &Query::parse(request.uri.query().unwrap_or_default()), &request.headers)
        .await
        .unwrap_or_else(|refusal| reply::error(refusal.status(), &refusal.to_string()))
}

async fn describe(node: &Arc<Node>, name: &str, query: &Query, headers: &HeaderMap) -> Result<Response, Refusal> {
    let layer = node.view.load().layer(name).cloned().ok_or(Refusal::Layer)?;
    let offer = node.offer(&layer).await?;
    let listed = Listed { layer: &layer, offer: &offer };
    let Some((set, path)) = listed.web_tiles() else {
        let cause = "TileJSON describes only Web Mercator tiles, and the layer has none; use /wmts";
        return Ok(reply::error(StatusCode::NOT_FOUND, cause));
    };
    let values = dimension_values(listed.dimensions(), |name| query.get(name))?;
    let chosen = values.iter().zip(listed.dimensions()).filter(|((_, value), declared)| *value != declared.default);
    let chosen = form_urlencoded::Serializer::new(String::new()).extend_pairs(chosen.map(|(pair, _)| pair)).finish();
    let mark = if chosen.is_empty() { "" } else { "?" };

    let mut document = json!({
        "tilejson": "3.0.0",
        "name": name,
        "scheme": "xyz",
        "tiles": [format!("{}/{path}{mark}{chosen}", address::base(node, headers))],
        "minzoom": set.min_zoom,
        "maxzoom": set.max_zoom,
        "bounds": offer.bounds.map_or_else(|| set.grid.crs.unproject(set.area), |_| Some(listed.bounds())),
        "format": offer.format,
    });
    if let Some(attribution) = &offer.attribution {
        // Clients take it for HTML.
        document["attribution"] = partial_escape(attribution.as_str()).into();
    }
    if offer.format.is_raster() {
        // Not in the standard, but MapLibre reads it and would otherwise assume 512.
        document["tileSize"] = set.grid.tile_size.into();
    } else if let Some(vector_layers) = &offer.vector_layers {
        // The standard wants it always, but given an empty list MapLibre refuses every `source-layer`.
        document["vector_layers"] = vector_layers.clone();
    }
    Ok(address::document("application/json", document.to_string().into()))
}
