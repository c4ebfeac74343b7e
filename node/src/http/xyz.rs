//! `/tiles/{layer}/{z}/{x}/{y}.{ext}`

use std::sync::Arc;

use axum::{
    http::{HeaderMap, StatusCode},
    response::Response,
};
use percent_encoding::percent_decode_str;
use tilefleet_core::{spec::TileFormat, tile::Coord};

use super::reply;
use crate::{node::Node, view::LiveLayer};

pub(super) const PATH_HELP: &str = "tiles are at /tiles/{layer}/{z}/{x}/{y}.{ext}, and /layers.json lists the layers";

pub(super) async fn tile(node: &Arc<Node>, path: &str, request: &HeaderMap) -> Response {
    match locate(node, path) {
        Err((status, message)) => reply::error(status, &message),
        Ok((layer, coord)) => match node.lookup(&layer, coord).await {
            Ok(answer) => reply::tile(&layer, answer, request).await,
            Err(failure) => reply::failure(&failure),
        },
    }
}

fn locate(node: &Node, path: &str) -> Result<(Arc<LiveLayer>, Coord), (StatusCode, String)> {
    let not_found = |message: String| (StatusCode::NOT_FOUND, message);
    let [name, z, x, y, extension] = segments(path).ok_or_else(|| not_found(PATH_HELP.into()))?;
    let layer = (node.view.load().layer(&percent_decode_str(name).decode_utf8_lossy()).cloned())
        .ok_or_else(|| not_found("there is no such layer; /layers.json lists them".into()))?;
    let settings = &layer.settings;
    if TileFormat::from_extension(extension) != Some(settings.format) {
        return Err(not_found(format!("the layer's tiles end in .{}", settings.format.name())));
    }
    let number = |field: &str, text: &str| {
        let is_digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        (is_digits.then(|| text.parse().unwrap_or(u32::MAX)))
            .ok_or_else(|| (StatusCode::BAD_REQUEST, format!("{field} must be a whole number, 0 or more")))
    };
    let coord = Coord::new(number("z", z)?.try_into().unwrap_or(u8::MAX), number("x", x)?, number("y", y)?);
    if !(settings.min_zoom..=settings.max_zoom).contains(&coord.z) {
        Err(not_found(format!("z must be from {} to {}", settings.min_zoom, settings.max_zoom)))
    } else if coord.is_in_pyramid() {
        Ok((layer, coord))
    } else {
        Err(not_found(format!("at z {}, x and y must be below {}", coord.z, 1u64 << coord.z.min(63))))
    }
}

fn segments(path: &str) -> Option<[&str; 5]> {
    let mut parts = path.split('/');
    let (name, z, x) = (parts.next()?, parts.next()?, parts.next()?);
    let (y, extension) = parts.next()?.rsplit_once('.')?;
    parts.next().is_none().then_some([name, z, x, y, extension])
}
