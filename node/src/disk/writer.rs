//! The disk's own thread: it opens the blocks, writes the backlog, and starts over after a failure.

use std::{
    convert::Infallible,
    io,
    ops::RangeInclusive,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime},
};

use tokio::{
    runtime::{Builder, Runtime},
    sync::mpsc::UnboundedReceiver,
    task::spawn_blocking,
    time::sleep,
};

use super::{
    Disk, Phase, READS_AT_A_TIME,
    backlog::Job,
    blocks::Blocks,
    folder::{Folder, Layout},
};

/// It doubles with each failure, since each return of a disk moves homes.
const RETRY_PAUSES: RangeInclusive<Duration> = Duration::from_secs(5)..=Duration::from_mins(10);
const SYNC_PAUSE: Duration = Duration::from_secs(5);
/// Some file systems keep times to two seconds.
const FILE_TIME_SLACK: Duration = Duration::from_secs(2);
const HUNG_WRITE: Duration = Duration::from_mins(1);
const TILES_AT_A_TIME: usize = 256;
/// Beside those that read for clients.
const WRITING_THREADS: usize = 4;

impl Disk {
    pub(super) fn work(&self, mut folder: Folder, mut jobs: UnboundedReceiver<Job>) {
        let (mut pause, mut is_retry) = (*RETRY_PAUSES.start(), false);
        loop {
            let start = Instant::now();
            // Foyer panics at some faults of the file system.
            let session = catch_unwind(AssertUnwindSafe(|| self.session(&mut folder, &mut jobs, is_retry)));
            let Err(error) = session.unwrap_or_else(|_| Err(io::Error::other("its store broke down"))) else { break };
            tracing::error!(folder = %folder.path().display(), "the disk failed, so tiles stay in memory only: {error}");
            self.fail(&error);
            self.metrics.failures.inc();
            if start.elapsed() > *RETRY_PAUSES.end() {
                pause = *RETRY_PAUSES.start();
            }
            let discard = async { while jobs.recv().await.is_some() {} };
            let Ok(runtime) = runtime() else { break };
            runtime
                .block_on(async { tokio::time::timeout(pause, self.closing.run_until_cancelled(discard)).await.ok() });
            if self.closing.is_cancelled() {
                break;
            }
            (pause, is_retry) = ((pause * 2).min(*RETRY_PAUSES.end()), true);
        }
        drop((folder, jobs));
        self.phase.send_replace(Phase::Closed);
    }

    fn fail(&self, error: &io::Error) {
        self.is_behind.store(true, Relaxed);
        self.phase.send_replace(Phase::Failed(error.to_string()));
    }

    /// Runs until the disk closes or fails. After a failed write foyer's idea of its blocks is wrong,
    /// so each session has a store of its own, and a runtime whose end stops that store's tasks.
    fn session(&self, folder: &mut Folder, jobs: &mut UnboundedReceiver<Job>, is_retry: bool) -> io::Result<()> {
        let layout = folder.prepare(self.budget.size)?;
        if is_retry {
            self.reopening.notify_one();
        }
        // Dropped after the runtime, which waits for the reads and writes that use its descriptors.
        let device = Blocks::device(&layout)?;
        let runtime = runtime()?;
        let session = async {
            let blocks = Arc::new(Blocks::open(device.clone(), layout.clone(), self.budget.entry_bytes).await?);
            let (capacity, used) = (blocks.capacity(), blocks.used_bytes());
            tracing::info!(folder = %folder.path().display(), capacity, used, "the disk is open");
            if capacity < self.budget.size / 5 * 4 {
                tracing::warn!(
                    "the volume has room for only {}Mi of the disk's {}Mi",
                    capacity >> 20,
                    self.budget.size >> 20
                );
            }
            self.phase.send_replace(Phase::Open(blocks.clone()));
            tokio::select! {
                failure = self.write_backlog(&blocks, jobs) => failure,
                failure = self.keep_synced(&layout) => failure,
                () = blocks.unreadable.cancelled() => Err(io::Error::other("reads keep failing")),
            }
        };
        match runtime.block_on(self.closing.run_until_cancelled(session)) {
            // At once, since the runtime's end can take long.
            Some(Err(error)) => Err(error).inspect_err(|error| self.fail(error)),
            None => layout.sync(SystemTime::now() - HUNG_WRITE),
        }
    }

    async fn write_backlog(&self, blocks: &Blocks, jobs: &mut UnboundedReceiver<Job>) -> io::Result<Infallible> {
        let (mut pen, mut batch) = (blocks.pen(), Vec::new());
        loop {
            // The channel stays open for as long as there is a `Disk`.
            jobs.recv_many(&mut batch, TILES_AT_A_TIME).await;
            let writing = async {
                for job in &batch {
                    pen.write(job.key, &job.tile).await?;
                }
                pen.finish().await
            };
            self.metrics.written_bytes.inc_by(self.hung.watch(HUNG_WRITE, writing).await?);
            self.metrics.written.inc_by(batch.len() as u64);
            batch.clear();
        }
    }

    async fn keep_synced(&self, layout: &Layout) -> io::Result<Infallible> {
        let (mut synced_at, mut synced_bytes) = (SystemTime::now(), self.metrics.written_bytes.get());
        loop {
            sleep(SYNC_PAUSE).await;
            if self.metrics.written_bytes.get() > synced_bytes {
                let (layout, since) = (layout.clone(), synced_at - FILE_TIME_SLACK);
                (synced_at, synced_bytes) = (SystemTime::now(), self.metrics.written_bytes.get());
                self.hung.watch(HUNG_WRITE, spawn_blocking(move || layout.sync(since))).await??;
            }
        }
    }
}

fn runtime() -> io::Result<Runtime> {
    let threads = READS_AT_A_TIME + WRITING_THREADS;
    Builder::new_current_thread().enable_time().thread_name("disk-io").max_blocking_threads(threads).build()
}
