//! Layers and their grids, as users write them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DURATION_PATTERN, SourceSpec};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerSpec {
    /// The layer's name in URLs: letters, digits and `_.:-`.
    #[schemars(length(min = 1, max = 128), pattern(r"^[A-Za-z0-9_][A-Za-z0-9_.:-]*$"))]
    pub name: String,
    /// What the source sends: png, jpeg, webp, or pbf for Mapbox Vector Tiles. An archive knows its own.
    pub format: Option<TileFormat>,
    /// Where the tiles come from. Changing it starts the layer afresh.
    pub source: SourceSpec,
    /// How long the cluster keeps a tile fresh. Default: 24h.
    #[schemars(pattern(DURATION_PATTERN))]
    pub ttl: Option<String>,
    /// How long clients are told to keep a tile. Default: 1h, or `ttl` if that is shorter.
    #[schemars(pattern(DURATION_PATTERN))]
    pub max_age: Option<String>,
    /// How long the cluster remembers that the source has no such tile. Default: 5m, or `ttl` if that is shorter.
    #[schemars(pattern(DURATION_PATTERN))]
    pub empty_ttl: Option<String>,
    /// How long past its `ttl` a tile is served at once while it is refreshed. Default: 1m, or `ttl` if that is shorter.
    #[schemars(pattern(DURATION_PATTERN))]
    pub stale_while_revalidate: Option<String>,
    /// How long past its `ttl` a tile is served when the source fails. Default: 7d.
    #[schemars(pattern(DURATION_PATTERN))]
    pub stale_if_error: Option<String>,
    /// The reply where the source has no tile. Default: `Transparent` for images, `NoContent` for pbf.
    pub empty_tile: Option<EmptyTile>,
    /// The first zoom level that is served. Default: 0.
    #[schemars(range(min = 0, max = 30))]
    pub min_zoom: Option<u8>,
    /// The last zoom level that is served. Default: the grid's last.
    #[schemars(range(min = 0, max = 30))]
    pub max_zoom: Option<u8>,
    /// Credit for the data, as plain text. The map page shows it.
    #[schemars(length(max = 1024))]
    pub attribution: Option<String>,
    /// Any text. Changing it starts the layer afresh.
    #[schemars(length(max = 256))]
    pub revision: Option<String>,
    /// The pools that can reach the source. Only their nodes ask it. Default: all.
    #[schemars(length(min = 1, max = 64))]
    pub pools: Option<Vec<String>>,
    /// The grids that the layer is served in; `/tiles` serves the first. Only a WMS source can have several. Default: `WebMercatorQuad`.
    #[schemars(length(min = 1, max = 16))]
    pub grids: Option<Vec<String>>,
    /// West, south, east and north, in degrees. Tiles outside are refused without asking the source.
    #[schemars(length(min = 4, max = 4))]
    pub bounds: Option<Vec<f64>>,
    /// Query parameters that choose between versions of a tile, such as time. All others are ignored.
    #[schemars(length(max = 8))]
    pub dimensions: Option<Vec<DimensionSpec>>,
    /// Fetches the tiles that visitors are likely to want next. Default: off.
    pub prefetch: Option<PrefetchSpec>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DimensionSpec {
    /// The parameter's name. Clients may write it in any letter case; the source gets it as written here.
    #[schemars(length(min = 1, max = 64), pattern(r"^[A-Za-z][A-Za-z0-9_]*$"))]
    pub name: String,
    /// The value for a request that gives none.
    #[schemars(length(min = 1, max = 256))]
    pub default: String,
    /// The values that clients may ask for, which capabilities list. Default: any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 10_000))]
    pub values: Option<Vec<String>>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct PrefetchSpec {
    /// `NewNeighbors` fetches all around a tile; `PrevailingWind` fetches where visitors are heading.
    pub mode: PrefetchMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PrefetchMode {
    NewNeighbors,
    PrevailingWind,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GridSpec {
    /// The name of its tile matrix set: letters, digits and `_.:-`.
    #[schemars(length(min = 1, max = 128), pattern(r"^[A-Za-z0-9_][A-Za-z0-9_.:-]*$"))]
    pub name: String,
    /// Its coordinate system, such as EPSG:3006.
    pub crs: String,
    /// West, south, east and north in the system's units, in that order whatever its axes. Tiles count from the north-west corner.
    #[schemars(length(min = 4, max = 4))]
    pub extent: Vec<f64>,
    /// Units a pixel at each zoom level, coarsest first. Default: 21 levels that halve, from one tile for the whole extent.
    #[schemars(length(min = 1, max = 31))]
    pub resolutions: Option<Vec<f64>>,
    /// A tile's side in pixels. Default: 256.
    #[schemars(range(min = 64, max = 1024))]
    pub tile_size: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum TileFormat {
    Png,
    Jpeg,
    Webp,
    Pbf,
}

impl TileFormat {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Png => "png",
            Self::Jpeg => "jpeg",
            Self::Webp => "webp",
            Self::Pbf => "pbf",
        }
    }

    pub const fn media_type(self) -> &'static str {
        match self {
            Self::Png => "image/png",
            Self::Jpeg => "image/jpeg",
            Self::Webp => "image/webp",
            Self::Pbf => "application/x-protobuf",
        }
    }

    /// The format that a file name's extension stands for, in any letter case.
    pub fn from_extension(extension: &str) -> Option<Self> {
        let known = [
            ("png", Self::Png),
            ("pbf", Self::Pbf),
            ("mvt", Self::Pbf),
            ("jpg", Self::Jpeg),
            ("jpeg", Self::Jpeg),
            ("webp", Self::Webp),
        ];
        known.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(extension)).map(|(_, format)| format)
    }

    pub const fn is_raster(self) -> bool {
        !matches!(self, Self::Pbf)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum EmptyTile {
    Transparent,
    NoContent,
    NotFound,
}
