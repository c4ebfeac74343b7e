//! A WMS source whose every pixel tells where on the ground it is.

use axum::response::IntoResponse;
use serde_json::{Value, json};
use tilefleet_core::wms::Query;

use super::{Seen, Source, layer, merged};

/// Decoded, as 8-bit RGBA.
#[derive(PartialEq)]
pub struct Picture {
    pub size: [u32; 2],
    pub pixels: Vec<u8>,
}

impl std::fmt::Debug for Picture {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} starting {:?}", self.size, &self.pixels[..4])
    }
}

impl Picture {
    /// A pixel's colour spells its column and row, counted from the system's origin at this scale.
    pub fn of([west, south, east, north]: [f64; 4], size: [u32; 2]) -> Self {
        let index = |edge: f64, span: f64, pixels: u32| (edge / span * f64::from(pixels)).round() as i64;
        let (left, top) = (index(west, east - west, size[0]), index(-north, north - south, size[1]));
        let mut pixels = Vec::new();
        for y in top..top + i64::from(size[1]) {
            for x in left..left + i64::from(size[0]) {
                pixels.extend_from_slice(&[x as u8, y as u8, ((x >> 8) + 16 * (y >> 8)) as u8, 255]);
            }
        }
        Self { size, pixels }
    }

    pub fn decode(png: &[u8]) -> Self {
        let mut decoder = png::Decoder::new(std::io::Cursor::new(png));
        decoder.set_transformations(png::Transformations::ALPHA);
        let mut reader = decoder.read_info().unwrap_or_else(|_| panic!("no PNG: {}", String::from_utf8_lossy(png)));
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        let frame = reader.next_frame(&mut pixels).unwrap();
        Self { size: [frame.width, frame.height], pixels }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, self.size[0], self.size[1]);
        encoder.set_color(png::ColorType::Rgba);
        encoder.set_compression(png::Compression::Fast);
        encoder.write_header().unwrap().write_image_data(&self.pixels).unwrap();
        bytes
    }
}

impl Seen {
    pub fn parameter(&self, name: &str) -> Option<String> {
        Query::parse(self.target.split_once('?')?.1).get(name).map(String::from)
    }
}

impl Source {
    pub async fn wms() -> Self {
        let source = Self::start().await;
        source.answer_with(|seen| {
            let given = |name: &str| seen.parameter(name).unwrap_or_default();
            if given("REQUEST") != "GetMap" {
                return ([("content-type", "text/html")], format!("<p>{}</p>", given("REQUEST"))).into_response();
            }
            let numbers: Vec<f64> = given("BBOX").split(',').map(|number| number.parse().unwrap()).collect();
            let order = if given("CRS") == "EPSG:4326" { [1, 0, 3, 2] } else { [0, 1, 2, 3] };
            let size = ["WIDTH", "HEIGHT"].map(|name| given(name).parse().unwrap());
            Picture::of(order.map(|index| numbers[index]), size).encode().into_response()
        });
        source
    }
}

/// A layer named `map` on a WMS source, with `wms` on top of the source and `fields` on top of the layer.
pub fn wms_layer(source: &Source, wms: &Value, fields: &Value) -> Value {
    let wms = merged(json!({"url": format!("http://{}/ows", source.address), "layers": ["roads"], "metatile": 1}), wms);
    layer(source, &merged(json!({"source": {"wms": wms}}), fields))
}

/// The area of a tile of Web Mercator.
pub fn mercator_tile(z: u32, x: u32, y: u32) -> [f64; 4] {
    const EDGE: f64 = 20_037_508.342_789_244;
    let at = |index: u32| EDGE * (2.0 * f64::from(index) / f64::from(1 << z) - 1.0);
    [at(x), -at(y + 1), at(x + 1), -at(y)]
}
