//! The disk as the rest of the node uses it. Every tile that is read passes the checks here.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tilefleet_core::tile::TileKey;
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{Disk, READ_PATIENCE};
use crate::{
    clock,
    layer::LiveLayer,
    node::Node,
    tile::{Answer, Outcome, State, Tile},
};

/// A node becomes ready after this long, even if it is still reading the index of a large disk.
const OPENING_PATIENCE: Duration = Duration::from_secs(25);
const CLOSING_PATIENCE: Duration = Duration::from_secs(4);
const SWEEP_PAUSE: Duration = Duration::from_secs(10);
/// A sweep follows each time that this part of the disk was written, and writes no more than that.
const SWEPT_PART: u64 = 4;
const MAX_SWEPT_TILES: usize = 1 << 20;

impl Node {
    pub fn save_to_disk(&self, key: TileKey, tile: &Arc<Tile>) {
        if let Some(disk) = &self.disk {
            disk.save(key, tile.clone());
        }
    }

    /// The stored tile, unless it was purged or can never be served again. Memory is left as it is.
    pub async fn read_from_disk(&self, layer: &LiveLayer, key: TileKey) -> Option<Arc<Tile>> {
        let disk = self.disk.as_ref()?;
        // Until then the node may not know of every purge.
        if !self.joined.is_cancelled() {
            timeout(READ_PATIENCE, self.joined.cancelled()).await.ok()?;
        }
        let tile = disk.load(key).await?;
        if !self.store.purges.spares(key, &tile) {
            disk.delete(key);
            return None;
        }
        // An expired tile stays, as a longer `ttl` would revive it.
        (tile.state(&layer.settings.freshness, clock::now()) != State::Expired).then_some(tile)
    }

    pub async fn fresh_on_disk(&self, layer: &LiveLayer, key: TileKey) -> bool {
        let tile = self.read_from_disk(layer, key).await;
        tile.is_some_and(|tile| tile.state(&layer.settings.freshness, clock::now()) == State::Fresh)
    }

    /// Brings the tile into memory, if it fits there. The answer is `Disk` or `Stale`.
    pub async fn answer_from_disk(&self, layer: &LiveLayer, key: TileKey) -> Option<Answer> {
        let (tile, now) = (self.read_from_disk(layer, key).await?, clock::now());
        let is_fresh = tile.state(&layer.settings.freshness, now) == State::Fresh;
        self.store.restore(key, tile.clone(), is_fresh, now);
        Some(self.answer(key, tile, if is_fresh { Outcome::Disk } else { Outcome::Stale }))
    }

    /// The bytes of disk that count toward the node's share of homes.
    pub fn working_disk_size(&self) -> u64 {
        self.disk.as_ref().map_or(0, |disk| disk.status().working_size())
    }

    pub async fn wait_for_disk(&self) {
        if let Some(disk) = &self.disk {
            let _ = timeout(OPENING_PATIENCE, disk.opened()).await;
        }
    }

    pub async fn close_disk(self: &Arc<Self>) {
        let Some(disk) = &self.disk else { return };
        let closing = async {
            let _ = timeout(CLOSING_PATIENCE / 2, self.sweep(disk)).await;
            disk.close().await;
        };
        if timeout(CLOSING_PATIENCE, closing).await.is_err() {
            tracing::warn!(node = self.name, "out of time to write the last tiles to disk");
        }
    }

    pub async fn keep_disk(self: &Arc<Self>) {
        let Some(disk) = &self.disk else { return };
        let sweeps = async {
            let mut swept_at = 0;
            loop {
                sleep(SWEEP_PAUSE).await;
                let has_turned = disk.metrics.written_bytes.get() - swept_at >= disk.budget.size / SWEPT_PART;
                if disk.blocks().is_some() && (has_turned || disk.is_behind.load(Relaxed)) {
                    self.sweep(disk).await;
                    swept_at = disk.metrics.written_bytes.get();
                }
            }
        };
        tokio::join!(sweeps, self.make_room_for_reopening(disk));
    }

    /// Writes the best tiles in memory that the disk lacks. As hits never read them from the disk,
    /// it takes them for unused, and they are just those that a restarted node needs first.
    async fn sweep(self: &Arc<Self>, disk: &Disk) {
        let (node, mut room) = (self.clone(), disk.budget.size / SWEPT_PART);
        let is_behind = disk.takes_tiles() && disk.is_behind.swap(false, Relaxed);
        for key in spawn_blocking(move || node.store.most_valuable(MAX_SWEPT_TILES)).await.unwrap_or_default() {
            tokio::task::coop::consume_budget().await;
            let Some(tile) = self.store.get(key) else { continue };
            let Some(left) = room.checked_sub(disk.budget.entry_bytes.max(tile.cost().into())) else { break };
            room = left;
            if (is_behind || !disk.may_hold(key)) && !disk.save_patiently(key, tile).await {
                break;
            }
        }
    }

    /// While foyer builds its index it takes about twice the index's memory. At a start that is free.
    async fn make_room_for_reopening(self: &Arc<Self>, disk: &Disk) {
        let percent = 120 * disk.index_bytes() / (self.capacity - disk.index_bytes()).max(1);
        loop {
            disk.reopening.notified().await;
            let node = self.clone();
            let _ = spawn_blocking(move || node.store.remove_where(|key, _| key.stable_hash() % 100 < percent)).await;
        }
    }
}
