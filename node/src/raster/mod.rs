//! Work on pixels: decoding, cutting and encoding, off the async threads and within a budget.

mod canvas;

use std::{io::Cursor, num::NonZero, sync::LazyLock};

use foldhash::HashMap;
use image::{
    ExtendedColorType, ImageError, ImageFormat, ImageReader, Limits, RgbaImage,
    codecs::{jpeg::JpegEncoder, webp::WebPEncoder},
};
use parking_lot::Mutex;
use tilefleet_core::{spec::TileFormat, wms::MAX_IMAGE_SIDE};
use tokio::sync::Semaphore;

pub(crate) use self::canvas::Canvas;
use crate::{
    content::{self, Flaw},
    tile::Content,
};

/// The pixels that are worked on at a time: one image of the largest size, or many metatiles.
const PIXEL_BUDGET: u32 = MAX_IMAGE_SIDE * MAX_IMAGE_SIDE;
const JPEG_QUALITY: u8 = 90;
/// A larger PNG is made for one client, who would rather have it soon than small.
const CAREFUL_PIXELS: u32 = 1 << 20;

pub(crate) async fn off_thread<T: Send + 'static>(
    pixels: u32,
    work: impl FnOnce() -> Result<T, Flaw> + Send + 'static,
) -> Result<T, Flaw> {
    static BUDGET: Semaphore = Semaphore::const_new(PIXEL_BUDGET as usize);
    static CORES: LazyLock<u32> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get) as u32);
    // Each job counts for at least one core's share, so that no more run than there are cores.
    let claim = BUDGET.acquire_many(pixels.clamp(PIXEL_BUDGET / *CORES, PIXEL_BUDGET)).await;
    let task = tokio::task::spawn_blocking(move || {
        let _claim = claim;
        work()
    });
    task.await.unwrap_or(Err(Flaw::Undecodable))
}

fn reader(image: &Content) -> ImageReader<Cursor<&[u8]>> {
    let format = match image.format {
        TileFormat::Jpeg => ImageFormat::Jpeg,
        TileFormat::Webp => ImageFormat::WebP,
        TileFormat::Png | TileFormat::Pbf => ImageFormat::Png,
    };
    let mut limits = Limits::default();
    (limits.max_image_width, limits.max_image_height) = (Some(MAX_IMAGE_SIDE), Some(MAX_IMAGE_SIDE));
    let mut reader = ImageReader::with_format(Cursor::new(&image.body[..]), format);
    reader.limits(limits);
    reader
}

/// Width and height, from the header alone.
pub(crate) fn size(image: &Content) -> Result<(u32, u32), Flaw> {
    reader(image).into_dimensions().map_err(|error| flaw_of(&error))
}

pub(crate) fn decode(image: &Content) -> Result<RgbaImage, Flaw> {
    reader(image).decode().map(image::DynamicImage::into_rgba8).map_err(|error| flaw_of(&error))
}

fn flaw_of(error: &ImageError) -> Flaw {
    if matches!(error, ImageError::Limits(_)) { Flaw::TooManyPixels } else { Flaw::Undecodable }
}

pub(crate) fn is_opaque(image: &RgbaImage) -> bool {
    pixels(image).iter().all(|pixel| pixel[3] == u8::MAX)
}

fn pixels(image: &RgbaImage) -> &[[u8; 4]] {
    image.as_raw().as_chunks().0
}

/// A square that lies within the image.
pub(crate) fn crop(image: &RgbaImage, left: u32, top: u32, side: u32) -> RgbaImage {
    let mut square = RgbaImage::new(side, side);
    let rows = image.chunks_exact(image.width() as usize * 4).skip(top as usize);
    for (to, from) in square.chunks_exact_mut(side as usize * 4).zip(rows) {
        to.copy_from_slice(&from[left as usize * 4..][..to.len()]);
    }
    square
}

/// PNG and WebP lose nothing. JPEG has no transparency, so there it turns white.
pub(crate) fn encode(image: &RgbaImage, format: TileFormat) -> Result<Content, Flaw> {
    let (width, height) = image.dimensions();
    let mut body = Vec::new();
    let is_written = match format {
        TileFormat::Jpeg => {
            let mut encoder = JpegEncoder::new_with_quality(&mut body, JPEG_QUALITY);
            encoder.encode(&on_white(image), width, height, ExtendedColorType::Rgb8).is_ok()
        }
        TileFormat::Webp => {
            WebPEncoder::new_lossless(&mut body).encode(image, width, height, ExtendedColorType::Rgba8).is_ok()
        }
        TileFormat::Png | TileFormat::Pbf => encode_png(image, &mut body).is_ok(),
    };
    is_written.then(|| content::made(body, format)).ok_or(Flaw::Undecodable)
}

fn encode_png(image: &RgbaImage, body: &mut Vec<u8>) -> Result<(), png::EncodingError> {
    let mut encoder = png::Encoder::new(body, image.width(), image.height());
    let is_large = image.width() * image.height() > CAREFUL_PIXELS;
    encoder.set_compression(if is_large { png::Compression::Fast } else { png::Compression::Balanced });
    if let Some((palette, indices)) = indexed(pixels(image)) {
        encoder.set_color(png::ColorType::Indexed);
        encoder.set_filter(png::Filter::NoFilter);
        encoder.set_palette(palette.iter().flat_map(|colour| &colour[..3]).copied().collect::<Vec<_>>());
        if !is_opaque(image) {
            encoder.set_trns(palette.iter().map(|colour| colour[3]).collect::<Vec<_>>());
        }
        encoder.write_header()?.write_image_data(&indices)
    } else if is_opaque(image) {
        encoder.set_color(png::ColorType::Rgb);
        encoder.write_header()?.write_image_data(&on_white(image))
    } else {
        encoder.set_color(png::ColorType::Rgba);
        encoder.write_header()?.write_image_data(image)
    }
}

fn on_white(image: &RgbaImage) -> Vec<u8> {
    let mut rgb = Vec::with_capacity(pixels(image).len() * 3);
    for pixel in pixels(image) {
        rgb.extend_from_slice(&canvas::over(*pixel, [u8::MAX; 4])[..3]);
    }
    rgb
}

/// A transparent PNG. There are only as many sizes as the grids have.
pub(crate) fn transparent(side: u32) -> Content {
    static BY_SIDE: LazyLock<Mutex<HashMap<u32, Content>>> = LazyLock::new(Mutex::default);
    let make = || {
        let mut body = Vec::new();
        let mut encoder = png::Encoder::new(&mut body, side, side);
        // Not a palette: some clients take the first tile that they see for the whole layer's kind.
        encoder.set_color(png::ColorType::Rgba);
        (encoder.write_header())
            .and_then(|mut writer| writer.write_image_data(&RgbaImage::new(side, side)))
            .expect("the pixels match the header");
        content::made(body, TileFormat::Png)
    };
    BY_SIDE.lock().entry(side).or_insert_with(make).clone()
}

/// The palette and each pixel's place in it, if there are few enough colours, as in most map tiles.
fn indexed(pixels: &[[u8; 4]]) -> Option<(Vec<[u8; 4]>, Vec<u8>)> {
    let (mut palette, mut places, mut indices) = (Vec::new(), HashMap::default(), Vec::with_capacity(pixels.len()));
    for run in pixels.chunk_by(|a, b| a == b) {
        let place = *places.entry(run[0]).or_insert_with(|| {
            palette.push(run[0]);
            palette.len() - 1
        });
        indices.resize(indices.len() + run.len(), u8::try_from(place).ok()?);
    }
    Some((palette, indices))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lossless_formats_keep_every_pixel_with_few_colours_or_many() {
        for (colours, alpha) in [(1, 0), (256, 255), (256, 99), (257, 255), (257, 99)] {
            let image = RgbaImage::from_fn(40, 30, |x, y| {
                let [low, high, ..] = ((y * 40 + x) % colours).to_le_bytes();
                [low, high, 7, alpha].into()
            });
            for format in [TileFormat::Png, TileFormat::Webp] {
                assert_eq!(decode(&encode(&image, format).unwrap()).unwrap(), image, "{colours} {alpha} {format:?}");
            }
        }
    }

    #[test]
    fn transparency_turns_white_in_a_jpeg() {
        let jpeg = encode(&RgbaImage::new(8, 8), TileFormat::Jpeg).unwrap();
        assert_eq!(decode(&jpeg).unwrap().get_pixel(4, 4).0, [255; 4]);
    }
}
