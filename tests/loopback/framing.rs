//! Where requests and replies begin and end, and how large they may be.

use std::net::SocketAddr;

use axum::response::IntoResponse;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::*;

const TILE: &str = "/tiles/map/0/0/0.png";

/// All that the node says until it closes the connection.
async fn exchange(address: SocketAddr, requests: &str) -> String {
    let mut client = TcpStream::connect(address).await.unwrap();
    client.write_all(requests.as_bytes()).await.unwrap();
    let mut replies = Vec::new();
    client.read_to_end(&mut replies).await.unwrap();
    String::from_utf8_lossy(&replies).into()
}

fn statuses(replies: &str) -> Vec<&str> {
    replies.split("HTTP/1.").skip(1).map(|reply| &reply[2..5]).collect()
}

async fn one_node(source: &Source) -> Served {
    let layers = [layer(source, &json!({})), layer(source, &json!({"name": "roads", "format": "pbf"}))];
    Served::spec(&spec(&layers, &json!({"pools": [{"name": "one", "cacheCapacity": "8Mi"}]})), &[]).await
}

#[tokio::test]
async fn a_request_gets_the_same_reply_with_and_without_hyper() {
    let source = Source::start().await;
    source.answer_with(|seen| match &*seen.target {
        "/0/0/0" => png("tile").into_response(),
        "/1/0/0" => gzip(&vector_tile("roads")).into_response(),
        _ => ().into_response(),
    });
    let served = one_node(&source).await;
    let node = &served.nodes[0];
    let revalidation = format!("If-None-Match: {}\r\n", node.get("map/0/0/0.png").await.header("etag"));
    tokio::join!(node.get("roads/1/0/0.pbf"), node.get("roads/2/0/0.pbf"));
    for (path, header, status) in [
        (TILE, "", "200"),
        (TILE, &revalidation, "304"),
        ("/tiles/roads/1/0/0.pbf", "", "200"),
        ("/tiles/roads/1/0/0.pbf", "Accept-Encoding: br\r\nACCEPT-ENCODING: gzip\r\n", "200"),
        ("/tiles/roads/2/0/0.pbf", "", "204"),
        ("/tiles/map/0/x/0.png", "", "400"),
        ("/tiles/map.json", "", "200"),
        ("/tms/1.0.0/map/0/0/0.png", "", "200"),
        ("/nothing", "", "404"),
    ] {
        for (method, version) in [("GET", "1.1"), ("HEAD", "1.1"), ("OPTIONS", "1.1"), ("GET", "1.0")] {
            // A body is what takes a request to hyper.
            let [plain, by_hyper] = ["\r\n", "Content-Length: 1\r\n\r\nx"].map(async |end| {
                let request =
                    format!("{method} {path} HTTP/{version}\r\nHost: t\r\nConnection: close\r\n{header}{end}");
                let reply = exchange(node.address(), &request).await;
                let (head, body) = reply.split_once("\r\n\r\n").unwrap();
                let undated = head.lines().map(|line| if line.starts_with("date: ") { "date" } else { line });
                let mut lines: Vec<_> = undated.map(String::from).collect();
                lines.sort();
                (lines, body.to_owned())
            });
            let plain = plain.await;
            assert_eq!(statuses(&plain.0[0]), [if method == "OPTIONS" { "204" } else { status }], "{method} {path}");
            assert_eq!(plain, by_hyper.await, "{method} {path} {header}");
        }
    }
}

#[tokio::test]
async fn requests_sent_ahead_are_answered_in_order_and_a_body_is_never_taken_for_one() {
    let source = Source::start().await;
    let served = one_node(&source).await;
    let get = |path: &str, rest: &str| format!("GET {path} {rest}\r\n\r\n");
    let (kept, last) = (get(TILE, "HTTP/1.1"), get("/nothing", "HTTP/1.1\r\nConnection: TE, Close"));
    let with = |headers: &str| get(TILE, &format!("HTTP/1.1\r\n{headers}"));
    for (requests, expected) in [
        (kept.repeat(300) + &last + &kept, [vec!["200"; 300], vec!["404"]].concat()),
        (get(TILE, "HTTP/1.0") + &last, vec!["200"]),
        (get(TILE, "HTTP/1.0\r\nConnection: keep-alive") + &last, vec!["200", "404"]),
        (with("Content-Length: 0") + &last, vec!["200", "404"]),
        (kept.clone() + &with(&format!("Content-Length: {}", last.len())) + &last, vec!["200", "200"]),
        (with("Transfer-Encoding: chunked") + &format!("{:x}\r\n{last}\r\n0\r\n\r\n", last.len()), vec!["200"]),
        (with("Content-Length: 0\r\nContent-Length: 9") + &last, vec!["400"]),
        (with("Transfer-Encoding : chunked") + &last, vec!["400"]),
        (with("Transfer-Encoding: gzip") + &last, vec!["400"]),
    ] {
        assert_eq!(statuses(&exchange(served.nodes[0].address(), &requests).await), expected, "{requests:.200}");
    }
}

#[tokio::test]
async fn what_is_too_large_is_refused_without_waiting_for_its_end() {
    let source = Source::start().await;
    let served = one_node(&source).await;
    let node = &served.nodes[0];
    let long = |bytes| "a".repeat(bytes);
    for address in [node.address(), node.admin.trim_start_matches("http://").parse().unwrap()] {
        for (request, status, cause) in [
            (format!("GET /{} HTTP/1.1\r\n\r\n", long(20_000)), "414", "URL is longer than 16 KiB"),
            (format!("GET /{}", long(1_000_000)), "414", "URL is longer than 16 KiB"),
            (format!("GET / HTTP/1.1\r\nCookie: {}", long(1_000_000)), "431", "more than 64 KiB"),
            (format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(101)), "431", "more than 100 headers"),
            (
                format!("PUT /v1/plan HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 40000000\r\n\r\n{{"),
                "413",
                "body is longer than",
            ),
        ] {
            let reply = exchange(address, &request).await;
            assert!(statuses(&reply) == [status] && reply.contains(cause), "{request:.40}: {reply}");
        }
    }
    let within = format!("GET {TILE}?{} HTTP/1.0\r\nCookie: {}\r\n\r\n", long(16_000), long(40_000));
    assert_eq!(statuses(&exchange(node.address(), &within).await), ["200"]);
}
