//! How a tile and a heartbeat travel between nodes. The `/v1/` in the paths is the format's version.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use tilefleet_core::{Millis, spec::TileFormat};

use crate::{
    failure::{Failure, HomeFailure},
    tile::{Answer, Content, Outcome, Tile},
};

/// Followed by `/{ask}/{key}`.
pub(crate) const TILES_PATH: &str = "/v1/tiles";
pub(crate) const HEARTBEAT_PATH: &str = "/v1/heartbeat";

const OUTCOME: HeaderName = HeaderName::from_static("tile-outcome");
const FORMAT: HeaderName = HeaderName::from_static("tile-format");
/// An age and not a time, so that nodes' clocks need not agree.
const AGE_MS: HeaderName = HeaderName::from_static("tile-age-ms");
const HOLDER: HeaderName = HeaderName::from_static("tile-holder");
/// On a failure: `final`, `try-next` or `unknown-layer`.
const ADVICE: HeaderName = HeaderName::from_static("tile-advice");
pub(crate) const LOAD: HeaderName = HeaderName::from_static("node-load");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ask {
    /// Answer a client from your store or your source.
    Home,
    /// Answer a client if you hold it fresh.
    Stored,
    /// The same, for a planned copy: it is no access and no load.
    Copy,
}

impl Ask {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Home => "home",
            Self::Stored => "stored",
            Self::Copy => "copy",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Home, Self::Stored, Self::Copy].into_iter().find(|ask| ask.name() == name)
    }
}

/// A heartbeat, and the answer to one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Hello {
    pub name: String,
    pub pool: String,
    pub address: SocketAddr,
    pub capacity: u64,
    pub plan_version: u64,
    pub load: u32,
}

/// `None` is a tile that the node does not hold.
pub(crate) type Reply = Result<Option<Answer>, HomeFailure>;

pub(crate) fn encode(reply: Reply, now: Millis) -> Response {
    let Answer { tile, outcome, holder } = match reply {
        Ok(Some(answer)) => answer,
        Ok(None) => return StatusCode::NOT_FOUND.into_response(),
        Err(HomeFailure { failure, try_next }) => {
            let advice = match failure {
                Failure::UnknownLayer => "unknown-layer",
                _ if try_next => "try-next",
                _ => "final",
            };
            return (failure.status(), [(ADVICE, advice)], failure.to_string()).into_response();
        }
    };
    let mut response =
        Response::new(tile.content.as_ref().map_or_else(Body::empty, |content| content.body.clone().into()));
    let headers = response.headers_mut();
    headers.insert(OUTCOME, outcome.header());
    headers.insert(HOLDER, holder);
    headers.insert(AGE_MS, now.saturating_sub(tile.fetched_at).into());
    if let Some(content) = &tile.content {
        headers.insert(FORMAT, HeaderValue::from_static(content.format.name()));
        headers.insert(header::ETAG, content.etag.clone());
        if content.is_gzipped {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
    }
    response
}

/// `None` if this is not a reply of the protocol.
pub(super) fn decode(status: StatusCode, headers: &HeaderMap, body: Vec<u8>, now: Millis) -> Option<Reply> {
    let text = |name: HeaderName| headers.get(name)?.to_str().ok();
    if let Some(advice) = text(ADVICE) {
        let failure = match advice {
            "unknown-layer" => Failure::UnknownLayer,
            _ => Failure::Relayed { status, message: String::from_utf8_lossy(&body).into() },
        };
        return status.is_server_error().then_some(Err(HomeFailure { failure, try_next: advice != "final" }));
    }
    if status != StatusCode::OK {
        return (status == StatusCode::NOT_FOUND).then_some(Ok(None));
    }
    let content = match text(FORMAT) {
        None if body.is_empty() => None,
        format => Some(Content {
            body: body.into_boxed_slice().into(),
            format: TileFormat::from_extension(format?)?,
            is_gzipped: headers.contains_key(header::CONTENT_ENCODING),
            // A copy, because a header's own bytes keep the connection's whole buffer alive.
            etag: HeaderValue::from_str(text(header::ETAG)?).ok()?,
        }),
    };
    let outcome = match text(OUTCOME)? {
        "MISS" => Outcome::Miss,
        "STALE" => Outcome::Stale,
        _ => Outcome::Peer,
    };
    let tile = Tile { content, fetched_at: now.saturating_sub(text(AGE_MS)?.parse().ok()?), validator: None };
    Some(Ok(Some(Answer { tile: Arc::new(tile), outcome, holder: headers.get(HOLDER)?.clone() })))
}
