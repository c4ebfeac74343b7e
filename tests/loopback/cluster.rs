//! Unequal nodes as one cache, under the real planning loop.

use std::collections::BTreeMap;

use futures::future::join_all;
use serde_json::json;

use crate::support::*;

/// Tiles in different blocks, so that each has its own home.
fn scattered(count: u32) -> impl Iterator<Item = String> {
    (0..count).map(|index| format!("12/{}/{}", 4 * (index % 32), 4 * (index / 32)))
}

#[tokio::test]
async fn each_tile_is_fetched_once_and_homes_follow_capacity() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let mut homes = BTreeMap::<String, u32>::new();
    for tile in scattered(300) {
        let first = served.nodes[0].get(&format!("map/{tile}.png")).await;
        assert_eq!(first.cache(), "MISS");
        let home = first.header("x-cache-node");
        for node in &served.nodes[1..] {
            let reply = node.get(&format!("map/{tile}.png")).await;
            reply.assert_tile(&png(&format!("/{tile}")));
            assert_eq!(
                (reply.cache(), reply.header("x-cache-node")),
                (if node.name == home { "HIT" } else { "PEER" }, home)
            );
        }
        *homes.entry(home.into()).or_default() += 1;
    }
    assert_eq!((source.fetches(), served.stored_tiles().await), (300, 300));
    // A fifth of the memory, give or take four standard deviations: the layer's id varies with the source's port.
    assert!((32..=88).contains(&homes["t-small-0"]), "{homes:?}");
    assert_eq!(served.metric("tilefleet_requests_total zoom=\"12\" \"miss\"").await, 300);
    assert_eq!(served.metric("tilefleet_held_requests_total").await, 900);
}

#[tokio::test]
async fn only_a_layers_pools_ask_its_source() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"pools": ["small"]})).await;
    for (tile, node) in scattered(30).zip(served.nodes.iter().cycle()) {
        assert_eq!(node.get(&format!("map/{tile}.png")).await.header("x-cache-node"), "t-small-0");
    }
}

#[tokio::test]
async fn hot_tiles_are_copied_without_the_source_and_dropped_when_the_traffic_moves() {
    let source = Source::start().await;
    let replication = json!({"replication": {"window": "500ms", "sigma": 1}});
    let served = Served::spec(&spec(&[layer(&source, &json!({}))], &replication), &[]).await;
    let has_the_only_copies = async |tile: &str| {
        let replies = join_all(served.nodes.iter().cycle().take(12).map(|node| node.get(tile))).await;
        replies.iter().all(|reply| reply.cache() == "HIT") && served.metric("tilefleet_copies").await == 2
    };
    eventually("the hot tile is on every node", async || has_the_only_copies("map/5/1/1.png").await).await;
    assert_eq!(source.fetches(), 1);

    eventually("the copies follow the traffic", async || {
        has_the_only_copies("map/5/20/20.png").await && served.metric("tilefleet_copies_dropped_total").await >= 2
    })
    .await;
    let replies = join_all(served.nodes.iter().map(|node| node.get("map/5/1/1.png"))).await;
    assert_eq!(replies.iter().filter(|reply| reply.cache() == "PEER").count(), 2);
    assert_eq!(source.fetches(), 2);
}

#[tokio::test]
async fn a_node_stays_within_its_capacity_under_either_policy() {
    for policy in ["Stat", "SeqLen"] {
        let source = Source::start().await;
        let padded = |target: &str| png(&target.repeat(400));
        source.answer_with(move |seen| padded(&seen.target));
        let fields = json!({"pools": [{"name": "tiny", "cacheCapacity": "64Ki"}], "replacement": {"policy": policy}});
        let served = Served::spec(&spec(&[layer(&source, &json!({}))], &fields), &[]).await;
        for tile in scattered(100) {
            served.nodes[0].get(&format!("map/{tile}.png")).await.assert_tile(&padded(&format!("/{tile}")));
        }
        assert!((48 << 10..=64 << 10).contains(&served.nodes[0].status().await.used_bytes));

        source.answer_with(|_| png(&"x".repeat(100_000)));
        served.nodes[0].get("map/0/0/0.png").await.assert_tile(&png(&"x".repeat(100_000)));
        assert!((48 << 10..=64 << 10).contains(&served.nodes[0].status().await.used_bytes), "too large to keep");
    }
}

#[tokio::test]
async fn a_copy_on_a_node_that_no_client_enters_is_renewed_when_it_expires() {
    let source = Source::start().await;
    let pools = json!([{"name": "home", "cacheCapacity": "8Mi"}, {"name": "edge", "cacheCapacity": "8Mi"}]);
    let fields = json!({"pools": pools, "replication": {"window": "300ms"}});
    let served = Served::spec(&spec(&[layer(&source, &json!({"ttl": "2s", "pools": ["home"]}))], &fields), &[]).await;
    let (home, edge) = (&served.nodes[0], &served.nodes[1]);
    let key = format!("/v1/tiles/copy/{}/0/0/0", home.plan().await.settings.layers[0].id);
    for version in ["first", "second"] {
        source.answer_with(move |_| png(version));
        eventually("the edge holds it fresh", async || {
            join_all((0..5).map(|_| home.get("map/0/0/0.png"))).await;
            edge.call(axum::http::Method::GET, &key, Vec::new()).await.body == png(version)
        })
        .await;
    }
}
