//! Sources and their limits, as users write them.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::DURATION_PATTERN;

/// Exactly one of its fields.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[schemars(extend("minProperties" = 1, "maxProperties" = 1))]
pub struct SourceSpec {
    /// A server with one URL for each tile.
    pub xyz: Option<XyzSpec>,
    /// A Web Map Service.
    pub wms: Option<WmsSpec>,
    /// An `MBTiles` file.
    pub mbtiles: Option<MbtilesSpec>,
    /// A `PMTiles` archive, in a file or on a server that answers range requests.
    pub pmtiles: Option<PmtilesSpec>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct XyzSpec {
    /// An HTTP or HTTPS URL with `{z}`, `{x}` and `{y}` or `{-y}`, or with `{quadkey}`. `{r}` becomes @2x for such tiles, and `${NAME}` comes from the environment.
    pub url: String,
    #[serde(flatten)]
    pub http: HttpSpec,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct HttpSpec {
    /// Request headers. `${NAME}` in a value comes from the environment.
    pub headers: Option<BTreeMap<String, String>>,
    /// How long to wait for a whole answer. Default: 30s.
    #[schemars(pattern(DURATION_PATTERN))]
    pub timeout: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct WmsSpec {
    /// The service's address. Parameters in it, such as map or a key, are sent with every request.
    pub url: String,
    /// The service's layers to draw, bottom first.
    #[schemars(length(min = 1, max = 256))]
    pub layers: Vec<String>,
    /// A style for each of them. Default: their default styles.
    #[schemars(length(max = 256))]
    pub styles: Option<Vec<String>>,
    /// Default: 1.3.0.
    pub version: Option<WmsVersion>,
    /// Whether the background is left transparent. Default: true, except for jpeg.
    pub transparent: Option<bool>,
    /// Tiles are rendered in blocks of this many on a side. Default: 4.
    #[schemars(range(min = 1, max = 8))]
    pub metatile: Option<u8>,
    /// Pixels that are drawn around a block and cut away, so that labels and symbols cross its edge. Default: 32.
    #[schemars(range(min = 0, max = 256))]
    pub gutter: Option<u16>,
    #[serde(flatten)]
    pub http: HttpSpec,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WmsVersion {
    #[serde(rename = "1.1.1")]
    V111,
    #[serde(rename = "1.3.0")]
    V130,
}

impl WmsVersion {
    pub const fn name(self) -> &'static str {
        match self {
            Self::V111 => "1.1.1",
            Self::V130 => "1.3.0",
        }
    }

    /// The name of the parameter that gives the coordinate system.
    pub const fn crs_key(self) -> &'static str {
        match self {
            Self::V111 => "SRS",
            Self::V130 => "CRS",
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct MbtilesSpec {
    /// The file, as the cache container sees it.
    #[schemars(length(min = 1, max = 4096))]
    pub path: String,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct PmtilesSpec {
    /// The file, as the cache container sees it.
    #[schemars(length(min = 1, max = 4096))]
    pub path: Option<String>,
    /// Or its HTTP or HTTPS URL.
    pub url: Option<String>,
    #[serde(flatten)]
    pub http: HttpSpec,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SourceLimit {
    /// The host as the sources' URLs name it. With a port, only that port.
    #[schemars(length(min = 1, max = 260))]
    pub host: String,
    /// The most requests that start in a second.
    #[schemars(range(min = 0.01, max = 1_000_000))]
    pub requests_per_second: Option<f64>,
    /// The most requests under way at a time.
    #[schemars(range(min = 1, max = 100_000))]
    pub max_concurrent: Option<u32>,
}

impl SourceLimit {
    pub fn applies_to(&self, url: &url::Url) -> bool {
        let (host, port) = (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default());
        [host, &format!("{host}:{port}")].iter().any(|name| name.eq_ignore_ascii_case(&self.host))
    }
}
