//! What happens when a tile's time is up.

use std::time::Duration;

use axum::{http::StatusCode, response::IntoResponse};
use serde_json::json;
use tokio::time::sleep;

use crate::support::*;

const PAST_TTL: Duration = Duration::from_millis(250);

#[tokio::test]
async fn an_expired_tile_is_revalidated_with_what_the_source_gave() {
    let date = "Mon, 21 Dec 2026 00:00:00 GMT";
    for (given, asked, value) in [("etag", "if-none-match", "W/\"1\""), ("last-modified", "if-modified-since", date)] {
        let source = Source::start().await;
        source.answer_with(move |seen| match seen.headers.get(asked) {
            Some(held) if held == value => StatusCode::NOT_MODIFIED.into_response(),
            _ => ([(given, value)], png("drawn")).into_response(),
        });
        let served = Served::layer(&source, &json!({"ttl": "200ms", "staleWhileRevalidate": "0"})).await;
        for node in &served.nodes {
            node.get("map/0/0/0.png").await.assert_tile(&png("drawn"));
            sleep(PAST_TTL).await;
        }
        assert_eq!(served.metric("tilefleet_source_requests_total \"tile\"").await, 1);
        assert_eq!(served.metric("tilefleet_source_requests_total \"unchanged\"").await, 2);
    }
}

#[tokio::test]
async fn a_stale_tile_is_served_at_once_while_one_fetch_refreshes_it() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"ttl": "200ms", "staleWhileRevalidate": "1h"})).await;
    served.nodes[0].get("map/0/0/0.png").await;
    sleep(PAST_TTL).await;
    source.answer_with(|_| png("new"));
    source.hold(true);
    for node in &served.nodes {
        let reply = node.get("map/0/0/0.png").await;
        reply.assert_tile(&png("/0/0/0"));
        assert_eq!(reply.cache(), "STALE");
    }
    source.hold(false);
    eventually("the refresh lands", async || served.metric("tilefleet_source_requests_total").await == 2).await;
    assert_eq!(source.fetches(), 2);
    eventually("the new tile is served", async || served.nodes[0].get("map/0/0/0.png").await.body == png("new")).await;
}

#[tokio::test]
async fn a_tile_past_stale_if_error_is_not_served() {
    let source = Source::start().await;
    let rules = json!({"ttl": "100ms", "staleWhileRevalidate": "0", "staleIfError": "100ms"});
    let served = Served::layer(&source, &rules).await;
    served.nodes[0].get("map/0/0/0.png").await;
    sleep(PAST_TTL).await;
    source.answer_with(|_| StatusCode::INTERNAL_SERVER_ERROR);
    served.nodes[0].get("map/0/0/0.png").await.assert_error(502, "status 500");
}

#[tokio::test]
async fn a_source_that_hangs_gives_the_old_tile_or_504() {
    let source = Source::start().await;
    let xyz = json!({"xyz": {"url": source.url(), "timeout": "2s"}});
    let served = Served::layer(&source, &json!({"source": xyz, "ttl": "200ms", "staleWhileRevalidate": "0"})).await;
    served.nodes[0].get("map/0/0/0.png").await.assert_tile(&png("/0/0/0"));
    source.delay(Duration::from_mins(2));
    served.nodes[0].get("map/1/0/0.png").await.assert_error(504, "did not answer in time");
    for node in &served.nodes {
        assert_eq!(node.get("map/0/0/0.png").await.cache(), "STALE");
    }
}
