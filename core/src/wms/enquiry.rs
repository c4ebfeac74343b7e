//! The requests that are passed on to a WMS source and never stored.

use super::{Exception, MAX_IMAGE_SIDE, Query, View, requested_version};
use crate::{settings::WmsSource, spec::WmsVersion, subject::Dimensions};

const MAX_FEATURES: u32 = 1000;

/// Holds only checked values, so nothing else that a client sends can reach the source.
#[derive(Clone, Debug, PartialEq)]
pub struct Enquiry {
    pub layer: String,
    format: Option<String>,
    kind: Kind,
}

#[derive(Clone, Debug, PartialEq)]
enum Kind {
    FeatureInfo { view: View, pixel: [u32; 2], count: u32 },
    Legend { size: [Option<u32>; 2], scale: Option<f64> },
}

impl Enquiry {
    /// Reads a `GetFeatureInfo` or, failing that name, a `GetLegendGraphic`.
    pub fn parse(query: &Query) -> Result<Self, Exception> {
        let is_feature_info = query.required("REQUEST")?.eq_ignore_ascii_case("GetFeatureInfo");
        let number = |name: &str, least: u32, most: u32| {
            let given = query.get(name).filter(|text| !text.is_empty());
            let parsed = given.map(|text| text.parse().ok().filter(|number| (least..=most).contains(number)).ok_or(()));
            parsed
                .transpose()
                .map_err(|()| Exception::invalid(name, format!("must be a whole number from {least} to {most}")))
        };
        let (layer, format_key, kind) = if is_feature_info {
            let view = View::parse(query, requested_version(query))?;
            let place = |names: [&str; 2], side: u32| {
                let place = names.iter().find_map(|name| query.get(name)?.parse::<f64>().ok());
                (place.filter(|place| (0.0..f64::from(side)).contains(place)).map(|place| place as u32)).ok_or_else(
                    || {
                        Exception::new(
                            "InvalidPoint",
                            format!("{} or {} must be a pixel of the map", names[0], names[1]),
                        )
                    },
                )
            };
            let pixel = [place(["I", "X"], view.width)?, place(["J", "Y"], view.height)?];
            let count = number("FEATURE_COUNT", 0, u32::MAX)?.unwrap_or(1).clamp(1, MAX_FEATURES);
            (query.required("QUERY_LAYERS")?, "INFO_FORMAT", Kind::FeatureInfo { view, pixel, count })
        } else {
            let size = [number("WIDTH", 1, MAX_IMAGE_SIDE)?, number("HEIGHT", 1, MAX_IMAGE_SIDE)?];
            let scale =
                query.get("SCALE").and_then(|scale| scale.parse().ok()).filter(|scale| (1.0..1e12).contains(scale));
            (query.required("LAYER")?, "FORMAT", Kind::Legend { size, scale })
        };
        if layer.contains(',') {
            return Err(Exception::invalid(
                if is_feature_info { "QUERY_LAYERS" } else { "LAYER" },
                "must name one layer",
            ));
        }
        let format = query.get(format_key).filter(|format| !format.is_empty());
        let is_media_type =
            |text: &str| text.len() <= 100 && text.chars().all(|c| c.is_ascii_alphanumeric() || "/.+-_;= ".contains(c));
        if !format.is_none_or(is_media_type) {
            return Err(Exception::new("InvalidFormat", format!("{format_key} must be a media type")));
        }
        Ok(Self { layer: layer.into(), format: format.map(Into::into), kind })
    }

    /// The request as the source takes it, but for `SERVICE` and `VERSION`.
    pub fn parameters(&self, source: &WmsSource) -> Vec<(&'static str, String)> {
        self.written(source.version, &source.layers, &source.styles)
    }

    /// A short query that `parse` reads back as this enquiry.
    pub fn query(&self, dimensions: &Dimensions) -> String {
        let parameters = self.written(WmsVersion::V111, std::slice::from_ref(&self.layer), &[]);
        url::form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).extend_pairs(dimensions).finish()
    }

    fn written(&self, version: WmsVersion, layers: &[String], styles: &[String]) -> Vec<(&'static str, String)> {
        let format = |default: &str| self.format.clone().unwrap_or_else(|| default.into());
        match self.kind {
            Kind::FeatureInfo { view, pixel: [x, y], count } => {
                let [x_key, y_key] = if version == WmsVersion::V111 { ["X", "Y"] } else { ["I", "J"] };
                let own = [
                    ("REQUEST", "GetFeatureInfo".into()),
                    ("LAYERS", layers.join(",")),
                    ("QUERY_LAYERS", layers.join(",")),
                    ("INFO_FORMAT", format("text/plain")),
                    ("FEATURE_COUNT", count.to_string()),
                    (x_key, x.to_string()),
                    (y_key, y.to_string()),
                ];
                own.into_iter().chain(view.parameters(version)).collect()
            }
            // A legend is of one layer, so it is the top one's.
            Kind::Legend { size: [width, height], scale } => [
                ("REQUEST", Some("GetLegendGraphic".into())),
                ("SLD_VERSION", (version == WmsVersion::V130).then(|| "1.1.0".into())),
                ("LAYER", layers.last().cloned()),
                ("STYLE", styles.last().cloned()),
                ("FORMAT", Some(format("image/png"))),
                ("WIDTH", width.map(|width| width.to_string())),
                ("HEIGHT", height.map(|height| height.to_string())),
                ("SCALE", scale.map(|scale| scale.to_string())),
            ]
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect(),
        }
    }
}
