//! Decides whether a body is a tile, and puts it in the form that is stored.

mod compression;
mod label;
mod sniff;

use axum::http::HeaderValue;
use bytes::Bytes;
use tilefleet_core::{spec::TileFormat, wms::MAX_IMAGE_SIDE};
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::xxh3_128;

pub(crate) use self::{compression::Compression, label::Label};
use crate::tile::Content;

/// The largest tile, as a source sends it and as it is stored.
pub(crate) const MAX_TILE_BYTES: usize = 8 << 20;
/// The largest tile once it is decompressed.
const MAX_PLAIN_BYTES: usize = 16 << 20;
const GZIP_TAG_END: &[u8] = b"-gzip\"";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("is not a PNG, JPEG or WebP image")]
    NotAnImage,
    #[error("is not a whole vector tile")]
    NotAVectorTile,
    #[error("is cut off")]
    CutOff,
    #[error("is cut off before its first byte, or lacks the Content-Length: 0 that marks an empty tile")]
    Missing,
    #[error("does not decompress")]
    BadCompression,
    #[error("is larger than {} MiB, or {} MiB decompressed", MAX_TILE_BYTES >> 20, MAX_PLAIN_BYTES >> 20)]
    TooLarge,
    #[error("is an image that does not decode")]
    Undecodable,
    #[error("is an image of more than {MAX_IMAGE_SIDE} pixels on a side")]
    TooManyPixels,
    #[error("is an image of another size than was asked for")]
    WrongSize,
    #[error("is an exception report")]
    Exception,
    #[error("holds the source's credentials, so it is not passed on")]
    HoldsCredentials,
}

/// The content in a source's body, or `None` if it is empty. Only Brotli must be announced: sources
/// leave out or misstate `Content-Encoding`, and the others show in their first bytes.
pub(crate) async fn inspect(body: Vec<u8>, format: TileFormat, is_brotli: bool) -> Result<Option<Content>, Flaw> {
    match is_brotli.then_some(Compression::Brotli).or_else(|| Compression::of(&body)) {
        Some(compression) if !body.is_empty() => off_thread(move || unpack(body, compression, format)).await,
        _ => describe(body, None, format),
    }
}

fn unpack(body: Vec<u8>, outer: Compression, format: TileFormat) -> Result<Option<Content>, Flaw> {
    let plain = outer.decompress(&body)?;
    // A server may compress a file that was compressed already.
    let (plain, gzipped) = match Compression::of(&plain) {
        Some(inner) => (inner.decompress(&plain)?, None),
        None => (plain, (outer == Compression::Gzip).then_some(body)),
    };
    let gzipped = (!format.is_raster()).then(|| gzipped.unwrap_or_else(|| compression::gzip(&plain)));
    if gzipped.as_ref().unwrap_or(&plain).len() > MAX_TILE_BYTES {
        return Err(Flaw::TooLarge);
    }
    describe(plain, gzipped, format)
}

fn describe(plain: Vec<u8>, gzipped: Option<Vec<u8>>, format: TileFormat) -> Result<Option<Content>, Flaw> {
    if plain.is_empty() {
        return Ok(None);
    }
    let format = if format.is_raster() { sniff::image(&plain)? } else { sniff::vector_tile(&plain)? };
    Ok(Some(tagged(plain, gzipped, format)))
}

/// An image that this node encoded.
pub(crate) fn made(body: Vec<u8>, format: TileFormat) -> Content {
    tagged(body, None, format)
}

fn tagged(plain: Vec<u8>, gzipped: Option<Vec<u8>>, format: TileFormat) -> Content {
    // Of the plain bytes, because two gzip runs over one tile need not agree.
    let digest = format!("\"{:032x}", xxh3_128(&plain));
    let is_gzipped = gzipped.is_some();
    let etag = tag(digest.as_bytes(), if is_gzipped { GZIP_TAG_END } else { b"\"" });
    Content { body: gzipped.unwrap_or(plain).into_boxed_slice().into(), format, is_gzipped, etag }
}

fn tag(start: &[u8], end: &[u8]) -> HeaderValue {
    HeaderValue::from_bytes(&[start, end].concat()).expect("the parts of a header value make one")
}

impl Content {
    /// The ETag for a client that does not take gzip.
    pub fn plain_etag(&self) -> HeaderValue {
        self.etag.as_bytes().strip_suffix(GZIP_TAG_END).map_or_else(|| self.etag.clone(), |start| tag(start, b"\""))
    }

    pub async fn gunzipped(&self) -> Result<Bytes, Flaw> {
        let body = self.body.clone();
        off_thread(move || Compression::Gzip.decompress(&body).map(Bytes::from)).await
    }
}

/// Runs compression off the async threads, a few at a time, since each may take `MAX_PLAIN_BYTES`.
pub(crate) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Flaw> + Send + 'static,
) -> Result<T, Flaw> {
    static TURNS: Semaphore = Semaphore::const_new(2);
    let turn = TURNS.acquire().await;
    let task = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        work()
    });
    task.await.unwrap_or(Err(Flaw::BadCompression))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::{compression::gzip, *};

    const VECTOR: &[u8] = b"\x1a\x05\x0a\x01a\x78\x02";

    #[tokio::test]
    async fn every_compression_of_a_vector_tile_is_stored_as_one_gzip() {
        let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::default());
        zlib.write_all(VECTOR).unwrap();
        let zstd = ruzstd::encoding::compress_to_vec(VECTOR, ruzstd::encoding::CompressionLevel::Fastest);
        // One stored meta-block of seven bytes, then the empty last one (RFC 7932, 9.2).
        let brotli = [b"\x60\x00\x10", VECTOR, b"\x03"].concat();
        let plain = inspect(VECTOR.into(), TileFormat::Pbf, false).await.unwrap().unwrap();
        assert!(!plain.is_gzipped);
        for (body, is_brotli) in [
            (gzip(VECTOR), false),
            (gzip(&gzip(VECTOR)), false),
            (zlib.finish().unwrap(), false),
            (zstd, false),
            (brotli, true),
        ] {
            let content = inspect(body, TileFormat::Pbf, is_brotli).await.unwrap().unwrap();
            assert!(content.is_gzipped);
            assert_eq!(content.gunzipped().await.unwrap(), VECTOR);
            assert_eq!(content.plain_etag(), plain.etag);
            assert_ne!(content.etag, plain.etag);
        }
    }

    #[tokio::test]
    async fn a_compressed_image_is_stored_plain() {
        let content =
            inspect(gzip(&crate::raster::transparent(1).body), TileFormat::Jpeg, false).await.unwrap().unwrap();
        assert_eq!(
            (&content.body, content.format, content.is_gzipped),
            (&crate::raster::transparent(1).body, TileFormat::Png, false)
        );
    }

    #[tokio::test]
    async fn compressed_nothing_is_empty_and_broken_or_huge_compression_is_refused() {
        assert!(inspect(gzip(b""), TileFormat::Pbf, false).await.unwrap().is_none());
        let whole = gzip(VECTOR);
        for (body, flaw) in [
            (whole[..whole.len() - 1].to_vec(), Flaw::BadCompression),
            (gzip(b"<html>busy</html>"), Flaw::NotAVectorTile),
            (gzip(&vec![0; MAX_PLAIN_BYTES + 1]), Flaw::TooLarge),
        ] {
            assert_eq!(inspect(body, TileFormat::Pbf, false).await.unwrap_err(), flaw);
        }
    }
}
