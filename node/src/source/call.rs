//! The one way to a source: it takes a turn, keeps to the timeout, and is counted.

use std::{fmt::Display, sync::atomic::Ordering::Relaxed, time::Instant};

use futures::future::BoxFuture;

use super::{Source, SourceError};
use crate::{clock, failure::Failure, layer::LiveLayer, node::Node};

impl Node {
    /// `what` is for the log, and `label` names a success in the metrics.
    pub async fn call_source<'a, T>(
        &self,
        layer: &'a LiveLayer,
        what: impl Display,
        call: impl FnOnce(&'a dyn Source) -> BoxFuture<'a, Result<T, SourceError>>,
        label: fn(&T) -> &'static str,
    ) -> Result<T, Failure> {
        let source = layer.source.as_deref().map_err(Clone::clone)?;
        let timeout = layer.settings.source.timeout();
        let turns = async { (layer.turns.acquire().await, self.fetch_turns.acquire().await) };
        let _turns = tokio::time::timeout(timeout, turns).await.map_err(|_| Failure::Busy)?;

        let start = Instant::now();
        let result = tokio::time::timeout(timeout, call(source)).await.unwrap_or(Err(SourceError::Timeout));
        let is_timeout = matches!(result, Err(SourceError::Timeout));
        layer.is_hanging.store(is_timeout, Relaxed);
        layer
            .metrics
            .count_fetch(result.as_ref().map_or(if is_timeout { "timeout" } else { "error" }, label), start.elapsed());
        if let Err(cause) = &result {
            let second = clock::now() / 1000;
            if layer.last_warning.swap(second, Relaxed) != second {
                tracing::warn!(node = self.name, layer = layer.settings.name, %what, %cause, "a fetch failed");
            }
        }
        Ok(result?)
    }
}
