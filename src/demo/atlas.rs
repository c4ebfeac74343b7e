//! Reads the built-in countries, which are TopoJSON, and projects them onto the map.

use std::f64::consts::TAU;

use anyhow::Context;
use flate2::read::GzDecoder;
use serde::Deserialize;

/// A point of the Web Mercator square, from 0 to 1 eastward and southward. Shapes that cross the
/// antimeridian carry on beyond the square's sides, so that they stay in one piece.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    pub fn from_degrees(latitude: f64, longitude: f64) -> Self {
        Self { x: 0.5 + longitude / 360.0, y: 0.5 - latitude.to_radians().tan().asinh() / TAU }
    }

    /// The same place, in the copy of the world that is nearest to `other`.
    fn beside(self, other: Option<&Self>) -> Self {
        Self { x: self.x + other.map_or(0.0, |other| (other.x - self.x).round()), ..self }
    }
}

/// A position in [`Atlas::arcs`], or its complement for the same arc run backwards.
type ArcUse = isize;

fn arc_index(arc: ArcUse) -> usize {
    arc.max(!arc).unsigned_abs()
}

pub struct Atlas {
    /// Each stretch of coast or border, once.
    pub arcs: Vec<Vec<Point>>,
    /// For each arc, the countries along it: one for a coast, two for a border.
    pub sides: Vec<Vec<usize>>,
    pub countries: Vec<Country>,
}

pub struct Country {
    pub name: String,
    /// Outlines and holes alike.
    rings: Vec<Vec<ArcUse>>,
}

impl Country {
    /// Joins its rings from `arcs`, which are the atlas's own at any level of detail.
    pub fn rings(&self, arcs: &[Vec<Point>]) -> impl Iterator<Item = Vec<Point>> {
        self.rings.iter().map(|ring| join(ring, arcs))
    }
}

fn join(uses: &[ArcUse], arcs: &[Vec<Point>]) -> Vec<Point> {
    let mut ring: Vec<Point> = Vec::new();
    for &arc in uses {
        let points = &arcs[arc_index(arc)];
        for step in 0..points.len() {
            let point = points[if arc < 0 { points.len() - 1 - step } else { step }];
            ring.push(point.beside(ring.last()));
        }
    }
    // Antarctica's coast ends a whole world from where it began. Its land lies to the south.
    if let [first, .., last] = ring[..]
        && (last.x - first.x).abs() > 0.5
    {
        ring.extend([Point { y: 2.0, ..last }, Point { y: 2.0, ..first }]);
    }
    ring
}

impl Atlas {
    pub fn load() -> anyhow::Result<Self> {
        let json = std::io::read_to_string(GzDecoder::new(&include_bytes!("data/countries-10m.json.gz")[..]))?;
        let topology: Topology = serde_json::from_str(&json).context("reading the built-in map")?;
        let arcs: Vec<_> = topology.arcs.iter().map(|steps| topology.transform.project(steps)).collect();
        let countries: Vec<_> = (topology.objects.countries.geometries.into_iter())
            .map(|geometry| match geometry {
                Geometry::Polygon { arcs, properties } => Country { name: properties.name, rings: arcs },
                Geometry::MultiPolygon { arcs, properties } => Country { name: properties.name, rings: arcs.concat() },
            })
            .collect();
        let mut sides = vec![Vec::new(); arcs.len()];
        for (index, country) in countries.iter().enumerate() {
            country.rings.iter().flatten().for_each(|&arc| sides[arc_index(arc)].push(index));
        }
        Ok(Self { arcs, sides, countries })
    }

    /// A number below `colours` for each country, which differs from its neighbours' where it can.
    pub fn colouring(&self, colours: usize) -> Vec<usize> {
        let mut neighbours = vec![Vec::new(); self.countries.len()];
        for sides in &self.sides {
            for &country in sides {
                neighbours[country].extend_from_slice(sides);
            }
        }
        let mut chosen = Vec::new();
        for (country, neighbours) in neighbours.iter().enumerate() {
            let clashes =
                |colour: &usize| neighbours.iter().filter(|&&other| chosen.get(other) == Some(colour)).count();
            let colour = (0..colours).map(|turn| (country + turn) % colours).min_by_key(clashes);
            chosen.push(colour.unwrap_or_default());
        }
        chosen
    }
}

#[derive(Deserialize)]
struct Topology {
    transform: Transform,
    /// Each point is a step from the one before.
    arcs: Vec<Vec<[i32; 2]>>,
    objects: Objects,
}

#[derive(Deserialize)]
struct Transform {
    scale: [f64; 2],
    translate: [f64; 2],
}

impl Transform {
    fn project(&self, steps: &[[i32; 2]]) -> Vec<Point> {
        let degrees = |axis: usize, position: i32| f64::from(position) * self.scale[axis] + self.translate[axis];
        let (mut points, mut x, mut y) = (Vec::new(), 0, 0);
        for [east, north] in steps {
            (x, y) = (x + east, y + north);
            points.push(Point::from_degrees(degrees(1, y), degrees(0, x)).beside(points.last()));
        }
        points
    }
}

#[derive(Deserialize)]
struct Objects {
    countries: Collection,
}

#[derive(Deserialize)]
struct Collection {
    geometries: Vec<Geometry>,
}

#[derive(Deserialize)]
#[serde(tag = "type")]
enum Geometry {
    Polygon { arcs: Vec<Vec<ArcUse>>, properties: Properties },
    MultiPolygon { arcs: Vec<Vec<Vec<ArcUse>>>, properties: Properties },
}

#[derive(Deserialize)]
struct Properties {
    name: String,
}
