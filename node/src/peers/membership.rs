//! Keeps the node in touch with its cluster, with or without a planner.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use foldhash::HashMap;
use futures::{StreamExt, stream};
use tilefleet_core::wire::{MAX_MEMBERS, Member, PLAN_PATH, Plan};
use tokio::{task::JoinSet, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{Peer, protocol::Hello};
use crate::node::Node;

/// With the heartbeat's timeout, this finds a frozen peer within 1.5 s.
const HEARTBEAT_PAUSE: Duration = Duration::from_millis(300);
/// A node that is behind for this many heartbeats has missed the planner's push, and asks the peer.
const HEARTBEATS_BEHIND: u32 = 3;
const DISCOVERY_PAUSE: Duration = Duration::from_secs(2);
const DNS_TIMEOUT: Duration = Duration::from_secs(2);

impl Node {
    pub fn hello(&self) -> Hello {
        Hello {
            name: self.name.clone(),
            pool: self.pool.clone(),
            address: self.address,
            capacity: self.capacity,
            disk: self.working_disk_size(),
            plan_version: *self.plan_version.borrow(),
            purges: self.store.purges.position(),
            is_caught_up: self.store.purges.caught_up.is_cancelled(),
            load: self.traffic.load() as u32,
            uptime_ms: self.started_at.elapsed().as_millis() as u64,
            is_leaving: self.is_draining(),
        }
    }

    /// Keeps one heartbeat going for each peer of the plan in force, and each that has just left it.
    pub async fn watch_peers(self: &Arc<Self>) {
        let mut plans = self.plan_version.subscribe();
        let mut watched: HashMap<String, (Arc<Peer>, AbortOnDropHandle<()>)> = HashMap::default();
        let catching_up = Arc::new(tokio::sync::Mutex::new(()));
        loop {
            let start = |peer: &Arc<Peer>| {
                let task = tokio::spawn(self.clone().heartbeat(peer.clone(), catching_up.clone()));
                (peer.clone(), AbortOnDropHandle::new(task))
            };
            watched = (self.view.load().lineage.peers())
                .map(|peer| {
                    let running = watched.remove(&peer.name).filter(|(known, _)| Arc::ptr_eq(known, peer));
                    (peer.name.clone(), running.unwrap_or_else(|| start(peer)))
                })
                .collect();
            if plans.changed().await.is_err() {
                return;
            }
        }
    }

    async fn heartbeat(self: Arc<Self>, peer: Arc<Peer>, catching_up: Arc<tokio::sync::Mutex<()>>) {
        let mut behind = 0;
        let mut errands = JoinSet::new();
        loop {
            let address = peer.address();
            // Another pod may have been given a dead peer's address.
            let hello = self.peer_client.greet(address, &self.hello()).await.filter(|hello| hello.name == peer.name);
            peer.set_up(address, hello.is_some());
            if let Some(hello) = hello {
                peer.note(&hello);
                self.store.purges.hear_of(hello.purges, address);
                behind = if hello.plan_version > *self.plan_version.borrow() { behind + 1 } else { 0 };
            }
            while errands.try_join_next().is_some() {}
            if behind >= HEARTBEATS_BEHIND
                && let Ok(turn) = catching_up.clone().try_lock_owned()
            {
                behind = 0;
                let node = self.clone();
                errands.spawn(async move {
                    node.take_plan_from(address).await;
                    drop(turn);
                });
            }
            sleep(HEARTBEAT_PAUSE).await;
        }
    }

    /// Finds the cluster through a name that resolves to all its nodes, then looks again whenever
    /// the plan is missing or a member is lost. With no name, the node waits for a plan.
    pub async fn join(self: &Arc<Self>, peers: Option<&str>) {
        let Some(peers) = peers else {
            let _ = self.plan_version.subscribe().wait_for(|version| *version > 0).await;
            return self.joined.cancel();
        };
        loop {
            let view = self.view.load_full();
            if view.plan.version == 0 || view.me.is_none() || view.peers().any(|peer| !peer.is_up()) {
                self.discover(peers).await;
            }
            drop(view);
            self.await_purges().await;
            self.joined.cancel();
            sleep(DISCOVERY_PAUSE).await;
        }
    }

    async fn discover(self: &Arc<Self>, peers: &str) {
        let resolved = tokio::time::timeout(DNS_TIMEOUT, tokio::net::lookup_host(peers)).await;
        let others = resolved.into_iter().flatten().flatten().filter(|address| *address != self.address);
        let addresses: Vec<_> = others.take(MAX_MEMBERS - 1).collect();
        let mine = self.hello();
        let greetings = stream::iter(addresses).map(|address| self.peer_client.greet(address, &mine));
        let answers: Vec<_> = greetings.buffer_unordered(64).collect().await;
        let mut found: Vec<_> = answers.into_iter().flatten().filter(|hello| hello.name != self.name).collect();
        for hello in &found {
            self.directory.heard_from(&hello.name, hello.address);
        }
        self.catch_up_with(&found).await;
        match found.iter().max_by_key(|hello| hello.plan_version) {
            Some(newest) if newest.plan_version > mine.plan_version => self.take_plan_from(newest.address).await,
            _ if mine.plan_version == 0 => {
                found.push(mine);
                self.stand_in_for_the_planner(found).await;
            }
            _ => {}
        }
    }

    async fn take_plan_from(self: &Arc<Self>, address: SocketAddr) {
        if let Some(plan) =
            self.peer_client.document(address, PLAN_PATH).await.filter(|plan: &Plan| plan.check().is_ok())
        {
            self.apply_off_thread(plan).await;
        }
    }

    /// Nodes that all started with no planner make the same plan, so they still act as one cache.
    async fn stand_in_for_the_planner(self: &Arc<Self>, mut nodes: Vec<Hello>) {
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        nodes.dedup_by(|a, b| a.name == b.name);
        let member = |Hello { name, pool, address, capacity, disk, .. }| {
            let member = Member { name, pool, address, capacity, disk, spc: None, weight: 0 };
            Member { weight: member.full_weight(), ..member }
        };
        let members: Vec<_> = nodes.into_iter().map(member).collect();
        let view = self.view.load_full();
        if members != view.plan.members {
            let settings = view.plan.settings.clone();
            self.apply_off_thread(Plan { version: 0, settings, members, replicas: Vec::new() }).await;
        }
    }

    pub async fn apply_off_thread(self: &Arc<Self>, plan: Plan) -> bool {
        let node = self.clone();
        tokio::task::spawn_blocking(move || node.apply(plan)).await.unwrap_or(false)
    }
}
