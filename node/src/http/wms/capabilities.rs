//! The capabilities documents of WMS 1.1.1 and 1.3.0.

use std::sync::Arc;

use axum::{http::HeaderMap, response::Response};
use tilefleet_core::{
    grid::{Crs, Rect},
    spec::{
        DimensionSpec,
        WmsVersion::{self, V111, V130},
    },
    wms::{MAX_IMAGE_SIDE, MAX_LAYERS},
};

use crate::{
    http::{
        address,
        listing::{self, Listed, TITLE},
        xml::{self, XLINK, XSI, Xml},
    },
    node::Node,
};

const MEDIA_TYPE_111: &str = "application/vnd.ogc.wms_xml";
const DOCTYPE_111: &str = "WMT_MS_Capabilities SYSTEM \"http://schemas.opengis.net/wms/1.1.1/WMS_MS_Capabilities.dtd\"";
const SCHEMA_130: &str = "http://www.opengis.net/wms http://schemas.opengis.net/wms/1.3.0/capabilities_1_3_0.xsd";
/// The usual ones. Whether a source has them is its own matter.
const INFO_FORMATS: [&str; 4] = ["text/plain", "text/html", "application/vnd.ogc.gml", "application/json"];

pub(super) async fn answer(node: &Arc<Node>, version: WmsVersion, headers: &HeaderMap) -> Response {
    let view = node.view.load_full();
    let offers = listing::Offers::of(node, &view).await;
    let mut layers = offers.listed();
    layers.retain(|listed| listed.offer.format.is_raster());
    let capabilities = Capabilities { version, service: format!("{}/wms?", address::base(node, headers)), layers };
    let media_type = if version == V111 { MEDIA_TYPE_111 } else { xml::MEDIA_TYPE };
    address::document(media_type, Xml::document(|xml| capabilities.write(xml)))
}

struct Capabilities<'a> {
    version: WmsVersion,
    service: String,
    layers: Vec<Listed<'a>>,
}

impl Capabilities<'_> {
    fn write(&self, xml: &mut Xml) {
        let version = ("version", self.version.name());
        let content = |xml: &mut Xml| {
            xml.element("Service", &[], |xml| self.service(xml));
            xml.element("Capability", &[], |xml| {
                xml.element("Request", &[], |xml| self.operations(xml));
                let format = if self.version == V111 { "application/vnd.ogc.se_xml" } else { "XML" };
                xml.element("Exception", &[], |xml| xml.text("Format", format));
                xml.element("Layer", &[], |xml| self.root_layer(xml));
            });
        };
        if self.version == V111 {
            xml.doctype(DOCTYPE_111);
            xml.element("WMT_MS_Capabilities", &[version], content);
        } else {
            let attributes =
                [version, ("xmlns", "http://www.opengis.net/wms"), XSI, ("xsi:schemaLocation", SCHEMA_130)];
            xml.element("WMS_Capabilities", &attributes, content);
        }
    }

    fn service(&self, xml: &mut Xml) {
        xml.text("Name", if self.version == V111 { "OGC:WMS" } else { "WMS" });
        xml.text("Title", TITLE);
        link(xml, &self.service);
        if self.version == V130 {
            xml.text("LayerLimit", MAX_LAYERS);
            xml.text("MaxWidth", MAX_IMAGE_SIDE);
            xml.text("MaxHeight", MAX_IMAGE_SIDE);
        }
    }

    fn operations(&self, xml: &mut Xml) {
        let mut operation = |name, formats: &[&str]| {
            xml.element(name, &[], |xml| {
                for format in formats {
                    xml.text("Format", format);
                }
                xml.element("DCPType", &[], |xml| {
                    xml.element("HTTP", &[], |xml| xml.element("Get", &[], |xml| link(xml, &self.service)));
                });
            });
        };
        operation("GetCapabilities", &[if self.version == V111 { MEDIA_TYPE_111 } else { "text/xml" }]);
        operation("GetMap", &["image/png", "image/jpeg", "image/webp"]);
        if self.layers.iter().any(|listed| listed.is_from_wms()) {
            operation("GetFeatureInfo", &INFO_FORMATS);
            // 1.3.0 has no such element. Its clients follow each style's LegendURL.
            if self.version == V111 {
                operation("GetLegendGraphic", &["image/png"]);
            }
        }
    }

    /// Layers inherit its systems, so it has only those that all of them have.
    fn root_layer(&self, xml: &mut Xml) {
        xml.text("Title", TITLE);
        let areas: Vec<_> = self.layers.iter().map(|listed| self.areas(*listed)).collect();
        for (crs, _) in areas.first().into_iter().flatten() {
            if areas.iter().all(|areas| areas.iter().any(|(other, _)| other == crs)) {
                xml.text(self.version.crs_key(), crs);
            }
        }
        self.geographic_box(xml, Rect::WORLD);
        for (&listed, areas) in self.layers.iter().zip(&areas) {
            let queryable = ("queryable", if listed.is_from_wms() { "1" } else { "0" });
            xml.element("Layer", &[queryable], |xml| self.layer(xml, listed, areas));
        }
    }

    /// The layer's area under each name of its grids' systems.
    fn areas(&self, listed: Listed) -> Vec<(Crs, Rect)> {
        let mut areas: Vec<(Crs, Rect)> = Vec::new();
        for set in listed.tile_sets() {
            let crs = Crs::epsg(set.grid.crs.code());
            if areas.iter().all(|(other, _)| *other != crs) {
                areas.push((crs, set.area));
                if self.version == V130 && crs.code() == Crs::CRS84.code() {
                    areas.push((Crs::CRS84, set.area));
                }
            }
        }
        areas
    }

    fn layer(&self, xml: &mut Xml, listed: Listed, areas: &[(Crs, Rect)]) {
        let crs_key = self.version.crs_key();
        xml.text("Name", listed.name());
        xml.text("Title", listed.name());
        for (crs, _) in areas {
            xml.text(crs_key, crs);
        }
        self.geographic_box(xml, listed.bounds());
        for (crs, area) in areas {
            let area = area.swapped_if(self.version == V130 && crs.is_northing_first());
            edges(xml, "BoundingBox", Some((crs_key, &crs.to_string())), area);
        }
        self.dimensions(xml, listed.dimensions());
        if let Some(attribution) = &listed.offer.attribution {
            xml.element("Attribution", &[], |xml| xml.text("Title", attribution));
        }
        xml.element("Style", &[], |xml| {
            xml.text("Name", "default");
            xml.text("Title", "default");
            if listed.is_from_wms() {
                self.legend(xml, listed.name());
            }
        });
    }

    fn geographic_box(&self, xml: &mut Xml, degrees: Rect) {
        match self.version {
            V111 => edges(xml, "LatLonBoundingBox", None, degrees),
            V130 => xml.element("EX_GeographicBoundingBox", &[], |xml| {
                xml.text("westBoundLongitude", degrees.west);
                xml.text("eastBoundLongitude", degrees.east);
                xml.text("southBoundLatitude", degrees.south);
                xml.text("northBoundLatitude", degrees.north);
            }),
        }
    }

    fn dimensions(&self, xml: &mut Xml, dimensions: &[DimensionSpec]) {
        let units = |name: &str| ("units", if name.eq_ignore_ascii_case("time") { "ISO8601" } else { "" });
        if self.version == V111 {
            for DimensionSpec { name, .. } in dimensions {
                xml.empty("Dimension", &[("name", name), units(name)]);
            }
        }
        for dimension @ DimensionSpec { name, default, .. } in dimensions {
            let values = listing::values(dimension).join(",");
            match self.version {
                V111 => xml.text_with("Extent", &[("name", name), ("default", default)], values),
                V130 => xml.text_with("Dimension", &[("name", name), units(name), ("default", default)], values),
            }
        }
    }

    fn legend(&self, xml: &mut Xml, layer: &str) {
        // 1.1.1 requires a size, as a hint. Only the source knows the real one.
        let size: &[_] = if self.version == V111 { &[("width", "20"), ("height", "20")] } else { &[] };
        let (service, version) = (&self.service, self.version.name());
        xml.element("LegendURL", size, |xml| {
            xml.text("Format", "image/png");
            let query =
                format!("SERVICE=WMS&VERSION={version}&REQUEST=GetLegendGraphic&FORMAT=image%2Fpng&LAYER={layer}");
            link(xml, &format!("{service}{query}"));
        });
    }
}

/// The DTD of 1.1.1 allows the namespace to be declared only here.
fn link(xml: &mut Xml, href: &str) {
    xml.empty("OnlineResource", &[XLINK, ("xlink:type", "simple"), ("xlink:href", href)]);
}

fn edges(xml: &mut Xml, name: &'static str, system: Option<(&'static str, &str)>, area: Rect) {
    let numbers = <[f64; 4]>::from(area).map(|edge| edge.to_string());
    let edges = ["minx", "miny", "maxx", "maxy"].into_iter().zip(numbers.iter().map(String::as_str));
    xml.empty(name, &system.into_iter().chain(edges).collect::<Vec<_>>());
}
