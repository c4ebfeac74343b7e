//! The parameters of a `GetMap`.

use super::{MAX_IMAGE_SIDE, Query, View};
use crate::{
    grid::{Crs, Rect},
    spec::{TileFormat, WmsVersion},
    subject::InvalidDimension,
};

/// The most layers in one `GetMap`.
pub const MAX_LAYERS: usize = 16;

/// A fault in a client's request. The message never quotes the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exception {
    /// From the standard's table, where it has one for the fault.
    pub code: Option<&'static str>,
    pub message: String,
}

impl Exception {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code: Some(code), message: message.into() }
    }

    pub fn invalid(parameter: &str, cause: impl std::fmt::Display) -> Self {
        Self::new("InvalidParameterValue", format!("{parameter} {cause}"))
    }

    pub fn invalid_crs(version: WmsVersion, cause: impl std::fmt::Display) -> Self {
        let code = if version == WmsVersion::V111 { "InvalidSRS" } else { "InvalidCRS" };
        Self::new(code, format!("{} {cause}", version.crs_key()))
    }
}

impl From<InvalidDimension> for Exception {
    fn from(invalid: InvalidDimension) -> Self {
        Self::new("InvalidDimensionValue", invalid.to_string())
    }
}

impl Query {
    pub fn required(&self, name: &str) -> Result<&str, Exception> {
        let missing = || Exception::new("MissingParameterValue", format!("{name} is required"));
        self.get(name).filter(|value| !value.is_empty()).ok_or_else(missing)
    }
}

/// The version to answer in: the highest that is not above the client's, or else the lowest (WMS 1.3.0, 6.2.4).
pub fn requested_version(query: &Query) -> WmsVersion {
    match query.get("VERSION").or(query.get("WMTVER")).filter(|version| !version.is_empty()) {
        Some(version) if version < "1.3" => WmsVersion::V111,
        None if query.get("SRS").is_some() && query.get("CRS").is_none() => WmsVersion::V111,
        _ => WmsVersion::V130,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Background {
    /// The layer's own. Clients that say nothing get this too, so that a tile can be sent as it is stored.
    AsDrawn,
    Colour([u8; 3]),
}

#[derive(Clone, Debug, PartialEq)]
pub struct GetMap {
    /// Bottom first.
    pub layers: Vec<String>,
    pub view: View,
    pub format: TileFormat,
    pub background: Background,
    /// Whether the client says that it asks in tiles.
    pub is_tiled: bool,
}

impl GetMap {
    pub fn parse(query: &Query, version: WmsVersion) -> Result<Self, Exception> {
        let layers: Vec<_> =
            query.required("LAYERS")?.splitn(MAX_LAYERS + 1, ',').map(|name| name.trim().into()).collect();
        if layers.len() > MAX_LAYERS {
            return Err(Exception::invalid("LAYERS", format!("may name at most {MAX_LAYERS} layers")));
        }
        let mut styles = query.get("STYLES").unwrap_or_default().split(',');
        if styles.any(|style| !style.is_empty() && !style.eq_ignore_ascii_case("default")) {
            return Err(Exception::new("StyleNotDefined", "STYLES must be empty or default"));
        }
        // `image/png; mode=8bit` and `image/png8` are PNGs too.
        let media_type = query.required("FORMAT")?.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        let format =
            TileFormat::from_extension(media_type.trim_start_matches("image/").trim_end_matches(char::is_numeric))
                .filter(|format| format.is_raster())
                .ok_or_else(|| Exception::new("InvalidFormat", "FORMAT must be image/png, image/jpeg or image/webp"))?;
        let is = |name: &str, word: &str| query.get(name).is_some_and(|value| value.eq_ignore_ascii_case(word));
        let background = match query.get("BGCOLOR").filter(|colour| !colour.is_empty()) {
            _ if is("TRANSPARENT", "true") && format != TileFormat::Jpeg => Background::AsDrawn,
            Some(colour) => Background::Colour(
                parse_colour(colour).ok_or_else(|| Exception::invalid("BGCOLOR", "must be 0xRRGGBB"))?,
            ),
            None if is("TRANSPARENT", "false") || format == TileFormat::Jpeg => Background::Colour([255; 3]),
            None => Background::AsDrawn,
        };
        Ok(Self { layers, view: View::parse(query, version)?, format, background, is_tiled: is("TILED", "true") })
    }
}

fn parse_colour(text: &str) -> Option<[u8; 3]> {
    let digits = text.trim_start_matches("0x").trim_start_matches("0X").trim_start_matches('#');
    let [_, colour @ ..] = u32::from_str_radix(digits, 16).ok().filter(|_| digits.len() == 6)?.to_be_bytes();
    Some(colour)
}

impl View {
    pub fn parse(query: &Query, version: WmsVersion) -> Result<Self, Exception> {
        // Clients mix the two names up, and servers have long let them.
        let name = query
            .required(version.crs_key())
            .or_else(|missing| query.get("SRS").or(query.get("CRS")).ok_or(missing))?;
        let crs = Crs::parse(name).ok_or_else(|| Exception::invalid_crs(version, "must be an EPSG code or CRS:84"))?;
        let area: Rect = query.required("BBOX")?.parse().map_err(|cause| Exception::invalid("BBOX", cause))?;
        let side = |name: &str| {
            let pixels =
                query.required(name)?.trim().parse().ok().filter(|pixels| (1..=MAX_IMAGE_SIDE).contains(pixels));
            pixels.ok_or_else(|| Exception::invalid(name, format!("must be a whole number from 1 to {MAX_IMAGE_SIDE}")))
        };
        let area = area.swapped_if(version == WmsVersion::V130 && crs.is_northing_first());
        let view = Self { crs, area, width: side("WIDTH")?, height: side("HEIGHT")? };
        // Past this, a tenth of a pixel is lost in the coordinates' own rounding.
        let least_pixel = <[f64; 4]>::from(area).into_iter().map(f64::abs).fold(1.0, f64::max) * 1e-13;
        if view.pixel().iter().all(|pixel| *pixel > least_pixel) {
            Ok(view)
        } else {
            Err(Exception::invalid("BBOX", "must have each minimum below its maximum"))
        }
    }

    /// The parameters that `parse` reads back as this view. CRS:84 is written as EPSG:4326, which more servers know.
    pub fn parameters(&self, version: WmsVersion) -> [(&'static str, String); 4] {
        let crs = Crs::epsg(self.crs.code());
        let area = self.area.swapped_if(version == WmsVersion::V130 && crs.is_northing_first());
        [
            (version.crs_key(), crs.to_string()),
            ("BBOX", area.to_string()),
            ("WIDTH", self.width.to_string()),
            ("HEIGHT", self.height.to_string()),
        ]
    }
}
