//! Purges: what they take, and that nothing brings it back.

use std::sync::Arc;

use axum::http::{Method, StatusCode};
use futures::future::join_all;
use serde_json::{Value, json};
use tilefleet_core::{
    purge::{MAX_LOG_BYTES, Position, PurgeLog},
    settings::Settings,
    task::{Task, Work},
    tile::{Coord, TileKey},
    wire::{self, PURGES_PATH, Replica},
};

use crate::support::{pods::Pod, *};

const SWISS: &str = "--bbox 5.9,45.8,10.5,47.8";
const INSIDE: &str = "10/530/360";
const OUTSIDE: &str = "10/542/360";

async fn outcome(served: &Served, tile: &str) -> String {
    served.nodes[0].get(&format!("map/{tile}")).await.cache().replace("PEER", "HIT")
}

#[tokio::test]
async fn a_purge_takes_copies_both_scales_and_empty_tiles_and_leaves_the_rest() {
    let source = Source::start().await;
    let url = source.url() + "{r}";
    source.answer_with(
        |seen| if seen.target == "/10/531/360" { Vec::new() } else { png(&format!("old{}", seen.target)) },
    );
    let layers = [layer(&source, &json!({"source": {"xyz": {"url": url}}})), layer(&source, &json!({"name": "other"}))];
    let served = Served::spec(&spec(&layers, &json!({"replication": {"window": "1h"}})), &[]).await;
    let (taken, left) = ([INSIDE, "10/530/360@2x", "10/531/360"], [OUTSIDE, "9/265/180"]);
    for tile in taken.iter().chain(&left) {
        assert_eq!(outcome(&served, &format!("{tile}.png")).await, "MISS");
    }
    let old = served.nodes[0].get(&format!("other/{INSIDE}.png")).await;
    let mut plan = served.nodes[0].plan().await;
    let key = TileKey::new(plan.settings.layers[0].id, Coord::new(10, 530, 360));
    (plan.version, plan.replicas) = (plan.version + 1_000_000, vec![Replica { key, holders: vec![0, 1, 2] }]);
    join_all(served.nodes.iter().map(|node| node.push(&plan))).await;
    eventually("every node has a copy", async || served.metric("tilefleet_copies").await == 3).await;

    source.draw("new");
    assert_eq!(
        served.run_task(&format!("purge {SWISS} --zoom 10 --dry-run"), b"").await,
        "Would purge 140 tiles of map.\n"
    );
    served.nodes[1].get(&format!("map/{INSIDE}.png")).await.assert_tile(&old.body);
    assert_eq!(served.run_task(&format!("purge {SWISS} --zoom 10"), b"").await, "Purged 140 tiles of map.\n");
    eventually("their memory is freed", async || served.stored_tiles().await == 3).await;

    let fetches = source.fetches();
    for (node, tile) in served.nodes.iter().flat_map(|node| taken.map(|tile| (node, tile))) {
        let held = [("if-none-match", old.header("etag")), ("if-modified-since", "Fri, 01 Jan 2100 00:00:00 GMT")];
        node.get_with(&format!("map/{tile}.png"), &held).await.assert_tile(&png(&format!("new/{tile}")));
    }
    for tile in left {
        assert_eq!(outcome(&served, &format!("{tile}.png")).await, "HIT");
    }
    served.nodes[2].get(&format!("other/{INSIDE}.png")).await.assert_tile(&old.body);
    assert_eq!(source.fetches(), fetches + taken.len());
}

#[tokio::test]
async fn a_purge_takes_other_grids_and_overlapping_wms_boxes_of_one_dimension_value() {
    let source = Source::wms().await;
    let fields =
        json!({"grids": ["WebMercatorQuad", "WorldCRS84Quad"], "dimensions": [{"name": "time", "default": "a"}]});
    let served = Served::spec(&spec(&[wms_layer(&source, &json!({}), &fields)], &json!({})), &[]).await;
    let get_map = |[west, south]: [u8; 2], time: &str| {
        let area = format!("{west},{south},{},{}", west + 1, south + 1);
        format!(
            "/wms?service=WMS&version=1.1.1&request=GetMap&layers=map&styles=&srs=EPSG:4326&format=image/png&width=64&height=64&bbox={area}&time={time}"
        )
    };
    let outcome = async |target: &str| {
        Reply::to(CLIENT.get(format!("{}{target}", served.nodes[0].tiles))).await.cache().replace("PEER", "HIT")
    };
    let degrees = "/wms?service=WMS&version=1.1.1&request=GetMap&layers=map&styles=&srs=EPSG:4326&format=image/png&width=256&height=256&bbox=0,45,11.25,56.25";
    let taken = [get_map([6, 46], "a"), format!("/tiles/map/{INSIDE}.png"), degrees.into()];
    let left = [get_map([4, 46], "a"), get_map([6, 46], "b"), format!("/tiles/map/{INSIDE}.png?time=b")];
    // A client's own grid is cached once it has been sensed.
    for target in (1..9).flat_map(|west| ["a", "b"].map(|time| get_map([west, 46], time))) {
        outcome(&target).await;
    }
    for target in taken.iter().chain(&left) {
        eventually(target, async || outcome(target).await == "HIT").await;
    }
    served.run_task(&format!("purge {SWISS} --dimension time=a"), b"").await;
    for (targets, expected) in [(taken, "MISS"), (left, "HIT")] {
        for target in targets {
            assert_eq!(outcome(&target).await, expected, "{target}");
        }
    }
}

#[tokio::test]
async fn a_soft_purge_serves_each_old_tile_until_its_one_refresh_has_come() {
    let source = Source::start().await;
    // A validator that would vouch for the old tile for ever.
    let vouching = |edition: &'static str| {
        move |seen: &Seen| match seen.headers.get("if-none-match") {
            Some(_) => (StatusCode::NOT_MODIFIED, [("etag", "\"1\"")], Vec::new()),
            None => (StatusCode::OK, [("etag", "\"1\"")], png(edition)),
        }
    };
    source.answer_with(vouching("old"));
    let served = Served::layer(&source, &json!({"staleWhileRevalidate": "0"})).await;
    let tile = format!("map/{INSIDE}.png");
    served.nodes[0].get(&tile).await;
    source.answer_with(vouching("new"));
    assert_eq!(served.run_task("purge --soft", b"").await, "Softly purged every tile of map.\n");

    let first = served.nodes[1].get(&tile).await;
    first.assert_tile(&png("old"));
    assert_eq!(first.cache(), "STALE");
    for node in &served.nodes {
        eventually("the new tile is served", async || node.get(&tile).await.body == png("new")).await;
    }
    assert_eq!((outcome(&served, &format!("{INSIDE}.png")).await.as_str(), source.fetches()), ("HIT", 2));
}

#[tokio::test]
async fn a_list_purges_however_it_was_saved_and_however_long_it_is() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let kin = [INSIDE, "8/132/90", "12/2123/1441", OUTSIDE];
    let outcomes = async || join_all(kin.map(async |tile| outcome(&served, &format!("{tile}.png")).await)).await;
    outcomes().await;

    let saved: Vec<u8> =
        "\u{feff}Expired tiles;;\r\n\r\nz;x;y\r\n10;530;360\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(served.run_task("purge --tiles -", &saved).await, "Purged 1 tile of map.\n");
    assert_eq!(outcomes().await, ["MISS", "HIT", "HIT", "HIT"]);
    served.run_task("purge --tiles - --parents --children --zoom 9-14", INSIDE.as_bytes()).await;
    assert_eq!(outcomes().await, ["MISS", "HIT", "MISS", "HIT"]);
    assert_eq!(served.run_task("purge --tiles - --parents", b"\n").await, "Purged 0 tiles of map.\n");
    assert_eq!(outcomes().await, ["HIT"; 4]);

    // Scattered, so that it does not pack into one part.
    let scattered =
        (0..150_000u64).map(|index| format!("22/{}/{}", index * 7919 % (1 << 22), index * 104_729 % (1 << 22)));
    let (list, before) = (scattered.collect::<Vec<_>>(), served.nodes[0].status().await.purges.number);
    let probes = [&list[0], &list[77_777], &list[149_999], "22/5/5"];
    let outcomes = async || join_all(probes.map(async |tile| outcome(&served, &format!("{tile}.png")).await)).await;
    outcomes().await;
    assert_eq!(served.run_task("purge --tiles -", list.join("\n").as_bytes()).await, "Purged 150000 tiles of map.\n");
    assert_eq!(outcomes().await, ["MISS", "MISS", "MISS", "HIT"]);
    assert!(served.nodes[2].status().await.purges.number > before + 1);
}

#[tokio::test]
async fn a_task_that_cannot_be_done_says_why() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let pod = pods::start("a", &pods::settings(&[layer(&source, &json!({}))], 1), &[]).await;
    pod.node.push(&served.nodes[0].plan().await).await;
    let admin = served.nodes[0].admin.as_str();
    for (arguments, input, cause) in [
        (&["--admin", admin, "--layer", "mpa"][..], "", "--layer: there is no layer mpa; did you mean map?"),
        (
            &["--admin", admin, "--layer", "map", "--bbox", "-10,50,10,40"],
            "",
            "--bbox: must be west, south, east, north",
        ),
        (
            &["--admin", admin, "--layer", "map", "--dimension", "time=1"],
            "",
            "--dimension: the layer has no dimensions",
        ),
        (
            &["--admin", admin, "--layer", "map", "--tiles", "-"],
            "1/0/0\n1/0/2",
            "line 2, \"1/0/2\", has an x or a y beyond",
        ),
        (&["--admin", &served.nodes[0].tiles, "--layer", "map"], "", "is that its admin port?"),
        (&["--admin", &pod.node.admin, "--layer", "map"], "", "use --cluster"),
    ] {
        let complaint = refusal(&[&["purge"], arguments].concat(), input.as_bytes()).await;
        assert!(complaint.contains(cause), "{complaint}");
    }
    assert_eq!(served.nodes[0].status().await.purges.number, 0);
}

/// The log with one purge more.
fn extended(log: &PurgeLog, spec: &Value, settings: &Settings) -> PurgeLog {
    let spec = merged(json!({"cluster": "t", "action": "Purge", "layer": "map"}), spec);
    let Work::Purge(purge) = Task::validate(&spec).unwrap().resolve(settings).unwrap().work else { unreachable!() };
    let mut log = log.clone();
    log.append(purge, MAX_LOG_BYTES);
    log
}

async fn tell(pod: &Pod, log: &PurgeLog) {
    let reply = pod.node.call(Method::PUT, PURGES_PATH, wire::encode(&log.since(Position::default()))).await;
    assert_eq!(wire::decode::<wire::NodeStatus>(&reply.body).unwrap().purges, log.position());
}

#[tokio::test]
async fn a_fetch_under_way_and_a_node_that_is_behind_bring_nothing_back() {
    let (gate, source) = (Arc::new(tokio::sync::Semaphore::new(1)), Source::start().await);
    source.draw("old");
    // A relay in front of the source, which holds an answer back until the gate opens.
    let (held, upstream) = (gate.clone(), source.address);
    let relay = axum::Router::new().fallback(async move |uri: axum::http::Uri| {
        let body = Reply::to(CLIENT.get(format!("http://{upstream}{uri}"))).await.body;
        drop(held.acquire().await);
        body
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/{{z}}/{{x}}/{{y}}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, relay).into_future());
    let settings = pods::settings(&[layer(&source, &json!({"source": {"xyz": {"url": url}}}))], 1);
    let (entry, home) = (pods::start("entry", &settings, &[]).await, pods::start("home", &settings, &[]).await);
    // The home does not know the entry, so it cannot learn of the purge from it.
    entry.node.push(&pods::plan(1, &settings, &[(&entry, 1), (&home, u32::MAX)])).await;
    home.node.push(&pods::plan(1, &settings, &[(&home, 1)])).await;
    home.node.get("map/10/531/360.png").await;
    gate.acquire().await.unwrap().forget();

    let (tile, log) = (format!("map/{INSIDE}.png"), extended(&PurgeLog::default(), &json!({"maxZoom": 10}), &settings));
    let purging = async {
        eventually("the old tile is drawn", async || source.fetches() == 2).await;
        source.draw("new");
        tell(&entry, &log).await;
        gate.add_permits(1);
    };
    let (through_entry, ()) = tokio::join!(entry.node.get(&tile), purging);
    through_entry.assert_tile(&png(&format!("new/{INSIDE}")));
    home.node.get(&tile).await.assert_tile(&png(&format!("old/{INSIDE}")));

    // Nor does asking the earlier holder, once the entry is the home.
    entry.node.push(&pods::plan(2, &settings, &[(&entry, u32::MAX), (&home, 1)])).await;
    entry.node.get("map/10/531/360.png").await.assert_tile(&png("new/10/531/360"));

    let (slow, fetches) = (format!("map/{OUTSIDE}.png"), source.fetches());
    gate.acquire().await.unwrap().forget();
    let purging = async {
        eventually("the tile is drawn", async || source.fetches() > fetches).await;
        source.draw("newest");
        tell(&entry, &extended(&log, &json!({}), &settings)).await;
        gate.add_permits(1);
    };
    let (waiting, ()) = tokio::join!(entry.node.get(&slow), purging);
    waiting.assert_tile(&png(&format!("newest/{OUTSIDE}")));
}

#[tokio::test]
async fn nodes_learn_of_a_purge_from_each_other() {
    let source = Source::start().await;
    let settings = pods::settings(&[layer(&source, &json!({}))], 1);
    let (told, untold) = (pods::start("a", &settings, &[]).await, pods::start("b", &settings, &[]).await);
    for pod in [&told, &untold] {
        pod.node.push(&pods::plan(1, &settings, &[(&told, 1), (&untold, u32::MAX)])).await;
    }
    untold.node.get("map/0/0/0.png").await;
    let log = extended(&PurgeLog::default(), &json!({}), &settings);
    tell(&told, &log).await;
    eventually("the other node has it", async || untold.node.status().await.purges == log.position()).await;
    assert_eq!(untold.node.get("map/0/0/0.png").await.cache(), "MISS");
}
