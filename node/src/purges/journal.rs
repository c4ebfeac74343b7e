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
    wire,
};

use crate::Roster;

pub struct Journal {
    log: Mutex<PurgeLog>,
    file: Option<PathBuf>,
    pub(crate) nodes: Roster,
}

impl Journal {
    /// With no file, the log lasts as long as the process, and so must the tiles.
    pub fn open(file: Option<PathBuf>) -> Arc<Self> {
        // At random, so that tiles which outlived their log never pass under a new one.
        let new = PurgeLog::new(rand::random());
        let log = file.as_deref().and_then(|file| read_or_replace(file, &new)).unwrap_or(new);
        Arc::new(Self { log: Mutex::new(log), file, nodes: Roster::default() })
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
            if file.exists() {
                fs::remove_file(file)?;
            }
            tracing::warn!(%error, "cannot write the purge log, so a restart would start with empty disks");
        }
        *log = longer;
        for node in self.nodes.nodes() {
            node.store.purges.extend(log.since(node.store.purges.position()), true);
        }
        Ok(log.position())
    }
}

fn read_or_replace(file: &Path, new: &PurgeLog) -> Option<PurgeLog> {
    match fs::read(file).and_then(|bytes| wire::decode(&bytes).map_err(io::Error::other)) {
        Ok(log) => return Some(log),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => {
            tracing::warn!(%error, file = %file.display(), "cannot use the purge log, so the stored tiles are given up");
        }
    }
    if let Err(error) = write(file, new) {
        tracing::warn!(%error, file = %file.display(), "cannot write the purge log, so a restart would start with empty disks");
    }
    None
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
