//! What this node knows of each peer. It outlives plans.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tilefleet_core::{
    Millis,
    wire::{MAX_MEMBERS, Member},
};
use tokio::sync::Notify;

use super::{links::Links, pipeline::Pipeline, protocol::Hello};
use crate::clock;

pub(crate) struct Peer {
    pub name: String,
    addresses: Mutex<Addresses>,
    pub(super) links: Links,
    pub(super) pipeline: Pipeline,
    is_up: AtomicBool,
    went_down: Notify,
    /// Requests a second, as it last reported.
    load: AtomicU32,
    /// On our clock; 0 until it has answered.
    started_at: AtomicU64,
    /// When it last answered a heartbeat, or else became known.
    heard_at: AtomicU64,
    is_leaving: AtomicBool,
}

struct Addresses {
    current: SocketAddr,
    /// What the last plan said, which is out of date if the peer restarted while no planner ran.
    planned: Option<SocketAddr>,
}

impl Peer {
    fn new(name: &str, current: SocketAddr) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            addresses: Mutex::new(Addresses { current, planned: None }),
            links: Links::default(),
            pipeline: Pipeline::default(),
            is_up: AtomicBool::new(true),
            went_down: Notify::new(),
            load: AtomicU32::new(0),
            started_at: AtomicU64::new(0),
            heard_at: AtomicU64::new(clock::now()),
            is_leaving: AtomicBool::new(false),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.addresses.lock().current
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn load(&self) -> f64 {
        self.load.load(Relaxed).into()
    }

    pub fn started_at(&self) -> Option<Millis> {
        Some(self.started_at.load(Relaxed)).filter(|start| *start > 0)
    }

    pub fn heard_at(&self) -> Millis {
        self.heard_at.load(Relaxed)
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }

    pub(super) fn note(&self, hello: &Hello) {
        self.links.close_unused(clock::now());
        self.set_load(hello.load);
        self.heard_at.store(clock::now(), Relaxed);
        self.started_at.store(clock::now().saturating_sub(hello.uptime_ms), Relaxed);
        self.is_leaving.store(hello.is_leaving, Relaxed);
    }

    pub(super) fn set_load(&self, load: u32) {
        self.load.store(load, Relaxed);
    }

    /// Notes what a call to `address` showed, unless the peer has moved since.
    pub(super) fn set_up(&self, address: SocketAddr, is_up: bool) {
        if address != self.address() || self.is_up.swap(is_up, Relaxed) == is_up {
            return;
        }
        if is_up {
            return tracing::info!(peer = self.name, "a peer is back");
        }
        if !self.is_leaving() {
            tracing::warn!(peer = self.name, "a peer does not answer, so its tiles go to their next homes");
        }
        self.links.close_unused(Millis::MAX);
        self.went_down.notify_waiters();
    }

    /// Resolves once the peer counts as down.
    pub async fn down(&self) {
        let went_down = self.went_down.notified();
        if self.is_up() {
            went_down.await;
        }
    }

    fn move_to(&self, address: SocketAddr) {
        if std::mem::replace(&mut self.addresses.lock().current, address) != address {
            // Calls to the old address will never be answered.
            self.went_down.notify_waiters();
            self.is_up.store(true, Relaxed);
            self.is_leaving.store(false, Relaxed);
        }
    }
}

#[derive(Default)]
pub(crate) struct Directory(Mutex<HashMap<String, Arc<Peer>>>);

impl Directory {
    pub fn planned(&self, member: &Member) -> Arc<Peer> {
        let peer =
            self.0.lock().entry(member.name.clone()).or_insert_with(|| Peer::new(&member.name, member.address)).clone();
        let before = peer.addresses.lock().planned.replace(member.address);
        if before.is_some_and(|before| before != member.address) {
            peer.move_to(member.address);
        }
        peer
    }

    /// A peer said where it is.
    pub fn heard_from(&self, name: &str, address: SocketAddr) {
        let mut peers = self.0.lock();
        if let Some(peer) = peers.get(name) {
            peer.move_to(address);
        } else if peers.len() < 2 * MAX_MEMBERS {
            peers.insert(name.into(), Peer::new(name, address));
        }
    }

    pub fn keep_only(&self, members: &[Member]) {
        self.0.lock().retain(|name, _| members.iter().any(|member| member.name == *name));
    }
}
