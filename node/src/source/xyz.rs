//! A source with one URL for each tile.

use axum::http::{HeaderMap, StatusCode, header};
use futures::future::BoxFuture;
use tilefleet_core::{spec::TileFormat, tile::Coord, url_template::TileUrl};

use super::{Fetched, Source, SourceClient, SourceError, client};
use crate::{content, tile::Validator};

const MAX_VALIDATOR_BYTES: usize = 256;

pub(super) struct Xyz {
    pub url: TileUrl,
    pub format: TileFormat,
    pub client: SourceClient,
}

impl Source for Xyz {
    fn fetch<'a>(
        &'a self,
        coord: Coord,
        validator: Option<&'a Validator>,
    ) -> BoxFuture<'a, Result<Fetched, SourceError>> {
        Box::pin(self.get(coord, validator))
    }

    fn is_per_node(&self) -> bool {
        self.url.is_loopback()
    }
}

impl Xyz {
    async fn get(&self, coord: Coord, validator: Option<&Validator>) -> Result<Fetched, SourceError> {
        let Some(url) = self.url.of(coord) else { return Ok(Fetched::Empty) };
        let encoding = if self.format.is_raster() { "identity" } else { "gzip" };
        let request = self.client.get(&url, self.url.is_loopback()).header(header::ACCEPT_ENCODING, encoding);
        let request = match validator {
            Some(Validator::ETag(tag)) => request.header(header::IF_NONE_MATCH, &**tag),
            Some(Validator::LastModified(date)) => request.header(header::IF_MODIFIED_SINCE, &**date),
            None => request,
        };
        let response = client::send(request).await?;
        match response.status() {
            StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION => {}
            StatusCode::NO_CONTENT | StatusCode::NOT_FOUND => return Ok(Fetched::Empty),
            StatusCode::NOT_MODIFIED if validator.is_some() => return Ok(Fetched::Unchanged),
            status => return Err(SourceError::Status(status.as_u16())),
        }
        let validator = validator_in(response.headers());
        let encoding = response.headers().get(header::CONTENT_ENCODING);
        let is_brotli = encoding.is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"br"));
        let (body, _room) = self.client.read(response).await?;
        let content = content::inspect(body, self.format, is_brotli).await?;
        Ok(content.map_or(Fetched::Empty, |content| Fetched::Tile { content, validator }))
    }
}

/// A copy, because a header's own bytes keep the connection's whole buffer alive.
fn validator_in(headers: &HeaderMap) -> Option<Validator> {
    let text = |name| headers.get(name)?.to_str().ok().filter(|text| text.len() <= MAX_VALIDATOR_BYTES).map(Box::from);
    text(header::ETAG).map(Validator::ETag).or_else(|| text(header::LAST_MODIFIED).map(Validator::LastModified))
}
