//! The purge log of a cluster that runs in one process, with no operator to keep it.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use tilefleet_core::{
    purge::{MAX_LOG_BYTES, Position, Purge, PurgeLog},
    wire::{self, WireError},
};

use crate::Roster;

pub struct Journal {
    log: Mutex<PurgeLog>,
    file: Option<PathBuf>,
    pub(crate) nodes: Roster,
}

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    #[error("cannot read or write the purge log {}", .file.display())]
    Io { file: PathBuf, source: io::Error },
    #[error("cannot use the purge log {}; deleting it gives up the stored tiles too", .file.display())]
    Unreadable { file: PathBuf, source: WireError },
}

impl Journal {
    /// With no file, the log lasts as long as the process, and so must the tiles.
    pub fn open(file: Option<PathBuf>) -> Result<Arc<Self>, JournalError> {
        // At random, so that tiles which outlived their log never pass under a new one.
        let new = PurgeLog::new(rand::random());
        let log = match file.clone().map(|file| (fs::read(&file), file)) {
            None => new,
            Some((Ok(bytes), file)) => {
                wire::decode(&bytes).map_err(|source| JournalError::Unreadable { file, source })?
            }
            Some((Err(error), file)) if error.kind() == io::ErrorKind::NotFound => {
                write(&file, &new).map(|()| new).map_err(|source| JournalError::Io { file, source })?
            }
            Some((Err(source), file)) => return Err(JournalError::Io { file, source }),
        };
        Ok(Arc::new(Self { log: Mutex::new(log), file, nodes: Roster::default() }))
    }

    pub(super) fn log(&self) -> PurgeLog {
        self.log.lock().clone()
    }

    /// Returns once the purge is stored and every node has it. Call it off the async threads.
    pub(crate) fn record(&self, purge: Purge) -> io::Result<Position> {
        let mut log = self.log.lock();
        let mut longer = log.clone();
        longer.append(Arc::new(purge), MAX_LOG_BYTES);
        if let Some(file) = &self.file
            && let Err(error) = write(file, &longer)
        {
            // Without the file, the next start gives up every stored tile, which honours this purge too.
            fs::remove_file(file)
                .or_else(|gone| if gone.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(gone) })?;
            tracing::warn!(%error, "cannot write the purge log, so a restart would start with empty disks");
        }
        *log = longer;
        for node in self.nodes.nodes() {
            node.store.purges.extend(log.since(node.store.purges.position()), true);
        }
        Ok(log.position())
    }
}

/// A crash leaves the old file or the new one.
fn write(file: &Path, log: &PurgeLog) -> io::Result<()> {
    let draft = file.with_extension("new");
    let mut output = File::create(&draft)?;
    output.write_all(&wire::encode(log))?;
    output.sync_all()?;
    fs::rename(draft, file)?;
    match file.parent() {
        Some(folder) if cfg!(unix) => File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}
