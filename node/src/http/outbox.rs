//! Bounds the memory of replies that are not in the store, for as long as clients take to read them.

use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::failure::Failure;

const OUTBOX_BYTES: usize = 96 << 20;
/// A smaller body goes into the socket's buffer at once.
const SMALL_BYTES: usize = 64 << 10;

static ROOM: Semaphore = Semaphore::const_new(OUTBOX_BYTES);

pub(super) type Claim = SemaphorePermit<'static>;

pub(super) fn claim(bytes: usize) -> Result<Claim, Failure> {
    ROOM.try_acquire_many(bytes.try_into().unwrap_or(u32::MAX)).map_err(|_| Failure::OutboxFull)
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
