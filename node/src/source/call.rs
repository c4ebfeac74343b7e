//! The one way to a source: it takes a turn, keeps to the timeout, and is counted.

use std::{sync::atomic::Ordering::Relaxed, time::Instant};

use futures::future::BoxFuture;
use tilefleet_core::tile::Coord;

use super::{Source, SourceError, client::MAX_FETCHES};
use crate::{
    clock,
    failure::Failure,
    layer::{LiveLayer, MAX_LAYER_FETCHES},
    limits::Errand,
    node::Node,
};

impl Node {
    /// `tile` is `None` for an enquiry, and `label` names a success in the metrics. The call
    /// is a client's, unless it runs within another [`Errand`].
    pub async fn call_source<'a, T>(
        &self,
        layer: &'a LiveLayer,
        tile: Option<Coord>,
        call: impl FnOnce(&'a dyn Source) -> BoxFuture<'a, Result<T, SourceError>>,
        label: fn(&T) -> &'static str,
    ) -> Result<T, Failure> {
        let source = layer.source.as_deref().map_err(Clone::clone)?;
        let timeout = layer.settings.source.timeout();
        let errand = Errand::current().unwrap_or_else(|| Errand::for_client(timeout));

        let start = Instant::now();
        let busy_for = || start.elapsed().saturating_sub(errand.waited());
        let attempt = async {
            layer.back_off.lock().admit(tile, errand.is_urgent(), clock::now())?;
            let is_half_full = layer.turns.available_permits() <= MAX_LAYER_FETCHES / 2
                || self.source_client.fetches.available_permits() <= MAX_FETCHES / 2;
            if is_half_full && !errand.is_urgent() {
                return Err(SourceError::GaveWay);
            }
            let _turn = errand.wait(layer.turns.acquire()).await?;
            errand.run_within(timeout, call(source)).await.unwrap_or(Err(SourceError::Timeout))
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
                tracing::warn!(node = self.name, layer = layer.settings.name, tile = tile.map(tracing::field::display), %cause, "a fetch failed");
            }
        }
        if layer.back_off.lock().note(tile, errand.is_urgent(), error, clock::now()) {
            sparing.back_offs.inc();
            tracing::warn!(node = self.name, layer = layer.settings.name, "backing off from a failing source");
        }
        Ok(result?)
    }
}
