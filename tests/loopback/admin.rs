//! The admin port and its token.

use axum::http::Method;
use serde_json::json;
use tilefleet_core::wire::{self, Plan, Replica};

use crate::support::*;

#[tokio::test]
async fn only_health_and_metrics_are_open_and_none_of_it_is_on_the_tile_port() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let node = &served.nodes[0];
    let open = ["/healthz", "/readyz", "/metrics"];
    let guarded = [
        "/v1/plan",
        "/v1/window",
        "/v1/status",
        "/v1/heartbeat",
        "/v1/tiles/home/0/0/0/0",
        "/v1/parcels",
        "/v1/recall/0/0/0/0",
        "/v1/enquiries/0",
        "/v1/other",
    ];
    for path in open {
        assert_eq!(Reply::to(CLIENT.get(format!("{}{path}", node.admin))).await.status, 200);
    }
    for (path, method) in
        guarded.iter().flat_map(|path| [Method::GET, Method::PUT, Method::POST].map(|method| (path, method)))
    {
        let request = || CLIENT.request(method.clone(), format!("{}{path}", node.admin));
        for request in [request(), request().bearer_auth(""), request().bearer_auth(&TOKEN[1..])] {
            assert_eq!(Reply::to(request).await.status, 401, "{method} {path}");
        }
    }
    for path in open.iter().chain(&guarded) {
        assert_eq!(Reply::to(CLIENT.get(format!("{}{path}", node.tiles)).bearer_auth(TOKEN)).await.status, 404);
    }
}

#[tokio::test]
async fn a_bad_plan_is_refused_and_changes_nothing() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let node = &served.nodes[0];
    let replicas = vec![Replica { key: "1/0/0/0".parse().unwrap(), holders: vec![3] }];
    let stray = wire::encode(&Plan { version: u64::MAX, replicas, ..node.plan().await });
    for (body, cause) in
        [(stray, "not a member"), (b"{\"format\":2}".to_vec(), "format 2"), (b"{".to_vec(), "malformed")]
    {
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
