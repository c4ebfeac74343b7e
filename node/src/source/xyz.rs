//! A source with one URL for each tile.

use axum::http::{HeaderMap, StatusCode, header};
use futures::future::BoxFuture;
use tilefleet_core::{
    spec::TileFormat,
    subject::{Shape, Subject},
    url_template::Address,
};

use super::{Fetched, Server, Source, SourceError};
use crate::{content::MAX_TILE_BYTES, tile::Validator};

const MAX_VALIDATOR_BYTES: usize = 256;

pub(super) struct Xyz {
    pub server: Server,
    pub format: TileFormat,
}

impl Source for Xyz {
    fn fetch<'a>(
        &'a self,
        subject: &'a Subject,
        validator: Option<&'a Validator>,
    ) -> BoxFuture<'a, Result<Fetched, SourceError>> {
        Box::pin(self.get(subject, validator))
    }

    fn is_per_node(&self) -> bool {
        self.server.url.is_loopback()
    }
}

impl Xyz {
    async fn get(&self, subject: &Subject, validator: Option<&Validator>) -> Result<Fetched, SourceError> {
        let Shape::Tile { grid, is_retina } = subject.shape() else {
            return Err(SourceError::Misconfigured("is not a WMS".into()));
        };
        let coord = subject.key().coord();
        let Some(matrix) = grid.matrix(coord.z).filter(|matrix| matrix.contains(coord)) else {
            return Ok(Fetched::Empty);
        };
        let address =
            Address { coord, rows: matrix.rows.end() + 1, is_retina: *is_retina, dimensions: subject.dimensions() };
        let adjust = |request: reqwest::RequestBuilder| {
            let request =
                request.header(header::ACCEPT_ENCODING, if self.format.is_raster() { "identity" } else { "gzip" });
            match validator {
                Some(Validator::ETag(tag)) => request.header(header::IF_NONE_MATCH, &**tag),
                Some(Validator::LastModified(date)) => request.header(header::IF_MODIFIED_SINCE, &**date),
                None => request,
            }
        };
        let response = self.server.get(&self.server.url.of(address), adjust).await?;
        match response.status() {
            StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION => {}
            StatusCode::NO_CONTENT | StatusCode::NOT_FOUND => return Ok(Fetched::Empty),
            StatusCode::NOT_MODIFIED if validator.is_some() => return Ok(Fetched::Unchanged),
            status => return Err(SourceError::Status(status.as_u16())),
        }
        let validator = validator_in(response.headers());
        let content = self.server.content(response, self.format, MAX_TILE_BYTES).await?;
        Ok(content.map_or(Fetched::Empty, |content| Fetched::Tile { content, validator }))
    }
}

/// A copy, because a header's own bytes keep the connection's whole buffer alive.
fn validator_in(headers: &HeaderMap) -> Option<Validator> {
    let text = |name| headers.get(name)?.to_str().ok().filter(|text| text.len() <= MAX_VALIDATOR_BYTES).map(Box::from);
    text(header::ETAG).map(Validator::ETag).or_else(|| text(header::LAST_MODIFIED).map(Validator::LastModified))
}
