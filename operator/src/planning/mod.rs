//! The planning loop: scrape, plan, push. The operator, `serve` and `demo` differ only in where the
//! list of nodes comes from.

pub(crate) mod client;
mod courier;
mod demand;
mod summary;
#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures::future::join_all;
use tilefleet_core::{
    addr::Planner,
    disk::DiskBudget,
    settings::Settings,
    wire::{self, MAX_MEMBERS, Member, NodeStatus, WindowReport},
};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;
use tracing::{debug, error, info, warn};

use self::{
    client::{AdminClient, CallError},
    courier::Receipt,
};
pub use self::{
    demand::Demand,
    summary::{NodeSummary, Summary},
};
use crate::blocking::off_thread;

/// The wait before planning again out of turn. It keeps two planners that overlap from racing.
const REPLAN_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub name: String,
    pub pool: String,
    /// The node's admin port.
    pub address: SocketAddr,
}

/// What to plan for. Nodes of a pool that the settings lack are left out.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub settings: Settings,
    pub nodes: Vec<Endpoint>,
}

/// Plans for the target after each window, and at once when it changes. Ends when its sender is dropped.
pub async fn run(mut target: watch::Receiver<Target>, token: String, summary: watch::Sender<Summary>) {
    let client = match AdminClient::new(token) {
        Ok(client) => client,
        Err(error) => return error!(%error, "cannot make an HTTP client, so nothing is planned"),
    };
    let (receipts, mut inbox) = mpsc::channel(MAX_MEMBERS);
    let first = target.borrow_and_update().clone();
    let mut planning = Planning::new(client, first.settings.clone(), receipts);
    planning.retarget(first).await;
    let mut window_start = Instant::now();
    // A scrape runs beside the loop, so that a frozen node does not hold up a change of target.
    let mut scrape = JoinSet::new();
    loop {
        summary.send_if_modified(|published| {
            let is_changed = *published != planning.summary;
            published.clone_from(&planning.summary);
            is_changed
        });
        let window_end = window_start + planning.settings.replication.window;
        tokio::select! {
            changed = target.changed() => {
                if changed.is_err() {
                    return;
                }
                let next = target.borrow_and_update().clone();
                planning.retarget(next).await;
            }
            () = sleep_until(window_end), if scrape.is_empty() => {
                window_start = Instant::now();
                scrape.spawn(planning.scrape());
            }
            Some(Ok(reports)) = scrape.join_next() => planning.end_window(reports).await,
            Some(receipt) = inbox.recv() => {
                planning.take_receipt(receipt);
                while let Ok(receipt) = inbox.try_recv() {
                    planning.take_receipt(receipt);
                }
            }
            () = sleep_until(planning.replan_at.unwrap_or(window_end)), if planning.replan_at.is_some() => {
                planning.plan().await;
            }
        }
    }
}

type Scraped = Vec<(Endpoint, Result<WindowReport, CallError>)>;

struct Planning {
    client: AdminClient,
    settings: Settings,
    planner: Planner,
    summary: Summary,
    /// The last plan, encoded.
    plans: watch::Sender<Bytes>,
    couriers: HashMap<Endpoint, AbortOnDropHandle<()>>,
    receipts: mpsc::Sender<Receipt>,
    replan_at: Option<Instant>,
}

impl Planning {
    fn new(client: AdminClient, settings: Settings, receipts: mpsc::Sender<Receipt>) -> Self {
        Self {
            client,
            settings,
            planner: Planner::default(),
            summary: Summary::default(),
            plans: watch::Sender::default(),
            couriers: HashMap::new(),
            receipts,
            replan_at: None,
        }
    }

    async fn retarget(&mut self, Target { settings, mut nodes }: Target) {
        nodes.retain(|node| settings.pool(&node.pool).is_some());
        if nodes.len() > MAX_MEMBERS {
            warn!(nodes = nodes.len(), "only the first {MAX_MEMBERS} nodes are planned for");
            nodes.truncate(MAX_MEMBERS);
        }
        self.settings = settings;
        self.summary.target_version = None;
        self.couriers.retain(|node, _| nodes.contains(node));
        for node in &nodes {
            self.couriers.entry(node.clone()).or_insert_with(|| {
                let plans = self.plans.subscribe();
                let courier = courier::deliver(self.client.clone(), node.clone(), plans, self.receipts.clone());
                AbortOnDropHandle::new(tokio::spawn(tracing::Instrument::in_current_span(courier)))
            });
        }
        let mut known: HashMap<_, _> = self.summary.nodes.drain(..).map(|node| (node.endpoint.clone(), node)).collect();
        self.summary.nodes = (nodes.into_iter())
            .map(|endpoint| known.remove(&endpoint).unwrap_or(NodeSummary { endpoint, status: None, error: None }))
            .collect();
        self.plan().await;
    }

    fn endpoints(&self) -> Vec<Endpoint> {
        self.summary.nodes.iter().map(|node| node.endpoint.clone()).collect()
    }

    fn scrape(&self) -> impl Future<Output = Scraped> + use<> {
        let (client, nodes) = (self.client.clone(), self.endpoints());
        let timeout = (self.settings.replication.window / 2).clamp(Duration::from_secs(1), Duration::from_secs(5));
        async move {
            let reports = join_all(nodes.iter().map(|node| client.end_window(node, timeout))).await;
            nodes.into_iter().zip(reports).collect()
        }
    }

    async fn end_window(&mut self, scraped: Scraped) {
        let (asked, mut reports) = (scraped.len(), Vec::new());
        for (node, outcome) in scraped {
            match outcome {
                Ok(report) => {
                    self.note(&node, Ok(report.status.clone()));
                    reports.push(report);
                }
                Err(error) => self.note(&node, Err(error)),
            }
        }
        self.summary.measure(&reports);
        self.summary.windows += 1;
        self.summary.demand = Demand::measure(&reports, asked, self.settings.replication.window);
        // A window in which no node was heard says nothing of what is popular.
        if !reports.is_empty() && self.ensure_resumed().await {
            self.with_planner(move |planner, settings| planner.observe(settings, &reports)).await;
        }
        self.plan().await;
    }

    fn take_receipt(&mut self, (node, outcome): Receipt) {
        if outcome.as_ref().is_ok_and(|status| status.plan_version > self.summary.plan_version) {
            self.replan_at.get_or_insert(Instant::now() + REPLAN_DELAY);
        }
        self.note(&node, outcome);
    }

    fn note(&mut self, endpoint: &Endpoint, outcome: Result<NodeStatus, CallError>) {
        let Some(node) = self.summary.nodes.iter_mut().find(|node| node.endpoint == *endpoint) else { return };
        match outcome {
            Ok(status) => {
                if node.error.take().is_some() {
                    info!(node = endpoint.name, "the node answers again");
                }
                node.status = Some(status);
            }
            Err(error) => {
                if node.error.replace(error.to_string()).is_none() {
                    warn!(node = endpoint.name, "the node {error}");
                }
            }
        }
    }

    /// Takes up the newest plan that a node holds, so that a new planner does not drop every copy.
    /// False while no node answers: whether there is such a plan is not known then.
    async fn ensure_resumed(&mut self) -> bool {
        if self.summary.plan_version > 0 {
            return true;
        }
        let nodes = self.endpoints();
        let statuses = join_all(nodes.iter().map(|node| self.client.status(node))).await;
        let is_any_heard = statuses.iter().any(Result::is_ok);
        let mut holders = Vec::new();
        for (node, status) in nodes.iter().zip(statuses) {
            holders.extend(status.as_ref().ok().map(|status| (status.plan_version, node)).filter(|held| held.0 > 0));
            self.note(node, status);
        }
        holders.sort_by_key(|(version, _)| *version);
        // A few tries are enough: if the newest holders all fail, the next plan replaces theirs anyway.
        for (_, node) in holders.into_iter().rev().take(3) {
            match self.client.plan_in_force(node).await {
                Ok(plan) => {
                    info!(node = node.name, version = plan.version, "resuming from the plan in force");
                    self.summary.plan_version = plan.version;
                    self.with_planner(move |planner, _| planner.resume(&plan)).await;
                    break;
                }
                Err(error) => self.note(node, Err(error)),
            }
        }
        is_any_heard
    }

    async fn plan(&mut self) {
        self.replan_at = None;
        if self.summary.nodes.is_empty() {
            self.summary.replicated_tiles = 0;
            return;
        }
        if !self.ensure_resumed().await {
            self.replan_at = Some(Instant::now() + REPLAN_DELAY);
            return;
        }
        let (version, members) = (self.next_version(), self.members());
        let (encoded, replicated_tiles) = self
            .with_planner(move |planner, settings| {
                let plan = planner.plan(version, settings, members);
                (wire::encode(&plan), plan.replicas.len())
            })
            .await;
        debug!(version, replicated_tiles, bytes = encoded.len(), "made a plan");
        self.summary.plans += 1;
        self.summary.plan_version = version;
        self.summary.target_version.get_or_insert(version);
        self.summary.replicated_tiles = replicated_tiles;
        self.plans.send_replace(encoded.into());
    }

    /// The clock orders plans across planners that never met; the count does when a clock steps back.
    fn next_version(&self) -> u64 {
        let known = self.summary.statuses().map(|status| status.plan_version).fold(self.summary.plan_version, u64::max);
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64);
        known.saturating_add(1).max(now)
    }

    fn members(&self) -> Vec<Member> {
        let member = |node: &NodeSummary| {
            let Endpoint { name, pool, address } = node.endpoint.clone();
            let wanted = self.settings.pool(&pool)?;
            // While a pool rolls to another size, its old pods still have the old one.
            let capacity = node.status.as_ref().map_or(wanted.capacity, |status| status.capacity);
            // By the spec and not by the pod, or the first to get a disk would be the home of nearly every tile.
            let is_failing = node.status.iter().flat_map(|status| &status.disk).any(|disk| disk.problem.is_some());
            let disk = wanted.disk.filter(|_| !is_failing).map(|size| DiskBudget::new(size, wanted.capacity).size);
            let member = Member { name, pool, address, capacity, disk: disk.unwrap_or(0), spc: wanted.spc, weight: 0 };
            Some(Member { weight: member.full_weight(), ..member })
        };
        self.summary.nodes.iter().filter_map(member).collect()
    }

    async fn with_planner<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Planner, &Settings) -> T + Send + 'static,
    ) -> T {
        let (mut planner, settings) = (std::mem::take(&mut self.planner), self.settings.clone());
        let (outcome, planner) = off_thread(move || (work(&mut planner, &settings), planner)).await;
        self.planner = planner;
        outcome
    }
}
