//! What nodes tell each other for prefetching. Nothing waits for it, and what is lost stays lost.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tilefleet_core::{
    subject::Subject,
    tile::TileKey,
    wire::{self, WireError},
};

use crate::{
    layer::LiveLayer,
    node::Node,
    peers::{Ask, protocol},
    tile::Keeping,
};

pub(crate) const HINTS_PATH: &str = "/v1/prefetch";

const MAX_HINTS: usize = 2048;
const SEND_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Role {
    /// A client asked for it, in an area of yours.
    Requested,
    /// A client asked for it, next to an area of yours.
    Nearby,
    /// You are its home: fetch it.
    Wanted,
}

pub(super) struct Hint {
    pub role: Role,
    pub layer: Arc<LiveLayer>,
    pub subject: Subject,
}

#[derive(Serialize, Deserialize)]
struct Message {
    /// Each with the query that a home is given for its key.
    hints: Vec<(Role, TileKey, String)>,
}

/// By the peer's address; `None` is this node.
#[derive(Default)]
pub(super) struct Outbox(HashMap<Option<SocketAddr>, Vec<Hint>>);

impl Outbox {
    pub fn add(&mut self, node: Option<SocketAddr>, hint: Hint) {
        let hints = self.0.entry(node).or_default();
        if hints.len() < MAX_HINTS {
            hints.push(hint);
        }
    }
}

impl Node {
    pub(super) fn deliver(self: &Arc<Self>, outbox: Outbox) {
        for (address, hints) in outbox.0 {
            let Some(address) = address else {
                self.act_on(hints);
                continue;
            };
            let node = self.clone();
            self.prefetcher.spawn(async move {
                let written = hints.iter().map(|Hint { role, subject, .. }| {
                    let target = Ask::Home(subject, Keeping::Keep).target(subject.key());
                    (*role, subject.key(), target.split_once('?').unwrap_or_default().1.to_owned())
                });
                let message = wire::encode(&Message { hints: written.collect() });
                node.peer_client.post(address, HINTS_PATH, message, SEND_TIMEOUT).await;
            });
        }
    }
}

pub(crate) fn take_hints(node: &Arc<Node>, body: &[u8]) -> Result<(), WireError> {
    let (Message { hints }, view) = (wire::decode(body)?, node.view.load());
    let understood = hints.into_iter().take(MAX_HINTS).filter_map(|(role, key, query)| {
        let layer = view.layer_of(key).filter(|layer| layer.settings.prefetch.is_some())?.clone();
        Some(Hint { role, subject: protocol::subject_of(&layer, key, &query)?.0, layer })
    });
    node.act_on(understood.collect());
    Ok(())
}
