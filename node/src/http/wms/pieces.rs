//! Which entries a layer needs for a view: one tile, one box from a WMS source, or the tiles under it.

use tilefleet_core::{
    grid::{Coverage, Rect, TileRange},
    settings::Source,
    spec::WmsVersion,
    subject::{Dimensions, Subject},
    wms::{Exception, GetMap, Sensor, View},
};

use crate::{
    layer::{LiveLayer, Offer, Pyramid},
    node::Node,
    tile::Keeping,
};

/// The most tiles of one layer under one view. The largest view at the finest fit needs 900.
const MAX_TILES: u64 = 1024;
/// A level's pixels may be this much larger than the view's before the next level is taken.
const MAX_STRETCH: f64 = 1.15;

pub(super) struct Piece {
    pub subject: Subject,
    pub keeping: Keeping,
    /// `None` if it is the whole view, pixel for pixel.
    pub area: Option<Rect>,
}

/// No pieces means that the view lies outside the layer.
pub(super) fn pieces(
    node: &Node,
    (layer, offer): (&LiveLayer, &Offer),
    request: &GetMap,
    dimensions: Dimensions,
    version: WmsVersion,
) -> Result<Vec<Piece>, Exception> {
    let view = &request.view;
    let in_this_system: Vec<_> = layer
        .pyramids
        .iter()
        .zip(&offer.coverages)
        .filter(|(pyramid, _)| pyramid.grid.crs.code() == view.crs.code())
        .collect();
    for (pyramid, coverage) in &in_this_system {
        let is_tile_sized = [view.width, view.height] == [pyramid.grid.tile_size; 2];
        let Some(coord) = is_tile_sized.then(|| pyramid.grid.tile_of(view.area)).flatten() else { continue };
        let level = coverage
            .level(coord.z)
            .ok_or_else(|| Exception::invalid("BBOX", "is a tile outside the layer's zoom levels"))?;
        let piece =
            || Piece { subject: pyramid.subject(coord, false, Some(dimensions)), keeping: Keeping::Keep, area: None };
        return Ok(level.contains(coord).then(piece).into_iter().collect());
    }

    if matches!(layer.settings.source, Source::Wms(_)) {
        let misses =
            |(_, coverage): &(_, &Coverage)| coverage.area.and_then(|area| area.intersection(view.area)).is_none();
        if (offer.bounds.is_some() && in_this_system.first().is_some_and(misses)) || is_too_coarse(view, layer) {
            return Ok(Vec::new());
        }
        let is_worth_keeping =
            request.is_tiled || Sensor::is_like_a_tile(view) || node.sensor.lock().is_on_a_grid(view);
        let keeping = if is_worth_keeping { Keeping::Keep } else { Keeping::PassOn };
        return Ok(vec![Piece { subject: Subject::view(layer.settings.id, *view, dimensions), keeping, area: None }]);
    }

    let Some((pyramid, coverage)) = in_this_system.first() else {
        let systems: Vec<_> = layer.pyramids.iter().map(|pyramid| pyramid.grid.crs.to_string()).collect();
        return Err(Exception::invalid_crs(version, format!("must be {} for this layer", systems.join(" or "))));
    };
    let Some(tiles) = tiles_under(view, pyramid, coverage) else { return Ok(Vec::new()) };
    if tiles.count() > MAX_TILES {
        return Err(Exception::invalid(
            "BBOX",
            format!("covers more than {MAX_TILES} tiles at the layer's coarsest level"),
        ));
    }
    let first = pyramid.subject(tiles.north_west(), false, Some(dimensions));
    Ok(tiles
        .coords()
        .map(|coord| Piece { subject: first.at(coord), keeping: Keeping::Keep, area: pyramid.grid.area_of(coord) })
        .collect())
}

/// Whether the view is nearer to a level above the layer's first, which is what costs a renderer most.
fn is_too_coarse(view: &View, layer: &LiveLayer) -> bool {
    let first =
        layer.pyramids.first().filter(|_| layer.settings.min_zoom > 0).and_then(|Pyramid { grid, .. }| {
            Some(grid.resolution(layer.settings.min_zoom)? * grid.crs.metres_per_unit())
        });
    first.is_some_and(|metres| view.pixel()[0] * view.crs.metres_per_unit() > metres * std::f64::consts::SQRT_2)
}

/// At the coarsest level that is sharp enough, unless that takes too many tiles.
fn tiles_under(view: &View, pyramid: &Pyramid, coverage: &Coverage) -> Option<TileRange> {
    let [across, down] = view.pixel();
    let area = view.area.intersection(coverage.area?)?;
    let mut chosen = None;
    for level in &coverage.levels {
        let tiles = pyramid.grid.covering(area, level.z)?;
        if chosen.is_some() && tiles.count() > MAX_TILES {
            break;
        }
        chosen = Some(tiles);
        if pyramid.grid.resolution(level.z)? <= across.min(down) * MAX_STRETCH {
            break;
        }
    }
    chosen
}
