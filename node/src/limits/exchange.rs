//! Turns and pauses between nodes.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tilefleet_core::{
    Millis,
    wire::{self, WireError},
};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Gate, Origin,
    desk::{Demand, Desk, Grant, REPORT_EVERY},
};
use crate::{clock, node::Node};

pub(crate) const TURNS_PATH: &str = "/v1/turns";
pub(crate) const PAUSES_PATH: &str = "/v1/pauses";

const REVIEW_EVERY: Duration = Duration::from_millis(100);
/// A grant that takes longer to arrive has expired.
const GRANT_TIMEOUT: Duration = Duration::from_secs(1);
/// After this long with no answer from a desk, a node grants itself its own part, of one turn at least.
const CUT_OFF_AFTER: Duration = Duration::from_secs(3);
/// A node takes its own part once a keeper that is down has been silent this long. The keeper's last
/// turn, at most a heartbeat after that, is then over a second old.
const BRIDGE_AFTER: Millis = 1400;
/// After standing still this long, a node may have been given up, and the others' parts be in use.
const STANDSTILL: Duration = Duration::from_secs(1);
/// A pause is told again and again, for nodes that missed it or have just started.
const RETELL_EVERY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Report {
    node: String,
    origin: Origin,
    demand: Demand,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    /// `None` from a node that does not keep the host's desk.
    grant: Option<Grant>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pause {
    origin: Origin,
    left_ms: Millis,
}

pub(crate) fn take_report(node: &Node, body: &[u8]) -> Result<Vec<u8>, WireError> {
    Ok(wire::encode(&Answer { grant: node.grant(&wire::decode(body)?) }))
}

pub(crate) fn take_pause(node: &Node, body: &[u8]) -> Result<(), WireError> {
    let Pause { origin, left_ms } = wire::decode(body)?;
    if let Some(gate) = node.limits.gates().iter().find(|gate| gate.origin == origin) {
        gate.pause_here(Duration::from_millis(left_ms));
    }
    Ok(())
}

fn duty_of(host: &str) -> u64 {
    xxh3_64(host.as_bytes())
}

impl Node {
    /// Keeps every gate supplied with turns, and the desks that fall to this node.
    pub async fn keep_limits(self: &Arc<Self>) {
        let mut tended: HashMap<Origin, (Arc<Gate>, AbortOnDropHandle<_>)> = HashMap::default();
        let mut reviewed_at = Instant::now();
        loop {
            // The entry and its task hold two references. Any other is a source's, or a request's.
            tended.retain(|_, (gate, _)| Arc::strong_count(gate) > 2);
            for gate in self.limits.gates() {
                tended.entry(gate.origin.clone()).or_insert_with(|| {
                    let (node, own) = (self.clone(), gate.clone());
                    let task = async move { tokio::join!(node.fetch_turns_for(&own), node.tell_pauses(&own)) };
                    (gate, AbortOnDropHandle::new(tokio::spawn(task)))
                });
            }
            let hosts = tended.values().filter(|(gate, _)| gate.is_limited()).map(|(gate, _)| &*gate.origin.0);
            self.review_desks(hosts, std::mem::replace(&mut reviewed_at, Instant::now()).elapsed() > STANDSTILL);
            sleep(REVIEW_EVERY).await;
        }
    }

    fn review_desks<'a>(&self, hosts: impl Iterator<Item = &'a str>, stood_still: bool) {
        let view = self.view.load();
        let is_ours = |host: &&str| self.joined.is_cancelled() && view.keeper(duty_of(host)).is_none();
        let ours: Vec<_> = hosts.filter(is_ours).collect();
        let mut desks = self.limits.desks.lock();
        desks.retain(|host, _| ours.contains(&host.as_str()));
        for host in ours {
            // Members that seem down may only be cut off, with a desk of their own.
            let (up, all) = view.peers().fold((1.0, 1), |(up, all), peer| (up + f64::from(peer.is_up()), all + 1));
            let desk = desks.entry(host.into()).or_insert_with(|| Desk::new(host, f64::from(all == 1)));
            desk.set_share(if stood_still { 1.0 } else { up } / f64::from(all), clock::now());
        }
    }

    fn grant(&self, Report { node, origin: (host, port), demand }: &Report) -> Option<Grant> {
        let rules = &self.view.load().plan.settings.source_limits;
        Some(self.limits.desks.lock().get_mut(host)?.grant(rules, node, *port, *demand, clock::now()))
    }

    async fn ask_desk(&self, report: &Report) -> Option<Grant> {
        let keeper = self.view.load().keeper(duty_of(&report.origin.0)).cloned();
        let Some(keeper) = keeper else { return self.grant(report) };
        tokio::select! {
            answer = self.peer_client.post(keeper.address(), TURNS_PATH, wire::encode(report), GRANT_TIMEOUT) => {
                wire::decode::<Answer>(&answer?).ok()?.grant
            }
            () = keeper.down() => None,
        }
    }

    /// Turns from this node's own part of the limit, while no desk grants any. Until the node is cut
    /// off, they only bridge the loss of a keeper, and only if all nodes' parts fit in the limit.
    fn own_turns(&self, desk: &mut Option<Desk>, origin: &Origin, demand: Demand, is_cut_off: bool) -> Option<Grant> {
        let ((host, port), view, now) = (origin, self.view.load(), clock::now());
        if !is_cut_off && view.keeper_lost_at(duty_of(host)).is_none_or(|at| now < at + BRIDGE_AFTER) {
            return None;
        }
        let rules = &view.plan.settings.source_limits;
        let desk = desk.get_or_insert_with(|| Desk::new(host, 1.0 / (view.peers().count() + 1) as f64));
        (is_cut_off || desk.has_whole_turns(rules, *port))
            .then(|| desk.grant(rules, &self.name, *port, Demand { own_starts: 0, ..demand }, now))
    }

    async fn fetch_turns_for(&self, gate: &Arc<Gate>) -> Infallible {
        let (mut last_grant, mut unanswered_since, mut own_desk) = (Demand::default(), None, None);
        loop {
            let Demand { unused, own_starts, .. } = std::mem::take(&mut last_grant);
            let demand = Demand { unused, own_starts, ..gate.demand() };
            let asked_at = Instant::now();
            let grant = if gate.is_limited() {
                self.ask_desk(&Report { node: self.name.clone(), origin: gate.origin.clone(), demand }).await
            } else {
                gate.changed.notified().await;
                continue;
            };
            let grant = match grant {
                // This process may have been frozen since.
                Some(_) if asked_at.elapsed() > GRANT_TIMEOUT => continue,
                Some(grant) if !grant.is_closed => {
                    (unanswered_since, own_desk) = (None, None);
                    grant
                }
                answer => {
                    unanswered_since = answer.is_none().then(|| unanswered_since.unwrap_or(asked_at));
                    let is_cut_off = unanswered_since.is_some_and(|since| since.elapsed() >= CUT_OFF_AFTER);
                    let none_yet = Grant { ask_again_ms: REPORT_EVERY / 5, ..Grant::default() };
                    self.own_turns(&mut own_desk, &gate.origin, demand, is_cut_off).unwrap_or(none_yet)
                }
            };
            if grant.clients > 0 || grant.background > 0 {
                last_grant.unused = gate.admit(&grant);
                if own_desk.is_some() {
                    last_grant.own_starts = (grant.clients + grant.background).saturating_sub(last_grant.unused);
                }
                // The requests start first, since the next report tells the desk that they have.
                tokio::task::yield_now().await;
            } else if (demand.clients, demand.background, demand.under_way) == (0, 0, 0) {
                unanswered_since = unanswered_since.filter(|_| own_desk.is_some());
                gate.changed.notified().await;
            } else {
                let is_waiting = demand.clients > 0 || demand.background > 0;
                let pause = if is_waiting { grant.ask_again_ms.min(REPORT_EVERY) } else { REPORT_EVERY };
                let _ = timeout(Duration::from_millis(pause), gate.changed.notified()).await;
            }
        }
    }

    async fn tell_pauses(&self, gate: &Gate) -> Infallible {
        loop {
            gate.told_to_pause.notified().await;
            if let Some(left) = gate.pause_left() {
                tracing::warn!(node = self.name, seconds = left.as_secs_f32().ceil(), "a source asked for a pause");
            }
            // Each telling ends a little later than the last. Only those who heard the source tell, so that cannot add up.
            while let Some(left) = gate.pause_left() {
                let pause =
                    wire::encode(&Pause { origin: gate.origin.clone(), left_ms: left.as_millis() as Millis + 1 });
                let peers: Vec<_> = self.view.load().peers().filter(|peer| peer.is_up()).cloned().collect();
                // A loopback address is the same server only for nodes on one machine, as under `serve`.
                let addresses = peers.iter().map(|peer| peer.address());
                let sharing = addresses.filter(|address| !gate.is_loopback || address.ip() == self.address.ip());
                join_all(sharing.map(|peer| self.peer_client.post(peer, PAUSES_PATH, pause.clone(), RETELL_EVERY)))
                    .await;
                let _ = timeout(RETELL_EVERY, gate.told_to_pause.notified()).await;
            }
        }
    }
}
