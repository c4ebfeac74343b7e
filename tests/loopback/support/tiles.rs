//! Real tiles whose bytes tell which one they are.

use std::io::{Read, Write};

/// A PNG one pixel high, whose grey values spell `text`.
pub fn png(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, text.len().try_into().unwrap(), 1);
    encoder.set_compression(png::Compression::NoCompression);
    encoder.write_header().unwrap().write_image_data(text.as_bytes()).unwrap();
    bytes
}

pub fn png_of_size(bytes: usize) -> bytes::Bytes {
    let mut tile = png("large");
    tile.resize(bytes, 0);
    tile.into()
}

/// A vector tile with one empty layer of that name.
pub fn vector_tile(name: &str) -> Vec<u8> {
    let length = u8::try_from(name.len()).unwrap();
    [&[0x1a, length + 4, 0x0a, length], name.as_bytes(), &[0x78, 2]].concat()
}

pub fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

pub fn gunzip(gzipped: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    flate2::read::GzDecoder::new(gzipped).read_to_end(&mut plain).unwrap();
    plain
}
