//! `/tiles/{layer}/{z}/{x}/{y}[@2x].{ext}`

use std::sync::Arc;

use axum::{
    http::{HeaderMap, StatusCode},
    response::Response,
};
use percent_encoding::percent_decode_str;
use tilefleet_core::spec::TileFormat;

use super::{
    reply,
    tile::{self, TileRequest},
};
use crate::node::Node;

pub(super) const PATH_HELP: &str = "tiles are at /tiles/{layer}/{z}/{x}/{y}.{ext}, and /layers.json lists the layers";

pub(super) async fn tile(node: &Arc<Node>, path: &str, query: &str, headers: &HeaderMap) -> Response {
    let path = percent_decode_str(path).decode_utf8_lossy();
    let Some([layer, z, x, y, extension]) = segments(&path) else {
        return reply::error(StatusCode::NOT_FOUND, PATH_HELP);
    };
    let (y, is_retina) = y.strip_suffix("@2x").map_or((y, false), |y| (y, true));
    let coord = match tile::coord([z, x, y]) {
        Ok(coord) => coord,
        Err(place) => {
            let message = format!("{} must be a whole number, 0 or more", ["z", "x", "y"][place]);
            return reply::error(StatusCode::BAD_REQUEST, &message);
        }
    };
    let format = TileFormat::from_extension(extension);
    let request = TileRequest { layer, grid: None, coord, is_from_south: false, is_retina, format, query };
    tile::serve(node, request, headers).await.unwrap_or_else(|refusal| {
        reply::retry_after(reply::error(refusal.status(), &refusal.to_string()), refusal.retry_after())
    })
}

fn segments(path: &str) -> Option<[&str; 5]> {
    let mut parts = path.split('/');
    let (name, z, x) = (parts.next()?, parts.next()?, parts.next()?);
    let (y, extension) = parts.next()?.rsplit_once('.')?;
    parts.next().is_none().then_some([name, z, x, y, extension])
}
