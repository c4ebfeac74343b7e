//! How a tile and a heartbeat travel between nodes. The `/v1/` in the paths is the format's version.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use tilefleet_core::{
    Millis,
    purge::{Position, Provenance},
    spec::{TileFormat, WmsVersion},
    subject::{Shape, Subject, dimension_values},
    tile::TileKey,
    wms::{Query, View},
};

use crate::{
    failure::{Failure, HomeFailure},
    layer::LiveLayer,
    tile::{Answer, Content, Keeping, Outcome, Tile},
};

/// Followed by `/{ask}/{key}`.
pub(crate) const TILES_PATH: &str = "/v1/tiles";
/// The ask `quick` is `stored` for a tile up to this size. A larger one would hold up the replies behind it.
pub(crate) const MAX_QUICK_BYTES: usize = 256 << 10;
/// Followed by `/{layer-id}` and the query of a WMS enquiry.
pub(crate) const ENQUIRIES_PATH: &str = "/v1/enquiries";
/// Followed by `/{layer-id}`.
pub(crate) const DESCRIPTIONS_PATH: &str = "/v1/descriptions";
pub(crate) const HEARTBEAT_PATH: &str = "/v1/heartbeat";

const OUTCOME: HeaderName = HeaderName::from_static("tile-outcome");
const FORMAT: HeaderName = HeaderName::from_static("tile-format");
/// An age and not a time, so that nodes' clocks need not agree.
const AGE_MS: HeaderName = HeaderName::from_static("tile-age-ms");
/// The entry that answered, where that is not the one asked for.
const ALIAS: HeaderName = HeaderName::from_static("tile-alias");
/// The two parts of the tile's provenance: a number, and JSON for those tiles that have a footprint.
const MARK: HeaderName = HeaderName::from_static("tile-mark");
const FOOTPRINT: HeaderName = HeaderName::from_static("tile-footprint");
const HOLDER: HeaderName = HeaderName::from_static("tile-holder");
/// On a failure: `final`, `try-next` or `unknown-layer`. A stale tile may come with `try-next`.
const ADVICE: HeaderName = HeaderName::from_static("tile-advice");
pub(crate) const LOAD: HeaderName = HeaderName::from_static("node-load");

#[derive(Clone, Copy, Debug)]
pub(crate) enum Ask<'a> {
    /// Answer a client from your store or your source.
    Home(&'a Subject, Keeping),
    /// Answer a client if you hold it fresh.
    Stored,
    /// The same, for a planned copy: it is no access and no load.
    Copy,
}

impl Ask<'_> {
    /// The path and the query. A key is only a fingerprint, so a home is told in the query what it stands for.
    pub fn target(self, key: TileKey) -> String {
        let (subject, keeping) = match self {
            Self::Home(subject, keeping) => (subject, keeping),
            Self::Stored => return format!("{TILES_PATH}/stored/{key}"),
            Self::Copy => return format!("{TILES_PATH}/copy/{key}"),
        };
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        // No dimension's name starts with an underscore, or is one of WMS's own.
        match subject.shape() {
            Shape::Tile { grid, is_retina } => {
                query.append_pair("_grid", &grid.name).extend_pairs(is_retina.then_some(("_2x", "")))
            }
            Shape::View(view) => query.extend_pairs(view.parameters(WmsVersion::V111)),
        };
        query.extend_pairs(subject.dimensions()).extend_pairs((keeping == Keeping::PassOn).then_some(("_pass", "")));
        format!("{TILES_PATH}/home/{key}?{}", query.finish())
    }
}

/// Reads the query of an `Ask::Home`. `None` if this node's layer does not give it that key.
pub(crate) fn subject_of(layer: &LiveLayer, key: TileKey, query: &str) -> Option<(Subject, Keeping)> {
    let query = Query::parse(query);
    let dimensions = dimension_values(&layer.settings.dimensions, |name| query.get(name)).ok()?;
    let subject = match query.get("_grid") {
        Some(grid) => layer.pyramids[layer.pyramid_named(grid)?].subject(
            key.coord(),
            query.get("_2x").is_some(),
            Some(dimensions),
        ),
        None => Subject::view(layer.settings.id, View::parse(&query, WmsVersion::V111).ok()?, dimensions),
    };
    (subject.key() == key).then(|| (subject, query.get("_pass").map_or(Keeping::Keep, |_| Keeping::PassOn)))
}

/// A heartbeat, and the answer to one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Hello {
    pub name: String,
    pub pool: String,
    pub address: SocketAddr,
    pub capacity: u64,
    /// The size of its disk, while that works.
    #[serde(default)]
    pub disk: u64,
    pub plan_version: u64,
    pub purges: Position,
    /// Whether it is sure that it has missed no purge.
    pub is_caught_up: bool,
    pub load: u32,
    pub uptime_ms: u64,
    pub is_leaving: bool,
}

/// `None` is a tile that the node does not hold.
pub(crate) type Reply = Result<Option<Answer>, HomeFailure>;

pub(crate) fn encode_failure(HomeFailure { failure, try_next }: &HomeFailure) -> Response {
    let advice = match failure {
        Failure::UnknownLayer => "unknown-layer",
        _ if *try_next => "try-next",
        _ => "final",
    };
    (
        failure.status(),
        [(ADVICE, advice)],
        failure.retry_after().map(|seconds| [(header::RETRY_AFTER, seconds)]),
        failure.to_string(),
    )
        .into_response()
}

pub(super) fn decode_failure(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Option<HomeFailure> {
    let advice = headers.get(ADVICE).filter(|_| status.is_server_error())?;
    let retry_after = headers.get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    let relayed = || Failure::Relayed { status, message: String::from_utf8_lossy(body).into(), retry_after };
    let failure = if advice == "unknown-layer" { Failure::UnknownLayer } else { relayed() };
    Some(HomeFailure { failure, try_next: advice != "final" })
}

pub(crate) fn encode(reply: Reply, asked: TileKey, now: Millis) -> Response {
    let Answer { key, tile, outcome, holder, try_next } = match reply {
        Ok(Some(answer)) => answer,
        Ok(None) => return StatusCode::NOT_FOUND.into_response(),
        Err(failure) => return encode_failure(&failure),
    };
    let mut response =
        Response::new(tile.content.as_ref().map_or_else(Body::empty, |content| content.body.clone().into()));
    let headers = response.headers_mut();
    headers.reserve(12);
    headers.insert(OUTCOME, outcome.header());
    headers.insert(HOLDER, holder);
    headers.extend(try_next.then_some((ADVICE, const { HeaderValue::from_static("try-next") })));
    headers.insert(MARK, tile.provenance.mark().into());
    let footprint = tile.provenance.footprint().and_then(|footprint| serde_json::to_vec(footprint).ok());
    headers.extend(footprint.and_then(|json| HeaderValue::try_from(json).ok()).map(|json| (FOOTPRINT, json)));
    headers.insert(AGE_MS, now.saturating_sub(tile.fetched_at).into());
    headers
        .extend((key != asked).then(|| HeaderValue::try_from(key.to_string()).ok()).flatten().map(|key| (ALIAS, key)));
    if let Some(content) = &tile.content {
        headers.insert(FORMAT, HeaderValue::from_static(content.format.name()));
        headers.insert(header::ETAG, content.etag.clone());
        if content.is_gzipped {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
    }
    response
}

/// The tile in a 200, or `None` if that is not a reply of the protocol.
pub(super) fn decode(headers: &HeaderMap, body: Vec<u8>, asked: TileKey, now: Millis) -> Option<Answer> {
    let text = |name: HeaderName| headers.get(name)?.to_str().ok();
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
        "BYPASS" => Outcome::Bypass,
        "STALE" => Outcome::Stale,
        _ => Outcome::Peer,
    };
    let footprint = text(FOOTPRINT).map(serde_json::from_str).transpose().ok()?;
    let provenance = Provenance::from_parts(text(MARK)?.parse().ok()?, footprint);
    let fetched_at = now.saturating_sub(text(AGE_MS)?.parse().ok()?);
    let tile = Tile { content, fetched_at, validator: None, provenance, prefetch: None };
    let key = text(ALIAS).map_or(Some(asked), |alias| alias.parse().ok())?;
    Some(Answer {
        key,
        tile: Arc::new(tile),
        outcome,
        holder: headers.get(HOLDER)?.clone(),
        try_next: headers.contains_key(ADVICE),
    })
}
