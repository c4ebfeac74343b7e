//! Draws tiles of a political world map.

use std::sync::OnceLock;

use anyhow::Context;
use tilefleet_core::tile::Coord;
use tiny_skia::{Color, FillRule, LineJoin, Paint, Path, Pixmap, Stroke, Transform};

use super::{
    atlas::{Atlas, Point},
    labels::{Gazetteer, Label},
    shape::{self, Frame, Shape, TILE_SIZE, pixel_size, simplified},
};

/// Beyond this, the data's corners show.
pub const MAX_ZOOM: u8 = 8;

// Red, green, blue and opacity.
const SEA: u32 = 0xb4d7_eaff;
const SHALLOWS: u32 = 0xc9e4_f2ff;
const LANDS: [u32; 6] = [0xf6ef_d9ff, 0xe3ec_cfff, 0xf7e2_cfff, 0xebe2_ebff, 0xf3e9_bfff, 0xd9e9_d8ff];
const ICE: u32 = 0xf8fa_fbff;
const COAST: u32 = 0x5f93_b0ff;
const BORDER: u32 = 0x8f80_7cd0;
const GRATICULE: u32 = 0x3560_801c;
const HALO: u32 = 0xffff_ffb0;
const COUNTRY_NAME: u32 = 0x7466_63ff;
const CITY_NAME: u32 = 0x2630_3bff;

pub struct World {
    atlas: Atlas,
    gazetteer: Gazetteer,
    /// One for each country.
    colours: Vec<u32>,
    levels: [OnceLock<Level>; MAX_ZOOM as usize + 1],
}

/// The map in as much detail as one zoom level can show.
struct Level {
    countries: Vec<Vec<Shape>>,
    coasts: Vec<Shape>,
    /// Coarser coasts for the wide band of shallow water, which is the slowest thing to draw.
    shallows: Vec<Shape>,
    borders: Vec<Shape>,
    graticule: Vec<Shape>,
    labels: Vec<Label>,
}

impl World {
    pub fn load() -> anyhow::Result<Self> {
        let atlas = Atlas::load()?;
        let gazetteer = Gazetteer::new(&atlas, &arcs_at(&atlas, 4))?;
        let colours = (atlas.countries.iter().zip(atlas.colouring(LANDS.len())))
            .map(|(country, colour)| match country.name.as_str() {
                "Antarctica" | "Greenland" => ICE,
                _ => LANDS[colour],
            })
            .collect();
        Ok(Self { atlas, gazetteer, colours, levels: Default::default() })
    }

    pub fn has(coord: Coord) -> bool {
        coord.is_in_pyramid() && coord.z <= MAX_ZOOM
    }

    /// The tile as a PNG. This takes milliseconds of CPU time, so keep it off the async threads.
    pub fn draw(&self, coord: Coord) -> anyhow::Result<Vec<u8>> {
        let level = self.levels.get(usize::from(coord.z)).context("the map has no such zoom level")?;
        let level = level.get_or_init(|| self.level(coord.z));
        let pixmap = Pixmap::new(TILE_SIZE.into(), TILE_SIZE.into()).context("making a canvas")?;
        let mut canvas = Canvas { pixmap, coord };
        canvas.pixmap.fill(colour(SEA));
        canvas.line(&level.shallows, SHALLOWS, 2.0 + f32::from(coord.z));
        for (rings, &land) in level.countries.iter().zip(&self.colours) {
            canvas.area(rings, land);
        }
        canvas.line(&level.graticule, GRATICULE, 1.0);
        let weight = (0.4 + 0.12 * f32::from(coord.z)).min(1.0);
        canvas.line(&level.borders, BORDER, weight);
        canvas.line(&level.coasts, COAST, weight);
        canvas.labels(&level.labels);
        canvas.png().context("encoding a tile")
    }

    fn level(&self, zoom: u8) -> Level {
        let arcs = arcs_at(&self.atlas, zoom);
        let is_visible = |points: &Vec<Point>| points.len() > 2 || points.first() != points.last();
        let along = |countries: usize| {
            let arcs = arcs.iter().zip(&self.atlas.sides).filter(move |(_, sides)| sides.len().min(2) == countries);
            // The data cuts some islands in two at the antimeridian, and that cut is no coast.
            let is_on_cut = |point: &Point| (point.x - point.x.round()).abs() < 1e-9;
            arcs.flat_map(move |(arc, _)| arc.chunk_by(move |a, b| !(is_on_cut(a) && is_on_cut(b))))
        };
        let lines = |countries, tolerance| {
            along(countries).map(|line| simplified(line, tolerance)).filter(is_visible).map(Shape::new).collect()
        };
        Level {
            countries: (self.atlas.countries.iter())
                .map(|country| country.rings(&arcs).filter(is_visible).map(Shape::new).collect())
                .collect(),
            coasts: lines(1, 0.0),
            shallows: lines(1, 3.0 * pixel_size(zoom)),
            borders: lines(2, 0.0),
            graticule: graticule([30, 30, 30, 15, 10, 5, 2, 1, 1][usize::from(zoom)]),
            labels: if zoom < 2 { Vec::new() } else { self.gazetteer.labels(zoom) },
        }
    }
}

fn arcs_at(atlas: &Atlas, zoom: u8) -> Vec<Vec<Point>> {
    atlas.arcs.iter().map(|arc| simplified(arc, 1.5 * pixel_size(zoom))).collect()
}

fn graticule(step: usize) -> Vec<Shape> {
    let line = |ends: [(i32, i32); 2]| {
        Shape::new(ends.map(|(latitude, longitude)| Point::from_degrees(latitude.into(), longitude.into())).into())
    };
    let meridians = (-180..180).step_by(step).map(|longitude| line([(-86, longitude), (86, longitude)]));
    let parallels = (-90..90).step_by(step).skip(1).map(|latitude| line([(latitude, -180), (latitude, 180)]));
    meridians.chain(parallels).collect()
}

fn colour(rgba: u32) -> Color {
    let [red, green, blue, opacity] = rgba.to_be_bytes();
    Color::from_rgba8(red, green, blue, opacity)
}

fn paint(rgba: u32) -> Paint<'static> {
    let mut paint = Paint::default();
    paint.set_color(colour(rgba));
    paint
}

fn stroke(width: f32) -> Stroke {
    Stroke { width, line_join: LineJoin::Bevel, ..Stroke::default() }
}

/// What is left of a shape beside a tile may have no width or height, and tiny-skia logs a warning for those.
fn sides(path: &Path) -> [f32; 2] {
    [path.bounds().width(), path.bounds().height()]
}

struct Canvas {
    pixmap: Pixmap,
    coord: Coord,
}

impl Canvas {
    fn area(&mut self, rings: &[Shape], rgba: u32) {
        if let Some(path) = shape::path(rings, self.coord).filter(|path| sides(path).iter().all(|&side| side > 0.01)) {
            // The outline that is drawn later smooths the edge.
            let paint = Paint { anti_alias: false, ..paint(rgba) };
            self.pixmap.fill_path(&path, &paint, FillRule::EvenOdd, Transform::identity(), None);
        }
    }

    fn line(&mut self, lines: &[Shape], rgba: u32, width: f32) {
        if let Some(path) = shape::path(lines, self.coord).filter(|path| sides(path).iter().any(|&side| side > 0.01)) {
            // Smoothing is costly for wide lines, and the only wide one is too faint to need it.
            let paint = Paint { anti_alias: width <= 1.0, ..paint(rgba) };
            self.pixmap.stroke_path(&path, &paint, &stroke(width), Transform::identity(), None);
        }
    }

    fn labels(&mut self, labels: &[Label]) {
        for frame in Frame::copies(self.coord) {
            for label in labels.iter().filter(|label| frame.touches(label.bounds)) {
                let (x, y) = frame.pixels(label.anchor);
                let place = Transform::from_translate(x.round(), y.round());
                let ink = paint(if label.is_city { CITY_NAME } else { COUNTRY_NAME });
                self.pixmap.stroke_path(&label.outline, &paint(HALO), &stroke(2.5), place, None);
                self.pixmap.fill_path(&label.outline, &ink, FillRule::Winding, place, None);
            }
        }
    }

    fn png(&self) -> Result<Vec<u8>, png::EncodingError> {
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, TILE_SIZE.into(), TILE_SIZE.into());
        // The sea makes every pixel opaque, so premultiplied colours are the true ones.
        encoder.set_color(png::ColorType::Rgba);
        encoder.set_compression(png::Compression::Fastest);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(self.pixmap.data())?;
        writer.finish()?;
        Ok(bytes)
    }
}
