//! Coordinate reference systems: their names, axis order and units, and the way to and from degrees.

use std::{f64::consts::PI, fmt};

use proj4rs::{Proj, adaptors::transform_xy};
use serde::{Deserialize, Serialize};

use super::Rect;

const EARTH_RADIUS: f64 = 6_378_137.0;
pub(super) const MERCATOR_EDGE: f64 = PI * EARTH_RADIUS;
/// A box is projected as this many steps on each side, since its edges become curves.
const STEPS: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Crs {
    code: u32,
    /// CRS:84 is EPSG:4326 with the longitude first.
    is_crs84: bool,
}

impl Crs {
    pub const WEB_MERCATOR: Self = Self::epsg(3857);
    pub const CRS84: Self = Self { code: 4326, is_crs84: true };

    pub const fn epsg(code: u32) -> Self {
        Self { code, is_crs84: false }
    }

    /// Reads `EPSG:3006`, `CRS:84` and their OGC URNs and URLs, in any letter case.
    pub fn parse(name: &str) -> Option<Self> {
        let name = name.trim().to_ascii_lowercase();
        let (authority, code) = name.rsplit_once([':', '/'])?;
        let names = |word: &str| authority.split([':', '/']).any(|part| part == word);
        match (code, code.parse()) {
            ("crs84", _) if names("ogc") => Some(Self::CRS84),
            ("84", _) if authority == "crs" => Some(Self::CRS84),
            // Web Mercator's names from before it had an EPSG code.
            (_, Ok(900_913 | 3785 | 102_100 | 102_113 | 41_001)) => Some(Self::WEB_MERCATOR),
            (_, Ok(code @ 1024..=999_999)) if names("epsg") => Some(Self::epsg(code)),
            _ => None,
        }
    }

    /// Two systems with one code have the same coordinates, though maybe not in the same order.
    pub const fn code(self) -> u32 {
        self.code
    }

    pub fn urn(self) -> String {
        if self.is_crs84 {
            "urn:ogc:def:crs:OGC:1.3:CRS84".into()
        } else {
            format!("urn:ogc:def:crs:EPSG::{}", self.code)
        }
    }

    /// Whether WMS 1.3.0 and WMTS write the latitude or northing first.
    pub fn is_northing_first(self) -> bool {
        static RANGES: std::sync::LazyLock<Vec<(u32, u32)>> = std::sync::LazyLock::new(|| {
            let lines = include_str!("northing-first.txt").lines().filter(|line| !line.starts_with('#'));
            let ranges =
                lines.flat_map(str::split_whitespace).map(|range| range.split_once('-').unwrap_or((range, range)));
            ranges.filter_map(|(first, last)| first.parse().ok().zip(last.parse().ok())).collect()
        });
        let range = RANGES.get(RANGES.partition_point(|(_, last)| *last < self.code));
        !self.is_crs84 && range.is_some_and(|(first, _)| *first <= self.code)
    }

    /// As WMTS reckons scale: a degree counts for its length at the equator.
    pub fn metres_per_unit(self) -> f64 {
        match self.projection() {
            Some(projection) if projection.is_latlong() => MERCATOR_EDGE / 180.0,
            Some(projection) => projection.to_meter(),
            None => 1.0,
        }
    }

    /// The least box that holds a box in degrees, or `None` if the system is unknown or the box is beyond it.
    pub fn project(self, degrees: Rect) -> Option<Rect> {
        let Rect { west, south, east, north } = degrees.unwrapped();
        let northing =
            |latitude: f64| (latitude.to_radians().tan().asinh() * EARTH_RADIUS).clamp(-MERCATOR_EDGE, MERCATOR_EDGE);
        match self.code {
            4326 => Some(degrees.unwrapped()),
            3857 => Some(
                [west / 180.0 * MERCATOR_EDGE, northing(south), east / 180.0 * MERCATOR_EDGE, northing(north)].into(),
            ),
            _ => convert(degrees.unwrapped(), &Self::CRS84.projection()?, &self.projection()?, STEPS),
        }
    }

    /// The other way.
    pub fn unproject(self, area: Rect) -> Option<Rect> {
        let latitude = |northing: f64| (northing / EARTH_RADIUS).sinh().atan().to_degrees();
        let degrees = match self.code {
            4326 => area,
            3857 => [
                area.west / MERCATOR_EDGE * 180.0,
                latitude(area.south),
                area.east / MERCATOR_EDGE * 180.0,
                latitude(area.north),
            ]
            .into(),
            _ => convert(area, &self.projection()?, &Self::CRS84.projection()?, STEPS)?,
        };
        degrees.intersection(Rect::WORLD)
    }

    /// A box in degrees that is sure to hold an area: the whole world, if nothing better is known.
    pub(crate) fn surround(self, area: Rect) -> Rect {
        if self.world_edge().is_some() {
            return self.unproject(area).unwrap_or(Rect::WORLD);
        }
        // Every tile that is fetched comes here, and the edges of a small one are all but straight.
        let is_small = area.width().max(area.height()) * self.metres_per_unit() < 100_000.0;
        let projections = self.projection().zip(Self::CRS84.projection());
        let hull = projections.and_then(|(from, to)| convert(area, &from, &to, if is_small { 2 } else { STEPS }));
        // A hull that wide holds a pole or the antimeridian, where the points say little.
        let Some(hull) = hull.filter(|hull| hull.width() < 170.0) else { return Rect::WORLD };
        let margin = hull.width().max(hull.height()) / f64::from(STEPS);
        let grown = Rect::from([hull.west - margin, hull.south - margin, hull.east + margin, hull.north + margin]);
        grown.intersection(Rect::WORLD).unwrap_or(Rect::WORLD)
    }

    /// The easting of the antimeridian, in the two systems that wrap around the world.
    pub(crate) fn world_edge(self) -> Option<f64> {
        match self.code {
            4326 => Some(180.0),
            3857 => Some(MERCATOR_EDGE),
            _ => None,
        }
    }

    pub(crate) fn is_known(self) -> bool {
        self.projection().is_some()
    }

    fn projection(self) -> Option<Proj> {
        Proj::from_epsg_code(self.code.try_into().ok()?).ok()
    }
}

/// Takes points within the box too: a pole may lie there.
fn convert(area: Rect, from: &Proj, to: &Proj, steps: u32) -> Option<Rect> {
    let unit = |projection: &Proj| if projection.is_latlong() { 1f64.to_radians() } else { 1.0 };
    let along = |start: f64, length: f64, step: u32| (start + length * f64::from(step) / f64::from(steps)) * unit(from);
    (0..=steps)
        .flat_map(|column| (0..=steps).map(move |row| (column, row)))
        .filter_map(|(column, row)| {
            transform_xy(from, to, along(area.west, area.width(), column), along(area.south, area.height(), row)).ok()
        })
        .map(|(x, y)| (x / unit(to), y / unit(to)))
        .filter(|(x, y)| x.is_finite() && y.is_finite())
        .map(|(x, y)| Rect::from([x, y, x, y]))
        .reduce(|a, b| [a.west.min(b.west), a.south.min(b.south), a.east.max(b.east), a.north.max(b.north)].into())
}

impl fmt::Display for Crs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_crs84 { f.write_str("CRS:84") } else { write!(f, "EPSG:{}", self.code) }
    }
}

impl From<Crs> for String {
    fn from(crs: Crs) -> Self {
        crs.to_string()
    }
}

impl TryFrom<String> for Crs {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::parse(&name).ok_or("not a coordinate system")
    }
}
