//! The disk's files: a lock, a label with the format, and the blocks. No other file is ever touched.

use std::{
    fs::{self, File, Metadata, TryLockError},
    io::{self, ErrorKind, Read, Write},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::SystemTime,
};

use serde::{Deserialize, Serialize};

/// Covers this layout, the records, and how foyer lays out a block.
const FORMAT: u32 = 1;
const LOCK: &str = "tilefleet-disk.lock";
const LABEL: &str = "tilefleet-disk.json";
const NEXT_LABEL: &str = "tilefleet-disk.json.new";
const BLOCKS: &str = "tilefleet-blocks";
/// Followed by the block's number.
const BLOCK_PREFIX: &str = "foyer-storage-direct-fs-";

/// Each block is an open file, and a whole one makes way at a time.
const LEAST_BLOCKS_WHEN_NEW: u64 = 64;
/// A resized disk keeps its blocks, and so its tiles, while their number stays in this range.
const BLOCK_COUNTS: RangeInclusive<u64> = 16..=512;
/// Foyer's offsets in a block are 32 bits wide.
const BLOCK_BYTES: RangeInclusive<u64> = 256 << 10..=2 << 30;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Label {
    format: u32,
    block_bytes: u64,
}

pub(super) struct Folder {
    path: PathBuf,
    lock: Option<File>,
}

#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub path: PathBuf,
    pub block_bytes: u64,
    pub blocks: u64,
}

impl Folder {
    pub fn new(path: PathBuf) -> Self {
        Self { path, lock: None }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `WouldBlock` if another node has the folder. The lock ends with the process, however that ends.
    pub fn lock(&mut self) -> io::Result<()> {
        fs::create_dir_all(&self.path)?;
        let path = self.path.join(LOCK);
        if self.lock.is_none() || !path.exists() {
            let file = File::options().create(true).append(true).open(path)?;
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::new(ErrorKind::WouldBlock, "another node is using the folder"),
                TryLockError::Error(error) => error,
            })?;
            self.lock = Some(file);
        }
        Ok(())
    }

    /// Makes the blocks fit `size` and the volume, and discards those that this release cannot read.
    pub fn prepare(&mut self, size: u64) -> io::Result<Layout> {
        self.lock()?;
        let path = self.path.join(BLOCKS);
        fs::create_dir_all(&path)?;
        let files = block_files(&path)?;
        let held: u64 = files.iter().map(|(_, _, metadata)| allocated(metadata)).sum();
        // A volume holds less than its nominal size, and an emptyDir's limit counts the file system's own blocks.
        let (wanted, label) = (size / 50 * 49, self.label()?);
        let free = held.saturating_add(fs4::available_space(&path)?) / 20 * 19;
        // A volume that others have filled is no reason to give up what is stored.
        let written = files
            .iter()
            .filter(|(_, _, metadata)| allocated(metadata) > 0)
            .map(|(number, ..)| number.saturating_add(1));
        let room = wanted.min(free.max(written.max().unwrap_or(0).saturating_mul(label.unwrap_or(0))));
        let new = (1 << (room / LEAST_BLOCKS_WHEN_NEW).max(1).ilog2()).clamp(*BLOCK_BYTES.start(), *BLOCK_BYTES.end());
        let fitting = label.filter(|old| held > 0 && BLOCK_COUNTS.contains(&(wanted / old)));
        if room / fitting.unwrap_or(new) < *BLOCK_COUNTS.start() {
            return Err(io::Error::new(ErrorKind::StorageFull, "the volume is full"));
        }
        let kept = match label {
            None => Err("their label is missing, or of a format that this release does not read"),
            Some(old) if old == new || BLOCK_COUNTS.contains(&(room / old)) => Ok(old),
            Some(_) => Err("the disk's size has changed too much"),
        };
        if let (Err(cause), false) = (kept, files.is_empty()) {
            tracing::warn!(folder = %self.path.display(), "discarding the stored tiles: {cause}");
        }
        let block_bytes = kept.unwrap_or(new);
        let blocks = room / block_bytes;
        for (_, file, _) in files.iter().filter(|(number, ..)| kept.is_err() || *number >= blocks) {
            fs::remove_file(file)?;
        }
        ensure_empty_block(&path, blocks)?;
        // Last, so that a crash never leaves old blocks under a new label. It also proves that writing works.
        self.write_label(block_bytes)?;
        Ok(Layout { path, block_bytes, blocks })
    }

    /// The size of the stored blocks, if they are of our format.
    fn label(&self) -> io::Result<Option<u64>> {
        let label = match fs::read(self.path.join(LABEL)) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            text => serde_json::from_slice::<Label>(&text?).ok(),
        };
        let bytes = label.filter(|label| label.format == FORMAT).map(|label| label.block_bytes);
        Ok(bytes.filter(|bytes| bytes.is_power_of_two() && BLOCK_BYTES.contains(bytes)))
    }

    fn write_label(&self, block_bytes: u64) -> io::Result<()> {
        let next = self.path.join(NEXT_LABEL);
        let mut file = File::create(&next)?;
        file.write_all(&serde_json::to_vec(&Label { format: FORMAT, block_bytes })?)?;
        file.sync_all()?;
        fs::rename(next, self.path.join(LABEL))
    }
}

impl Layout {
    /// Foyer never syncs, and only a sync tells of a write that failed on its way from the page cache.
    pub fn sync(&self, changed_since: SystemTime) -> io::Result<()> {
        for (_, path, metadata) in block_files(&self.path)? {
            if metadata.modified()? >= changed_since {
                File::options().write(true).open(path)?.sync_data()?;
            }
        }
        Ok(())
    }
}

/// Foyer evicts only as it takes an empty block, so with none it would never write again. That is how
/// a disk that has shrunk is left, or one whose node was killed during an eviction.
fn ensure_empty_block(folder: &Path, blocks: u64) -> io::Result<()> {
    let files = block_files(folder)?;
    for (_, path, _) in &files {
        let mut first_page = Vec::new();
        File::open(path)?.take(4096).read_to_end(&mut first_page)?;
        if first_page.iter().all(|byte| *byte == 0) {
            return Ok(());
        }
    }
    match files.iter().min_by_key(|(number, _, metadata)| (metadata.modified().ok(), *number)) {
        Some((_, oldest, _)) if files.len() as u64 >= blocks => fs::remove_file(oldest),
        _ => Ok(()),
    }
}

fn block_files(folder: &Path) -> io::Result<Vec<(u64, PathBuf, Metadata)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if let Some(number) = entry.file_name().to_str().and_then(|name| name.strip_prefix(BLOCK_PREFIX)?.parse().ok())
        {
            files.push((number, entry.path(), entry.metadata()?));
        }
    }
    Ok(files)
}

/// Blocks are sparse until they are written.
fn allocated(metadata: &Metadata) -> u64 {
    #[cfg(unix)]
    return std::os::unix::fs::MetadataExt::blocks(metadata) * 512;
    #[cfg(not(unix))]
    return metadata.len();
}
