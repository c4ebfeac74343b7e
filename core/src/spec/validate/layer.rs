//! Validates a layer.

use std::{ops::RangeInclusive, time::Duration};

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::{HOUR, MINUTE, Validator};
use crate::{
    grid::{Grid, Rect},
    settings::{Freshness, Layer, Source},
    spec::{DimensionSpec, EmptyTile, LayerSpec, TileFormat, fault::printable, shape::advice},
    subject::check_dimension_value,
    tile::{LayerId, MAX_ZOOM},
};

const DAY: Duration = Duration::from_hours(24);
const LIFETIMES: RangeInclusive<Duration> = Duration::ZERO..=DAY.saturating_mul(36_525);
/// Words that mean something else in a URL template or an OGC request.
const RESERVED_WORDS: &str = "z x y r quadkey service request version layer layers style styles format crs srs bbox \
    width height transparent bgcolor exceptions tiled tilematrixset tilematrix tilerow tilecol query_layers i j";

impl Validator<'_> {
    pub(super) fn layer(&mut self, path: &str, layer: &LayerSpec, grids: &[Grid]) -> Option<Layer> {
        self.url_name(&format!("{path}.name"), &layer.name);
        let known: Vec<_> = self.spec.pools.iter().map(|pool| pool.name.as_str()).collect();
        let pools = layer.pools.clone().unwrap_or_default();
        for (index, pool) in pools.iter().enumerate().filter(|(_, pool)| !known.contains(&pool.as_str())) {
            let cause = format!("there is no pool \"{}\"; {}", printable(pool), advice(pool, &known));
            self.faults.add(format!("{path}.pools[{index}]"), cause);
        }
        let (min_zoom, max_zoom) = (layer.min_zoom.unwrap_or(0), layer.max_zoom.unwrap_or(MAX_ZOOM));
        if min_zoom > max_zoom {
            self.faults.add(format!("{path}.minZoom"), format!("is above maxZoom, {max_zoom}"));
        }
        if layer.empty_tile == Some(EmptyTile::Transparent) && layer.format == Some(TileFormat::Pbf) {
            self.faults.add(format!("{path}.emptyTile"), "Transparent is an image, and this layer is pbf");
        }
        let bounds = self.bounds(&format!("{path}.bounds"), layer.bounds.as_deref());
        let grids = self.layer_grids(path, layer, bounds, grids);
        let dimensions = self.dimensions(&format!("{path}.dimensions"), layer);
        let freshness = self.freshness(path, layer);
        let source = self.source(path, layer, &grids)?;
        Some(Layer {
            id: layer_id(layer, &source),
            name: layer.name.clone(),
            format: layer.format,
            source,
            freshness,
            empty_tile: layer.empty_tile,
            min_zoom,
            max_zoom,
            attribution: layer.attribution.clone(),
            pools,
            grids: layer.grids.clone().unwrap_or_default(),
            bounds,
            dimensions,
            prefetch: layer.prefetch.as_ref().map(|prefetch| prefetch.mode),
        })
    }

    pub(super) fn url_name(&mut self, field: &str, name: &str) {
        let fits = |c: char| c.is_ascii_alphanumeric() || "_.:-".contains(c);
        if !name.chars().all(fits) || name.starts_with(['.', ':', '-']) {
            self.faults.add(field, "must be letters, digits and _.:- and not start with . : or -");
        }
    }

    fn bounds(&mut self, field: &str, numbers: Option<&[f64]>) -> Option<Rect> {
        let bounds = Rect::from(<[f64; 4]>::try_from(numbers?).ok()?);
        bounds.check_degrees().map_err(|cause| self.faults.add(field, cause)).ok().map(|()| bounds)
    }

    fn dimensions(&mut self, path: &str, layer: &LayerSpec) -> Vec<DimensionSpec> {
        let dimensions = layer.dimensions.clone().unwrap_or_default();
        let names: Vec<_> = dimensions.iter().map(|dimension| dimension.name.to_lowercase()).collect();
        self.unique(path, names.iter());
        for (index, (dimension, name)) in dimensions.iter().zip(&names).enumerate() {
            let path = format!("{path}[{index}]");
            let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            if !is_word || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
                self.faults.add(format!("{path}.name"), "must be letters, digits and _ and start with a letter");
            } else if RESERVED_WORDS.split(' ').any(|word| word == name) {
                self.faults.add(format!("{path}.name"), "already has a meaning in tile or OGC requests");
            }
            let listed = dimension.values.iter().flatten().enumerate();
            let values = listed.map(|(index, value)| (format!("values[{index}]"), value));
            for (field, value) in values.chain([("default".into(), &dimension.default)]) {
                if let Err(cause) = check_dimension_value(dimension, value) {
                    self.faults.add(format!("{path}.{field}"), cause);
                }
            }
        }
        dimensions
    }

    fn freshness(&mut self, path: &str, layer: &LayerSpec) -> Freshness {
        let mut read =
            |field: &str, text: &Option<String>| self.duration(&format!("{path}.{field}"), text.as_deref(), &LIFETIMES);
        let ttl = read("ttl", &layer.ttl).unwrap_or(DAY);
        Freshness {
            ttl,
            empty_ttl: read("emptyTtl", &layer.empty_ttl).unwrap_or(ttl.min(5 * MINUTE)),
            max_age: read("maxAge", &layer.max_age).unwrap_or(ttl.min(HOUR)),
            stale_while_revalidate: read("staleWhileRevalidate", &layer.stale_while_revalidate)
                .unwrap_or(ttl.min(MINUTE)),
            stale_if_error: read("staleIfError", &layer.stale_if_error).unwrap_or(7 * DAY),
        }
    }
}

/// Stored tiles are found by this id, so a later release must give the same layer the same one.
fn layer_id(layer: &LayerSpec, source: &Source) -> LayerId {
    let mut parts = vec![
        json!(layer.name),
        json!(layer.format.map_or("", TileFormat::name)),
        json!(layer.revision.as_deref().unwrap_or("")),
    ];
    match source {
        Source::Xyz(_) => parts.push(json!("xyz")),
        Source::Wms(wms) => {
            parts.push(json!(["wms", wms.layers, wms.styles, wms.version, wms.transparent, wms.metatile, wms.gutter]));
        }
        Source::Mbtiles(path) => parts.push(json!(["mbtiles", path.to_string_lossy()])),
        Source::PmtilesFile(path) => parts.push(json!(["pmtiles", path.to_string_lossy()])),
        Source::PmtilesUrl(_) => parts.push(json!("pmtiles")),
    }
    if let Some(endpoint) = source.endpoint() {
        parts.push(json!(endpoint.url));
        parts.extend(endpoint.headers.iter().map(|header| json!(header)));
    }
    LayerId(xxh3_64(Value::from(parts).to_string().as_bytes()))
}
