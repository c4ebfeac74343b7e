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
    Relayed { status: StatusCode, message: Arc<str>, retry_after: Option<u64> },
    #[error("too many tiles are being fetched")]
    Busy,
    #[error("too many large replies are waiting to be read")]
    OutboxFull,
    #[error("no node that can reach the layer's source is up")]
    NoHome,
    #[error("the layer is changing, and its home has other settings")]
    UnknownLayer,
}

impl Failure {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Source(SourceError::Timeout) => StatusCode::GATEWAY_TIMEOUT,
            Self::Source(error) if error.reason_withheld().is_some() => StatusCode::SERVICE_UNAVAILABLE,
            Self::Source(_) => StatusCode::BAD_GATEWAY,
            Self::Relayed { status, .. } => *status,
            Self::Busy | Self::OutboxFull | Self::NoHome | Self::UnknownLayer => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    /// The seconds until the source will be asked again, where that is known.
    pub fn retry_after(&self) -> Option<u64> {
        match self {
            Self::Source(SourceError::Paused(left) | SourceError::BackingOff(left)) => Some(left.as_secs() + 1),
            Self::Relayed { retry_after, .. } => *retry_after,
            _ => None,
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
