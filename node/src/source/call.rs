//! The one way to a source: it takes a turn, keeps to the timeout, and is counted.

use std::{
    fmt::Display,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use xxhash_rust::xxh3::xxh3_64;

use super::{Source, SourceError};
use crate::{
    clock,
    failure::Failure,
    layer::{LiveLayer, MAX_LAYER_FETCHES},
    limits::Errand,
    node::{MAX_FETCHES, Node},
};

impl Node {
    /// `what` is for the log and tells tiles apart, and `label` names a success in the metrics. The call
    /// is a client's, unless it runs within another [`Errand`].
    pub async fn call_source<'a, T>(
        &self,
        layer: &'a LiveLayer,
        what: impl Display,
        call: impl FnOnce(&'a dyn Source) -> BoxFuture<'a, Result<T, SourceError>>,
        label: fn(&T) -> &'static str,
    ) -> Result<T, Failure> {
        let source = layer.source.as_deref().map_err(Clone::clone)?;
        let timeout = layer.settings.source.timeout();
        let errand = Errand::current().unwrap_or_else(|| Errand::for_client(timeout));
        let tile = xxh3_64(what.to_string().as_bytes());

        let start = Instant::now();
        let busy_for = || start.elapsed().saturating_sub(errand.waited());
        let attempt = async {
            layer.back_off.lock().admit(tile, errand.is_urgent(), clock::now())?;
            let is_half_full = layer.turns.available_permits() <= MAX_LAYER_FETCHES / 2
                || self.fetch_turns.available_permits() <= MAX_FETCHES / 2;
            if is_half_full && !errand.is_urgent() {
                return Err(SourceError::GaveWay);
            }
            let _turns = errand.wait(async { (layer.turns.acquire().await, self.fetch_turns.acquire().await) }).await?;
            tokio::select! {
                biased;
                result = errand.run(call(source)) => result,
                () = until_spent(timeout, busy_for) => Err(SourceError::Timeout),
            }
        };
        let result = attempt.await;

        let (error, sparing) = (result.as_ref().err(), &layer.metrics.sparing);
        sparing.count_wait(errand.is_urgent(), errand.waited());
        sparing.pauses.inc_by(errand.pauses.swap(0, Relaxed).into());
        if let Some(reason) = error.and_then(SourceError::reason_withheld) {
            sparing.withheld.with_label_values(&[reason]).inc();
            return Ok(result?);
        }
        let is_timeout = error == Some(&SourceError::Timeout);
        layer
            .metrics
            .count_fetch(result.as_ref().map_or(if is_timeout { "timeout" } else { "error" }, label), busy_for());
        if let Some(cause) = error {
            let second = clock::now() / 1000;
            if layer.last_warning.swap(second, Relaxed) != second {
                tracing::warn!(node = self.name, layer = layer.settings.name, %what, %cause, "a fetch failed");
            }
        }
        if layer.back_off.lock().note(tile, errand.is_urgent(), error, clock::now()) {
            sparing.back_offs.inc();
            tracing::warn!(node = self.name, layer = layer.settings.name, "backing off from a failing source");
        }
        Ok(result?)
    }
}

/// Resolves when a clock that stands still at times has reached `limit`.
async fn until_spent(limit: Duration, spent: impl Fn() -> Duration) {
    while let Some(left) = limit.checked_sub(spent()) {
        tokio::time::sleep(left).await;
    }
}
