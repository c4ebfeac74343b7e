//! The WMTS capabilities document.

use std::{collections::HashSet, sync::Arc};

use axum::{http::HeaderMap, response::Response};
use tilefleet_core::grid::{Crs, Grid, Rect};

use super::{OWS, STYLE, VERSION};
use crate::{
    http::{
        address,
        listing::{self, Listed, TITLE, TileSet},
        xml::{self, XLINK, XSI, Xml},
    },
    node::Node,
};

/// The pixel by which the standard turns a resolution into a scale (6.1).
const PIXEL_METRES: f64 = 0.000_28;
const SCHEMA: &str =
    "http://www.opengis.net/wmts/1.0 http://schemas.opengis.net/wmts/1.0/wmtsGetCapabilities_response.xsd";

pub(super) async fn answer(node: &Arc<Node>, headers: &HeaderMap) -> Response {
    let view = node.view.load_full();
    let offers = listing::Offers::of(node, &view).await;
    let layers = offers.listed();
    let service = format!("{}/wmts", address::base(node, headers));
    address::document(xml::MEDIA_TYPE, Xml::document(|xml| capabilities(xml, &service, &layers)))
}

fn capabilities(xml: &mut Xml, service: &str, layers: &[Listed]) {
    let namespace = ("xmlns", "http://www.opengis.net/wmts/1.0");
    let attributes = [namespace, ("xmlns:ows", OWS), XLINK, XSI, ("xsi:schemaLocation", SCHEMA), ("version", VERSION)];
    xml.element("Capabilities", &attributes, |xml| {
        xml.element("ows:ServiceIdentification", &[], |xml| {
            xml.text("ows:Title", TITLE);
            xml.text("ows:ServiceType", "OGC WMTS");
            xml.text("ows:ServiceTypeVersion", VERSION);
        });
        xml.element("ows:OperationsMetadata", &[], |xml| {
            for name in ["GetCapabilities", "GetTile"] {
                xml.element("ows:Operation", &[("name", name)], |xml| {
                    xml.element("ows:DCP", &[], |xml| xml.element("ows:HTTP", &[], |xml| key_value_link(xml, service)));
                });
            }
        });
        xml.element("Contents", &[], |xml| {
            for &listed in layers {
                xml.element("Layer", &[], |xml| layer(xml, service, listed));
            }
            let mut written = HashSet::new();
            for set in layers.iter().flat_map(|listed| listed.tile_sets()).filter(|set| written.insert(&set.grid.name))
            {
                xml.element("TileMatrixSet", &[], |xml| matrix_set(xml, set.grid));
            }
        });
        xml.empty("ServiceMetadataURL", &[("xlink:href", &format!("{service}/{VERSION}/WMTSCapabilities.xml"))]);
    });
}

fn key_value_link(xml: &mut Xml, service: &str) {
    xml.element("ows:Get", &[("xlink:href", &format!("{service}?"))], |xml| {
        xml.element("ows:Constraint", &[("name", "GetEncoding")], |xml| {
            xml.element("ows:AllowedValues", &[], |xml| xml.text("ows:Value", "KVP"));
        });
    });
}

fn layer(xml: &mut Xml, service: &str, listed: Listed) {
    let (name, format) = (listed.name(), listed.offer.format);
    xml.text("ows:Title", name);
    if let Some(attribution) = &listed.offer.attribution {
        xml.text("ows:Abstract", attribution);
    }
    xml.element("ows:WGS84BoundingBox", &[], |xml| corners(xml, listed.bounds()));
    xml.text("ows:Identifier", name);
    let mut written = HashSet::new();
    for set in listed.tile_sets().filter(|set| written.insert(set.grid.crs.urn())) {
        bounding_box(xml, set.grid.crs, set.area);
    }
    xml.element("Style", &[("isDefault", "true")], |xml| xml.text("ows:Identifier", STYLE));
    xml.text("Format", format.media_type());
    let mut template = vec![format!("{service}/{VERSION}/{name}/{STYLE}")];
    for dimension in listed.dimensions() {
        template.push(format!("{{{}}}", dimension.name));
        xml.element("Dimension", &[], |xml| {
            xml.text("ows:Identifier", &dimension.name);
            xml.text("Default", &dimension.default);
            for value in listing::values(dimension) {
                xml.text("Value", value);
            }
        });
    }
    for set in listed.tile_sets() {
        xml.element("TileMatrixSetLink", &[], |xml| {
            xml.text("TileMatrixSet", &set.grid.name);
            limits(xml, set);
        });
    }
    template.push(format!("{{TileMatrixSet}}/{{TileMatrix}}/{{TileRow}}/{{TileCol}}.{}", format.name()));
    let template = template.join("/");
    xml.empty("ResourceURL", &[("format", format.media_type()), ("resourceType", "tile"), ("template", &template)]);
}

fn limits(xml: &mut Xml, TileSet { grid, coverage, .. }: TileSet) {
    if (0..=grid.last_level()).all(|z| coverage.level(z) == grid.matrix(z).as_ref()) {
        return;
    }
    xml.element("TileMatrixSetLimits", &[], |xml| {
        for level in &coverage.levels {
            xml.element("TileMatrixLimits", &[], |xml| {
                xml.text("TileMatrix", level.z);
                xml.text("MinTileRow", level.rows.start());
                xml.text("MaxTileRow", level.rows.end());
                xml.text("MinTileCol", level.columns.start());
                xml.text("MaxTileCol", level.columns.end());
            });
        }
    });
}

fn matrix_set(xml: &mut Xml, grid: &Grid) {
    xml.text("ows:Identifier", &grid.name);
    bounding_box(xml, grid.crs, grid.extent);
    xml.text("ows:SupportedCRS", grid.crs.urn());
    if *grid == Grid::web_mercator() {
        xml.text("WellKnownScaleSet", "urn:ogc:def:wkss:OGC:1.0:GoogleMapsCompatible");
    }
    let Rect { west, north, .. } = grid.extent;
    let corner = if grid.crs.is_northing_first() { format!("{north} {west}") } else { format!("{west} {north}") };
    let metres_per_unit = grid.crs.metres_per_unit();
    for (matrix, resolution) in (0..=grid.last_level()).filter_map(|z| grid.matrix(z).zip(grid.resolution(z))) {
        xml.element("TileMatrix", &[], |xml| {
            xml.text("ows:Identifier", matrix.z);
            xml.text("ScaleDenominator", resolution * metres_per_unit / PIXEL_METRES);
            xml.text("TopLeftCorner", &corner);
            xml.text("TileWidth", grid.tile_size);
            xml.text("TileHeight", grid.tile_size);
            xml.text("MatrixWidth", matrix.columns.end() + 1);
            xml.text("MatrixHeight", matrix.rows.end() + 1);
        });
    }
}

fn bounding_box(xml: &mut Xml, crs: Crs, area: Rect) {
    xml.element("ows:BoundingBox", &[("crs", &crs.urn())], |xml| {
        corners(xml, area.swapped_if(crs.is_northing_first()));
    });
}

fn corners(xml: &mut Xml, Rect { west, south, east, north }: Rect) {
    xml.text("ows:LowerCorner", format_args!("{west} {south}"));
    xml.text("ows:UpperCorner", format_args!("{east} {north}"));
}
