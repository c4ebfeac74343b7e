//! Foyer's block store, with the checks that it leaves to its user. It verifies each entry's checksum
//! and whole name as it reads, but it drops entries when its buffer is full and only logs a failed write.

use std::{
    io::{self, ErrorKind},
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use foyer::{
    Age, BlockEngineConfig, Code, Device, DeviceBuilder, FsDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy, Load, PsyncIoEngineConfig, RecoverMode,
};
use tilefleet_core::tile::TileKey;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{
    folder::Layout,
    record::{self, Part},
    ring::Ring,
};
use crate::{content::MAX_TILE_BYTES, tile::Tile};

/// Foyer keeps two of them.
const BUFFER_BYTES: usize = 2 << 20;
const MAX_PART_BYTES: u64 = 256 << 10;
/// Of the split tiles that are being read. Each takes twice its length while its parts are joined.
const MAX_JOINING_BYTES: usize = MAX_TILE_BYTES;
const PAGE_BYTES: usize = 4096;
/// At least foyer's header and the length of the name.
const ENTRY_HEADER_BYTES: usize = 48;
/// Just under 7/16 of a power of two, so that no table of the index doubles once more when the disk is full.
const ENTRIES_PER_SHARD: u64 = 6800;
const FILLER_BYTES: usize = 60 << 10;
static FILLER: [u8; FILLER_BYTES] = [0; FILLER_BYTES];
/// This many in a row are a failing disk, and not a bad spot on it.
const MAX_READ_ERRORS: u32 = 16;

pub(super) struct Blocks {
    cache: HybridCache<String, Part>,
    layout: Layout,
    entry_bytes: u64,
    filled: Arc<AtomicUsize>,
    joining: Semaphore,
    read_errors: AtomicU32,
    pub unreadable: CancellationToken,
}

pub(super) enum Found {
    Tile {
        tile: Tile,
        is_near_eviction: bool,
    },
    /// It is damaged, or was evicted just now.
    Nothing,
    Error,
}

impl Blocks {
    /// Creates the files. They are closed when the last user of the device is dropped.
    pub fn device(layout: &Layout) -> io::Result<Arc<dyn Device>> {
        let capacity = (layout.blocks * layout.block_bytes) as usize;
        FsDeviceBuilder::new(&layout.path).with_capacity(capacity).build().map_err(plain)
    }

    /// Reads each block's list of entries. Foyer's tasks and reads run on the current runtime from then on.
    pub async fn open(device: Arc<dyn Device>, layout: Layout, entry_bytes: u64) -> io::Result<Self> {
        let filled = Arc::<AtomicUsize>::default();
        let entries = layout.blocks * layout.block_bytes / entry_bytes;
        let engine = BlockEngineConfig::new(device)
            .with_block_size(layout.block_bytes as usize)
            .with_buffer_pool_size(BUFFER_BYTES)
            .with_indexer_shards(entries.div_ceil(ENTRIES_PER_SHARD) as usize)
            .with_eviction_pickers(vec![Box::new(Ring::new(filled.clone()))]);
        // Its memory tier stays empty: ours has the policies.
        let cache = (HybridCacheBuilder::new().with_policy(HybridCachePolicy::WriteOnInsertion).memory(1))
            .with_shards(1)
            .storage()
            .with_io_engine_config(PsyncIoEngineConfig::new())
            .with_engine_config(engine)
            .with_recover_mode(RecoverMode::Quiet);
        Ok(Self {
            cache: cache.build().await.map_err(plain)?,
            layout,
            entry_bytes,
            filled,
            joining: Semaphore::new(MAX_JOINING_BYTES),
            read_errors: AtomicU32::new(0),
            unreadable: CancellationToken::new(),
        })
    }

    pub fn capacity(&self) -> u64 {
        self.layout.blocks * self.layout.block_bytes
    }

    pub fn used_bytes(&self) -> u64 {
        self.filled.load(Relaxed) as u64 * self.layout.block_bytes
    }

    pub fn may_hold(&self, key: TileKey) -> bool {
        self.cache.storage().may_contains(&key.to_string())
    }

    pub fn delete(&self, key: TileKey) {
        self.forget(&key.to_string());
    }

    pub async fn read(&self, key: TileKey) -> Found {
        match self.read_parts(key).await {
            Ok(found) => {
                self.read_errors.store(0, Relaxed);
                found.unwrap_or(Found::Nothing)
            }
            // Not the system's error, so the entry is cut short or garbled.
            Err(error) if error.downcast_ref::<io::Error>().and_then(io::Error::raw_os_error).is_none() => {
                Found::Nothing
            }
            Err(_) => {
                if self.read_errors.fetch_add(1, Relaxed) + 1 >= MAX_READ_ERRORS {
                    self.unreadable.cancel();
                }
                Found::Error
            }
        }
    }

    async fn read_parts(&self, key: TileKey) -> foyer::Result<Option<Found>> {
        let Some((first, age)) = self.read_part(&key.to_string()).await? else { return Ok(None) };
        let Some(head) = first.head() else { return Ok(None) };
        let _room = self.joining.acquire_many(head.split_bytes().min(MAX_JOINING_BYTES) as u32).await;
        let mut pieces = vec![first.body];
        for name in head.further_names(key) {
            let Some((part, _)) = self.read_part(&name).await? else { return Ok(None) };
            pieces.push(part.body);
        }
        Ok(head.into_tile(pieces).map(|tile| Found::Tile { tile, is_near_eviction: age == Age::Old }))
    }

    async fn read_part(&self, name: &String) -> foyer::Result<Option<(Part, Age)>> {
        Ok(match self.cache.storage().load(name).await? {
            Load::Entry { value, populated, .. } => Some((value, populated.age)),
            Load::Piece { piece, populated } => Some((piece.value().clone(), populated.age)),
            Load::Miss | Load::Throttled => None,
        })
    }

    fn forget(&self, name: &String) {
        if self.cache.storage().may_contains(name) {
            self.cache.storage().delete(name);
        }
    }

    /// There must be only one at a time.
    pub fn pen(&self) -> Pen<'_> {
        Pen { blocks: self, unconfirmed: Vec::new(), buffered: 0, credit: 0, written_bytes: 0 }
    }
}

/// Hands foyer no more than one buffer at a time, and sees that it was written.
pub(super) struct Pen<'a> {
    blocks: &'a Blocks,
    unconfirmed: Vec<String>,
    buffered: usize,
    /// The bytes that recent entries took beyond the least average.
    credit: i64,
    written_bytes: u64,
}

impl Pen<'_> {
    pub async fn write(&mut self, key: TileKey, tile: &Tile) -> io::Result<()> {
        let Blocks { layout, entry_bytes, .. } = self.blocks;
        // Four parts and their list fill a small block.
        let part_bytes = (layout.block_bytes / 4).min(MAX_PART_BYTES) as usize - 2 * PAGE_BYTES;
        for (name, part) in record::entries(key, tile, part_bytes).unwrap_or_default() {
            let bytes = self.put(name, part).await?;
            self.credit = (self.credit + bytes - entry_bytes.cast_signed()).min(layout.block_bytes.cast_signed());
        }
        // Foyer evicts by bytes alone, so this is what keeps a flood of small tiles from outgrowing the index's memory.
        while self.credit < -(FILLER_BYTES as u64).cast_signed() {
            let name = format!("filler-{}", self.buffered / FILLER_BYTES);
            self.credit += self.put(name, Part::bare(Bytes::from_static(&FILLER))).await?;
        }
        Ok(())
    }

    /// Waits for all that was written, and tells how many bytes that was.
    pub async fn finish(&mut self) -> io::Result<u64> {
        self.confirm().await?;
        Ok(std::mem::take(&mut self.written_bytes))
    }

    /// Returns the bytes that the entry takes.
    async fn put(&mut self, name: String, part: Part) -> io::Result<i64> {
        let bytes = (ENTRY_HEADER_BYTES + name.len() + part.estimated_size()).next_multiple_of(PAGE_BYTES);
        // A small disk must not come round to a batch before it is confirmed.
        if self.buffered + bytes > BUFFER_BYTES.min(self.blocks.capacity() as usize / 8) {
            self.confirm().await?;
        }
        // Or an older version would pass for this one.
        self.blocks.forget(&name);
        self.blocks.cache.storage_writer(name.clone()).force().insert(part);
        self.unconfirmed.push(name);
        self.buffered += bytes;
        Ok((bytes as u64).cast_signed())
    }

    /// An entry reaches the index only once it is written.
    async fn confirm(&mut self) -> io::Result<()> {
        let storage = self.blocks.cache.storage();
        storage.wait().await;
        self.written_bytes += std::mem::take(&mut self.buffered) as u64;
        let is_written = self.unconfirmed.drain(..).all(|name| storage.may_contains(&name));
        if is_written { Ok(()) } else { Err(io::Error::other("a write failed")) }
    }
}

/// Foyer's own text holds a backtrace.
#[expect(clippy::needless_pass_by_value, reason = "it is made for map_err")]
fn plain(error: foyer::Error) -> io::Error {
    match error.downcast_ref::<io::Error>() {
        Some(cause) => io::Error::new(cause.kind(), cause.to_string()),
        None => io::Error::new(ErrorKind::InvalidData, error.message().to_owned()),
    }
}
