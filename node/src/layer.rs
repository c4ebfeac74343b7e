//! A layer at work: its source, and what it offers clients.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use arc_swap::ArcSwapOption;
use axum::http::HeaderValue;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tilefleet_core::{
    grid::{Coverage, Grid, Rect},
    settings::{self, Layer},
    spec::{EmptyTile, TileFormat},
    subject::{Dimensions, Subject},
    tile::{Coord, MAX_ZOOM, TileKey},
};
use tokio::sync::Semaphore;

use crate::{
    failure::Failure,
    limits::BackOff,
    metrics::LayerMetrics,
    node::Node,
    prefetch::Queue,
    source::{Source, SourceError},
};

/// The most fetches from one layer's source at a time, so that a slow one leaves turns for the others.
pub(crate) const MAX_LAYER_FETCHES: usize = 128;

/// It is carried from view to view while its settings stay the same.
pub(crate) struct LiveLayer {
    pub settings: Layer,
    /// The first is the one that `/tiles` serves.
    pub pyramids: Vec<Pyramid>,
    pub source: Result<Box<dyn Source>, SourceError>,
    pub metrics: Arc<LayerMetrics>,
    pub cache_control: HeaderValue,
    pub empty_cache_control: HeaderValue,
    pub turns: Semaphore,
    pub back_off: Mutex<BackOff>,
    pub prefetches: Mutex<Queue>,
    /// The Unix second of the last failure that was logged.
    pub last_warning: AtomicU64,
    offer: ArcSwapOption<Offer>,
}

/// A layer's tiles in one grid.
pub(crate) struct Pyramid {
    pub grid: Arc<Grid>,
    /// At 1x and 2x with the dimensions' defaults, made once so that most requests hash nothing.
    usual: [Subject; 2],
}

impl Pyramid {
    /// `None` stands for the dimensions' defaults.
    pub fn subject(&self, coord: Coord, is_retina: bool, dimensions: Option<Dimensions>) -> Subject {
        let usual = &self.usual[usize::from(is_retina)];
        match dimensions.filter(|dimensions| dimensions != usual.dimensions()) {
            Some(dimensions) => {
                Subject::pyramid(usual.key().layer(), self.grid.clone(), is_retina, dimensions).at(coord)
            }
            None => usual.at(coord),
        }
    }
}

/// What a source says of itself. Only archives say anything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Description {
    /// On the wire, `format` is the document's version.
    #[serde(rename = "tileFormat")]
    pub format: Option<TileFormat>,
    pub min_zoom: Option<u8>,
    pub max_zoom: Option<u8>,
    pub bounds: Option<Rect>,
    pub attribution: Option<String>,
    /// As `TileJSON` has them.
    pub vector_layers: Option<serde_json::Value>,
}

/// The layer as clients see it: its settings, completed by its source's description.
pub(crate) struct Offer {
    pub format: TileFormat,
    pub empty_tile: EmptyTile,
    /// In degrees. These are for telling clients; it is `coverages` that refuse tiles.
    pub bounds: Option<Rect>,
    pub attribution: Option<String>,
    pub vector_layers: Option<serde_json::Value>,
    /// For each of the layer's pyramids.
    pub coverages: Vec<Coverage>,
    made_from: Arc<Description>,
}

impl LiveLayer {
    pub fn new(
        settings: Layer,
        grids: Vec<Grid>,
        source: Result<Box<dyn Source>, SourceError>,
        metrics: Arc<LayerMetrics>,
    ) -> Self {
        let cache_control = |max_age: Duration| {
            HeaderValue::try_from(format!("public, max-age={}", max_age.as_secs())).expect("digits fit in a header")
        };
        let defaults: Dimensions =
            settings.dimensions.iter().map(|dimension| (dimension.name.clone(), dimension.default.clone())).collect();
        let pyramid = |grid: Arc<Grid>| Pyramid {
            usual: [false, true]
                .map(|is_retina| Subject::pyramid(settings.id, grid.clone(), is_retina, defaults.clone())),
            grid,
        };
        let rules = settings.freshness;
        Self {
            pyramids: grids.into_iter().map(Arc::new).map(pyramid).collect(),
            settings,
            source,
            metrics,
            cache_control: cache_control(rules.max_age),
            empty_cache_control: cache_control(rules.max_age.min(rules.empty_ttl)),
            turns: Semaphore::new(MAX_LAYER_FETCHES),
            back_off: Mutex::default(),
            prefetches: Mutex::default(),
            last_warning: AtomicU64::new(0),
            offer: ArcSwapOption::empty(),
        }
    }

    pub fn has_settings(&self, settings: &Layer, grids: &[Grid]) -> bool {
        self.settings == *settings && self.pyramids.iter().map(|pyramid| &*pyramid.grid).eq(grids)
    }

    /// The tiles that one fetch brings share a flight.
    pub fn flight_key(&self, subject: &Subject) -> TileKey {
        let block = self.source.as_ref().ok().and_then(|source| source.block(subject));
        block.map_or(subject.key(), |block| subject.key().at(block.north_west()))
    }

    /// The place in `pyramids` of the grid with that name.
    pub fn pyramid_named(&self, grid: &str) -> Option<usize> {
        self.pyramids.iter().position(|pyramid| pyramid.grid.name.eq_ignore_ascii_case(grid))
    }

    pub fn is_archive(&self) -> bool {
        !matches!(self.settings.source, settings::Source::Xyz(_) | settings::Source::Wms(_))
    }

    /// What keeps this node from using the layer's source.
    pub fn problem(&self) -> Option<SourceError> {
        self.source.as_ref().map_or_else(|error| Some(error.clone()), |source| source.problem())
    }

    /// Puts in force the offer that follows from a description. `None` if nothing names a format.
    pub fn adopt(&self, description: Arc<Description>) -> Option<Arc<Offer>> {
        if let Some(offer) = self.offer.load_full().filter(|offer| offer.made_from == description) {
            return Some(offer);
        }
        let offer = Arc::new(self.complete(description)?);
        self.offer.store(Some(offer.clone()));
        Some(offer)
    }

    fn complete(&self, description: Arc<Description>) -> Option<Offer> {
        let settings = &self.settings;
        let format = settings.format.or(description.format)?;
        let bounds = settings.bounds.or(description.bounds);
        let zooms = settings.min_zoom.max(description.min_zoom.unwrap_or(0))
            ..=settings.max_zoom.min(description.max_zoom.unwrap_or(MAX_ZOOM));
        let empty_tile = match settings.empty_tile.unwrap_or(EmptyTile::Transparent) {
            EmptyTile::Transparent if !format.is_raster() => EmptyTile::NoContent,
            chosen => chosen,
        };
        Some(Offer {
            format,
            empty_tile,
            bounds,
            attribution: settings.attribution.clone().or_else(|| description.attribution.clone()),
            vector_layers: description.vector_layers.clone(),
            // An archive's own bounds often leave out some of its tiles.
            coverages: self
                .pyramids
                .iter()
                .map(|pyramid| Coverage::new(&pyramid.grid, settings.bounds, zooms.clone()))
                .collect(),
            made_from: description,
        })
    }
}

impl Node {
    pub async fn offer(&self, layer: &LiveLayer) -> Result<Arc<Offer>, Failure> {
        match layer.offer.load_full() {
            Some(offer) => Ok(offer),
            None if layer.is_archive() => Box::pin(self.renew_offer(layer)).await,
            None => layer.adopt(Arc::default()).ok_or(Failure::NoHome),
        }
    }
}
