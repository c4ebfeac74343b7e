//! Why a request got no tile. The texts are ours alone, so that a source cannot leak its key through one.

use std::sync::Arc;

use axum::http::StatusCode;

use crate::source::SourceError;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Source(#[from] SourceError),
    /// The home's own failure, as it told it.
    #[error("{message}")]
    Relayed { status: StatusCode, message: Arc<str> },
    #[error("too many tiles are being fetched")]
    Busy,
    #[error("no node that can reach the layer's source is up")]
    NoHome,
    #[error("the layer is changing, and its home has other settings")]
    UnknownLayer,
}

impl Failure {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Source(SourceError::Timeout) => StatusCode::GATEWAY_TIMEOUT,
            Self::Source(_) => StatusCode::BAD_GATEWAY,
            Self::Relayed { status, .. } => *status,
            Self::Busy | Self::NoHome | Self::UnknownLayer => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

/// A home's failure, and whether it lies with that node, so that the next home may do better.
#[derive(Clone, Debug)]
pub(crate) struct HomeFailure {
    pub failure: Failure,
    pub try_next: bool,
}

impl HomeFailure {
    pub fn local(failure: Failure) -> Self {
        Self { failure, try_next: true }
    }
}
