//! Keeps the node's log up with its peers', and frees the memory of what it purges.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tilefleet_core::{purge::Position, wire::PURGES_PATH};
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep, timeout},
};

use crate::{node::Node, peers::protocol::Hello};

/// How long a starting node waits to hear from the operator, before it trusts the log that it was given.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(5);
/// After a sweep the node rests this many times as long, so that a run of purges takes little from clients.
const SWEEP_REST: u32 = 20;

impl Node {
    pub async fn follow_purges(self: &Arc<Self>) {
        let purges = &self.store.purges;
        let fetching = async {
            let mut leads = purges.lead.subscribe();
            while leads.changed().await.is_ok() {
                let Some(peer) = *leads.borrow_and_update() else { continue };
                self.take_purges_from(peer, purges.position(), false).await;
            }
        };
        let sweeping = async {
            loop {
                purges.grown.notified().await;
                let (node, start) = (self.clone(), Instant::now());
                let sweep = move || node.store.remove_where(|key, tile| !node.store.purges.spares(key, tile));
                self.metrics.purged.inc_by(spawn_blocking(sweep).await.unwrap_or(0));
                sleep(start.elapsed() * SWEEP_REST).await;
            }
        };
        tokio::join!(fetching, sweeping);
    }

    /// A starting node takes a peer's whole log, which is more exact than the stored one.
    pub async fn catch_up_with(self: &Arc<Self>, peers: &[Hello]) {
        let newest = peers.iter().max_by_key(|peer| (peer.purges, peer.is_caught_up));
        if let Some(peer) = newest.filter(|_| !self.joined.is_cancelled()) {
            self.take_purges_from(peer.address, Position::default(), peer.is_caught_up).await;
        }
    }

    /// A mounted log can lag. That matters only to a node that kept tiles while it was down.
    pub async fn await_purges(&self) {
        if self.disk.is_some() && !self.joined.is_cancelled() {
            let _ = timeout(OPERATOR_PATIENCE, self.store.purges.caught_up.cancelled()).await;
        }
    }

    async fn take_purges_from(self: &Arc<Self>, peer: SocketAddr, after: Position, is_whole_story: bool) {
        let path = format!("{PURGES_PATH}/{}/{}", after.log, after.number);
        if let Some(excerpt) = self.peer_client.document(peer, &path).await {
            let node = self.clone();
            let _ = spawn_blocking(move || node.store.purges.extend(excerpt, is_whole_story)).await;
        }
    }
}
