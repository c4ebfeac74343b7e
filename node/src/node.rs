//! The node's shared state, and how it takes up a plan.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use arc_swap::ArcSwap;
use axum::http::HeaderValue;
use parking_lot::Mutex;
use tilefleet_core::{
    grid::Grid,
    settings::{Layer, Settings},
    tile::TileKey,
    wire::{NodeStatus, Plan},
    wms::Sensor,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    NodeOptions, StartError, clock,
    disk::Disk,
    flights::Flights,
    handover::{Lineage, Recalls},
    home::Landed,
    layer::LiveLayer,
    limits::{Errand, Limits},
    metrics::{LayerMetrics, Metrics},
    peers::{Directory, PeerClient},
    prefetch::Prefetcher,
    purges::{Journal, Purges},
    seed::SeedTurns,
    source::{self, SourceClient},
    store::Store,
    traffic::Traffic,
    view::View,
    waiting_room::WaitingRoom,
};

/// The most tiles that are being fetched or waiting for a turn.
const MAX_FLIGHTS: usize = 8192;

pub(crate) struct Node {
    pub name: String,
    pub name_header: HeaderValue,
    pub pool: String,
    pub capacity: u64,
    /// Where peers reach the admin port.
    pub address: SocketAddr,
    pub token: String,
    pub started_at: Instant,
    pub view: ArcSwap<View>,
    /// The plan's version. It also wakes those who wait for a new view.
    pub plan_version: watch::Sender<u64>,
    pub store: Store,
    pub disk: Option<Arc<Disk>>,
    pub traffic: Traffic,
    pub metrics: Metrics,
    pub flights: Flights<TileKey, Landed, Arc<Errand>>,
    pub waiters: WaitingRoom,
    pub recalls: Recalls,
    pub limits: Arc<Limits>,
    pub prefetcher: Prefetcher,
    pub seed_turns: SeedTurns,
    pub sensor: Mutex<Sensor>,
    pub directory: Directory,
    pub peer_client: PeerClient,
    pub roster: Option<Roster>,
    /// Where the nodes keep the purge log themselves.
    pub journal: Option<Arc<Journal>>,
    /// Fires once the node knows its cluster as well as it can.
    pub joined: CancellationToken,
    pub draining: AtomicBool,
    /// Fires when a draining node takes no more work.
    pub closing: CancellationToken,
    pub source_client: SourceClient,
    changing_view: Mutex<()>,
}

impl Node {
    pub fn new(options: NodeOptions, address: SocketAddr) -> Result<Arc<Self>, StartError> {
        let NodeOptions { name, pool, capacity, disk, token, settings, roster, purges, .. } = options;
        let metrics = Metrics::new();
        let disk = disk.map(|options| Disk::start(&options, capacity, metrics.add_disk())).transpose()?;
        let for_tiles = capacity - disk.as_deref().map_or(0, Disk::index_bytes);
        let limits = Arc::new(Limits::default());
        let nothing = Plan {
            version: 0,
            settings: Settings { layers: Vec::new(), ..settings.clone() },
            members: Vec::new(),
            replicas: Vec::new(),
        };
        let node = Arc::new(Self {
            name_header: HeaderValue::try_from(&name).map_err(|_| StartError::Name)?,
            peer_client: PeerClient::new(&token)?,
            name,
            pool,
            capacity,
            address,
            token,
            view: ArcSwap::from_pointee(View::new(
                nothing.clone(),
                &Lineage::default(),
                |_| None,
                |_, _| unreachable!("it has no layers"),
            )),
            plan_version: watch::Sender::new(0),
            store: Store::new(settings.policy, for_tiles, metrics.evictions.clone(), Purges::new(purges.log())),
            disk,
            traffic: Traffic::new(capacity, metrics.held.clone()),
            metrics,
            flights: Flights::new(MAX_FLIGHTS),
            waiters: WaitingRoom::default(),
            recalls: Recalls::default(),
            started_at: Instant::now(),
            limits: limits.clone(),
            prefetcher: Prefetcher::new(),
            seed_turns: SeedTurns::default(),
            sensor: Mutex::default(),
            directory: Directory::default(),
            roster,
            journal: purges.journal(),
            joined: CancellationToken::new(),
            draining: AtomicBool::new(false),
            closing: CancellationToken::new(),
            source_client: SourceClient::new(limits)?,
            changing_view: Mutex::new(()),
        });
        node.apply(Plan { settings, ..nothing });
        if let Some(roster) = &node.roster {
            roster.add(&node);
        }
        if let Some(journal) = &node.journal {
            journal.nodes.add(&node);
        }
        Ok(node)
    }

    /// Puts a checked plan in force, unless the node holds a newer one. It may pass over the whole
    /// store, so call it off the async threads.
    pub fn apply(&self, mut plan: Plan) -> bool {
        let _one_at_a_time = self.changing_view.lock();
        let old = self.view.load_full();
        if plan.version <= old.plan.version && old.plan.version != 0 {
            return plan.version == old.plan.version;
        }
        // A node can start from a ConfigMap that is ahead of its peers' plan.
        if plan.settings.stamp < old.plan.settings.stamp {
            plan.settings = old.plan.settings.clone();
        }
        if plan.version != 0 {
            self.directory.keep_only(&plan.members);
        }
        self.limits.set_rules(&plan.settings.source_limits);
        let view = Arc::new(View::new(
            plan,
            &old.lineage,
            |member| (member.name != self.name).then(|| self.directory.planned(member)),
            |layer, settings| self.live_layer(layer, settings.grids_of(layer), &old),
        ));
        if view.plan.members != old.plan.members {
            self.recalls.keep_asking(clock::now());
        }
        self.store.purges.name_layers(&view.plan.settings);
        self.view.store(view.clone());

        let (was, is) = (&old.plan.settings, &view.plan.settings);
        if was.policy != is.policy {
            self.store.set_policy(is.policy, clock::now());
        }
        if was.layers.iter().any(|layer| is.layer(layer.id).is_none()) {
            self.store.remove_where(|key, _| view.layer_of(key).is_none());
        }
        if was != is {
            tracing::info!(
                node = self.name,
                generation = is.stamp.generation,
                layers = is.layers.len(),
                "new settings"
            );
        }
        self.plan_version.send_replace(view.plan.version);
        true
    }

    fn live_layer(&self, settings: &Layer, grids: Vec<Grid>, old: &View) -> Arc<LiveLayer> {
        let metrics = match old.layer(&settings.name) {
            Some(layer) if layer.has_settings(settings, &grids) => return layer.clone(),
            Some(layer) => layer.metrics.clone(),
            None => Arc::new(LayerMetrics::new(&settings.name)),
        };
        Arc::new(LiveLayer::new(
            settings.clone(),
            grids,
            source::open(settings, &self.source_client, &self.token),
            metrics,
        ))
    }

    /// Whether the node was told to stop.
    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn spc(&self) -> Option<u32> {
        self.view.load().plan.settings.pool(&self.pool)?.spc
    }

    pub fn status(&self) -> NodeStatus {
        let (view, usage) = (self.view.load(), self.store.usage());
        let (requests_total, hits_total) = self.traffic.totals();
        let problems = (view.layers())
            .filter(|layer| layer.settings.is_homed_in(&self.pool))
            .filter_map(|layer| Some(format!("layer {}: {}", layer.settings.name, layer.problem()?)))
            .collect();
        NodeStatus {
            name: self.name.clone(),
            pool: self.pool.clone(),
            plan_version: view.plan.version,
            stamp: view.plan.settings.stamp,
            purges: self.store.purges.position(),
            capacity: self.capacity,
            used_bytes: usage.bytes + self.disk.as_deref().map_or(0, Disk::index_bytes),
            tiles: usage.tiles as u64,
            copies: usage.copies as u64,
            load: self.traffic.load(),
            requests_total,
            hits_total,
            problems,
            disk: self.disk.as_deref().map(Disk::status),
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.disk.as_deref().inspect(|disk| disk.abandon());
    }
}

/// The nodes of one process.
#[derive(Clone, Default)]
pub struct Roster(Arc<Mutex<Vec<Weak<Node>>>>);

impl Roster {
    fn add(&self, node: &Arc<Node>) {
        self.0.lock().push(Arc::downgrade(node));
    }

    pub(crate) fn nodes(&self) -> Vec<Arc<Node>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }
}
