//! Nodes as processes of their own, with no planner: they die, freeze, restart and disagree.

use std::time::Duration;

use serde_json::json;
use tilefleet_core::{settings::Settings, wire::Plan};
use tokio::net::TcpStream;

use crate::support::{pods::*, *};

/// Two nodes under a plan by which the second is the home of every tile.
async fn entrance_and_home(settings: &Settings, arguments: &[&str]) -> (Pod, Pod) {
    let (entrance, home) = tokio::join!(start("entrance", settings, &[]), start("home", settings, arguments));
    let plan = plan(1, settings, &[(&entrance, 1), (&home, u32::MAX)]);
    assert_eq!((entrance.node.push(&plan).await, home.node.push(&plan).await), (200, 200));
    (entrance, home)
}

/// Checks the tile, and says which node held it.
async fn holder(pod: &Pod, tile: &str) -> String {
    let reply = pod.node.get(&format!("map/{tile}.png")).await;
    reply.assert_tile(&png(&format!("/{tile}")));
    reply.header("x-cache-node").into()
}

#[tokio::test]
async fn a_frozen_home_is_passed_over_until_it_thaws() {
    let source = Source::start().await;
    let (entrance, home) = entrance_and_home(&settings(&[layer(&source, &json!({}))], 1), &[]).await;
    assert_eq!(holder(&entrance, "9/0/0").await, "home");
    home.process.signal("STOP");
    // Its threads do not all stop at once.
    eventually("it is passed over", async || holder(&entrance, "9/0/0").await == "entrance").await;
    assert_eq!(entrance.node.metric("tilefleet_peers_down").await, 1);
    home.process.signal("CONT");
    eventually("the peer is back", async || entrance.node.metric("tilefleet_peers_down").await == 0).await;
    assert_eq!(holder(&entrance, "9/8/0").await, "home");
}

#[tokio::test]
async fn a_home_that_waits_on_a_slow_source_is_not_taken_for_dead() {
    let source = Source::start().await;
    source.delay(Duration::from_secs(6));
    let (entrance, _home) = entrance_and_home(&settings(&[layer(&source, &json!({}))], 1), &[]).await;
    assert_eq!((holder(&entrance, "9/0/0").await.as_str(), source.fetches()), ("home", 1));
}

#[tokio::test]
async fn a_node_that_restarts_elsewhere_gets_the_plan_from_a_peer_and_is_found_again() {
    let source = Source::start().await;
    let current = settings(&[layer(&source, &json!({}))], 2);
    let (entrance, mut home) = entrance_and_home(&current, &[]).await;
    home.process.child.kill().await.unwrap();
    assert_eq!(holder(&entrance, "9/0/0").await, "entrance");

    let outdated = settings(&[layer(&source, &json!({"name": "gone"}))], 1);
    let home = start("home", &outdated, &["--peers", &entrance.admin.to_string()]).await;
    assert_eq!(holder(&home, "9/8/0").await, "home");
    assert_eq!(home.node.plan().await, entrance.node.plan().await);
    eventually("the peer is back", async || entrance.node.metric("tilefleet_peers_down").await == 0).await;
    assert_eq!(holder(&entrance, "9/8/0").await, "home");
}

#[tokio::test]
async fn a_node_with_no_plan_and_no_peer_still_serves() {
    let source = Source::start().await;
    let (closed, _kept) = closed_port();
    let alone = start("alone", &settings(&[layer(&source, &json!({}))], 1), &["--peers", &closed.to_string()]).await;
    assert_eq!(holder(&alone, "0/0/0").await, "alone");
}

#[tokio::test]
async fn nodes_that_each_take_the_other_for_the_home_do_not_loop() {
    let source = Source::start().await;
    let settings = settings(&[layer(&source, &json!({}))], 1);
    let (a, b) = tokio::join!(start("a", &settings, &[]), start("b", &settings, &[]));
    a.node.push(&plan(1, &settings, &[(&a, 1), (&b, u32::MAX)])).await;
    b.node.push(&plan(1, &settings, &[(&a, u32::MAX), (&b, 1)])).await;
    assert_eq!([holder(&a, "9/0/0").await, holder(&b, "9/8/0").await], ["b", "a"]);
}

#[tokio::test]
async fn a_missed_plan_comes_from_a_peer_and_an_older_one_is_refused() {
    let source = Source::start().await;
    let (entrance, home) = entrance_and_home(&settings(&[layer(&source, &json!({}))], 1), &[]).await;
    let old = home.node.plan().await;
    assert_eq!(home.node.push(&Plan { version: 7, ..old.clone() }).await, 200);
    eventually("the plan spreads", async || entrance.node.status().await.plan_version == 7).await;
    assert_eq!((entrance.node.push(&old).await, entrance.node.status().await.plan_version), (409, 7));
}

#[tokio::test]
async fn a_changed_source_never_serves_old_tiles_and_other_layers_keep_theirs() {
    let (old, new) = (Source::start().await, Source::start().await);
    new.answer_with(|_| png("new"));
    let other = |ttl: &str| layer(&old, &json!({"name": "other", "ttl": ttl}));
    let (entrance, home) = entrance_and_home(&settings(&[layer(&old, &json!({})), other("1h")], 1), &[]).await;
    for tile in ["map/0/0/0.png", "other/0/0/0.png"] {
        entrance.node.get(tile).await.assert_tile(&png("/0/0/0"));
    }

    let changed = plan(2, &settings(&[layer(&new, &json!({})), other("2h")], 2), &[(&entrance, 1), (&home, u32::MAX)]);
    // The home still holds the old plan and the old tile.
    entrance.node.push(&changed).await;
    entrance.node.get("map/0/0/0.png").await.assert_tile(&png("new"));
    home.node.push(&changed).await;
    assert_eq!(home.node.get("other/0/0/0.png").await.cache(), "HIT");
    home.node.get("map/0/0/0.png").await.assert_tile(&png("new"));
    assert_eq!((old.fetches(), home.node.status().await.tiles), (2, 2));
}

#[tokio::test]
async fn on_sigterm_a_node_turns_unready_and_finishes_its_requests() {
    let source = Source::start().await;
    source.hold(true);
    let settings = settings(&[layer(&source, &json!({}))], 1);
    let (entrance, mut home) = entrance_and_home(&settings, &["--drain-delay", "1s"]).await;
    let stop = async {
        eventually("both fetches begin", async || source.fetches() == 2).await;
        home.process.signal("TERM");
        let readiness = async || Reply::to(CLIENT.get(format!("{}/readyz", home.node.admin))).await.status;
        eventually("it is unready", async || readiness().await == 503).await;
        eventually("it takes no more clients", async || TcpStream::connect(home.node.address()).await.is_err()).await;
        source.hold(false);
    };
    let (direct, relayed, ()) = tokio::join!(holder(&home, "9/0/0"), holder(&entrance, "9/8/0"), stop);
    assert_eq!([direct, relayed], ["home", "home"]);
    assert!(home.process.child.wait().await.unwrap().success());
}
