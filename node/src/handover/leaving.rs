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
    /// The bytes that each receiver has evicted for them.
    displaced: HashMap<String, u64>,
}

impl Node {
    /// Hands over at once, and again for what has come in by the time that `is_quiet` resolves.
    pub async fn hand_over(self: &Arc<Self>, is_quiet: impl Future<Output = ()>) {
        let mut progress = Progress::default();
        tokio::join!(self.send_unsent(&mut progress), is_quiet);
        self.send_unsent(&mut progress).await;
        tracing::info!(node = self.name, tiles = progress.sent.len(), "handed over");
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
                if self.allowance(&view, home, progress) > 0 {
                    parcels.entry(home).or_default().push(entry);
                }
            }
            let (view, so_far) = (&view, &*progress);
            let deliveries = stream::iter(parcels).map(|(home, entries)| async move {
                let (parcel, allowance) = (parcel::pack(&entries, clock::now()), self.allowance(view, home, so_far));
                let displaced = match view.peer(home) {
                    Some(peer) => self.peer_client.deliver(peer, parcel, allowance).await,
                    None => None,
                };
                (home, entries, displaced)
            });
            for (home, parcel, displaced) in deliveries.buffer_unordered(PARCELS_AT_A_TIME).collect::<Vec<_>>().await {
                if let Some(displaced) = displaced {
                    *progress.displaced.entry(view.plan.members[usize::from(home)].name.clone()).or_default() +=
                        displaced;
                    progress.sent.extend(parcel.iter().map(|entry| entry.key.stable_hash()));
                } else {
                    excluded.push(home);
                    entries.extend(parcel);
                }
            }
        }
    }

    /// What a receiver may still evict. This node's tiles are due the share of each that it had of the
    /// cluster; beyond that, its worse tiles would push out the receiver's better ones.
    fn allowance(&self, view: &View, receiver: MemberIndex, progress: &Progress) -> u64 {
        let others = view.plan.members.iter().filter(|member| member.name != self.name);
        let share =
            self.capacity as f64 / others.fold(self.capacity as f64, |sum, member| sum + member.capacity as f64);
        let receiver = &view.plan.members[usize::from(receiver)];
        ((receiver.capacity as f64 * share) as u64)
            .saturating_sub(progress.displaced.get(&receiver.name).copied().unwrap_or(0))
    }
}

/// `None` also for an entry that could never be served again.
fn next_home(view: &View, entry: &Entry, excluded: &[MemberIndex]) -> Option<MemberIndex> {
    let layer = &view.layer_of(entry.key)?.settings;
    (entry.tile.state(&layer.freshness, clock::now()) != State::Expired)
        .then(|| view.home(entry.key, layer, excluded))
        .flatten()
}
