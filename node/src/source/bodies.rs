//! Reads sources' bodies within a bounded amount of memory.

use reqwest::Response;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::content::Flaw;

/// A body up to this size is read at once. Their number is bounded by the limit on fetches.
const SMALL_BYTES: usize = 64 << 10;
const MEDIUM_BYTES: usize = 1 << 20;
/// What the medium bodies share, and what the large ones do.
const POOL_BYTES: usize = 32 << 20;

/// A body claims a pool once, for all that it may come to there, and only ever moves on to the
/// larger. So half-read bodies cannot hold each other up for good.
pub(super) struct Bodies {
    medium: Semaphore,
    large: Semaphore,
}

/// Keeps a body's memory counted.
pub(super) type Claim<'a> = Vec<SemaphorePermit<'a>>;

/// One source's part of the medium pool, so that one that stalls leaves room for the others.
pub(super) fn share() -> Semaphore {
    Semaphore::new(POOL_BYTES / 2)
}

impl Bodies {
    pub fn new() -> Self {
        Self { medium: Semaphore::new(POOL_BYTES), large: Semaphore::new(POOL_BYTES) }
    }

    pub async fn read<'a>(
        &'a self,
        mut response: Response,
        limit: usize,
        share: &'a Semaphore,
    ) -> Result<(Vec<u8>, Claim<'a>), Flaw> {
        let announced = response.content_length().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
        let most = announced.unwrap_or(limit);
        if most > limit {
            return Err(Flaw::TooLarge);
        }
        let (mut body, mut claim, mut room) = (Vec::with_capacity(most.min(SMALL_BYTES)), Claim::new(), SMALL_BYTES);
        while let Some(chunk) = response.chunk().await.map_err(|_| Flaw::CutOff)? {
            let length = body.len() + chunk.len();
            if length > most {
                return Err(Flaw::TooLarge);
            }
            if length > room {
                let expected = announced.unwrap_or(length);
                if expected <= MEDIUM_BYTES {
                    room = most.min(MEDIUM_BYTES);
                    claim.extend(share.acquire_many(room as u32).await);
                    claim.extend(self.medium.acquire_many(room as u32).await);
                } else {
                    room = most;
                    claim = self.large.acquire_many(room.min(POOL_BYTES) as u32).await.into_iter().collect();
                }
                body.reserve_exact(expected - body.len());
            }
            body.extend_from_slice(&chunk);
        }
        Ok((body, claim))
    }
}
