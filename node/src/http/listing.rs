//! The layers as the documents that list them see them.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use tilefleet_core::{
    grid::{Coverage, Grid, Rect},
    settings::Source,
    spec::DimensionSpec,
};
use tokio::time::timeout;

use crate::{
    layer::{LiveLayer, Offer},
    node::Node,
    view::View,
};

/// The name of every service.
pub(super) const TITLE: &str = "Tilefleet";
/// How long a list waits for sources to describe themselves. Slower ones are in a later list.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) struct Listed<'a> {
    pub layer: &'a LiveLayer,
    pub offer: &'a Offer,
}

/// A layer's tiles in one grid, of which it has some.
#[derive(Clone, Copy)]
pub(super) struct TileSet<'a> {
    pub grid: &'a Grid,
    pub coverage: &'a Coverage,
    /// In the grid's units.
    pub area: Rect,
    pub min_zoom: u8,
    pub max_zoom: u8,
    /// Whether it is the one that `/tiles` serves.
    pub is_first: bool,
}

/// The layers that have something to offer now, held still while a document is written.
pub(super) struct Offers<'a>(Vec<(&'a LiveLayer, Arc<Offer>)>);

impl<'a> Offers<'a> {
    pub async fn of(node: &Node, view: &'a View) -> Self {
        let offers: Vec<_> = view.layers().map(|layer| promptly(node, layer)).collect();
        Self(join_all(offers).await.into_iter().flatten().collect())
    }

    /// In the spec's order.
    pub fn listed(&self) -> Vec<Listed<'_>> {
        let all = self.0.iter().map(|(layer, offer)| Listed { layer, offer });
        all.filter(|listed| listed.tile_sets().next().is_some()).collect()
    }
}

async fn promptly<'a>(node: &Node, layer: &'a LiveLayer) -> Option<(&'a LiveLayer, Arc<Offer>)> {
    Some((layer, timeout(PATIENCE, node.offer(layer)).await.ok()?.ok()?))
}

impl<'a> Listed<'a> {
    pub fn name(self) -> &'a str {
        &self.layer.settings.name
    }

    pub fn dimensions(self) -> &'a [DimensionSpec] {
        &self.layer.settings.dimensions
    }

    pub fn is_from_wms(self) -> bool {
        matches!(self.layer.settings.source, Source::Wms(_))
    }

    pub fn tile_sets(self) -> impl Iterator<Item = TileSet<'a>> {
        self.layer.pyramids.iter().zip(&self.offer.coverages).enumerate().filter_map(|(index, (pyramid, coverage))| {
            let (min_zoom, max_zoom) = (coverage.levels.first()?.z, coverage.levels.last()?.z);
            let (grid, area) = (&*pyramid.grid, coverage.area?);
            Some(TileSet { grid, coverage, area, min_zoom, max_zoom, is_first: index == 0 })
        })
    }

    /// In degrees, and never across the antimeridian.
    pub fn bounds(self) -> Rect {
        let of_grids = || {
            self.tile_sets().filter_map(|set| set.grid.crs.unproject(set.area)).reduce(|a, b| {
                [a.west.min(b.west), a.south.min(b.south), a.east.max(b.east), a.north.max(b.north)].into()
            })
        };
        self.offer.bounds.map(Rect::unwrapped).or_else(of_grids).unwrap_or(Rect::WORLD)
    }

    /// The tiles that a web map understands without being told of a grid, and their path with `{z}`, `{x}` and `{y}`.
    pub fn web_tiles(self) -> Option<(TileSet<'a>, String)> {
        let set = self.tile_sets().find(|set| is_like_web_mercator(set.grid))?;
        let (name, extension) = (self.name(), self.offer.format.name());
        let path = if set.is_first {
            format!("tiles/{name}/{{z}}/{{x}}/{{y}}.{extension}")
        } else {
            format!("wmts/1.0.0/{name}/default/{}/{{z}}/{{y}}/{{x}}.{extension}", set.grid.name)
        };
        Some((set, path))
    }
}

/// Whether its tiles cover the same ground as Web Mercator's, at whatever size in pixels.
fn is_like_web_mercator(grid: &Grid) -> bool {
    let Grid { crs, extent, .. } = Grid::web_mercator();
    // People write the extent to the centimetre.
    let is_near = |a: f64, b: f64| (a - b).abs() < 0.1;
    let spans_the_world = |z: u8| grid.span(z).is_some_and(|span| is_near(span * f64::from(z).exp2(), extent.width()));
    grid.crs == crs
        && is_near(grid.extent.west, extent.west)
        && is_near(grid.extent.north, extent.north)
        && (0..=grid.last_level()).all(spans_the_world)
}

/// A dimension that takes any value is listed with its default alone.
pub(super) fn values(dimension: &DimensionSpec) -> &[String] {
    dimension.values.as_deref().unwrap_or(std::slice::from_ref(&dimension.default))
}
