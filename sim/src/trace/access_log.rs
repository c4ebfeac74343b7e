//! Entries in the common and combined log formats of nginx and Apache, and their usual variations:
//! `... [10/Oct/2026:13:55:36 +0200] "GET /streets/3/4/2.png HTTP/1.1" 200 2326 ...`

use jiff::Timestamp;
use tilefleet_core::{Millis, tile::LayerId};

use super::{Reason, coord, layer_id};
use crate::Request;

/// `None` if the line is not a log entry at all.
pub(super) fn request(line: &str) -> Option<Result<Request, Reason>> {
    let (before, after) = line.split_once(']')?;
    // An IPv6 address or a process id in brackets may come before the time.
    let time = line.split('[').skip(1).find_map(|rest| time(rest.split_once(']')?.0));
    before.find('[')?;
    let mut quoted = after.split('"').skip(1);
    let (request_line, reply) = std::iter::from_fn(|| Some((quoted.next()?, quoted.next()?)))
        .find(|(_, reply)| reply.split_whitespace().next().is_some_and(|status| status.len() == 3))?;
    Some(time.ok_or(Reason::BadTime).and_then(|at| entry(at, request_line, reply)))
}

fn entry(at: Millis, request_line: &str, reply: &str) -> Result<Request, Reason> {
    let (mut request_line, mut reply) = (request_line.split_whitespace(), reply.split_whitespace());
    let method = request_line.next().filter(|method| ["GET", "HEAD"].contains(method)).ok_or(Reason::OtherMethod)?;
    let target = request_line.next().ok_or(Reason::NotATile)?;
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let (layer, [z, x, y]) = from_path(path).or_else(|| from_wmts_query(path, query)).ok_or(Reason::NotATile)?;
    let bytes = match reply.next() {
        Some("200" | "203") if method == "GET" => reply.next().and_then(|bytes| bytes.parse().ok()),
        Some("204") => Some(0),
        // Served, but the size of the reply is not the size of the tile.
        Some("200" | "203" | "206" | "304") => None,
        _ => return Err(Reason::NotServed),
    };
    Ok(Request { at, layer, coord: coord(z, x, y)?, bytes })
}

fn time(text: &str) -> Option<Millis> {
    let time = Timestamp::strptime("%d/%b/%Y:%H:%M:%S%.f %z", text).or_else(|_| text.parse::<Timestamp>());
    time.ok()?.as_millisecond().try_into().ok()
}

/// `.../z/x/y[@2x][.ext]`. All that is not the position names the layer. The query does not: it is
/// mostly a user's key.
fn from_path(path: &str) -> Option<(LayerId, [u64; 3])> {
    let mut segments = path.rsplitn(4, '/');
    let (last, x, z, prefix) = (segments.next()?, segments.next()?, segments.next()?, segments.next()?);
    let (y, suffix) = last.split_at(last.find(['.', '@']).unwrap_or(last.len()));
    Some((layer_id([prefix, suffix]), [level(z)?, x.parse().ok()?, y.parse().ok()?]))
}

fn from_wmts_query(path: &str, query: &str) -> Option<(LayerId, [u64; 3])> {
    let value = |name: &str| {
        let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    };
    let position = [level(value("TileMatrix")?)?, value("TileCol")?.parse().ok()?, value("TileRow")?.parse().ok()?];
    let names = ["Layer", "Style", "TileMatrixSet", "Format", "Time"].map(|name| value(name).unwrap_or_default());
    value("Request")?.eq_ignore_ascii_case("GetTile").then(|| (layer_id([path].into_iter().chain(names)), position))
}

/// A zoom level, which GeoServer writes as `EPSG:900913:12`.
fn level(text: &str) -> Option<u64> {
    [":", "%3A", "%3a"].iter().fold(text, |text, colon| text.rsplit(colon).next().unwrap_or(text)).parse().ok()
}
