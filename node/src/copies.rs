//! Makes the store hold the copies that the plan gives this node, and no others.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use tilefleet_core::tile::TileKey;

use crate::{clock, node::Node, peers::Ask, tile::Tile, view::View};

/// Copying never outruns these, so that a new plan does not crowd out clients.
const LANES: usize = 4;
const TILES_A_SECOND: f64 = 2000.0;
const BYTES_A_SECOND: f64 = (32 << 20) as f64;
/// How many nodes are asked for one copy.
const MAX_DONORS: usize = 3;

impl Node {
    pub async fn follow_plans(&self) {
        let mut plans = self.plan_version.subscribe();
        loop {
            let view = self.view.load_full();
            self.drop_copies(&view).await;
            let work = async {
                self.make_copies(&view).await;
                std::future::pending::<()>().await;
            };
            tokio::select! {
                _ = plans.changed() => {}
                () = work => {}
            }
        }
    }

    pub fn keep_copy(&self, key: TileKey, tile: Arc<Tile>) {
        if self.store.pin(key, tile) {
            self.metrics.copies_made.inc();
        }
    }

    async fn drop_copies(&self, view: &View) {
        for key in self.store.pinned().into_iter().filter(|key| !view.gives_me_a_copy(*key)) {
            let home = view.layer_of(key).and_then(|layer| view.router.home(key, &layer.settings, |_| true));
            if home.is_some() && home == view.me {
                self.store.unpin(key, clock::now());
            } else {
                self.store.remove(key);
            }
            self.metrics.copies_dropped.inc();
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn make_copies(&self, view: &View) {
        let keys = view.plan.replicas.iter().map(|replica| replica.key);
        let wanted: Vec<_> = keys.filter(|key| view.gives_me_a_copy(*key)).collect();
        stream::iter(wanted).for_each_concurrent(LANES, |key| self.make_copy(view, key)).await;
    }

    /// Never from the source: a tile that no node has is kept when it next passes through.
    async fn make_copy(&self, view: &View, key: TileKey) {
        tokio::task::coop::consume_budget().await;
        let Some(layer) = view.layer_of(key) else { return };
        if let Some(tile) = self.fresh_tile(layer, key, clock::now()) {
            return self.keep_copy(key, tile);
        }
        let home = view.home(key, &layer.settings, &[]);
        let members = home.into_iter().chain(view.router.holders(key).iter().copied());
        let donors: Vec<_> =
            members.filter_map(|member| view.peer(member)).filter(|peer| peer.is_up()).take(MAX_DONORS).collect();
        let mut seconds = 1.0 / TILES_A_SECOND;
        for donor in donors {
            if let Ok(Some(answer)) = self.ask(donor, layer, key, Ask::Copy).await {
                seconds = seconds.max(f64::from(answer.tile.cost()) / BYTES_A_SECOND);
                self.keep_copy(key, answer.tile);
                break;
            }
        }
        tokio::time::sleep(Duration::from_secs_f64(seconds * LANES as f64)).await;
    }
}
