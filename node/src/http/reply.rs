//! A tile or a failure as a client gets it.

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use tilefleet_core::spec::EmptyTile;

use super::outbox;
use crate::{
    layer::LiveLayer,
    raster,
    source::SourceError,
    tile::{Answer, Content, Outcome},
};

pub(super) const X_CACHE: HeaderName = HeaderName::from_static("x-cache");
const X_CACHE_NODE: HeaderName = HeaderName::from_static("x-cache-node");

/// `blank` is what to say for an empty tile, and its side in pixels.
pub(super) async fn tile(layer: &LiveLayer, blank: (EmptyTile, u32), answer: Answer, request: &HeaderMap) -> Response {
    let headers = cache_headers(layer, answer.outcome, answer.holder, answer.tile.content.is_none());
    let transparent;
    let stored = match (&answer.tile.content, blank) {
        (Some(stored), _) => stored,
        (None, (EmptyTile::Transparent, side)) => {
            transparent = raster::transparent(side);
            &transparent
        }
        (None, (EmptyTile::NoContent, _)) => return respond(StatusCode::NO_CONTENT, headers, Body::empty()),
        (None, (EmptyTile::NotFound, _)) => return respond(StatusCode::NOT_FOUND, headers, Body::empty()),
    };
    let mut response = content(headers, stored, answer.outcome == Outcome::Hit, request).await;
    if answer.outcome == Outcome::Hit {
        outbox::note_stored(&mut response, &answer.tile);
    }
    response
}

pub(super) fn cache_headers(layer: &LiveLayer, outcome: Outcome, holder: HeaderValue, is_empty: bool) -> HeaderMap {
    let cache_control = match outcome {
        Outcome::Stale => const { HeaderValue::from_static("public, max-age=0") },
        _ if is_empty => layer.empty_cache_control.clone(),
        _ => layer.cache_control.clone(),
    };
    let mut headers = HeaderMap::with_capacity(12);
    headers.insert(X_CACHE, outcome.header());
    headers.insert(X_CACHE_NODE, holder);
    headers.insert(header::CACHE_CONTROL, cache_control);
    headers
}

/// `is_stored` says that the body is in the store, where it is counted already.
pub(super) async fn content(
    mut headers: HeaderMap,
    content: &Content,
    is_stored: bool,
    request: &HeaderMap,
) -> Response {
    let must_gunzip = content.is_gzipped && !accepts_gzip(request);
    let etag = if must_gunzip { content.plain_etag() } else { content.etag.clone() };
    let is_held = is_held(request, etag.as_bytes());
    headers.insert(header::ETAG, etag);
    if content.is_gzipped {
        headers.insert(header::VARY, const { HeaderValue::from_static("Accept-Encoding") });
    }
    if is_held {
        return respond(StatusCode::NOT_MODIFIED, headers, Body::empty());
    }

    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content.format.media_type()));
    let body = if must_gunzip {
        let plain = Box::pin(content.gunzipped()).await;
        plain.map_err(|flaw| SourceError::Body(flaw).into()).and_then(outbox::counted)
    } else {
        headers.extend(
            content.is_gzipped.then_some((header::CONTENT_ENCODING, const { HeaderValue::from_static("gzip") })),
        );
        if is_stored { Ok(content.body.clone()) } else { outbox::counted(content.body.clone()) }
    };
    match body {
        Ok(body) => respond(StatusCode::OK, headers, body.into()),
        Err(failure) => error(failure.status(), &failure.to_string()),
    }
}

pub(super) fn error(status: StatusCode, message: &str) -> Response {
    let headers = [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    let retry = (status == StatusCode::SERVICE_UNAVAILABLE).then_some([(header::RETRY_AFTER, "1")]);
    (status, headers, retry, format!("{message}\n")).into_response()
}

/// Puts a known wait in place of the second that any 503 asks for.
pub(super) fn retry_after(mut response: Response, seconds: Option<u64>) -> Response {
    if let Some(seconds) = seconds {
        response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
    }
    response
}

fn respond(status: StatusCode, headers: HeaderMap, body: Body) -> Response {
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// Whether the client already has the version with this ETag, by weak comparison (RFC 9110, 13.1.2).
pub(crate) fn is_held(request: &HeaderMap, etag: &[u8]) -> bool {
    items(request, &header::IF_NONE_MATCH)
        .any(|held| held == "*" || held.strip_prefix("W/").unwrap_or(held).as_bytes() == etag)
}

/// RFC 9110, 12.5.3. With no header any coding would be allowed, but clients that send none decode none.
pub(crate) fn accepts_gzip(request: &HeaderMap) -> bool {
    let mut by_wildcard = false;
    for item in items(request, &header::ACCEPT_ENCODING) {
        let (coding, parameter) = item.split_once(';').unwrap_or((item, ""));
        let weight = parameter.split_once('=').and_then(|(_, weight)| weight.trim().parse::<f32>().ok());
        let is_wanted = weight.is_none_or(|weight| weight > 0.0);
        match coding.trim() {
            "*" => by_wildcard = is_wanted,
            name if name.eq_ignore_ascii_case("gzip") || name.eq_ignore_ascii_case("x-gzip") => return is_wanted,
            _ => {}
        }
    }
    by_wildcard
}

/// The members of a list header, over all its lines.
pub(super) fn items<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a str> + use<'a> {
    headers
        .get_all(name)
        .into_iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(','))
        .map(str::trim)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gzip_is_sent_only_to_those_who_take_it() {
        for (value, expected) in [
            ("gzip", true),
            ("br, GZIP;q=0.5", true),
            ("*", true),
            ("", false),
            ("identity", false),
            ("gzip; q=0", false),
            ("*, gzip;q=0.000", false),
            ("br, *;q=0", false),
        ] {
            let request = HeaderMap::from_iter([(header::ACCEPT_ENCODING, HeaderValue::from_static(value))]);
            assert_eq!(accepts_gzip(&request), expected, "{value}");
        }
    }
}
