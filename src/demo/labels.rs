//! Names on the map. They are placed for a whole zoom level, so that they carry on from tile to tile.

use anyhow::Context;
use tilefleet_sim::workload::CITIES;
use tiny_skia::{Path, PathBuilder, Transform};
use ttf_parser::{Face, OutlineBuilder};

use super::{
    atlas::{Atlas, Point},
    shape::{Bounds, pixel_size},
};

const FIRST_ZOOM_WITH_CITIES: u8 = 4;
/// Pixels kept clear around a label.
const CLEARANCE: f32 = 4.0;

pub struct Label {
    pub anchor: Point,
    /// In pixels from the anchor.
    pub outline: Path,
    pub bounds: Bounds,
    pub is_city: bool,
}

/// Where a country's name goes.
struct Room {
    name: String,
    centre: Point,
    width: f64,
}

pub struct Gazetteer {
    font: Face<'static>,
    /// The widest first.
    rooms: Vec<Room>,
}

impl Gazetteer {
    pub fn new(atlas: &Atlas, coarse_arcs: &[Vec<Point>]) -> anyhow::Result<Self> {
        let font = Face::parse(include_bytes!("data/inter-medium.ttf"), 0).ok().context("reading the built-in font")?;
        let mut rooms: Vec<_> = (atlas.countries.iter())
            .filter_map(|country| {
                let area = |ring: &[Point]| Bounds::around(ring).area();
                let mainland = country.rings(coarse_arcs).max_by(|a, b| area(a).total_cmp(&area(b)))?;
                let (centre, width) = room_within(&mainland)?;
                Some(Room { name: country.name.to_uppercase(), centre, width })
            })
            .collect();
        rooms.sort_by(|a, b| b.width.total_cmp(&a.width));
        Ok(Self { font, rooms })
    }

    /// The labels that fit at a zoom level, with none on top of another.
    pub fn labels(&self, zoom: u8) -> Vec<Label> {
        let pixel = pixel_size(zoom);
        let cities =
            CITIES.iter().filter(|_| zoom >= FIRST_ZOOM_WITH_CITIES).filter_map(|&(name, latitude, longitude)| {
                let mut outline = PathBuilder::new();
                outline.push_circle(0.0, 0.0, 2.8);
                outline.push_path(&self.lettering(name, 12.0, 0.0)?.transform(Transform::from_translate(7.0, 4.2))?);
                Some(label(Point::from_degrees(latitude, longitude), outline.finish()?, pixel, true))
            });
        let mut placed: Vec<Label> = Vec::new();
        let mut place = |choices: &mut dyn Iterator<Item = Label>| {
            let mut free = choices.filter(|label| !placed.iter().any(|other| other.bounds.overlaps(label.bounds)));
            let chosen = free.next();
            placed.extend(chosen);
        };
        cities.for_each(|city| place(&mut std::iter::once(city)));
        for room in &self.rooms {
            let room_width = (room.width / pixel) as f32;
            let size = (8.5 + room_width / 90.0).min(15.0);
            let Some(text) = self.lettering(&room.name, size, size * 0.1) else { continue };
            let width = text.bounds().width();
            // Once the map is close enough, even a small island gets its name.
            if width < room_width * 1.25 || zoom >= 6 {
                // Above or below, if a city is in the way.
                place(&mut [0.35, -1.4, 2.1].into_iter().filter_map(|lines| {
                    let outline = text.clone().transform(Transform::from_translate(-width / 2.0, size * lines))?;
                    Some(label(room.centre, outline, pixel, false))
                }));
            }
        }
        placed
    }

    /// The outline of `text`, `size` pixels to the em, with its baseline starting at the origin.
    fn lettering(&self, text: &str, size: f32, tracking: f32) -> Option<Path> {
        let mut pen = Pen { path: PathBuilder::new(), x: 0.0, scale: size / f32::from(self.font.units_per_em()) };
        for glyph in text.chars().filter_map(|character| self.font.glyph_index(character)) {
            self.font.outline_glyph(glyph, &mut pen);
            pen.x += f32::from(self.font.glyph_hor_advance(glyph)?) * pen.scale + tracking;
        }
        pen.path.finish()
    }
}

fn label(anchor: Point, outline: Path, pixel: f64, is_city: bool) -> Label {
    let ink = outline.bounds();
    let bounds = Bounds {
        west: anchor.x + f64::from(ink.left() - CLEARANCE) * pixel,
        north: anchor.y + f64::from(ink.top() - CLEARANCE) * pixel,
        east: anchor.x + f64::from(ink.right() + CLEARANCE) * pixel,
        south: anchor.y + f64::from(ink.bottom() + CLEARANCE) * pixel,
    };
    Label { anchor, outline, bounds, is_city }
}

/// The middle and the length of a long west-to-east stretch of land near the ring's middle latitude.
/// A centroid would put Norway's name in Sweden.
fn room_within(ring: &[Point]) -> Option<(Point, f64)> {
    let Bounds { north, south, .. } = Bounds::around(ring);
    let stretches = (1..16).flat_map(|line| {
        let share = f64::from(line) / 16.0;
        let y = north + (south.min(1.0) - north) * share;
        let mut crossings: Vec<_> = (ring.iter().zip(ring.iter().cycle().skip(1)))
            .filter(|(a, b)| (a.y < y) != (b.y < y))
            .map(|(a, b)| a.x + (b.x - a.x) * (y - a.y) / (b.y - a.y))
            .collect();
        crossings.sort_by(f64::total_cmp);
        let stretch = |&[west, east]: &[f64; 2]| {
            ((east - west) * (share * (1.0 - share)).powi(2), Point { x: west.midpoint(east), y }, east - west)
        };
        crossings.as_chunks().0.iter().map(stretch).collect::<Vec<_>>()
    });
    stretches.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, centre, width)| (centre, width))
}

/// Takes glyphs in font units, where y points up, and draws them in pixels.
struct Pen {
    path: PathBuilder,
    x: f32,
    scale: f32,
}

impl OutlineBuilder for Pen {
    fn move_to(&mut self, x: f32, y: f32) {
        self.path.move_to(self.x + x * self.scale, -y * self.scale);
    }

    fn line_to(&mut self, x: f32, y: f32) {
        self.path.line_to(self.x + x * self.scale, -y * self.scale);
    }

    fn quad_to(&mut self, x1: f32, y1: f32, x: f32, y: f32) {
        let (left, scale) = (self.x, self.scale);
        self.path.quad_to(left + x1 * scale, -y1 * scale, left + x * scale, -y * scale);
    }

    fn curve_to(&mut self, x1: f32, y1: f32, x2: f32, y2: f32, x: f32, y: f32) {
        let (left, scale) = (self.x, self.scale);
        self.path.cubic_to(
            left + x1 * scale,
            -y1 * scale,
            left + x2 * scale,
            -y2 * scale,
            left + x * scale,
            -y * scale,
        );
    }

    fn close(&mut self) {
        self.path.close();
    }
}
