//! A tile by its coordinates, whichever protocol names it.

use std::sync::Arc;

use axum::{
    http::{HeaderMap, StatusCode},
    response::Response,
};
use tilefleet_core::{
    grid::TileRange,
    spec::TileFormat,
    subject::{InvalidDimension, dimension_values},
    tile::Coord,
    wms::Query,
};

use super::reply;
use crate::{failure::Failure, node::Node, tile::Keeping};

pub(super) struct TileRequest<'a> {
    pub layer: &'a str,
    /// `None` is the layer's first.
    pub grid: Option<&'a str>,
    pub coord: Coord,
    /// Whether `coord.y` counts from the south, as in TMS.
    pub is_from_south: bool,
    pub is_retina: bool,
    /// `None` is a format that we do not know.
    pub format: Option<TileFormat>,
    /// The query string, for the dimensions' values.
    pub query: &'a str,
}

/// Why there is no tile. Each protocol has its own way to say so.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("there is no such layer")]
    Layer,
    #[error("the layer is not served in that grid")]
    Grid,
    #[error("the grid's rows do not line up with its southern edge, which TMS needs; use /wmts")]
    NotFromSouth,
    #[error("the layer's tiles end in .{}", .0.name())]
    Format(TileFormat),
    #[error("the layer's source has no @2x tiles")]
    Retina,
    #[error("z must be from {0} to {1}")]
    Zoom(u8, u8),
    #[error("at z {}, x must be from {} to {}", .0.z, .0.columns.start(), .0.columns.end())]
    Column(TileRange),
    /// The rows are counted as the request counts them.
    #[error("at z {}, y must be from {} to {}", .0.z, .0.rows.start(), .0.rows.end())]
    Row(TileRange),
    #[error(transparent)]
    Dimension(#[from] InvalidDimension),
    #[error(transparent)]
    Failed(#[from] Failure),
}

impl Refusal {
    pub fn retry_after(&self) -> Option<u64> {
        if let Self::Failed(failure) = self { failure.retry_after() } else { None }
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Failed(failure) => failure.status(),
            Self::Dimension(_) => StatusCode::BAD_REQUEST,
            _ => StatusCode::NOT_FOUND,
        }
    }
}

pub(super) async fn serve(
    node: &Arc<Node>,
    request: TileRequest<'_>,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let layer = node.view.load().layer(request.layer).cloned().ok_or(Refusal::Layer)?;
    let offer = node.offer(&layer).await?;
    let index = request.grid.map_or(Some(0), |name| layer.pyramid_named(name)).ok_or(Refusal::Grid)?;
    let (pyramid, coverage) = layer.pyramids.get(index).zip(offer.coverages.get(index)).ok_or(Refusal::Grid)?;
    if request.format != Some(offer.format) {
        return Err(Refusal::Format(offer.format));
    }
    // A vector tile is the same at any resolution.
    let is_retina = request.is_retina && offer.format.is_raster();
    if is_retina && !layer.settings.source.has_retina() {
        return Err(Refusal::Retina);
    }

    let mut coord = request.coord;
    let Some(level) = coverage.level(coord.z) else {
        let ends = coverage.levels.first().zip(coverage.levels.last());
        return Err(ends.map_or(Refusal::Grid, |(first, last)| Refusal::Zoom(first.z, last.z)));
    };
    let mut level = level.clone();
    let last_row =
        request.is_from_south.then(|| pyramid.grid.matrix(coord.z)).flatten().map(|matrix| *matrix.rows.end());
    if let Some(last) = last_row {
        level.rows = last - level.rows.end()..=last - level.rows.start();
    }
    if !level.contains(coord) {
        return Err(if level.columns.contains(&coord.x) { Refusal::Row(level) } else { Refusal::Column(level) });
    }
    coord.y = last_row.map_or(coord.y, |last| last - coord.y);

    let declared = &layer.settings.dimensions;
    let query = (!declared.is_empty() && !request.query.is_empty()).then(|| Query::parse(request.query));
    let dimensions = query.map(|query| dimension_values(declared, |name| query.get(name))).transpose()?;
    let answer = node.lookup(&layer, &pyramid.subject(coord, is_retina, dimensions), Keeping::Keep).await?;
    let blank = (offer.empty_tile, pyramid.grid.tile_size << u32::from(is_retina));
    Ok(reply::tile(&layer, blank, answer, headers).await)
}

/// A coordinate in a request. One too large for any grid becomes `u32::MAX`, which no grid has.
pub(super) fn whole_number(text: &str) -> Option<u32> {
    let is_digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_digits.then(|| text.parse().unwrap_or(u32::MAX))
}

/// Reads `z`, `x` and `y`, or gives the place of the one that is no number.
pub(super) fn coord([z, x, y]: [&str; 3]) -> Result<Coord, usize> {
    let z = whole_number(z).ok_or(0usize)?.try_into().unwrap_or(u8::MAX);
    Ok(Coord::new(z, whole_number(x).ok_or(1usize)?, whole_number(y).ok_or(2usize)?))
}
