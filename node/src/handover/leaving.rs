//! A node that is stopping sends its tiles to their next homes, the most valuable first.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use futures::{StreamExt, stream};
use tilefleet_core::wire::MemberIndex;

use super::parcel::{self, Entry};
use crate::{clock, node::Node, tile::State, view::View};

/// The most tiles that one node hands over.
const MAX_TILES: usize = 1 << 20;
/// Tiles are sorted by their next home in rounds of this much, which bounds the memory that parcels take.
const ROUND_BYTES: u64 = 4 << 20;
const PARCELS_AT_A_TIME: usize = 8;
/// A tile whose next home refuses it is offered to the one after, up to this many in all.
const MAX_OFFERS: usize = 3;

#[derive(Default)]
struct Progress {
    /// By their keys' hashes.
    sent: HashSet<u64>,
    /// By the receiver's name. None is sent more than it can hold, which would push out better tiles.
    bytes: HashMap<String, u64>,
}

impl Node {
    /// Hands over at once, and again for what has come in by the time that `is_quiet` resolves.
    pub async fn hand_over(self: &Arc<Self>, is_quiet: impl Future<Output = ()>) {
        let mut progress = Progress::default();
        tokio::join!(self.send_unsent(&mut progress), is_quiet);
        self.send_unsent(&mut progress).await;
        let (tiles, bytes) = (progress.sent.len(), progress.bytes.values().sum::<u64>());
        tracing::info!(node = self.name, tiles, bytes, "handed over");
    }

    async fn send_unsent(self: &Arc<Self>, progress: &mut Progress) {
        let node = self.clone();
        let ranked = tokio::task::spawn_blocking(move || node.store.most_valuable(MAX_TILES)).await;
        let (mut round, mut bytes) = (Vec::new(), 0);
        for key in ranked.unwrap_or_default() {
            tokio::task::coop::consume_budget().await;
            if !progress.sent.contains(&key.stable_hash())
                && let Some(entry) = self.store.entry(key)
            {
                bytes += u64::from(entry.tile.cost());
                round.push(entry);
            }
            if bytes >= ROUND_BYTES {
                self.send_round(std::mem::take(&mut round), progress).await;
                bytes = 0;
            }
        }
        self.send_round(round, progress).await;
    }

    async fn send_round(&self, mut entries: Vec<Entry>, progress: &mut Progress) {
        let view = self.view.load_full();
        let is_out = |member| view.peer(member).is_none_or(|peer| peer.is_leaving());
        let mut excluded: Vec<_> = (0..).take(view.plan.members.len()).filter(|member| is_out(*member)).collect();
        for _ in 0..MAX_OFFERS {
            let mut parcels: HashMap<MemberIndex, Vec<Entry>> = HashMap::default();
            for entry in entries.drain(..) {
                let Some(home) = next_home(&view, &entry, &excluded) else { continue };
                let member = &view.plan.members[usize::from(home)];
                if progress.bytes.get(&member.name).is_none_or(|sent| *sent < member.capacity) {
                    parcels.entry(home).or_default().push(entry);
                }
            }
            let view = &view;
            let deliveries = stream::iter(parcels).map(|(home, entries)| async move {
                let is_taken = match view.peer(home) {
                    Some(peer) => self.peer_client.deliver(peer, parcel::pack(&entries, clock::now())).await,
                    None => false,
                };
                (home, entries, is_taken)
            });
            for (home, parcel, is_taken) in deliveries.buffer_unordered(PARCELS_AT_A_TIME).collect::<Vec<_>>().await {
                if is_taken {
                    let name = view.plan.members[usize::from(home)].name.clone();
                    *progress.bytes.entry(name).or_default() +=
                        parcel.iter().map(|entry| u64::from(entry.tile.cost())).sum::<u64>();
                    progress.sent.extend(parcel.iter().map(|entry| entry.key.stable_hash()));
                } else {
                    excluded.push(home);
                    entries.extend(parcel);
                }
            }
        }
    }
}

/// `None` also for an entry that could never be served again.
fn next_home(view: &View, entry: &Entry, excluded: &[MemberIndex]) -> Option<MemberIndex> {
    let layer = &view.layer_of(entry.key)?.settings;
    (entry.tile.state(&layer.freshness, clock::now()) != State::Expired)
        .then(|| view.home(entry.key, layer, excluded))
        .flatten()
}
