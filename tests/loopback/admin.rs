//! The admin port and its token.

use std::{collections::BTreeSet, fs, path::Path};

use axum::http::Method;
use serde_json::json;
use tilefleet_core::wire::{self, Plan, Replica};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::support::*;

const OPEN: [&str; 3] = ["/healthz", "/readyz", "/metrics"];
const METHODS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "MADEUP"];

/// Every path under `/v1/` that the program's code names, so that a new route is tested from its first day.
fn guarded_paths() -> BTreeSet<String> {
    let mut paths =
        BTreeSet::from(["/v1", "/v1/tiles/home/0/0/0/0", "/v1/no-such-route", "/v2/plan"].map(String::from));
    let mut unread = ["core/src", "node/src"].map(|folder| Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).to_vec();
    while let Some(path) = unread.pop() {
        unread.extend(fs::read_dir(&path).into_iter().flatten().map(|entry| entry.unwrap().path()));
        for rest in fs::read_to_string(path).unwrap_or_default().split("\"/v1/").skip(1) {
            let route = rest.split(['"', '{', ' ']).next().unwrap().trim_end_matches('/');
            paths.extend([format!("/v1/{route}"), format!("/v1/{route}/0")]);
        }
    }
    assert!(["/v1/plan", "/v1/heartbeat", "/v1/turns"].iter().all(|path| paths.contains(*path)), "{paths:?}");
    paths
}

/// The first status after a request's head. No body follows, so an answer that waits for one never comes.
async fn status_of_head(port: &str, line: &str, headers: &str) -> u16 {
    let mut stream = BufReader::new(TcpStream::connect(port.trim_start_matches("http://")).await.unwrap());
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: t\r\n{headers}\r\n").as_bytes()).await.unwrap();
    let mut status = String::new();
    within_a_minute(line, stream.read_line(&mut status)).await.unwrap();
    status.split(' ').nth(1).unwrap_or_else(|| panic!("{line}: no answer")).parse().unwrap()
}

#[tokio::test]
async fn without_the_token_every_route_refuses_by_any_method_before_its_body_is_sent() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let admin = &served.nodes[0].admin;
    for path in OPEN {
        assert_eq!(status_of_head(admin, &format!("GET {path}"), "").await, 200);
    }
    let disguised = ["//v1/plan", "/%761/plan", "/V1/plan", "/healthz/../v1/plan", "/metrics/", "/v1/plan?/healthz"];
    for path in guarded_paths().into_iter().chain(disguised.map(String::from)).chain([format!("{admin}/v1/plan")]) {
        for method in METHODS {
            let body = "Content-Length: 100\r\nExpect: 100-continue\r\n";
            assert_eq!(status_of_head(admin, &format!("{method} {path}"), body).await, 401, "{method} {path}");
        }
    }
    for (credentials, status) in [
        ("Bearer".into(), 401),
        (format!("Bearer {}", &TOKEN[..TOKEN.len() - 1]), 401),
        (format!("Bearer {TOKEN}x"), 401),
        (format!("Basic {TOKEN}"), 401),
        (format!("bearer {TOKEN}"), 200),
    ] {
        let header = format!("Authorization: {credentials}\r\n");
        assert_eq!(status_of_head(admin, "GET /v1/plan", &header).await, status, "{credentials}");
    }
}

#[tokio::test]
async fn no_admin_route_is_on_the_tile_port_even_with_the_token() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let token = format!("Authorization: Bearer {TOKEN}\r\n");
    for path in guarded_paths().into_iter().chain(OPEN.map(String::from)) {
        for (method, status) in [("GET", 404), ("POST", 405), ("PUT", 405), ("DELETE", 405)] {
            let line = format!("{method} {path}");
            assert_eq!(status_of_head(&served.nodes[0].tiles, &line, &token).await, status, "{line}");
        }
    }
}

#[tokio::test]
async fn an_oversized_document_is_refused_before_it_is_sent_and_one_of_no_stated_length_at_the_limit() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let (admin, too_long) = (&served.nodes[0].admin, wire::MAX_DOCUMENT_BYTES + 1);
    let token = format!("Authorization: Bearer {TOKEN}\r\n");
    for line in ["PUT /v1/plan", "POST /v1/heartbeat", "POST /v1/parcels/1"] {
        assert_eq!(status_of_head(admin, line, &format!("{token}Content-Length: {too_long}\r\n")).await, 413, "{line}");
    }
    let first_chunk = format!("{token}Transfer-Encoding: chunked\r\n\r\n{too_long:x}\r\n{}", " ".repeat(too_long));
    assert_eq!(status_of_head(admin, "PUT /v1/plan", &first_chunk).await, 413);
}

#[tokio::test]
async fn a_bad_plan_is_refused_and_changes_nothing() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let node = &served.nodes[0];
    let replicas = vec![Replica { key: "1/0/0/0".parse().unwrap(), holders: vec![3] }];
    let plan = Plan { version: u64::MAX, ..node.plan().await };
    let members = vec![plan.members[0].clone(); wire::MAX_MEMBERS + 1];
    let copies = vec![Replica { holders: Vec::new(), ..replicas[0] }; wire::MAX_REPLICATED_TILES + 1];
    for (body, cause) in [
        (wire::encode(&Plan { replicas, ..plan.clone() }), "not a member"),
        (wire::encode(&Plan { members, ..plan.clone() }), "too many members"),
        (wire::encode(&Plan { replicas: copies, ..plan }), "too many tiles"),
        (b"{\"format\":2}".to_vec(), "format 2"),
        (b"{".to_vec(), "malformed"),
    ] {
        node.call(Method::PUT, wire::PLAN_PATH, body).await.assert_error(400, cause);
    }
    assert_ne!(node.status().await.plan_version, u64::MAX);
    node.get("map/0/0/0.png").await.assert_tile(&png("/0/0/0"));
}

#[tokio::test]
async fn metrics_bear_our_prefix_and_logs_are_json() {
    let source = Source::start().await;
    let layers = [layer(&source, &json!({})), layer(&source, &json!({"name": "other"}))];
    let served = Served::spec(&spec(&layers, &json!({})), &[]).await;
    for tile in ["map/0/0/0.png", "other/0/0/0.png", "unknown/0/0/0.png"] {
        served.nodes[0].get(tile).await;
    }
    let metrics = served.nodes[0].metrics().await;
    assert!(metrics.lines().all(|line| line.starts_with('#') || line.starts_with("tilefleet_")), "{metrics}");
    assert_eq!(metrics.matches("# TYPE tilefleet_requests_total counter").count(), 1);
    assert_eq!(metrics.matches("\ntilefleet_requests_total{").count(), 2);
    let log = served.process.log();
    assert!(!log.is_empty() && log.lines().all(|line| line.parse::<serde_json::Value>().is_ok()), "{log}");
}
