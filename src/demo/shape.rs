//! Lines and rings at one zoom level, and the parts of them that touch a tile.

use tilefleet_core::tile::Coord;
use tiny_skia::{Path, PathBuilder};

use super::atlas::Point;

pub const TILE_SIZE: u16 = 256;
/// What lies this many pixels outside a tile can still leave paint on it.
const MARGIN: f64 = 8.0;

/// The side of a pixel, where the world's side is 1.
pub fn pixel_size(zoom: u8) -> f64 {
    0.5f64.powi(zoom.into()) / f64::from(TILE_SIZE)
}

/// Drops the points that are within `tolerance` of the last one kept. Both ends stay, so arcs still meet.
pub fn simplified(points: &[Point], tolerance: f64) -> Vec<Point> {
    let mut kept = points.to_vec();
    kept.dedup_by(|point, last| (point.x - last.x).abs() + (point.y - last.y).abs() < tolerance);
    if kept.last() != points.last() {
        kept.extend(points.last());
    }
    kept
}

#[derive(Clone, Copy)]
pub struct Bounds {
    pub west: f64,
    pub north: f64,
    pub east: f64,
    pub south: f64,
}

impl Bounds {
    pub fn around(points: &[Point]) -> Self {
        let nothing = Self { west: f64::MAX, north: f64::MAX, east: f64::MIN, south: f64::MIN };
        points.iter().fold(nothing, |all, point| Self {
            west: all.west.min(point.x),
            north: all.north.min(point.y),
            east: all.east.max(point.x),
            south: all.south.max(point.y),
        })
    }

    pub fn area(self) -> f64 {
        (self.east - self.west) * (self.south - self.north)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.west < other.east && other.west < self.east && self.north < other.south && other.north < self.south
    }

    /// One bit for each side that the point lies beyond.
    fn sides_passed(self, Point { x, y }: Point) -> u8 {
        u8::from(x < self.west)
            | u8::from(x > self.east) << 1
            | u8::from(y < self.north) << 2
            | u8::from(y > self.south) << 3
    }
}

pub struct Shape {
    points: Vec<Point>,
    bounds: Bounds,
}

impl Shape {
    pub fn new(points: Vec<Point>) -> Self {
        Self { bounds: Bounds::around(&points), points }
    }
}

/// Where a tile lies on the map.
#[derive(Clone, Copy)]
pub struct Frame {
    corner: Point,
    pixel: f64,
    reach: Bounds,
}

impl Frame {
    /// The tile, and the same tile one world to the west and to the east.
    pub fn copies(coord: Coord) -> [Self; 3] {
        let pixel = pixel_size(coord.z);
        let (side, margin) = (pixel * f64::from(TILE_SIZE), pixel * MARGIN);
        [-1.0, 0.0, 1.0].map(|worlds| {
            let (x, y) = (f64::from(coord.x) * side + worlds, f64::from(coord.y) * side);
            let reach =
                Bounds { west: x - margin, north: y - margin, east: x + side + margin, south: y + side + margin };
            Self { corner: Point { x, y }, pixel, reach }
        })
    }

    pub fn touches(self, bounds: Bounds) -> bool {
        self.reach.overlaps(bounds)
    }

    pub fn pixels(self, point: Point) -> (f32, f32) {
        (((point.x - self.corner.x) / self.pixel) as f32, ((point.y - self.corner.y) / self.pixel) as f32)
    }

    /// Leaves out each point that is beyond the same side as both of its neighbours, which changes
    /// neither the line nor the fill within the tile.
    fn trace(self, points: &[Point], path: &mut PathBuilder) {
        let [first, rest @ ..] = points else { return };
        let (x, y) = self.pixels(*first);
        path.move_to(x, y);
        let mut last_kept = self.reach.sides_passed(*first);
        for (index, &point) in rest.iter().enumerate() {
            let here = self.reach.sides_passed(point);
            if last_kept & here & rest.get(index + 1).map_or(0, |&next| self.reach.sides_passed(next)) == 0 {
                let (x, y) = self.pixels(point);
                path.line_to(x, y);
                last_kept = here;
            }
        }
    }
}

/// All that a tile shows of `shapes`, in its pixels.
pub fn path(shapes: &[Shape], coord: Coord) -> Option<Path> {
    let mut path = PathBuilder::new();
    for frame in Frame::copies(coord) {
        for shape in shapes.iter().filter(|shape| frame.touches(shape.bounds)) {
            frame.trace(&shape.points, &mut path);
        }
    }
    path.finish()
}
