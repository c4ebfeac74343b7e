//! A tile as the node holds it.

use std::{sync::Arc, time::Duration};

use axum::http::HeaderValue;
use bytes::Bytes;
use tilefleet_core::{
    Millis, purge::Provenance, replacement::BOOKKEEPING_BYTES, settings::Freshness, spec::TileFormat, tile::TileKey,
};

use crate::prefetch::Prefetch;

/// What an entry takes beside its body and the ledger's share: the `Tile`, its ETag, their
/// reference counts, its slot in a half-empty table, and the allocator's headers.
const ENTRY_BYTES: u32 = 384;

#[derive(Clone, Debug)]
pub(crate) struct Tile {
    /// `None` remembers that the source has no such tile.
    pub content: Option<Content>,
    /// When the source last vouched for it, on this node's clock.
    pub fetched_at: Millis,
    pub validator: Option<Validator>,
    pub provenance: Provenance,
    /// The prefetch that brought it, if one did.
    pub prefetch: Option<Arc<Prefetch>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Content {
    pub body: Bytes,
    /// What the body really is. A source of images may mix formats.
    pub format: TileFormat,
    pub is_gzipped: bool,
    /// The ETag of `body` as it is stored.
    pub etag: HeaderValue,
}

/// What the source gave us to ask it whether the tile has changed.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Validator {
    ETag(Box<str>),
    LastModified(Box<str>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
    Fresh,
    /// May be served while it is refreshed.
    Stale,
    /// May be served only if the source fails.
    LastResort,
    Expired,
}

/// What the allocator sets aside for a body: one of four sizes between two powers of two, or whole pages.
fn allocated(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).clamp(16, 4096))
}

impl Tile {
    /// A client gets it.
    pub fn count_as_used(&self) {
        if let Some(prefetch) = &self.prefetch {
            prefetch.count_as_used();
        }
    }

    pub fn cost(&self) -> u32 {
        let body = self.content.as_ref().map_or(0, |content| allocated(content.body.len()));
        let validator =
            self.validator.as_ref().map_or(0, |(Validator::ETag(text) | Validator::LastModified(text))| text.len());
        (body + validator + self.provenance.heap_bytes()) as u32 + ENTRY_BYTES + BOOKKEEPING_BYTES
    }

    /// A tile that a soft purge took is older than one that it did not, whatever their ages say.
    pub fn is_newer_than(&self, other: &Self) -> bool {
        let rank = |tile: &Self| (!tile.provenance.is_soft_purged(), tile.fetched_at);
        rank(self) > rank(other)
    }

    /// Judged by the rules now in force, so that a changed `ttl` applies to tiles already held.
    pub fn state(&self, rules: &Freshness, now: Millis) -> State {
        let age = Duration::from_millis(now.saturating_sub(self.fetched_at));
        let (ttl, grace) = match self.content {
            Some(_) => (rules.ttl, rules.stale_while_revalidate),
            // A hole in the map should close as soon as it can.
            None => (rules.empty_ttl, Duration::ZERO),
        };
        match age.checked_sub(ttl) {
            None if !self.provenance.is_soft_purged() => State::Fresh,
            None if self.content.is_some() => State::Stale,
            Some(overdue) if overdue < grace => State::Stale,
            Some(overdue) if overdue < rules.stale_if_error && self.content.is_some() => State::LastResort,
            _ => State::Expired,
        }
    }
}

/// How a request was answered. One value feeds the header, the statistics and the metrics.
/// A reply made of several answers takes the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outcome {
    Hit,
    Disk,
    Peer,
    Miss,
    Bypass,
    Stale,
}

/// Whether what the source draws for a request is worth storing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keeping {
    Keep,
    PassOn,
}

impl Outcome {
    pub const ALL: [Self; 6] = [Self::Hit, Self::Disk, Self::Peer, Self::Miss, Self::Bypass, Self::Stale];

    pub const fn header(self) -> HeaderValue {
        match self {
            Self::Hit => const { HeaderValue::from_static("HIT") },
            Self::Disk => const { HeaderValue::from_static("DISK") },
            Self::Peer => const { HeaderValue::from_static("PEER") },
            Self::Stale => const { HeaderValue::from_static("STALE") },
            Self::Miss => const { HeaderValue::from_static("MISS") },
            Self::Bypass => const { HeaderValue::from_static("BYPASS") },
        }
    }

    pub const fn label(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Disk => "disk",
            Self::Peer => "peer",
            Self::Stale => "stale",
            Self::Miss => "miss",
            Self::Bypass => "bypass",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Answer {
    /// The entry that answered. For a WMS box it may be that of another spelling.
    pub key: TileKey,
    pub tile: Arc<Tile>,
    pub outcome: Outcome,
    /// The name of the node that held or fetched it.
    pub holder: HeaderValue,
    /// Whether it is stale through a fault of that node alone, so that the next home may do better.
    pub try_next: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_is_counted_at_its_size_class() {
        assert_eq!(
            [1, 200, 1024, 1025, 16_385, 20_480, 100_000].map(allocated),
            [16, 224, 1024, 1280, 20_480, 20_480, 102_400]
        );
    }

    #[test]
    fn a_tile_passes_through_each_state_and_an_empty_one_just_expires() {
        let [ttl, empty_ttl, stale_while_revalidate, stale_if_error] = [100, 10, 20, 50].map(Duration::from_millis);
        let rules = Freshness { ttl, empty_ttl, max_age: ttl, stale_while_revalidate, stale_if_error };
        let empty = Tile {
            content: None,
            fetched_at: 1000,
            validator: None,
            provenance: Provenance::default(),
            prefetch: None,
        };
        let full = Tile { content: Some(crate::raster::transparent(1)), ..empty.clone() };
        for (tile, now, expected) in [
            (&full, 0, State::Fresh),
            (&full, 1099, State::Fresh),
            (&full, 1100, State::Stale),
            (&full, 1120, State::LastResort),
            (&full, 1150, State::Expired),
            (&empty, 1009, State::Fresh),
            (&empty, 1010, State::Expired),
        ] {
            assert_eq!(tile.state(&rules, now), expected, "at {now}");
        }
    }
}
