//! One version of a PMTiles v3 archive.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use pmtiles::{Compression, Header, TileCoord, TileId, TileType};
use serde_json::Value;
use tilefleet_core::{
    spec::TileFormat,
    tile::{Coord, MAX_ZOOM},
};

use super::{
    CUT_OFF, Fault, SourceError,
    directory::{Directory, Entry, Leaves},
    is_telling, metadata,
    ranges::{Claim, Origin, Version},
    unusable,
};
use crate::{
    content::{self, Flaw, MAX_TILE_BYTES},
    layer::Description,
    tile::Content,
};

const HEADER_BYTES: u64 = 127;
const MAX_LEAF_DEPTH: usize = 4;
/// A tile's absence is told with no read. This is how old the last word from a server may then be.
const ABSENCE_LIFETIME: Duration = Duration::from_secs(1);
const BAD_DIRECTORY: Fault = Fault::Damaged("a directory does not decode");

pub(super) struct Pmtiles {
    bytes: Pinned,
    header: Header,
    root: Arc<Directory>,
    leaves: Leaves,
    leaf_section: Span,
    tile_section: Span,
}

/// Reads that succeed only on the version that was opened.
struct Pinned {
    origin: Origin,
    version: Version,
    confirmed: Mutex<Instant>,
    /// Held while the server is asked, so that a burst of absent tiles asks once.
    confirming: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
struct Span {
    offset: u64,
    length: u64,
}

impl Pmtiles {
    pub async fn open(origin: &Origin) -> Result<(Self, Description), Fault> {
        let (start, version, _) = origin.read(0, HEADER_BYTES).await?;
        let (header, sections @ [root, about, leaf_section, tile_section]) = parse_header(start.into())?;
        let fits = |span: &Span| {
            span.offset.checked_add(span.length).is_some_and(|end| end <= version.length().unwrap_or(end))
        };
        if !sections.iter().all(|span| span.length == 0 || fits(span)) {
            return Err(CUT_OFF.into());
        }
        let declared = declared_format(header.tile_type)?;
        let bytes = Pinned {
            origin: origin.clone(),
            version,
            confirmed: Mutex::new(Instant::now()),
            confirming: tokio::sync::Mutex::default(),
        };
        let root = Arc::new(bytes.directory(root, header.internal_compression()).await?);
        let archive = Self { bytes, header, root, leaves: Leaves::default(), leaf_section, tile_section };
        let description = archive.describe(about, declared).await?;
        Ok((archive, description))
    }

    async fn describe(&self, about: Span, declared: Option<TileFormat>) -> Result<Description, Fault> {
        let header = &self.header;
        // The zooms come from the tiles themselves, since a wrong header would hide some.
        let last = self.entry_reaching(u64::MAX).await?.ok_or(BAD_DIRECTORY)?;
        let zoom = |id| TileId::new(id).map(|id| TileCoord::from(id).z().min(MAX_ZOOM)).map_err(|_| BAD_DIRECTORY);
        let sample = unless_flawed(self.bytes.read(self.tile_section.part(last)?).await.map(|(sample, _)| sample))?;
        let parse = |plain: Vec<u8>| serde_json::from_slice::<Value>(&plain).ok();
        let about = unless_flawed(self.bytes.decode(about, header.internal_compression(), parse).await)?;
        let about = about.flatten().unwrap_or_default();
        let bounds = [header.min_longitude, header.min_latitude, header.max_longitude, header.max_latitude];
        Ok(Description {
            format: metadata::format(declared, sample, header.tile_compression == Compression::Brotli).await,
            min_zoom: Some(zoom(self.root.first_id())?),
            max_zoom: Some(zoom(last.id.saturating_add(u64::from(last.run) - 1))?),
            bounds: metadata::bounds(bounds.into()),
            attribution: about["attribution"].as_str().and_then(metadata::plain_text),
            vector_layers: metadata::vector_layers(&about),
        })
    }

    pub async fn tile(&self, coord: Coord, format: TileFormat) -> Result<Option<Content>, Fault> {
        let Ok(coord) = TileCoord::new(coord.z, coord.x, coord.y) else { return Ok(None) };
        let id = TileId::from(coord).value();
        let Some(entry) = self.entry_reaching(id).await?.filter(|entry| id - entry.id < u64::from(entry.run)) else {
            return self.confirm(ABSENCE_LIFETIME).await.map(|()| None);
        };
        let (body, _claim) = self.bytes.read(self.tile_section.part(entry)?).await?;
        Ok(content::inspect(body, format, self.header.tile_compression == Compression::Brotli).await?)
    }

    /// Checks that the archive is unchanged. A server that said so within `lifetime` is not asked again.
    pub async fn confirm(&self, lifetime: Duration) -> Result<(), Fault> {
        let is_remote = matches!(self.bytes.origin, Origin::Server(_));
        let _alone = if is_remote { Some(self.bytes.confirming.lock().await) } else { None };
        if is_remote && self.bytes.confirmed.lock().elapsed() < lifetime {
            return Ok(());
        }
        match self.bytes.read(Span { offset: 0, length: HEADER_BYTES }).await {
            // Whatever keeps it from being read will show, and be reported, when it is opened again.
            Err(Fault::Failed(error)) if is_telling(&error) => Err(Fault::Replaced),
            result => result.map(drop),
        }
    }

    /// The last run of tiles that starts at or before `id`.
    async fn entry_reaching(&self, id: u64) -> Result<Option<Entry>, Fault> {
        let mut directory = self.root.clone();
        for _ in 0..=MAX_LEAF_DEPTH {
            match directory.reaching(id) {
                Some(leaf) if leaf.run == 0 => {
                    let load = self.bytes.directory(self.leaf_section.part(leaf)?, self.header.internal_compression());
                    directory = self.leaves.get(leaf.offset, load).await?;
                }
                entry => return Ok(entry),
            }
        }
        Err(Fault::Damaged("its directories nest too deeply"))
    }
}

impl Pinned {
    async fn read(&self, span: Span) -> Result<(Vec<u8>, Claim<'_>), Fault> {
        if span.length > MAX_TILE_BYTES as u64 {
            return Err(Flaw::TooLarge.into());
        } else if span.length == 0 {
            return Ok(Default::default());
        }
        let (bytes, version, claim) = self.origin.read(span.offset, span.length).await?;
        if version != self.version {
            return Err(Fault::Replaced);
        }
        *self.confirmed.lock() = Instant::now();
        if bytes.len() as u64 == span.length { Ok((bytes, claim)) } else { Err(CUT_OFF.into()) }
    }

    async fn decode<T: Send + 'static>(
        &self,
        span: Span,
        compression: Compression,
        parse: fn(Vec<u8>) -> T,
    ) -> Result<T, Fault> {
        let compression = match compression {
            Compression::None => None,
            Compression::Gzip => Some(content::Compression::Gzip),
            Compression::Brotli => Some(content::Compression::Brotli),
            Compression::Zstd => Some(content::Compression::Zstd),
            Compression::Unknown => return Err(Fault::Damaged("its header names no compression for directories")),
        };
        let (bytes, _claim) = self.read(span).await?;
        let work = move || match compression {
            Some(compression) => compression.decompress(&bytes).map(parse),
            None => Ok(parse(bytes)),
        };
        Ok(content::off_thread(work).await?)
    }

    async fn directory(&self, span: Span, compression: Compression) -> Result<Directory, Fault> {
        let decoded = self.decode(span, compression, |plain| Directory::decode(&plain)).await;
        unless_flawed(decoded)?.flatten().ok_or(BAD_DIRECTORY)
    }
}

impl Span {
    fn part(self, entry: Entry) -> Result<Self, Fault> {
        let length = u64::from(entry.length);
        match entry.offset.checked_add(length) {
            Some(end) if length > 0 && end <= self.length => Ok(Self { offset: self.offset + entry.offset, length }),
            _ => Err(Fault::Damaged("a directory points outside its section")),
        }
    }
}

/// `None` for bytes that are too many or do not decompress, as opposed to a read that failed.
fn unless_flawed<T>(result: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match result {
        Err(Fault::Failed(SourceError::Body(Flaw::TooLarge | Flaw::BadCompression))) => Ok(None),
        result => result.map(Some),
    }
}

/// The header, and its sections: the root directory, the metadata, the leaves and the tiles.
fn parse_header(start: Bytes) -> Result<(Header, [Span; 4]), Fault> {
    let mut numbers = match &start[..] {
        [b'P', b'M', b'T', b'i', b'l', b'e', b's', 3, numbers @ ..] if start.len() as u64 == HEADER_BYTES => numbers,
        [] | [b'P', b'M', b'T', b'i', b'l', b'e', b's', 3, ..] => return Err(CUT_OFF.into()),
        [b'P', b'M', ..] => return Err(unusable("is a PMTiles archive of another version than 3").into()),
        _ if start.starts_with(b"SQLite") => return Err(unusable("is an MBTiles archive, not PMTiles").into()),
        _ => return Err(unusable("is not a PMTiles archive").into()),
    };
    let sections = std::array::from_fn(|_| Span { offset: numbers.get_u64_le(), length: numbers.get_u64_le() });
    let header = Header::try_from_bytes(start);
    Ok((header.map_err(|_| Fault::Damaged("its header names an unknown compression or tile type"))?, sections))
}

fn declared_format(tile_type: TileType) -> Result<Option<TileFormat>, SourceError> {
    match tile_type {
        TileType::Unknown => Ok(None),
        TileType::Mvt => Ok(Some(TileFormat::Pbf)),
        TileType::Png => Ok(Some(TileFormat::Png)),
        TileType::Jpeg => Ok(Some(TileFormat::Jpeg)),
        TileType::Webp => Ok(Some(TileFormat::Webp)),
        TileType::Avif => Err(unusable("is an archive of AVIF tiles, which are not supported")),
        TileType::Mlt => Err(unusable("is an archive of MLT tiles, which are not supported")),
    }
}
