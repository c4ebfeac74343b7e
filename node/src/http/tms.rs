//! `/tms`: the Tile Map Service 1.0.0, whose rows count from the south.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{StatusCode, request::Parts},
    response::Response,
};
use percent_encoding::percent_decode_str;
use tilefleet_core::{
    grid::{Crs, Rect, SNAP_PIXELS},
    spec::TileFormat,
};

use super::{
    address,
    listing::{self, Listed, TITLE, TileSet},
    tile::{self, Refusal, TileRequest},
    xml::{self, Xml},
};
use crate::node::Node;

const VERSION: (&str, &str) = ("version", "1.0.0");

pub(super) async fn answer(State(node): State<Arc<Node>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    let path = percent_decode_str(request.uri.path()).decode_utf8_lossy();
    let segments: Vec<_> = path.trim_end_matches('/').split('/').skip(2).collect();
    let service = || format!("{}/tms/1.0.0/", address::base(&node, &request.headers));
    let result = match segments[..] {
        [] => Ok(document(|xml| {
            xml.element("Services", &[], |xml| {
                xml.empty("TileMapService", &[("title", TITLE), VERSION, ("href", &service())]);
            });
        })),
        ["1.0.0"] => {
            let view = node.view.load_full();
            let offers = listing::Offers::of(&node, &view).await;
            let layers = offers.listed();
            Ok(document(|xml| tile_map_service(xml, &service(), &layers)))
        }
        ["1.0.0", map] | ["1.0.0", map, "tilemapresource.xml"] => {
            with_map(&node, map, |listed, set| document(|xml| tile_map(xml, &service(), listed, set))).await
        }
        ["1.0.0", map, z, x, file] => serve(&node, map, [z, x, file], &request).await,
        _ => Ok(error(StatusCode::NOT_FOUND, "tiles are at /tms/1.0.0/{layer}[@{grid}]/{z}/{x}/{y}.{ext}")),
    };
    result.unwrap_or_else(|refusal| {
        super::reply::retry_after(error(refusal.status(), &refusal.to_string()), refusal.retry_after())
    })
}

async fn serve(node: &Arc<Node>, map: &str, [z, x, file]: [&str; 3], request: &Parts) -> Result<Response, Refusal> {
    with_map(node, map, |_, _| ()).await?;
    let (y, extension) = file.rsplit_once('.').unwrap_or((file, ""));
    let (y, is_retina) = y.strip_suffix("@2x").map_or((y, false), |y| (y, true));
    let Ok(coord) = tile::coord([z, x, y]) else {
        return Ok(error(StatusCode::BAD_REQUEST, "z, x and y must be whole numbers, 0 or more"));
    };
    let (layer, grid) = layer_and_grid(map);
    let (format, query) = (TileFormat::from_extension(extension), request.uri.query().unwrap_or_default());
    let wanted = TileRequest { layer, grid, coord, is_from_south: true, is_retina, format, query };
    tile::serve(node, wanted, &request.headers).await
}

fn layer_and_grid(map: &str) -> (&str, Option<&str>) {
    map.split_once('@').map_or((map, None), |(layer, grid)| (layer, Some(grid)))
}

async fn with_map<T>(node: &Arc<Node>, map: &str, then: impl FnOnce(Listed, TileSet) -> T) -> Result<T, Refusal> {
    let (name, grid) = layer_and_grid(map);
    let layer = node.view.load().layer(name).cloned().ok_or(Refusal::Layer)?;
    let offer = node.offer(&layer).await?;
    let listed = Listed { layer: &layer, offer: &offer };
    let is_named = |set: &TileSet| grid.map_or(set.is_first, |name| set.grid.name.eq_ignore_ascii_case(name));
    let set = listed.tile_sets().find(is_named).ok_or(Refusal::Grid)?;
    if lines_up(&set) { Ok(then(listed, set)) } else { Err(Refusal::NotFromSouth) }
}

/// TMS has one origin for all levels, so each level's last row must end on the grid's southern edge.
fn lines_up(set: &TileSet) -> bool {
    let grid = set.grid;
    let gap = |z| Some((grid.area_of_range(&grid.matrix(z)?)?.south - grid.extent.south) / grid.resolution(z)?);
    (set.min_zoom..=set.max_zoom).all(|z| gap(z).is_some_and(|pixels| pixels.abs() <= SNAP_PIXELS))
}

fn href(service: &str, listed: Listed, set: TileSet) -> String {
    format!("{service}{}@{}", listed.name(), set.grid.name)
}

/// TMS puts the easting first in every system, so it has no need of CRS:84.
fn srs(set: TileSet) -> String {
    Crs::epsg(set.grid.crs.code()).to_string()
}

fn tile_map_service(xml: &mut Xml, service: &str, layers: &[Listed]) {
    xml.element("TileMapService", &[VERSION, ("services", service.trim_end_matches("1.0.0/"))], |xml| {
        xml.text("Title", TITLE);
        xml.empty("Abstract", &[]);
        xml.element("TileMaps", &[], |xml| {
            for &listed in layers {
                for set in listed.tile_sets().filter(lines_up) {
                    let (srs, href) = (srs(set), href(service, listed, set));
                    xml.empty(
                        "TileMap",
                        &[("title", listed.name()), ("srs", &srs), ("profile", "none"), ("href", &href)],
                    );
                }
            }
        });
    });
}

/// It describes the grid from level 0 and in its whole extent, since GDAL counts levels and tiles from there.
fn tile_map(xml: &mut Xml, service: &str, listed: Listed, set: TileSet) {
    let Rect { west, south, east, north } = set.grid.extent;
    let [west, south, east, north] = [west, south, east, north].map(|edge| edge.to_string());
    let (side, format) = (set.grid.tile_size.to_string(), listed.offer.format);
    xml.element("TileMap", &[VERSION, ("tilemapservice", service)], |xml| {
        xml.text("Title", listed.name());
        xml.empty("Abstract", &[]);
        if let Some(attribution) = &listed.offer.attribution {
            xml.element("Attribution", &[], |xml| xml.text("Title", attribution));
        }
        xml.text("SRS", srs(set));
        xml.empty("BoundingBox", &[("minx", &west), ("miny", &south), ("maxx", &east), ("maxy", &north)]);
        xml.empty("Origin", &[("x", &west), ("y", &south)]);
        xml.empty(
            "TileFormat",
            &[("width", &side), ("height", &side), ("mime-type", format.media_type()), ("extension", format.name())],
        );
        // The standard's global profiles start one level further in than these grids do.
        xml.element("TileSets", &[("profile", "none")], |xml| {
            for (z, resolution) in (0..=set.max_zoom).zip(&set.grid.resolutions) {
                let (href, resolution) = (format!("{}/{z}", href(service, listed, set)), resolution.to_string());
                xml.empty("TileSet", &[("href", &href), ("units-per-pixel", &resolution), ("order", &z.to_string())]);
            }
        });
    });
}

fn document(write: impl FnOnce(&mut Xml)) -> Response {
    address::document(xml::MEDIA_TYPE, Xml::document(write))
}

fn error(status: StatusCode, message: &str) -> Response {
    xml::error(status, |xml| xml.element("TileMapServerError", &[], |xml| xml.text("Message", message)))
}
