//! An archive's file: work on it off the async threads, and telling its versions apart.

use std::{
    fs::{self, Metadata},
    io::{self, ErrorKind},
    path::Path,
    sync::Arc,
    time::SystemTime,
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{Fault, SourceError};

/// The most threads, connections and unchecked tiles that one file takes at a time.
const MAX_READS: usize = 8;

#[derive(Clone)]
pub(super) struct Disk {
    path: Arc<Path>,
    turns: Arc<Semaphore>,
}

impl Disk {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), turns: Arc::new(Semaphore::new(MAX_READS)) }
    }

    /// The turn goes with the work, so that a hung volume takes no more threads as callers give up.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> Result<T, Fault> + Send + 'static,
    ) -> Result<(T, OwnedSemaphorePermit), Fault> {
        let (path, turn) = (self.path.clone(), self.turns.clone().acquire_owned().await.map_err(|_| UNREADABLE)?);
        tokio::task::spawn_blocking(move || Ok((work(&path)?, turn))).await.map_err(|_| UNREADABLE)?
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FileVersion {
    pub length: u64,
    modified: Option<SystemTime>,
    /// The device, the inode and its change time, which `cp -p` cannot set back.
    #[cfg(unix)]
    inode: (u64, u64, i64, i64),
}

impl FileVersion {
    pub fn at(path: &Path) -> Result<Self, Fault> {
        let metadata = fs::metadata(path)?;
        // Opening a pipe would wait for ever.
        if !metadata.is_file() {
            return Err(SourceError::Unreachable("the archive's path is not a file").into());
        }
        Ok(Self::of(&metadata))
    }

    pub fn of(metadata: &Metadata) -> Self {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;
        Self {
            length: metadata.len(),
            modified: metadata.modified().ok(),
            #[cfg(unix)]
            inode: (metadata.dev(), metadata.ino(), metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    pub fn confirm(self, path: &Path) -> Result<(), Fault> {
        if Self::at(path).is_ok_and(|now| now == self) { Ok(()) } else { Err(Fault::Replaced) }
    }
}

pub(super) const UNREADABLE: SourceError = SourceError::Unreachable("the archive's file cannot be read");

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Failed(match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => {
                SourceError::Unreachable("the archive's file does not exist")
            }
            ErrorKind::PermissionDenied => SourceError::Unreachable("permission to read the archive's file is denied"),
            _ => UNREADABLE,
        })
    }
}
