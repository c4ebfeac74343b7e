//! Where tiles come from.

mod archive;
mod bodies;
mod call;
mod client;
mod server;
mod wms;
mod xyz;

use std::{sync::Arc, time::Duration};

use axum::http::HeaderValue;
use bytes::Bytes;
use futures::future::BoxFuture;
use tilefleet_core::{
    grid::TileRange,
    settings::{self, Layer},
    subject::{Dimensions, Subject},
    tile::Coord,
    wms::Enquiry,
};

pub(crate) use self::client::{CONNECT_TIMED_OUT, SourceClient};
use self::{archive::Archive, server::Server};
use crate::{
    content::Flaw,
    layer::Description,
    tile::{Content, Validator},
};

pub(crate) trait Source: Send + Sync {
    /// Asks for a tile or a box. With a `validator`, the answer may be that the held one is still right.
    fn fetch<'a>(
        &'a self,
        subject: &'a Subject,
        validator: Option<&'a Validator>,
    ) -> BoxFuture<'a, Result<Fetched, SourceError>>;

    /// The tiles that one fetch of this one brings, if the source works in blocks.
    fn block(&self, _: &Subject) -> Option<TileRange> {
        None
    }

    /// Passes on a request for feature information or a legend.
    fn forward<'a>(&'a self, _: &'a Enquiry, _: &'a Dimensions) -> BoxFuture<'a, Result<Forwarded, SourceError>> {
        Box::pin(std::future::ready(Err(SourceError::Misconfigured("is not a WMS".into()))))
    }

    /// What it holds now. It is asked every few seconds, so it must be cheap while nothing changes.
    fn describe(&self) -> BoxFuture<'_, Result<Arc<Description>, SourceError>> {
        Box::pin(std::future::ready(Ok(Arc::default())))
    }

    /// A lasting fault that someone must mend.
    fn problem(&self) -> Option<SourceError> {
        None
    }

    /// Whether each node has its own, so that one failing says nothing of the others.
    fn is_per_node(&self) -> bool;
}

pub(crate) enum Fetched {
    Tile {
        content: Content,
        validator: Option<Validator>,
    },
    /// Every tile of the block; `None` for an empty one.
    Block(Vec<(Coord, Option<Content>)>),
    Empty,
    Unchanged,
}

impl Fetched {
    pub fn label(&self) -> &'static str {
        match self {
            Self::Tile { .. } | Self::Block(_) => "tile",
            Self::Empty => "empty",
            Self::Unchanged => "unchanged",
        }
    }
}

impl From<Option<Content>> for Fetched {
    fn from(content: Option<Content>) -> Self {
        content.map_or(Self::Empty, |content| Self::Tile { content, validator: None })
    }
}

/// A source's own answer to an enquiry.
pub(crate) struct Forwarded {
    pub media_type: Option<HeaderValue>,
    pub body: Bytes,
}

/// Holds no URL and nothing that the source wrote: either may contain credentials.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SourceError {
    #[error("the layer's source {0}")]
    Misconfigured(Arc<str>),
    #[error("the source cannot be reached: {0}")]
    Unreachable(&'static str),
    #[error("the source closed the connection with no answer")]
    Dropped,
    #[error("the source did not answer in time")]
    Timeout,
    #[error("the source answered with status {0}")]
    Status(u16),
    #[error("the source redirects to another server, or in a circle")]
    Redirect,
    #[error("the source's answer {0}")]
    Body(#[from] Flaw),
    #[error("the source asked for a pause")]
    Paused(Duration),
    #[error("the source keeps failing, and is left alone for a moment")]
    BackingOff(Duration),
    #[error("too many fetches are waiting for the source")]
    NoTurn,
    #[error("background work gave way")]
    GaveWay,
}

impl SourceError {
    /// A label for the metrics, if it was we who gave up, to spare the source.
    pub fn reason_withheld(&self) -> Option<&'static str> {
        match self {
            Self::Paused(_) => Some("paused"),
            Self::BackingOff(_) => Some("back_off"),
            Self::NoTurn => Some("no_turn"),
            Self::GaveWay => Some("gave_way"),
            _ => None,
        }
    }
}

pub(crate) fn open(layer: &Layer, client: &SourceClient, token: &str) -> Result<Box<dyn Source>, SourceError> {
    let server = |endpoint| Server::new(endpoint, client, token);
    Ok(match (&layer.source, layer.format) {
        (settings::Source::Xyz(endpoint), Some(format)) => Box::new(xyz::Xyz { server: server(endpoint)?, format }),
        (settings::Source::Wms(wms), Some(format)) => {
            Box::new(wms::Wms { server: server(&wms.endpoint)?, settings: wms.clone(), format })
        }
        (settings::Source::Mbtiles(path), _) => Box::new(Archive::mbtiles(layer, path)),
        (settings::Source::PmtilesFile(path), _) => Box::new(Archive::pmtiles_file(layer, path)),
        (settings::Source::PmtilesUrl(endpoint), _) => Box::new(Archive::pmtiles_url(layer, server(endpoint)?)),
        _ => return Err(SourceError::Misconfigured("has no format".into())),
    })
}
