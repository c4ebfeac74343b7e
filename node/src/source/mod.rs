//! Where tiles come from.

mod client;
mod xyz;

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tilefleet_core::{
    settings::{self, Layer},
    tile::Coord,
    url_template::TemplateError,
};

pub(crate) use self::client::SourceClient;
use crate::{
    content::Flaw,
    tile::{Content, Validator},
};

pub(crate) trait Source: Send + Sync {
    /// Asks for a tile. With a `validator`, the answer may be that the held one is still right.
    fn fetch<'a>(
        &'a self,
        coord: Coord,
        validator: Option<&'a Validator>,
    ) -> BoxFuture<'a, Result<Fetched, SourceError>>;

    /// Whether each node has its own, so that one failing says nothing of the others.
    fn is_per_node(&self) -> bool;
}

pub(crate) enum Fetched {
    Tile { content: Content, validator: Option<Validator> },
    Empty,
    Unchanged,
}

/// Holds no URL and nothing that the source wrote: either may contain credentials.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SourceError {
    #[error("the layer's source URL {0}")]
    Misconfigured(Arc<TemplateError>),
    #[error("the source cannot be reached: {0}")]
    Unreachable(&'static str),
    #[error("the source did not answer in time")]
    Timeout,
    #[error("the source answered with status {0}")]
    Status(u16),
    #[error("the source redirects to another server, or in a circle")]
    Redirect,
    #[error("the source's answer {0}")]
    Body(#[from] Flaw),
}

pub(crate) fn open(layer: &Layer, client: &SourceClient, token: &str) -> Result<Box<dyn Source>, SourceError> {
    let settings::Source::Xyz { url, .. } = &layer.source;
    let variable = |name: &str| std::env::var(name).ok();
    // Under whatever name the token got into the environment, it does not go to a source.
    let holds_token = url.variables().filter_map(variable).any(|value| value.contains(token));
    let url = if holds_token { Err(TemplateError::Token) } else { url.bind(variable) };
    let url = url.map_err(|cause| SourceError::Misconfigured(cause.into()))?;
    Ok(Box::new(xyz::Xyz { url, format: layer.format, client: client.clone() }))
}

/// How long a fetch of the layer may take. It may wait as long again for its turn.
pub(crate) fn timeout(layer: &Layer) -> Duration {
    let settings::Source::Xyz { timeout, .. } = layer.source;
    timeout
}
