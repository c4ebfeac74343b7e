//! The tiles that wait to be written. They can be read meanwhile.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tilefleet_core::tile::TileKey;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::tile::Tile;

/// Most of these tiles are in memory anyway, so the backlog seldom adds this much.
const MAX_BYTES: u32 = 16 << 20;
/// Those who can wait have room of their own, so that they never crowd out clients' tiles.
const MAX_PATIENT_BYTES: u32 = 4 << 20;

type Latest = Arc<Mutex<HashMap<TileKey, Arc<Tile>>>>;

pub(super) struct Backlog {
    latest: Latest,
    jobs: mpsc::UnboundedSender<Job>,
    room: Arc<Semaphore>,
    patient_room: Arc<Semaphore>,
}

/// Leaves the backlog when it is dropped, written or not.
pub(super) struct Job {
    pub key: TileKey,
    pub tile: Arc<Tile>,
    latest: Latest,
    _room: OwnedSemaphorePermit,
}

impl Backlog {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Job>) {
        let (jobs, receiver) = mpsc::unbounded_channel();
        let [room, patient_room] = [MAX_BYTES, MAX_PATIENT_BYTES].map(|bytes| Arc::new(Semaphore::new(bytes as usize)));
        (Self { latest: Latest::default(), jobs, room, patient_room }, receiver)
    }

    pub fn get(&self, key: TileKey) -> Option<Arc<Tile>> {
        self.latest.lock().get(&key).cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.latest.lock().is_empty()
    }

    /// False if there is no room.
    pub fn offer(&self, key: TileKey, tile: Arc<Tile>) -> bool {
        self.room.clone().try_acquire_many_owned(tile.cost()).is_ok_and(|room| self.push(key, tile, room))
    }

    /// For a tile that came from the disk, which a queued one supersedes.
    pub fn offer_unless_queued(&self, key: TileKey, tile: Arc<Tile>) {
        if self.get(key).is_none() {
            self.offer(key, tile);
        }
    }

    pub async fn queue(&self, key: TileKey, tile: Arc<Tile>) -> bool {
        let room = self.patient_room.clone().acquire_many_owned(tile.cost().min(MAX_PATIENT_BYTES)).await;
        room.is_ok_and(|room| self.push(key, tile, room))
    }

    /// No write of the key is under way, or starts, during `action`.
    pub fn unless_queued(&self, key: TileKey, action: impl FnOnce()) {
        let latest = self.latest.lock();
        if !latest.contains_key(&key) {
            action();
        }
    }

    fn push(&self, key: TileKey, tile: Arc<Tile>, room: OwnedSemaphorePermit) -> bool {
        self.latest.lock().insert(key, tile.clone());
        self.jobs.send(Job { key, tile, latest: self.latest.clone(), _room: room }).is_ok()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let mut latest = self.latest.lock();
        if latest.get(&self.key).is_some_and(|tile| Arc::ptr_eq(tile, &self.tile)) {
            latest.remove(&self.key);
        }
    }
}
