//! Learns what each archive holds, from this node's copy or from a home, and follows its changes.

use std::{collections::HashSet, sync::Arc, time::Duration};

use axum::http::StatusCode;
use futures::{StreamExt, stream::FuturesUnordered};
use tilefleet_core::{
    tile::{Coord, TileKey},
    wire,
};
use tokio::time::MissedTickBehavior;

use crate::{
    failure::{Failure, HomeFailure},
    layer::{Description, LiveLayer, Offer},
    lookup::MAX_HOMES,
    node::Node,
    peers::{Peer, protocol},
};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);

impl Node {
    /// Runs for ever, so that an archive that appears, breaks or is replaced is noticed with no request.
    pub async fn watch_archives(&self) {
        let mut ticks = tokio::time::interval(CHECK_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut checks, mut under_way) = (FuturesUnordered::new(), HashSet::new());
        loop {
            tokio::select! {
                _ = ticks.tick() => {
                    let view = self.view.load();
                    let due = view.layers().filter(|layer| layer.is_archive() && under_way.insert(layer.settings.id));
                    checks.extend(due.cloned().map(|layer| async move {
                        // After a failure the old offer stands, so that stored tiles are still served.
                        let _ = self.renew_offer(&layer).await;
                        layer.settings.id
                    }));
                }
                Some(id) = checks.next() => drop(under_way.remove(&id)),
            }
        }
    }

    pub async fn renew_offer(&self, layer: &LiveLayer) -> Result<Arc<Offer>, Failure> {
        let mut result = self.describe_here(layer).await;
        let view = self.view.load_full();
        // Always the same homes, so that the offer holds still while their copies differ.
        let place = TileKey::new(layer.settings.id, Coord::new(0, 0, 0));
        let mut tried: Vec<_> = view.me.into_iter().collect();
        while result.as_ref().is_err_and(|failure| failure.try_next) && tried.len() <= MAX_HOMES {
            let Some(home) = view.home(place, &layer.settings, &tried) else { break };
            tried.push(home);
            let Some(peer) = view.peer(home) else { continue };
            match self.describe_at(peer, layer).await {
                // That a further home is down says less than what an earlier one found.
                Err(HomeFailure { failure: Failure::NoHome, .. }) => {}
                answer => result = answer,
            }
        }
        layer.adopt(result.map_err(|home| home.failure)?).ok_or(Failure::NoHome)
    }

    pub async fn describe_here(&self, layer: &LiveLayer) -> Result<Arc<Description>, HomeFailure> {
        if !layer.settings.is_homed_in(&self.pool) {
            return Err(HomeFailure::local(Failure::NoHome));
        }
        let source = layer.source.as_ref().map_err(|error| HomeFailure::local(error.clone().into()))?;
        source.describe().await.map_err(|error| HomeFailure { failure: error.into(), try_next: source.is_per_node() })
    }

    async fn describe_at(&self, peer: &Peer, layer: &LiveLayer) -> Result<Arc<Description>, HomeFailure> {
        let target = format!("{}/{}", protocol::DESCRIPTIONS_PATH, layer.settings.id);
        self.call_peer(peer, &target, Some(layer), |response, body| {
            wire::decode(&body).ok().filter(|_| response.status() == StatusCode::OK).map(Arc::new)
        })
        .await
    }
}
