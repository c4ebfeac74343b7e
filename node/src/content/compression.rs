//! The compressions that sources use.

use std::io::{Read, Write};

use flate2::bufread::{MultiGzDecoder, ZlibDecoder};

use super::{Flaw, MAX_PLAIN_BYTES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Zlib,
    Zstd,
    Brotli,
}

impl Compression {
    /// No image or vector tile starts with any of these.
    pub fn of(body: &[u8]) -> Option<Self> {
        match body {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..] => Some(Self::Zlib),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    pub fn decompress(self, body: &[u8]) -> Result<Vec<u8>, Flaw> {
        let reader: Box<dyn Read> = match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(body)),
            Self::Zlib => Box::new(ZlibDecoder::new(body)),
            Self::Zstd => Box::new(ruzstd::decoding::StreamingDecoder::new(body).map_err(|_| Flaw::BadCompression)?),
            Self::Brotli => Box::new(brotli_decompressor::Decompressor::new(body, 4096)),
        };
        let mut plain = Vec::new();
        let mut reader = reader.take(MAX_PLAIN_BYTES as u64);
        reader.read_to_end(&mut plain).map_err(|_| Flaw::BadCompression)?;
        match reader.into_inner().read(&mut [0]) {
            Ok(0) => Ok(plain),
            Ok(_) => Err(Flaw::TooLarge),
            Err(_) => Err(Flaw::BadCompression),
        }
    }
}

pub(super) fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(plain).and_then(|()| encoder.finish()).expect("writing to memory cannot fail")
}
