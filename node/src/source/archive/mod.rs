//! MBTiles and PMTiles archives, which may appear, break or be replaced while the node runs.

mod directory;
mod disk;
mod mbtiles;
mod metadata;
mod pmtiles;
mod ranges;

use std::{
    ops::RangeInclusive,
    path::Path,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tilefleet_core::{settings::Layer, spec::TileFormat, subject::Subject, tile::Coord};

use self::{disk::Disk, mbtiles::Mbtiles, pmtiles::Pmtiles, ranges::Origin};
use super::{Fetched, Server, Source, SourceError};
use crate::{
    content::Flaw,
    layer::Description,
    limits::Errand,
    tile::{Content, Validator},
};

/// How many versions of an archive one fetch tries.
const MAX_ATTEMPTS: usize = 3;
/// How long a failure to open stands, so that a crowd of requests makes one attempt.
const REOPEN_PAUSE: Duration = Duration::from_secs(1);
/// How long a server's archive is taken to be unchanged when only its description is wanted.
const DESCRIPTION_LIFETIME: Duration = Duration::from_mins(1);

/// Faults of one node's copy are `Unreachable`, so that the next home is tried.
const CUT_OFF: SourceError = SourceError::Unreachable("the archive is cut off, or still being copied");
const CHANGING: SourceError = SourceError::Unreachable("the archive changes while it is read");

pub(super) struct Archive {
    place: Place,
    timeout: Duration,
    declared_format: Option<TileFormat>,
    zooms: RangeInclusive<u8>,
    /// Stored tiles and clients' addresses depend on it, so a replacement must keep it.
    first_format: OnceLock<TileFormat>,
    state: tokio::sync::Mutex<State>,
    problem: Mutex<Option<SourceError>>,
}

enum Place {
    Mbtiles(Disk),
    Pmtiles(Origin),
}

enum State {
    Closed,
    Open(Arc<Opened>),
    Failed(SourceError, Instant),
}

/// One version of the archive.
struct Opened {
    reader: Reader,
    format: TileFormat,
    description: Arc<Description>,
}

enum Reader {
    Mbtiles(Arc<Mbtiles>),
    Pmtiles(Box<Pmtiles>),
}

enum Fault {
    /// The archive is no longer the version that was opened, so what was read means nothing.
    Replaced,
    /// The archive's structure is broken, as opposed to one tile.
    Damaged(&'static str),
    Failed(SourceError),
}

impl From<SourceError> for Fault {
    fn from(error: SourceError) -> Self {
        Self::Failed(error)
    }
}

impl From<Flaw> for Fault {
    fn from(flaw: Flaw) -> Self {
        Self::Failed(flaw.into())
    }
}

impl From<Fault> for SourceError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Replaced => CHANGING,
            Fault::Damaged(cause) => unusable(format!("is a damaged archive: {cause}")),
            Fault::Failed(error) => error,
        }
    }
}

fn unusable(cause: impl Into<Arc<str>>) -> SourceError {
    SourceError::Misconfigured(cause.into())
}

/// Whether it says something of the archive, as a request that was never sent does not.
fn is_telling(error: &SourceError) -> bool {
    error.reason_withheld().is_none()
}

impl Source for Archive {
    fn fetch<'a>(
        &'a self,
        subject: &'a Subject,
        _: Option<&'a Validator>,
    ) -> BoxFuture<'a, Result<Fetched, SourceError>> {
        let coord = subject.key().coord();
        Box::pin(self.with_current(move |opened| async move { opened.tile(coord).await.map(Fetched::from) }))
    }

    fn describe(&self) -> BoxFuture<'_, Result<Arc<Description>, SourceError>> {
        let described = self.with_current(|opened| async move {
            match &opened.reader {
                Reader::Mbtiles(reader) => reader.confirm().await?,
                Reader::Pmtiles(reader) => reader.confirm(DESCRIPTION_LIFETIME).await?,
            }
            Ok(opened.description.clone())
        });
        Box::pin(async {
            // The margin lets an attempt to open wait for its turns and run into its own timeout, which is remembered.
            let limit = 2 * self.timeout + REOPEN_PAUSE;
            tokio::time::timeout(limit, described).await.unwrap_or(Err(SourceError::Timeout))
        })
    }

    fn problem(&self) -> Option<SourceError> {
        self.problem.lock().clone()
    }

    fn is_per_node(&self) -> bool {
        match &self.place {
            Place::Pmtiles(Origin::Server(server)) => server.url.is_loopback(),
            _ => true,
        }
    }
}

impl Archive {
    pub fn mbtiles(layer: &Layer, path: &Path) -> Self {
        Self::new(layer, Place::Mbtiles(Disk::new(path)))
    }

    pub fn pmtiles_file(layer: &Layer, path: &Path) -> Self {
        Self::new(layer, Place::Pmtiles(Origin::File(Disk::new(path))))
    }

    pub fn pmtiles_url(layer: &Layer, server: Server) -> Self {
        Self::new(layer, Place::Pmtiles(Origin::Server(Arc::new(server))))
    }

    fn new(layer: &Layer, place: Place) -> Self {
        Self {
            place,
            timeout: layer.source.timeout(),
            declared_format: layer.format,
            zooms: layer.min_zoom..=layer.max_zoom,
            first_format: OnceLock::new(),
            state: tokio::sync::Mutex::new(State::Closed),
            problem: Mutex::new(None),
        }
    }

    /// Runs `read`, and runs it again on the new version if the archive was replaced.
    async fn with_current<T, F>(&self, read: impl Fn(Arc<Opened>) -> F) -> Result<T, SourceError>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let mut replaced = None;
        for _ in 0..MAX_ATTEMPTS {
            let opened = self.current(replaced.take()).await?;
            match read(opened.clone()).await {
                Err(Fault::Replaced) => replaced = Some(opened),
                Err(damage @ Fault::Damaged(_)) => return Err(self.problem.lock().insert(damage.into()).clone()),
                result => return Ok(result?),
            }
        }
        Err(CHANGING)
    }

    async fn current(&self, replaced: Option<Arc<Opened>>) -> Result<Arc<Opened>, SourceError> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Open(opened) if replaced.is_none_or(|old| !Arc::ptr_eq(&old, opened)) => return Ok(opened.clone()),
            State::Failed(error, at) if at.elapsed() < REOPEN_PAUSE => return Err(error.clone()),
            _ => *state = State::Closed,
        }
        let opening = async {
            for _ in 1..MAX_ATTEMPTS {
                match self.open().await {
                    Err(Fault::Replaced) => {}
                    result => return result,
                }
            }
            self.open().await
        };
        let errand = Errand::current().unwrap_or_else(|| Errand::for_client(self.timeout));
        let result =
            errand.run_within(self.timeout, Box::pin(opening)).await.unwrap_or(Err(SourceError::Timeout.into()));
        let result = result.map(Arc::new).map_err(SourceError::from);
        if result.as_ref().is_err_and(|error| !is_telling(error)) {
            return result;
        }
        *self.problem.lock() = result.as_ref().err().cloned();
        *state = result.clone().map_or_else(|error| State::Failed(error, Instant::now()), State::Open);
        result
    }

    async fn open(&self) -> Result<Opened, Fault> {
        let (reader, description) = match &self.place {
            Place::Mbtiles(disk) => {
                Mbtiles::open(disk).await.map(|(reader, description)| (Reader::Mbtiles(reader), description))?
            }
            Place::Pmtiles(origin) => Pmtiles::open(origin)
                .await
                .map(|(reader, description)| (Reader::Pmtiles(reader.into()), description))?,
        };
        Ok(Opened { reader, format: self.check(&description)?, description: Arc::new(description) })
    }

    /// The archive's format, if the archive fits the layer.
    fn check(&self, description: &Description) -> Result<TileFormat, SourceError> {
        let format = (description.format.or(self.declared_format))
            .ok_or_else(|| unusable("is an archive with no PNG, JPEG, WebP or Mapbox vector tiles"))?;
        let holds = |what: String| Err(unusable(format!("is an archive of {what}")));
        if let Some(declared) = self.declared_format.filter(|declared| *declared != format) {
            return holds(format!("{} tiles, but the layer's format is {}", format.name(), declared.name()));
        }
        if let Some((min, max)) = description.min_zoom.zip(description.max_zoom)
            && (min > *self.zooms.end() || max < *self.zooms.start())
        {
            return holds(format!("zooms {min} to {max}, which the layer's minZoom and maxZoom leave out"));
        }
        let first = *self.first_format.get_or_init(|| format);
        if first != format {
            let (now, before) = (format.name(), first.name());
            return holds(format!(
                "{now} tiles that replaced one of {before}; change the layer's revision to serve it"
            ));
        }
        Ok(format)
    }
}

impl Opened {
    async fn tile(&self, coord: Coord) -> Result<Option<Content>, Fault> {
        match &self.reader {
            Reader::Mbtiles(reader) => reader.tile(coord, self.format).await,
            Reader::Pmtiles(reader) => reader.tile(coord, self.format).await,
        }
    }
}
