//! All of a content but its body, as parcels and the disk write it.

use axum::http::HeaderValue;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tilefleet_core::spec::TileFormat;

use super::MAX_TILE_BYTES;
use crate::tile::Content;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Label {
    format: TileFormat,
    is_gzipped: bool,
    etag: String,
    pub length: usize,
}

impl Label {
    pub fn of(content: &Content) -> Self {
        Self {
            format: content.format,
            is_gzipped: content.is_gzipped,
            etag: content.etag.to_str().unwrap_or_default().into(),
            length: content.body.len(),
        }
    }

    /// `None` if the body cannot be the one that it describes.
    pub fn put_on(self, body: Bytes) -> Option<Content> {
        let Self { format, is_gzipped, etag, length } = self;
        let etag = HeaderValue::from_str(&etag).ok().filter(|_| length == body.len() && length <= MAX_TILE_BYTES)?;
        Some(Content { body, format, is_gzipped, etag })
    }
}
