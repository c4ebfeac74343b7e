//! One client or one source that misbehaves does not take the others down.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use futures::{StreamExt, stream};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket},
};

use crate::support::{pods::*, *};

#[tokio::test]
async fn a_long_query_is_not_passed_between_nodes() {
    let source = Source::wms().await;
    let served =
        Served::spec(&spec(&[wms_layer(&source, &json!({}), &json!({"pools": ["small"]}))], &json!({})), &[]).await;
    let mut client = TcpSocket::new_v4().unwrap().connect(served.nodes[0].address()).await.unwrap();
    let request = format!("GET /wms?REQUEST=GetLegendGraphic&LAYER=map&x={} HTTP/1.0\r\n\r\n", "'".repeat(15_000));
    client.write_all(request.as_bytes()).await.unwrap();
    let mut reply = String::new();
    client.read_to_string(&mut reply).await.unwrap();
    assert!(reply.ends_with("<p>GetLegendGraphic</p>"), "{reply}");
}

#[tokio::test]
async fn clients_that_do_not_read_hold_a_bounded_amount_of_memory() {
    let source = Source::start().await;
    let tile = png_of_size(8 << 20);
    source.answer_with(move |_| tile.clone());
    let served = Served::layer(&source, &json!({"pools": ["large"]})).await;
    let (mut clients, mut statuses) = (Vec::new(), Vec::new());
    for _ in 0..14 {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        let mut client = socket.connect(served.nodes[2].address()).await.unwrap();
        client.write_all(b"GET /tiles/map/0/0/0.png HTTP/1.1\r\nHost: t\r\n\r\n").await.unwrap();
        let mut start = [0; 12];
        client.read_exact(&mut start).await.unwrap();
        statuses.push(String::from_utf8_lossy(&start[9..]).into_owned());
        clients.push(client);
    }
    assert_eq!(statuses, [vec!["200"; 12], vec!["503"; 2]].concat());
    drop(clients);
    eventually("there is room again", async || served.nodes[2].get("map/0/0/0.png").await.status == 200).await;
}

#[tokio::test]
async fn a_source_whose_bodies_stall_leaves_room_for_another() {
    let (stalling, healthy) = (Source::start().await, Source::start().await);
    stalling.answer_with(|_| {
        Body::from_stream(stream::iter([Ok::<_, Infallible>(png_of_size(100_000))]).chain(stream::pending()))
    });
    healthy.answer_with(|_| png_of_size(120_000));
    let slow = json!({"name": "slow", "source": {"xyz": {"url": stalling.url(), "timeout": "10m"}}});
    let pools = json!({"pools": [{"name": "one", "cacheCapacity": "8Mi"}]});
    let served = Served::spec(&spec(&[layer(&stalling, &slow), layer(&healthy, &json!({}))], &pools), &[]).await;
    let node = &served.nodes[0];
    let stuck = futures::future::join_all((0..40).map(async |x| node.get(&format!("slow/9/{x}/0.png")).await));
    let other = async {
        eventually("all are under way", async || stalling.fetches() == 40).await;
        node.get("map/0/0/0.png").await
    };
    tokio::select! {
        _ = stuck => panic!("the stalled bodies ended"),
        reply = other => reply.assert_tile(&png_of_size(120_000)),
    }
}

#[tokio::test]
async fn a_tile_that_breaks_its_renderer_is_not_taken_to_another() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let xyz = json!({"xyz": {"url": format!("http://{}/{{quadkey}}", listener.local_addr().unwrap())}});
    let served = Served::layer(&Source::start().await, &json!({"source": xyz})).await;
    let crash = async {
        let _connection = listener.accept().await.unwrap();
        tokio::time::sleep(Duration::from_millis(300)).await;
    };
    // A second request would never be answered, and so end in another error.
    let (reply, ()) = tokio::join!(served.nodes[0].get("map/1/0/0.png"), crash);
    reply.assert_error(502, "closed the connection");
}

#[tokio::test]
async fn a_home_whose_own_renderer_is_gone_gives_way_to_the_next_before_it_serves_stale() {
    let (failing, healthy) = (Source::start().await, Source::start().await);
    healthy.answer_with(|_| png("new"));
    let fields = json!({"source": {"xyz": {"url": "http://127.0.0.1:${PORT}/{quadkey}"}}, "ttl": "100ms", "staleWhileRevalidate": "0"});
    let settings = settings(&[layer(&healthy, &fields)], 1);
    let pod = async |name, source: &Source| {
        start_with(name, &settings, &[], &[("PORT", &source.address.port().to_string())]).await
    };
    let (entrance, home) = tokio::join!(pod("entrance", &healthy), pod("home", &failing));
    let plan = plan(1, &settings, &[(&entrance, 1), (&home, u32::MAX)]);
    tokio::join!(entrance.node.push(&plan), home.node.push(&plan));
    failing.answer_with(|_| ([("connection", "close")], png("old")));
    entrance.node.get("map/1/0/0.png").await.assert_tile(&png("old"));
    drop(failing);
    tokio::time::sleep(Duration::from_millis(150)).await;
    entrance.node.get("map/1/0/0.png").await.assert_tile(&png("new"));
}

#[tokio::test]
async fn one_slow_tile_does_not_make_a_layer_serve_stale() {
    let source = Source::start().await;
    let fields = json!({"source": {"xyz": {"url": source.url(), "timeout": "2s"}}, "ttl": "1s", "staleWhileRevalidate": "0", "pools": ["small"]});
    let served = Served::layer(&source, &fields).await;
    served.nodes[0].get("map/0/0/0.png").await;
    source.delay(Duration::from_mins(1));
    assert_eq!(served.nodes[0].get("map/9/0/0.png").await.status, 504);
    source.delay(Duration::ZERO);
    assert_eq!(served.nodes[0].get("map/0/0/0.png").await.cache(), "MISS");
}

fn limited(layers: &[serde_json::Value], source: &Source, per_second: f64) -> serde_json::Value {
    let limits = json!([{"host": source.address.to_string(), "requestsPerSecond": per_second}]);
    spec(layers, &json!({"sourceLimits": limits, "pools": [{"name": "one", "cacheCapacity": "8Mi"}]}))
}

async fn send_and_wait_for_nothing(node: &Node, tile: &str) -> tokio::net::TcpStream {
    let mut client = tokio::net::TcpStream::connect(node.address()).await.unwrap();
    client.write_all(format!("GET /tiles/{tile} HTTP/1.1\r\nHost: t\r\n\r\n").as_bytes()).await.unwrap();
    client
}

#[tokio::test]
async fn a_client_goes_before_the_fetches_of_those_who_hung_up() {
    let source = Source::start().await;
    let served = Served::spec(&limited(&[layer(&source, &json!({}))], &source, 1.0), &[]).await;
    let node = &served.nodes[0];
    let quitters = futures::future::join_all(
        (0..25).map(async |x| send_and_wait_for_nothing(node, &format!("map/9/{x}/0.png")).await),
    )
    .await;
    eventually("all are in line", async || node.metric("tilefleet_held_requests_total").await == 25).await;
    drop(quitters);
    node.get("map/0/0/0.png").await.assert_tile(&png("/0/0/0"));
    assert!(source.fetches() < 15, "{}", source.fetches());
}

#[tokio::test]
async fn a_client_goes_before_the_refreshes_of_stale_tiles() {
    let source = Source::start().await;
    let rules = json!({"ttl": "1ms", "staleWhileRevalidate": "1h"});
    let served = Served::spec(&limited(&[layer(&source, &rules)], &source, 4.0), &[]).await;
    let view = async || {
        futures::future::join_all((0..24).map(async |x| served.nodes[0].get(&format!("map/9/{x}/0.png")).await)).await
    };
    view().await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    assert!(view().await.iter().all(|reply| reply.cache() == "STALE"));
    served.nodes[0].get("map/0/0/0.png").await.assert_tile(&png("/0/0/0"));
    let place = source.seen().iter().position(|seen| seen.target == "/0/0/0").unwrap();
    assert!(place < 24 + 20, "{place}");
}

#[tokio::test]
async fn a_long_line_at_one_server_holds_up_no_other() {
    let (crowded, idle) = (Source::start().await, Source::start().await);
    let mut layers: Vec<_> = (0..5).map(|index| layer(&crowded, &json!({"name": format!("l{index}")}))).collect();
    layers.push(layer(&idle, &json!({"source": {"xyz": {"url": idle.url(), "timeout": "5s"}}})));
    let served = Served::spec(&limited(&layers, &crowded, 0.5), &[]).await;
    let node = &served.nodes[0];
    let tiles: Vec<_> = (0..600).map(|index| format!("l{}/12/{index}/0.png", index % 5)).collect();
    let _waiting = futures::future::join_all(tiles.iter().map(|tile| send_and_wait_for_nothing(node, tile))).await;
    eventually("all are in line", async || node.metric("tilefleet_held_requests_total").await == 600).await;
    node.get("map/0/0/0.png").await.assert_tile(&png("/0/0/0"));
}
