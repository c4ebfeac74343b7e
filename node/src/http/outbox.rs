//! Bounds the memory of replies that are not in the store, for as long as clients take to read them.

use std::sync::{Arc, Weak};

use axum::{body::HttpBody, response::Response};
use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{failure::Failure, tile::Tile};

pub(super) const OUTBOX_BYTES: usize = 96 << 20;
/// A smaller body goes into the socket's buffer at once.
const SMALL_BYTES: usize = 64 << 10;

static ROOM: Semaphore = Semaphore::const_new(OUTBOX_BYTES);

pub(super) type Claim = SemaphorePermit<'static>;

pub(super) fn claim(bytes: usize) -> Result<Claim, Failure> {
    ROOM.try_acquire_many(bytes.try_into().unwrap_or(u32::MAX)).map_err(|_| Failure::OutboxFull)
}

/// On a reply whose body is a stored tile's. It takes memory of its own only once the tile is evicted.
#[derive(Clone)]
pub(super) struct Stored(Weak<Tile>);

impl Stored {
    pub fn is_alive(&self) -> bool {
        self.0.strong_count() > 0
    }
}

pub(super) fn note_stored(response: &mut Response, tile: &Arc<Tile>) {
    if response.body().size_hint().lower() > SMALL_BYTES as u64 {
        response.extensions_mut().insert(Stored(Arc::downgrade(tile)));
    }
}

/// The same body, counted until it has been sent.
pub(super) fn counted(body: Bytes) -> Result<Bytes, Failure> {
    struct Counted {
        body: Bytes,
        _claim: Claim,
    }

    impl AsRef<[u8]> for Counted {
        fn as_ref(&self) -> &[u8] {
            &self.body
        }
    }

    if body.len() <= SMALL_BYTES {
        return Ok(body);
    }
    Ok(Bytes::from_owner(Counted { _claim: claim(body.len())?, body }))
}
