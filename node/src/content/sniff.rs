//! Walks a body's outer structure to its end, which tells a tile from an error page or half a file.

use tilefleet_core::spec::TileFormat;

use super::Flaw;

pub(super) fn image(body: &[u8]) -> Result<TileFormat, Flaw> {
    let (format, end) = match body {
        [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1a, b'\n', chunks @ ..] => (TileFormat::Png, png_end(chunks)),
        [0xff, 0xd8, segments @ ..] => (TileFormat::Jpeg, jpeg_end(segments)),
        [b'R', b'I', b'F', b'F', a, b, c, d, b'W', b'E', b'B', b'P', ..] => {
            (TileFormat::Webp, body[8..].get(u32::from_le_bytes([*a, *b, *c, *d]) as usize..))
        }
        _ => return Err(Flaw::NotAnImage),
    };
    end.map(|_| format).ok_or(Flaw::CutOff)
}

/// What follows the last chunk. A chunk is a length, a type, data and a checksum.
fn png_end(mut rest: &[u8]) -> Option<&[u8]> {
    loop {
        let (length, chunk) = rest.split_first_chunk()?;
        rest = chunk.get(8..)?.get(u32::from_be_bytes(*length) as usize..)?;
        if chunk.starts_with(b"IEND") {
            return Some(rest);
        }
    }
}

/// What follows the end marker. Segments are skipped whole, as a thumbnail in one has its own end.
fn jpeg_end(mut rest: &[u8]) -> Option<&[u8]> {
    loop {
        rest = &rest[rest.iter().position(|&byte| byte == 0xff)? + 1..];
        match *rest.first()? {
            0xd9 => return Some(&rest[1..]),
            // Stuffing, fill bytes and markers with no length.
            0x00 | 0x01 | 0xd0..=0xd8 | 0xff => {}
            _ => rest = rest[1..].get(usize::from(u16::from_be_bytes(*rest[1..].first_chunk()?))..)?,
        }
    }
}

/// A vector tile is a protocol buffer of layers (field 3) and extensions (16 to 8191).
pub(super) fn vector_tile(mut rest: &[u8]) -> Result<TileFormat, Flaw> {
    let mut has_layer = false;
    while !rest.is_empty() {
        has_layer |= skip_field(&mut rest).ok_or(Flaw::NotAVectorTile)? == 3;
    }
    if has_layer { Ok(TileFormat::Pbf) } else { Err(Flaw::NotAVectorTile) }
}

fn skip_field(rest: &mut &[u8]) -> Option<u64> {
    let key = varint(rest)?;
    let length = match (key >> 3, key & 7) {
        (3 | 16..=8191, 2) => varint(rest)?,
        (16..=8191, 0) => varint(rest).map(|_| 0)?,
        (16..=8191, 1) => 8,
        (16..=8191, 5) => 4,
        _ => return None,
    };
    *rest = rest.get(usize::try_from(length).ok()?..)?;
    Some(key >> 3)
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let length = rest.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    let bytes = rest.split_off(..length)?;
    Some(bytes.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    /// A segment that holds an end marker, a scan with stuffing and a restart, and the real end.
    const JPEG: &[u8] = b"\xff\xd8\xff\xe1\x00\x04\xff\xd9\xff\xda\x00\x02ab\xff\x00c\xff\xd0d\xff\xd9";
    const WEBP: &[u8] = b"RIFF\x0e\x00\x00\x00WEBPVP8L\x02\x00\x00\x00ab";

    #[test]
    fn whole_images_pass_and_every_cut_of_them_fails() {
        let png = &crate::raster::transparent(256).body[..];
        for (body, format) in [(png, TileFormat::Png), (JPEG, TileFormat::Jpeg), (WEBP, TileFormat::Webp)] {
            assert_eq!(image(body), Ok(format));
            assert_eq!(image(&[body, b"\r\n"].concat()), Ok(format));
            for length in 0..body.len() {
                assert!(image(&body[..length]).is_err(), "{format:?} cut to {length}");
            }
        }
    }

    #[test]
    fn error_pages_are_no_tiles() {
        for page in ["<?xml version=\"1.0\"?><ServiceExceptionReport/>", "\u{feff}<html>", "{\"error\":1}", "busy\n"] {
            assert_eq!(image(page.as_bytes()), Err(Flaw::NotAnImage));
            assert_eq!(vector_tile(page.as_bytes()), Err(Flaw::NotAVectorTile));
        }
    }

    #[test]
    fn a_vector_tile_cut_within_a_layer_fails() {
        let tile = [b"\x1a\x82\x01".as_slice(), &[0; 130]].concat();
        assert_eq!(vector_tile(&tile), Ok(TileFormat::Pbf));
        assert!((1..tile.len()).all(|length| vector_tile(&tile[..length]).is_err()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_body_passes_only_as_the_format_that_it_starts_as(start in 0..3usize, tail: Vec<u8>) {
            let starts = [(b"\x89PNG\r\n\x1a\n".as_slice(), TileFormat::Png), (b"\xff\xd8", TileFormat::Jpeg), (b"\x1a", TileFormat::Pbf)];
            let (start, format) = starts[start];
            let body = [start, &tail].concat();
            prop_assert!([image(&body), vector_tile(&body)].into_iter().flatten().all(|found| found == format));
        }
    }
}
