//! Sparing the source: limits over the whole cluster, pauses and back-offs.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{body::Body, http::StatusCode, response::IntoResponse};
use futures::{future::join_all, stream};
use serde_json::{Value, json};
use tilefleet_core::wire::Member;

use crate::support::*;

/// `map` prefetches and `plain` does not.
async fn serve(source: &Source, limits: &Value) -> Served {
    let layers =
        [layer(source, &json!({"prefetch": {"mode": "NewNeighbors"}})), layer(source, &json!({"name": "plain"}))];
    Served::spec(&spec(&layers, &json!({"sourceLimits": limits})), &[]).await
}

/// Tiles of level `z` far apart, so with different homes, all at once and through all nodes.
async fn burst(served: &Served, layer: &str, z: u8, count: usize) -> Vec<Reply> {
    let entrances = (1..=count).zip(served.nodes.iter().cycle());
    join_all(entrances.map(async |(index, node)| node.get(&format!("{layer}/{z}/{}/8.png", 8 * index)).await)).await
}

fn all_succeed(replies: &[Reply]) -> bool {
    replies.iter().all(|reply| reply.status == 200)
}

/// No rate is checked between two arrivals, since a slow machine can hold the first one up.
#[tokio::test]
async fn five_a_second_over_three_nodes_with_seeding_prefetching_and_a_pause() {
    let source = Source::start().await;
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let log = arrivals.clone();
    source.answer_with(move |seen| {
        let mut log = log.lock().unwrap();
        log.push(Instant::now());
        if log.len() == 1 {
            return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "2")]).into_response();
        }
        png(&seen.target).into_response()
    });
    let served = serve(&source, &json!([{"host": "127.0.0.1", "requestsPerSecond": 5}])).await;

    let refused_once = served.nodes[0].get("plain/0/0/0.png");
    let during_the_pause = async {
        let is_known = async || source.fetches() > 1 || served.metric("tilefleet_sources_paused").await == 3;
        eventually("all nodes pause", is_known).await;
        burst(&served, "plain", 10, 9).await
    };
    let (first, others) = tokio::join!(refused_once, during_the_pause);
    first.assert_tile(&png("/0/0/0"));
    assert!(all_succeed(&others));
    assert_eq!(served.metric("tilefleet_source_pauses_total").await, 1);

    assert!(all_succeed(&burst(&served, "map", 11, 4).await));
    eventually("prefetching begins", async || served.metric("tilefleet_prefetches_total").await > 0).await;
    let _seeding = Process::spawn(served.task("seed --zoom 9"));
    eventually("seeding begins", async || source.seen().iter().any(|seen| seen.target.starts_with("/9/"))).await;
    assert!(all_succeed(&burst(&served, "map", 13, 2).await));
    let held = served.metric("tilefleet_held_requests_total").await;
    let in_line = async {
        eventually("the clients wait", async || served.metric("tilefleet_held_requests_total").await >= held + 10)
            .await;
        source.fetches()
    };
    let (replies, before) = tokio::join!(burst(&served, "plain", 12, 10), in_line);
    assert!(all_succeed(&replies));
    let seen = source.seen();
    let is_client = |seen: &&Seen| seen.target.starts_with("/12/");
    let ahead = seen[before..].iter().rev().skip_while(|seen| !is_client(seen)).filter(|seen| !is_client(seen));
    assert!(ahead.count() <= 3, "only background fetches that already had a turn may go before a client");

    let arrivals = arrivals.lock().unwrap();
    for (index, at) in (0..).zip(&arrivals[1..]) {
        assert!(*at - arrivals[0] >= Duration::from_secs(2 + index / 5), "request {index}: {:?}", *at - arrivals[0]);
    }
    assert!(seen.iter().all(|seen| seen.headers["user-agent"].to_str().unwrap().starts_with("tilefleet/")));
}

#[tokio::test]
async fn max_concurrent_holds_when_it_is_below_the_number_of_nodes() {
    const RENDER: Duration = Duration::from_millis(200);
    let source = Source::start().await;
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let log = arrivals.clone();
    source.answer_with(move |seen| {
        log.lock().unwrap().push(Instant::now());
        png(&seen.target)
    });
    source.delay(RENDER);
    let served = serve(&source, &json!([{"host": source.address.to_string(), "maxConcurrent": 2}])).await;
    let (map, plain) = tokio::join!(burst(&served, "map", 10, 6), burst(&served, "plain", 11, 12));
    assert!(all_succeed(&map) && all_succeed(&plain));
    assert!(arrivals.lock().unwrap().windows(3).all(|three| three[2] - three[0] >= RENDER));
}

#[tokio::test]
async fn nodes_that_have_lost_most_of_their_cluster_keep_to_their_part_of_a_limit() {
    let source = Source::start().await;
    let served = Served::spec(&spec(&[layer(&source, &json!({}))], &no_new_plans()), &[]).await;
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut plan = served.nodes[0].plan().await;
    let lost = Member { address: silent.local_addr().unwrap(), ..plan.members[0].clone() };
    plan.members.extend((0..9).map(|index| Member { name: format!("lost-{index}"), ..lost.clone() }));
    for limits in [json!([]), json!([{"host": "127.0.0.1", "requestsPerSecond": 8}])] {
        plan.version += 1_000_000;
        plan.settings.source_limits = serde_json::from_value(limits).unwrap();
        for node in &served.nodes {
            assert_eq!(node.push(&plan).await, 200);
        }
        eventually("they count as down", async || served.metric("tilefleet_peers_down").await == 27).await;
    }
    served.nodes[0].get("map/0/0/0.png").await.assert_tile(&png("/0/0/0"));
    let start = Instant::now();
    assert!(all_succeed(&burst(&served, "map", 10, 7).await));
    assert!(start.elapsed() >= Duration::from_secs(3), "a quarter of 8 is 2 a second");
}

#[tokio::test]
async fn a_redirect_takes_a_turn_of_its_own() {
    let source = Source::start().await;
    source.answer_with(|seen| match seen.target.as_str() {
        "/1/0/0" => axum::response::Redirect::temporary("/moved").into_response(),
        target => png(target).into_response(),
    });
    let served = serve(&source, &json!([{"host": "127.0.0.1", "requestsPerSecond": 1}])).await;
    served.nodes[0].get("plain/0/0/0.png").await.assert_tile(&png("/0/0/0"));
    tokio::time::sleep(Duration::from_millis(1100)).await;
    let start = Instant::now();
    served.nodes[0].get("plain/1/0/0.png").await.assert_tile(&png("/moved"));
    assert!(start.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_client_that_joins_a_waiting_prefetch_takes_it_to_the_front() {
    let source = Source::start().await;
    let served = serve(&source, &json!([{"host": "127.0.0.1", "maxConcurrent": 4}])).await;
    served.nodes[0].get("plain/0/0/0.png").await;
    source.answer_with(|seen| match seen.target.as_str() {
        "/10/9/9" => Body::from(png("asked for")),
        _ => Body::from_stream(stream::pending::<Result<Vec<u8>, Infallible>>()),
    });
    let start = Instant::now();
    served.nodes[0].get("map/10/9/9.png").await.assert_tile(&png("asked for"));
    eventually("background work has all that it may take", async || source.fetches() == 2 + 3).await;
    source.answer_with(|seen| png(&seen.target));

    let is_waiting = |tile: &&str| source.seen().iter().all(|seen| seen.target != *tile);
    let tile = ["/10/8/8", "/10/8/10", "/10/10/8", "/10/10/10"].into_iter().find(is_waiting).unwrap();
    let was_in_line = start.elapsed() < Duration::from_secs(1);
    served.nodes[1].get(&format!("map{tile}.png")).await.assert_tile(&png(tile));
    // Had it stayed behind, it would have been answered only after its prefetch gave up.
    assert!(
        !was_in_line || served.metric("tilefleet_source_withheld_total").await == 0 || {
            served.metric("tilefleet_prefetches_used_total").await == 1
        }
    );
}

#[tokio::test]
async fn a_long_pause_gives_stale_tiles_or_503_on_every_node() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"ttl": "1ms", "staleWhileRevalidate": "0"})).await;
    served.nodes[0].get("map/0/0/0.png").await;
    source.answer_with(|_| (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "86400")]));
    served.nodes[0].get("map/1/0/0.png").await.assert_error(503, "asked for a pause");
    eventually("all nodes pause", async || served.metric("tilefleet_sources_paused").await == 3).await;
    for reply in burst(&served, "map", 10, 12).await {
        reply.assert_error(503, "asked for a pause");
        assert!((100..=301).contains(&reply.header("retry-after").parse::<u32>().unwrap()), "{}", reply.whole());
    }
    assert_eq!(served.nodes[1].get("map/0/0/0.png").await.cache(), "STALE");
    assert_eq!(source.fetches(), 2);
}

#[tokio::test]
async fn a_failing_source_is_left_alone_until_a_probe_succeeds() {
    let source = Source::start().await;
    let one_node = json!({"pools": [{"name": "only", "cacheCapacity": "8Mi"}]});
    let served = Served::spec(&spec(&[layer(&source, &json!({}))], &one_node), &[]).await;
    source.answer_with(|seen| match seen.target.as_str() {
        "/1/0/0" => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        target => png(target).into_response(),
    });
    for _ in 0..20 {
        served.nodes[0].get("map/1/0/0.png").await.assert_error(502, "status 503");
    }
    served.nodes[0].get("map/1/0/1.png").await.assert_tile(&png("/1/0/1"));

    source.answer_with(|_| StatusCode::INTERNAL_SERVER_ERROR);
    let is_spared = async || {
        let before = source.fetches();
        let replies = burst(&served, "map", 10, 12).await;
        let refused = replies.iter().filter(|reply| reply.status == 503 && reply.text().contains("keeps failing"));
        source.fetches() == before && refused.count() == 12
    };
    eventually("the source is left alone", is_spared).await;
    assert_eq!(served.metric("tilefleet_source_back_offs_total").await, 1);

    source.answer_with(|seen| png(&seen.target));
    eventually("a probe succeeds", async || served.nodes[0].get("map/2/0/0.png").await.status == 200).await;
    assert!(all_succeed(&burst(&served, "map", 10, 12).await));
}
