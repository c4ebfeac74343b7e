//! One version of an MBTiles archive.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Params, config::DbConfig, limits::Limit};
use tilefleet_core::{
    settings::Source,
    spec::TileFormat,
    tile::{Coord, MAX_ZOOM},
};

use super::{
    CUT_OFF, Fault, SourceError,
    disk::{Disk, FileVersion, UNREADABLE},
    metadata, unusable,
};
use crate::{
    content::{self, Flaw, MAX_TILE_BYTES},
    layer::Description,
    tile::Content,
};

const TILE: &str = "SELECT tile_data FROM tiles WHERE zoom_level = ? AND tile_column = ? AND tile_row = ?";
const ANY_TILE: &str = "SELECT tile_data FROM tiles WHERE length(tile_data) > 0 LIMIT 1";
/// A seek wherever tiles can be found at all. `max(zoom_level)` would scan a view.
const HAS_ZOOM: &str = "SELECT 'yes' FROM tiles WHERE zoom_level = ? LIMIT 1";
const METADATA: &str = "SELECT CAST(value AS TEXT) FROM metadata WHERE lower(trim(name)) = ?";
/// A query for the description gives up after this many of SQLite's steps, some 20,000 rows.
const MAX_SURVEY_STEPS: i32 = 100_000;
const STEPS_BETWEEN_CLOCK_READS: i32 = 10_000;

pub(super) struct Mbtiles {
    disk: Disk,
    files: Files,
    is_brotli: bool,
    /// No more than the disk has turns.
    idle: Mutex<Vec<Connection>>,
}

#[derive(PartialEq)]
struct Files {
    /// With links resolved, since SQLite's logs lie beside the real file.
    path: PathBuf,
    database: FileVersion,
    /// The write-ahead log and the rollback journal, where they hold anything.
    logs: [Option<FileVersion>; 2],
}

impl Mbtiles {
    pub async fn open(disk: &Disk) -> Result<(Arc<Self>, Description), Fault> {
        let survey = disk.run(|path| {
            let files = Files::at(path)?;
            let surveyed = check_header(&files).and_then(|()| Survey::of(&mut files.connect()?));
            files.confirm_reads(path)?;
            Ok((files, surveyed?))
        });
        let ((files, Survey { mut description, sample, is_brotli }), _turn) = survey.await?;
        description.format = metadata::format(description.format, sample, is_brotli).await;
        Ok((Arc::new(Self { disk: disk.clone(), files, is_brotli, idle: Mutex::default() }), description))
    }

    pub async fn tile(self: &Arc<Self>, coord: Coord, format: TileFormat) -> Result<Option<Content>, Fault> {
        let archive = self.clone();
        let read = self.disk.run(move |path| {
            let body = archive.read(coord);
            archive.files.confirm_reads(path).and(body)
        });
        let (body, _turn) = read.await?;
        Ok(content::inspect(body.unwrap_or_default(), format, self.is_brotli).await?)
    }

    pub async fn confirm(self: &Arc<Self>) -> Result<(), Fault> {
        let archive = self.clone();
        self.disk.run(move |path| archive.files.confirm(path)).await.map(drop)
    }

    fn read(&self, coord: Coord) -> Result<Option<Vec<u8>>, Fault> {
        let idle = self.idle.lock().pop();
        let mut connection = idle.map_or_else(|| self.files.connect(), Ok)?;
        // Without an index a lookup is a scan, which must not outlast its caller by much.
        let deadline = Instant::now() + Source::DEFAULT_TIMEOUT;
        connection.progress_handler(STEPS_BETWEEN_CLOCK_READS, Some(move || Instant::now() > deadline))?;
        let row_from_south = (1i64 << coord.z.min(MAX_ZOOM)) - 1 - i64::from(coord.y);
        let body = value(&connection, TILE, (coord.z, coord.x, row_from_south));
        self.idle.lock().push(connection);
        Ok(body?)
    }
}

impl Files {
    fn at(path: &Path) -> Result<Self, Fault> {
        let (database, path) = (FileVersion::at(path)?, fs::canonicalize(path)?);
        let log = |suffix| {
            let mut name = path.clone().into_os_string();
            name.push(suffix);
            FileVersion::at(name.as_ref()).ok().filter(|log| log.length > 0)
        };
        Ok(Self { logs: ["-wal", "-journal"].map(log), database, path })
    }

    fn is_at_rest(&self) -> bool {
        self.logs == [None, None]
    }

    fn confirm(&self, path: &Path) -> Result<(), Fault> {
        if Self::at(path).is_ok_and(|now| now == *self) { Ok(()) } else { Err(Fault::Replaced) }
    }

    /// Whether what was just read is right. Where there was a log already, SQLite follows it itself.
    fn confirm_reads(&self, path: &Path) -> Result<(), Fault> {
        if self.is_at_rest() { self.confirm(path) } else { self.database.confirm(path) }
    }

    fn connect(&self) -> rusqlite::Result<Connection> {
        if self.is_at_rest() {
            // This takes no lock and makes no file, in WAL mode too. A change shows in `confirm_reads`.
            return self.connect_with("immutable=1", "NORMAL");
        }
        self.connect_with("mode=ro", "NORMAL").or_else(|error| match error.sqlite_error_code() {
            // A log with no -shm file on a read-only volume: its index is kept in memory instead.
            Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly) if cfg!(unix) => {
                self.connect_with("vfs=unix-none", "EXCLUSIVE")
            }
            _ => Err(error),
        })
    }

    fn connect_with(&self, parameter: &str, locking: &str) -> rusqlite::Result<Connection> {
        let path = percent_encode(self.path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(format!("file:{path}?{parameter}"), flags)?;
        // SQLite checks a value's length before it reads the value.
        connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, i32::try_from(MAX_TILE_BYTES).unwrap_or(i32::MAX))?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.pragma_update(None, "locking_mode", locking)?;
        value(&connection, "SELECT name FROM sqlite_schema LIMIT 1", ())?;
        Ok(connection)
    }
}

/// Names the common mistakes, for which SQLite has only "malformed" and "not a database".
fn check_header(files: &Files) -> Result<(), Fault> {
    let mut start = Vec::new();
    File::open(&files.path)?.take(100).read_to_end(&mut start)?;
    if start.starts_with(b"PMTiles") {
        return Err(unusable("is a PMTiles archive, not MBTiles").into());
    } else if !start.is_empty() && !start.starts_with(b"SQLite format 3\0") {
        return Err(unusable("is not an MBTiles archive").into());
    } else if start.len() < 100 {
        return Err(CUT_OFF.into());
    }
    let number =
        |at: usize, bytes: usize| start[at..at + bytes].iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
    let page_bytes = if number(16, 2) == 1 { 1 << 16 } else { number(16, 2) };
    // The count of pages holds only if the two change counters agree (SQLite's file format, 1.3.7).
    let is_counted = files.is_at_rest() && number(24, 4) == number(92, 4);
    if is_counted && page_bytes * number(28, 4) > files.database.length { Err(CUT_OFF.into()) } else { Ok(()) }
}

/// What can be learnt cheaply, however large the archive.
struct Survey {
    description: Description,
    sample: Option<Vec<u8>>,
    is_brotli: bool,
}

impl Survey {
    fn of(connection: &mut Connection) -> Result<Self, Fault> {
        connection.prepare(TILE).map_err(|_| unusable("is an SQLite file without the tiles table of MBTiles"))?;
        connection.progress_handler(MAX_SURVEY_STEPS, Some(|| true))?;
        let text = |name: &str| {
            let bytes = value(connection, METADATA, [name]).ok()??;
            Some(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim().to_owned())
        };
        let has_zoom = |z| value(connection, HAS_ZOOM, [z]).map(|row| row.map(|_| z)).transpose();
        let zooms = match (0..=MAX_ZOOM).filter_map(has_zoom).collect::<Result<Vec<u8>, _>>() {
            // The metadata's zooms are no stand-in: wrong ones would hide tiles.
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => Vec::new(),
            zooms => zooms?,
        };
        // Some writers give a media type.
        let format = text("format").and_then(|format| TileFormat::from_extension(format.rsplit('/').next()?));
        let description = Description {
            format,
            min_zoom: zooms.first().copied(),
            max_zoom: zooms.last().copied(),
            bounds: text("bounds").and_then(|bounds| metadata::bounds(bounds.trim_matches(['[', ']']).parse().ok()?)),
            attribution: text("attribution").as_deref().and_then(metadata::plain_text),
            vector_layers: text("json").and_then(|json| metadata::vector_layers(&serde_json::from_str(&json).ok()?)),
        };
        let is_brotli = text("compression").is_some_and(|name| ["br", "brotli"].contains(&&*name.to_lowercase()));
        Ok(Self { description, sample: value(connection, ANY_TILE, ()).ok().flatten(), is_brotli })
    }
}

/// The first row's first column. A blob and text are alike, and anything else is nothing.
fn value(connection: &Connection, query: &str, parameters: impl Params) -> rusqlite::Result<Option<Vec<u8>>> {
    let bytes = connection.query_row(query, parameters, |row| Ok(row.get_ref(0)?.as_bytes().ok().map(Vec::from)));
    bytes.optional().map(Option::flatten)
}

/// In our own words, since SQLite's may hold the path or text from the file.
impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::TooBig) => Flaw::TooLarge.into(),
            Some(ErrorCode::OperationInterrupted) => SourceError::Timeout.into(),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                SourceError::Unreachable("the archive is locked by a writer").into()
            }
            Some(ErrorCode::ReadOnly) => SourceError::Unreachable("a write to the archive was left unfinished").into(),
            Some(ErrorCode::CannotOpen | ErrorCode::SystemIoFailure | ErrorCode::OutOfMemory) => UNREADABLE.into(),
            _ => Self::Damaged("SQLite finds it malformed"),
        }
    }
}
