//! The cache stays warm while nodes come and go.

use futures::future::join_all;
use serde_json::json;
use tilefleet_core::{settings::Settings, spec::PolicyKind};

use crate::support::{pods::*, *};

const TILES: u32 = 80;

struct Fleet {
    source: Source,
    settings: Settings,
    pods: Vec<Pod>,
    version: u64,
}

impl Fleet {
    async fn warm(size: usize) -> Self {
        let source = Source::start().await;
        let settings = settings(&[layer(&source, &json!({}))], 1);
        let mut fleet = Self { source, settings, pods: Vec::new(), version: 0 };
        fleet.add(0..size).await;
        fleet.read_all().await;
        fleet
    }

    async fn add(&mut self, numbers: std::ops::Range<usize>) {
        let names: Vec<_> = numbers.map(|number| format!("node-{number}")).collect();
        self.pods
            .extend(join_all(names.iter().map(|name| start(name, &self.settings, &["--drain-delay", "1s"]))).await);
        self.push(|_| 1).await;
    }

    async fn push(&mut self, weight: fn(usize) -> u32) {
        self.version += 1;
        let members: Vec<_> = self.pods.iter().enumerate().map(|(index, pod)| (pod, weight(index))).collect();
        let plan = plan(self.version, &self.settings, &members);
        join_all(self.pods.iter().map(|pod| pod.node.push(&plan))).await;
    }

    /// Stops the first `count` nodes together, and takes them out of the plan as the operator would.
    async fn stop(&mut self, count: usize) -> Vec<Pod> {
        let leaving: Vec<_> = self.pods.drain(..count).collect();
        for pod in &leaving {
            pod.process.signal("TERM");
        }
        self.push(|_| 1).await;
        leaving
    }

    /// Every tile is right, and none has been fetched twice.
    async fn read_all(&self) {
        self.read_all_through(&self.pods).await;
    }

    async fn read_all_through(&self, entrances: &[Pod]) {
        for (index, pod) in (0..TILES).zip(entrances.iter().cycle()) {
            let tile = format!("12/{}/0", 4 * index);
            pod.node.get(&format!("map/{tile}.png")).await.assert_tile(&png(&format!("/{tile}")));
        }
        assert_eq!(self.source.fetches(), TILES as usize);
    }
}

async fn gone(pods: Vec<Pod>) {
    for mut pod in pods {
        assert!(pod.process.child.wait().await.unwrap().success());
    }
}

#[tokio::test]
async fn a_rolling_restart_of_every_node_with_no_traffic_loses_no_tile() {
    let mut fleet = Fleet::warm(3).await;
    for number in 0..3 {
        gone(fleet.stop(1).await).await;
        fleet.add(number..number + 1).await;
    }
    fleet.read_all().await;
}

#[tokio::test]
async fn nodes_that_leave_together_lose_no_tile_while_they_go_or_after() {
    let mut fleet = Fleet::warm(5).await;
    let leaving = fleet.stop(2).await;
    fleet.read_all().await;
    gone(leaving).await;
    gone(fleet.stop(2).await).await;
    fleet.read_all().await;
    assert!(fleet.pods[0].node.metric("tilefleet_inherited_tiles_total").await > 0);
}

#[tokio::test]
async fn nodes_that_join_or_gain_weight_take_their_tiles_from_the_earlier_holders() {
    let mut fleet = Fleet::warm(2).await;
    fleet.add(2..7).await;
    fleet.read_all().await;
    let held = join_all(fleet.pods.iter().map(async |pod| pod.node.status().await.tiles)).await;
    assert_eq!(held.iter().sum::<u64>(), u64::from(TILES), "they moved, and were not copied");
    assert!(held[2..].iter().sum::<u64>() > u64::from(TILES) / 3, "{held:?}");

    fleet.push(|index| if index == 0 { u32::MAX } else { 1 }).await;
    fleet.read_all_through(&fleet.pods[..1]).await;
    assert_eq!(fleet.pods[0].node.status().await.tiles, u64::from(TILES));
}

#[tokio::test]
async fn a_full_receiver_keeps_its_hot_tiles_and_takes_the_senders() {
    for policy in [PolicyKind::Stat, PolicyKind::Lru] {
        let source = Source::start().await;
        let mut tile = png("large");
        tile.resize(100_000, 0);
        source.answer_with(move |_| tile.clone());
        let settings = Settings { policy, ..settings(&[layer(&source, &json!({}))], 1) };
        let mut fleet = Fleet { source, settings, pods: Vec::new(), version: 0 };
        fleet.add(0..2).await;
        let read = async |fleet: &Fleet, tiles: std::ops::Range<u32>| {
            for index in tiles {
                assert_eq!(fleet.pods[0].node.get(&format!("map/12/{}/0.png", 4 * index)).await.status, 200);
            }
        };
        // Each node holds 83 of them.
        read(&fleet, 100..340).await;
        for _ in 0..4 {
            read(&fleet, 0..30).await;
        }
        let before = fleet.source.fetches();
        gone(fleet.stop(1).await).await;
        read(&fleet, 0..30).await;
        assert!(fleet.source.fetches() - before <= 1, "{policy:?}: {}", fleet.source.fetches() - before);
    }
}
