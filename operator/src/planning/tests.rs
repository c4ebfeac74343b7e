//! The loop against stand-in nodes, for the faults that real ones do not produce.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Bytes,
    extract::State,
    http::{HeaderMap, Method, StatusCode, Uri},
};
use parking_lot::Mutex;
use tilefleet_core::{
    tile::{Coord, TileKey},
    wire::{self, Member, NodeStatus, PLAN_PATH, Plan, Replica, WINDOW_PATH, WindowReport},
};
use tokio::{net::TcpListener, sync::watch, task::JoinHandle, time::timeout};

use super::{Endpoint, Summary, Target, run};
use crate::testing::settings;

const PATIENCE: Duration = Duration::from_mins(1);
const NEVER: Duration = Duration::from_hours(1);

#[derive(Default)]
struct Node {
    name: String,
    plan: Option<Plan>,
    windows: usize,
    pushes_to_fail: usize,
    is_frozen: bool,
}

type Shared = Arc<Mutex<Node>>;

async fn answer(
    State(node): State<Shared>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Vec<u8>, StatusCode> {
    assert_eq!(headers["authorization"], "Bearer token");
    if node.lock().is_frozen {
        std::future::pending::<()>().await;
    }
    let mut node = node.lock();
    if method == Method::PUT {
        if node.pushes_to_fail > 0 {
            node.pushes_to_fail -= 1;
            return Err(StatusCode::SERVICE_UNAVAILABLE);
        }
        let plan: Plan = wire::decode(&body).unwrap();
        if node.plan.as_ref().is_none_or(|held| held.version < plan.version) {
            node.plan = Some(plan);
        }
    }
    let plan_version = node.plan.as_ref().map_or(0, |plan| plan.version);
    let status = NodeStatus { name: node.name.clone(), plan_version, capacity: 64 << 20, ..NodeStatus::default() };
    match (method, uri.path()) {
        (Method::GET, PLAN_PATH) => node.plan.as_ref().map(wire::encode).ok_or(StatusCode::NOT_FOUND),
        (_, WINDOW_PATH) => {
            node.windows += 1;
            let mut report = WindowReport { status, elapsed_ms: 500, hits: 30, ..WindowReport::default() };
            report.accesses.requests = 40;
            Ok(wire::encode(&report))
        }
        _ => Ok(wire::encode(&status)),
    }
}

async fn node(name: &str) -> (Endpoint, Shared) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Endpoint { name: name.into(), pool: "fast".into(), address: listener.local_addr().unwrap() };
    let node = Arc::new(Mutex::new(Node { name: name.into(), ..Node::default() }));
    tokio::spawn(axum::serve(listener, Router::new().fallback(answer).with_state(node.clone())).into_future());
    (endpoint, node)
}

struct Loop {
    target: watch::Sender<Target>,
    summary: watch::Receiver<Summary>,
    task: JoinHandle<()>,
}

impl Loop {
    fn start(window: Duration, nodes: Vec<Endpoint>) -> Self {
        let mut settings = settings();
        settings.replication.window = window;
        let (target, targets) = watch::channel(Target { settings, nodes });
        let (summaries, summary) = watch::channel(Summary::default());
        Self { target, summary, task: tokio::spawn(run(targets, "token".into(), summaries)) }
    }

    async fn until(&mut self, holds: impl FnMut(&Summary) -> bool) -> Summary {
        timeout(PATIENCE, self.summary.wait_for(holds)).await.unwrap().unwrap().clone()
    }
}

#[tokio::test]
async fn a_new_target_is_pushed_at_once_and_again_after_a_failure() {
    let ((a, _), (b, node_b)) = (node("a").await, node("b").await);
    let mut planning = Loop::start(NEVER, vec![a]);
    planning.until(|summary| summary.nodes_holding_plan() == 1).await;
    node_b.lock().pushes_to_fail = 2;
    planning.target.send_modify(|target| target.nodes.push(b));
    planning.until(|summary| summary.nodes_holding_plan() == 2).await;

    let capacities: Vec<_> = node_b.lock().plan.take().unwrap().members.iter().map(|member| member.capacity).collect();
    assert_eq!(capacities, [64 << 20, 1 << 30], "what a node reported, or else its pool's");
    assert_eq!(node_b.lock().windows, 0);
    drop(planning.target);
    timeout(PATIENCE, planning.task).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_new_loop_keeps_the_copies_in_force_and_outnumbers_a_clock_that_ran_ahead() {
    let ((a, _), (b, node_b)) = (node("a").await, node("b").await);
    let settings = settings();
    let members = [a.clone(), b.clone()].map(|Endpoint { name, pool, address }| Member {
        name,
        pool,
        address,
        capacity: 64 << 20,
        disk: 0,
        spc: None,
        weight: 1 << 14,
    });
    let key = TileKey::new(settings.layers[0].id, Coord::new(3, 1, 2));
    let replicas = vec![Replica { key, holders: vec![0, 1] }];
    node_b.lock().plan = Some(Plan { version: 1 << 60, settings, members: members.into(), replicas });

    let summary = Loop::start(NEVER, vec![a, b]).until(|summary| summary.nodes_holding_plan() == 2).await;
    assert_eq!((summary.plan_version, summary.replicated_tiles), ((1 << 60) + 1, 1));
}

#[tokio::test]
async fn a_node_that_holds_a_newer_plan_is_outnumbered_without_waiting_for_a_window() {
    let (a, node_a) = node("a").await;
    let mut planning = Loop::start(NEVER, vec![a]);
    planning.until(|summary| summary.nodes_holding_plan() == 1).await;
    node_a.lock().plan.as_mut().unwrap().version = 1 << 60;
    planning.target.send_modify(|target| target.settings.stamp.generation = 2);
    planning.until(|summary| summary.plan_version > 1 << 60 && summary.nodes_holding_plan() == 1).await;
    assert_eq!(node_a.lock().plan.as_ref().unwrap().settings.stamp.generation, 2);
}

#[tokio::test]
async fn a_frozen_node_and_a_stranger_are_named_and_the_others_are_planned_for() {
    let ((a, node_a), (b, node_b), (c, node_c)) = (node("a").await, node("b").await, node("c").await);
    node_b.lock().is_frozen = true;
    node_c.lock().name = "someone else".into();
    let mut planning = Loop::start(Duration::from_millis(100), vec![a, b, c]);
    let summary = (planning.until(|summary| {
        summary.hit_ratio.is_some() && summary.is_in_step(&summary.nodes[0]) && node_a.lock().windows > 1
    }))
    .await;
    assert_eq!((summary.hit_ratio, summary.requests_per_second), (Some(0.75), Some(80.0)));
    assert_eq!(summary.nodes[1].error.as_deref(), Some("did not answer in time"));
    assert!(summary.nodes[2].error.is_some() && summary.nodes[2].status.is_none());
}

impl Summary {
    /// How many nodes have reported that they hold the last plan.
    fn nodes_holding_plan(&self) -> usize {
        self.statuses().filter(|status| self.plan_version > 0 && status.plan_version == self.plan_version).count()
    }
}
