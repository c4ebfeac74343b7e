//! Bounds the requests that wait, so that misses cannot take the connections and memory of hits.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct WaitingRoom(AtomicUsize);

pub(crate) struct Place<'a>(&'a AtomicUsize);

impl WaitingRoom {
    /// `None` if `most` are in it already.
    pub fn enter(&self, most: usize) -> Option<Place<'_>> {
        self.0.fetch_update(Relaxed, Relaxed, |count| (count < most).then_some(count + 1)).ok().map(|_| Place(&self.0))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
