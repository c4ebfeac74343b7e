//! Byte ranges of a file or a URL, each with the version that it is part of.

use std::{
    fs::File,
    io::{Read, Seek, SeekFrom},
    sync::Arc,
};

use axum::http::{HeaderValue, StatusCode, header};
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit};

use super::{
    CUT_OFF, Fault, Server, SourceError,
    disk::{Disk, FileVersion},
    unusable,
};
use crate::content::Flaw;

#[derive(Clone)]
pub(super) enum Origin {
    File(Disk),
    Server(Arc<Server>),
}

#[derive(PartialEq, Eq)]
pub(super) enum Version {
    File(FileVersion),
    /// `tag` is the ETag, or else `Last-Modified`.
    Served {
        tag: Option<Box<[u8]>>,
        length: Option<u64>,
    },
}

impl Version {
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::File(version) => Some(version.length),
            Self::Served { length, .. } => *length,
        }
    }
}

/// Bounds the memory in bytes that were read and are not yet checked.
#[derive(Default)]
pub(super) struct Claim<'a> {
    _turn: Option<OwnedSemaphorePermit>,
    _room: Vec<SemaphorePermit<'a>>,
}

impl Origin {
    /// Gives fewer than `length` bytes only at the archive's end.
    pub async fn read(&self, offset: u64, length: u64) -> Result<(Vec<u8>, Version, Claim<'_>), Fault> {
        match self {
            Self::File(disk) => {
                let read = disk.run(move |path| {
                    let version =
                        FileVersion::at(path).map_err(|fault| if offset == 0 { fault } else { Fault::Replaced })?;
                    let (mut file, mut bytes) = (File::open(path)?, Vec::with_capacity(length as usize));
                    file.seek(SeekFrom::Start(offset))?;
                    file.by_ref().take(length).read_to_end(&mut bytes)?;
                    if FileVersion::of(&file.metadata()?) == version {
                        Ok((bytes, version))
                    } else {
                        Err(Fault::Replaced)
                    }
                });
                let ((bytes, version), turn) = read.await?;
                Ok((bytes, Version::File(version), Claim { _turn: Some(turn), ..Claim::default() }))
            }
            Self::Server(server) => request(server, offset, length).await,
        }
    }
}

async fn request(server: &Server, offset: u64, length: u64) -> Result<(Vec<u8>, Version, Claim<'_>), Fault> {
    let last = offset.saturating_add(length - 1);
    let adjust = |request: reqwest::RequestBuilder| {
        request.header(header::RANGE, format!("bytes={offset}-{last}")).header(header::ACCEPT_ENCODING, "identity")
    };
    let response = server.get(server.url.base().as_str(), adjust).await?;
    let headers = response.headers();
    let is_all_asked_for = |total: &u64| offset == 0 && *total <= length;
    let (expected, total) = match response.status() {
        StatusCode::PARTIAL_CONTENT => match headers.get(header::CONTENT_RANGE).and_then(content_range) {
            Some((first, end, total)) if first == offset && (first..=last).contains(&end) => (end - first + 1, total),
            _ => return Err(unusable("is on a server that answers with another range than was asked for").into()),
        },
        StatusCode::OK => match response.content_length().filter(is_all_asked_for) {
            Some(total) => (total, Some(total)),
            None => return Err(unusable("is on a server that ignores Range requests, which PMTiles needs").into()),
        },
        StatusCode::RANGE_NOT_SATISFIABLE if offset == 0 => return Err(CUT_OFF.into()),
        StatusCode::RANGE_NOT_SATISFIABLE | StatusCode::NOT_FOUND if offset > 0 => return Err(Fault::Replaced),
        status => return Err(SourceError::Status(status.as_u16()).into()),
    };
    if headers.get(header::CONTENT_ENCODING).is_some_and(|name| !name.as_bytes().eq_ignore_ascii_case(b"identity")) {
        return Err(unusable("is on a server that sends it with a Content-Encoding, which breaks ranges").into());
    }
    let tag = headers.get(header::ETAG).or(headers.get(header::LAST_MODIFIED)).map(|tag| tag.as_bytes().into());
    let (bytes, room) = server.read(response).await?;
    if bytes.len() as u64 != expected {
        return Err(Flaw::CutOff.into());
    }
    Ok((bytes, Version::Served { tag, length: total }, Claim { _room: room, ..Claim::default() }))
}

/// The first byte, the last byte and the whole length, which may be `*` (RFC 9110, 14.4).
fn content_range(value: &HeaderValue) -> Option<(u64, u64, Option<u64>)> {
    let (range, total) = value.to_str().ok()?.split_once(' ')?.1.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    Some((first.parse().ok()?, last.parse().ok()?, total.parse().ok()))
}
