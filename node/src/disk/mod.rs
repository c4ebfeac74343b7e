//! The tiles on disk, below those in memory. Each tile is written as it arrives, and the oldest make way.

mod backlog;
mod blocks;
mod folder;
mod metrics;
mod record;
mod ring;
#[cfg(test)]
mod tests;
mod tier;
mod writer;

use std::{
    io,
    path::PathBuf,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tilefleet_core::{disk::DiskBudget, tile::TileKey, wire::DiskStatus};
use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

pub(crate) use self::metrics::DiskMetrics;
use self::{
    backlog::Backlog,
    blocks::{Blocks, Found},
    folder::Folder,
};
use crate::{StartError, clock, flights::Flights, tile::Tile};

const READS_AT_A_TIME: usize = 32;
/// With those that wait for their turn.
const MAX_READS: usize = 4096;
/// Then the source is asked after all, and so it is for all clients until that read has ended.
const READ_PATIENCE: Duration = Duration::from_secs(2);
/// A read that takes this much longer still makes the disk a failing one, until it ends.
const HUNG_READ: Duration = Duration::from_secs(8);
const HUNG_OPENING: Duration = Duration::from_mins(10);

#[derive(Clone, Debug)]
pub struct DiskOptions {
    /// It may hold other files, which are left alone.
    pub folder: PathBuf,
    /// The most bytes that the node's files take.
    pub size: u64,
}

pub(crate) struct Disk {
    budget: DiskBudget,
    phase: watch::Sender<Phase>,
    backlog: Backlog,
    /// The bytes that may still be written again, which new tiles earn. Each rewrite evicts a tile
    /// that may be next in demand, so it starts in debt: a restarted node first serves what it has.
    rewrite_credit: AtomicI64,
    /// Whether the disk may hold older versions of tiles in memory, since it missed writes.
    is_behind: AtomicBool,
    reads: Flights<TileKey, Option<Arc<Tile>>>,
    read_turns: Semaphore,
    slow_reads: Overdue,
    hung: Overdue,
    /// Told when a disk that failed is about to be opened again.
    reopening: Notify,
    closing: CancellationToken,
    metrics: DiskMetrics,
}

enum Phase {
    Opening { since: Instant },
    Open(Arc<Blocks>),
    Failed(String),
    Closed,
}

impl Disk {
    /// Takes the folder, and opens it on a thread of its own, which a hung disk can block at no cost.
    pub fn start(options: &DiskOptions, cache_capacity: u64, metrics: DiskMetrics) -> Result<Arc<Self>, StartError> {
        let mut folder = Folder::new(options.folder.clone());
        // Any other fault leaves a memory-only node, and the thread reports it.
        if folder.lock().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            return Err(StartError::FolderTaken(options.folder.clone()));
        }
        let budget = DiskBudget::new(options.size, cache_capacity);
        if budget.size < options.size {
            let mebibytes = budget.size >> 20;
            tracing::warn!("cacheCapacity can index only {mebibytes}Mi of the disk; raise it to use the rest");
        }
        let (backlog, jobs) = Backlog::new();
        let disk = Arc::new(Self {
            budget,
            phase: watch::Sender::new(Phase::Opening { since: Instant::now() }),
            backlog,
            rewrite_credit: AtomicI64::new(-(budget.size / 20).cast_signed()),
            is_behind: AtomicBool::new(false),
            reads: Flights::new(MAX_READS),
            read_turns: Semaphore::new(READS_AT_A_TIME),
            slow_reads: Overdue::default(),
            hung: Overdue::default(),
            reopening: Notify::new(),
            closing: CancellationToken::new(),
            metrics,
        });
        let (shared, thread) = (disk.clone(), std::thread::Builder::new().name("disk".into()));
        thread.spawn(move || shared.work(folder, jobs)).map_err(StartError::Thread)?;
        Ok(disk)
    }

    /// What the index takes of `cacheCapacity`.
    pub fn index_bytes(&self) -> u64 {
        self.budget.index_bytes
    }

    pub fn status(&self) -> DiskStatus {
        let (capacity, used_bytes) = self.blocks().map_or((0, 0), |blocks| (blocks.capacity(), blocks.used_bytes()));
        // The block that is being filled is not counted among those.
        let used_bytes = used_bytes.max(self.metrics.written_bytes.get().min(capacity / 16));
        DiskStatus { size: self.budget.size, capacity, used_bytes, problem: self.problem() }
    }

    /// Writes the tile soon, unless the disk is too far behind.
    pub fn save(&self, key: TileKey, tile: Arc<Tile>) {
        self.earn_rewrites(&tile);
        if !self.takes_tiles() {
            self.is_behind.store(true, Relaxed);
        } else if !self.backlog.offer(key, tile) {
            self.metrics.dropped.inc();
            self.delete(key);
        }
    }

    /// Waits for room in the backlog. False if the disk does not work, or stops working meanwhile.
    pub async fn save_patiently(&self, key: TileKey, tile: Arc<Tile>) -> bool {
        self.earn_rewrites(&tile);
        let mut queued = pin!(self.backlog.queue(key, tile));
        while self.takes_tiles() {
            if let Ok(is_queued) = timeout(Duration::from_secs(1), &mut queued).await {
                return is_queued && self.takes_tiles();
            }
        }
        false
    }

    /// Resolves once the stored tiles can be found, or the disk has failed.
    pub async fn opened(&self) {
        let _ = self.phase.subscribe().wait_for(|phase| !matches!(phase, Phase::Opening { .. })).await;
    }

    /// Writes out the backlog, and lets go of the folder.
    async fn close(&self) {
        while !self.backlog.is_empty() && self.takes_tiles() {
            sleep(Duration::from_millis(10)).await;
        }
        self.abandon();
        let _ = self.phase.subscribe().wait_for(|phase| matches!(phase, Phase::Closed)).await;
    }

    /// Ends the disk's thread without waiting for it.
    pub fn abandon(&self) {
        self.closing.cancel();
    }

    fn earn_rewrites(&self, new: &Tile) {
        self.rewrite_credit.fetch_add(new.cost().into(), Relaxed);
        self.rewrite_credit.fetch_min((self.budget.size / 5).cast_signed(), Relaxed);
    }

    /// Reads nothing but the index.
    fn may_hold(&self, key: TileKey) -> bool {
        self.backlog.get(key).is_some() || self.blocks().is_some_and(|blocks| blocks.may_hold(key))
    }

    /// The tile as it was stored, whatever its age and whether or not it was purged since.
    async fn load(self: &Arc<Self>, key: TileKey) -> Option<Arc<Tile>> {
        if let Some(tile) = self.backlog.get(key) {
            return Some(tile);
        }
        let blocks = self.blocks().filter(|blocks| blocks.may_hold(key))?;
        let flight = (!self.slow_reads.any()).then(|| self.reads.join(key, (), || self.clone().read(blocks, key)));
        if let Some(flight) = flight.flatten()
            && let Ok(tile) = timeout(READ_PATIENCE, flight.landed()).await
        {
            return tile.flatten();
        }
        self.metrics.skipped.inc();
        None
    }

    async fn read(self: Arc<Self>, blocks: Arc<Blocks>, key: TileKey) -> Option<Arc<Tile>> {
        let Ok(_turn) = timeout(READ_PATIENCE, self.read_turns.acquire()).await else { return None };
        let timer = self.metrics.read_seconds.start_timer();
        let reading = self.hung.watch(READ_PATIENCE + HUNG_READ, blocks.read(key));
        let found = self.slow_reads.watch(READ_PATIENCE, reading).await;
        timer.observe_duration();
        match found {
            Found::Tile { tile, is_near_eviction } if tile.fetched_at <= clock::now() => {
                self.metrics.found.inc();
                let tile = Arc::new(tile);
                let spend = |credit: i64| Some(credit - i64::from(tile.cost())).filter(|left| *left >= 0);
                if is_near_eviction && self.rewrite_credit.fetch_update(Relaxed, Relaxed, spend).is_ok() {
                    self.backlog.offer_unless_queued(key, tile.clone());
                }
                return Some(tile);
            }
            // From the future: the clock was set back since, so nothing is known of its age.
            Found::Tile { .. } | Found::Nothing => self.metrics.lost.inc(),
            Found::Error => self.metrics.failed.inc(),
        }
        self.delete(key);
        None
    }

    /// The tile may be back after a restart, so whatever condemned it must be checked on every read.
    fn delete(&self, key: TileKey) {
        if let Some(blocks) = self.blocks() {
            self.backlog.unless_queued(key, || blocks.delete(key));
        }
    }

    fn blocks(&self) -> Option<Arc<Blocks>> {
        match &*self.phase.borrow() {
            Phase::Open(blocks) => Some(blocks.clone()),
            _ => None,
        }
    }

    fn takes_tiles(&self) -> bool {
        !self.closing.is_cancelled() && self.problem().is_none()
    }

    fn problem(&self) -> Option<String> {
        match &*self.phase.borrow() {
            Phase::Failed(problem) => Some(problem.clone()),
            Phase::Opening { since } => (since.elapsed() > HUNG_OPENING).then(|| "it does not open".into()),
            _ => self.hung.any().then(|| "it does not answer".into()),
        }
    }
}

/// Counts the operations that are past their time. None is given up: a system call cannot be.
#[derive(Default)]
struct Overdue(AtomicUsize);

impl Overdue {
    fn any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    async fn watch<T>(&self, limit: Duration, operation: impl Future<Output = T>) -> T {
        struct Counted<'a>(&'a AtomicUsize);
        impl Drop for Counted<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        let mut operation = pin!(operation);
        if let Ok(outcome) = timeout(limit, &mut operation).await {
            return outcome;
        }
        self.0.fetch_add(1, Relaxed);
        let _until_it_ends = Counted(&self.0);
        operation.await
    }
}
