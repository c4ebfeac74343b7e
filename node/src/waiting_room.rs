//! Bounds the requests that wait, so that misses cannot take the connections and memory of hits.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct WaitingRoom(AtomicUsize);

pub(crate) struct Place<'a>(&'a AtomicUsize, usize);

impl WaitingRoom {
    /// `None` if `most` are in it already.
    pub fn enter(&self, most: usize) -> Option<Place<'_>> {
        self.take(1, most)
    }

    /// For a room that is measured in something else than requests, such as their bytes.
    pub fn take(&self, amount: usize, most: usize) -> Option<Place<'_>> {
        let grown = |taken: usize| Some(taken + amount).filter(|total| *total <= most);
        self.0.fetch_update(Relaxed, Relaxed, grown).ok().map(|_| Place(&self.0, amount))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}
