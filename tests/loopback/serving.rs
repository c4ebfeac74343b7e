//! Faults that other tile caches have had in serving a tile.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    http::{Method, StatusCode},
};
use bytes::Bytes;
use futures::{future::join_all, stream};
use serde_json::json;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::support::*;

#[tokio::test]
async fn an_exception_report_with_status_200_is_an_error_and_is_not_kept() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    source.answer_with(|_| ([("content-type", "image/png")], "<?xml version=\"1.0\"?><ServiceExceptionReport/>"));
    for node in &served.nodes {
        node.get("map/1/0/0.png").await.assert_error(502, "not a PNG");
    }
    source.answer_with(|_| png("drawn"));
    for node in &served.nodes {
        node.get("map/1/0/0.png").await.assert_tile(&png("drawn"));
    }
}

#[tokio::test]
async fn a_503_is_an_error_that_nothing_keeps() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    for (x, node) in served.nodes.iter().enumerate() {
        let tile = format!("map/2/{x}/0.png");
        source.answer_with(|_| (StatusCode::SERVICE_UNAVAILABLE, png("a picture of an error")));
        node.get(&tile).await.assert_error(502, "status 503");
        source.answer_with(|_| png("drawn"));
        node.get(&tile).await.assert_tile(&png("drawn"));
    }
    assert_eq!(source.fetches(), 6);
}

#[tokio::test]
async fn an_empty_tile_is_remembered_and_answered_as_its_layer_says() {
    let source = Source::start().await;
    source.answer_with(|seen| seen.target.rsplit('/').next().unwrap().parse::<StatusCode>().unwrap());
    let layers = [
        json!({}),
        json!({"name": "vector", "format": "pbf"}),
        json!({"name": "strict", "emptyTile": "NotFound"}),
        json!({"name": "blank", "emptyTile": "NoContent"}),
    ];
    let served = Served::spec(&spec(&layers.map(|fields| layer(&source, &fields)), &json!({})), &[]).await;
    for (status, node) in [204, 404, 200].iter().flat_map(|status| served.nodes.iter().map(move |node| (status, node)))
    {
        for (tile, expected) in [("vector/9/0/@.pbf", 204), ("strict/9/0/@.png", 404), ("blank/9/0/@.png", 204)] {
            let reply = node.get(&tile.replace('@', &status.to_string())).await;
            assert_eq!((reply.status, reply.body.len()), (expected, 0));
            assert_eq!(reply.header("cache-control"), "public, max-age=300");
        }
        let reply = node.get(&format!("map/9/0/{status}.png")).await;
        assert_eq!((reply.status, reply.header("content-type")), (200, "image/png"));
        let mut image = png::Decoder::new(std::io::Cursor::new(reply.body)).read_info().unwrap();
        let mut pixels = vec![1; 256 * 256 * 4];
        assert_eq!(image.next_frame(&mut pixels).unwrap().color_type, png::ColorType::Rgba);
        assert!(pixels.iter().all(|&channel| channel == 0));
    }
    assert_eq!(source.fetches(), 3 * 4);
}

#[tokio::test]
async fn an_empty_tile_is_asked_for_again_after_its_own_ttl() {
    let source = Source::start().await;
    source.answer_with(|_| StatusCode::NOT_FOUND);
    let served = Served::layer(&source, &json!({"emptyTtl": "200ms", "emptyTile": "NoContent"})).await;
    assert_eq!(served.nodes[0].get("map/0/0/0.png").await.status, 204);
    source.answer_with(|_| png("drawn"));
    tokio::time::sleep(Duration::from_millis(250)).await;
    served.nodes[0].get("map/0/0/0.png").await.assert_tile(&png("drawn"));
}

#[tokio::test]
async fn every_client_can_decode_a_gzipped_vector_tile_announced_or_not() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"format": "pbf"})).await;
    let plain = vector_tile("roads");
    let mut outcomes = std::collections::BTreeSet::new();
    for (y, announced) in [("content-encoding", "gzip"), ("x-other", "")].into_iter().enumerate() {
        source.answer_with(move |_| ([announced], gzip(&vector_tile("roads"))));
        for (x, accepted) in ["gzip, deflate, br", "identity", "gzip;q=0"].into_iter().enumerate() {
            for node in served.nodes.iter().chain(&served.nodes) {
                let reply = node.get_with(&format!("map/5/{x}/{y}.pbf"), &[("accept-encoding", accepted)]).await;
                assert_eq!(reply.header("content-encoding"), if x == 0 { "gzip" } else { "" });
                assert_eq!(if x == 0 { gunzip(&reply.body) } else { reply.body.to_vec() }, plain);
                assert_eq!(reply.header("vary"), "Accept-Encoding");
                assert_eq!(reply.header("content-type"), "application/x-protobuf");
                outcomes.insert((y, x, reply.cache().to_owned()));
            }
        }
    }
    assert_eq!(outcomes.len(), 2 * 3 * 3, "each was a miss, a hit and a peer hit: {outcomes:?}");
    served.nodes[0].get("map/5/0/0.mvt").await.assert_tile(&plain);
}

#[tokio::test]
async fn every_reply_allows_any_origin() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let node = &served.nodes[0];
    let origin = ("origin", "https://maps.example");
    let first = node.get("map/0/0/0.png").await;
    let unchanged = node.get_with("map/0/0/0.png", &[origin, ("if-none-match", first.header("etag"))]).await;
    let hit = node.get_with("map/0/0/0.png", &[origin]).await;
    source.answer_with(|_| StatusCode::INTERNAL_SERVER_ERROR);
    let other = |method| Reply::to(CLIENT.request(method, format!("{}/tiles/map/0/0/0.png", node.tiles)));
    let preflight = other(Method::OPTIONS).await;
    assert!(preflight.header("access-control-allow-methods").contains("GET"));
    let errors = [node.get("map/1/0/0.png").await, node.get("none/0/0/0.png").await, other(Method::POST).await];
    let replies: Vec<_> = [first, unchanged, hit, preflight].into_iter().chain(errors).collect();
    assert_eq!(replies.iter().map(|reply| reply.status).collect::<Vec<_>>(), [200, 304, 200, 204, 502, 404, 405]);
    for reply in replies {
        assert_eq!(reply.header("access-control-allow-origin"), "*");
        assert!(reply.header("access-control-expose-headers").contains("X-Cache"));
    }
}

#[tokio::test]
async fn a_matching_etag_gives_304_on_any_node() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"maxAge": "10m"})).await;
    let first = served.nodes[0].get("map/3/1/2.png").await;
    let etag = first.header("etag");
    assert!(etag.len() > 2 && etag.starts_with('"') && etag.ends_with('"'), "{etag}");
    assert_ne!(served.nodes[0].get("map/3/2/1.png").await.header("etag"), etag);
    for node in &served.nodes {
        for held in [etag, &format!("W/{etag}"), &format!("\"other\", {etag}"), "*"] {
            let reply = node.get_with("map/3/1/2.png", &[("if-none-match", held)]).await;
            assert_eq!((reply.status, reply.body.len(), reply.header("etag")), (304, 0, etag));
            assert_eq!(reply.header("cache-control"), "public, max-age=600");
        }
        node.get_with("map/3/1/2.png", &[("if-none-match", "\"other\"")]).await.assert_tile(&first.body);
    }
}

#[tokio::test]
async fn head_gives_the_headers_of_get_and_no_body() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    for node in &served.nodes {
        let head = Reply::to(CLIENT.head(format!("{}/tiles/map/0/0/0.png", node.tiles))).await;
        let get = node.get("map/0/0/0.png").await;
        assert_eq!((head.status, head.body.len()), (200, 0));
        assert_eq!(head.header("content-length"), get.body.len().to_string());
        assert_eq!((head.header("etag"), head.header("content-type")), (get.header("etag"), "image/png"));
    }
    assert_eq!(source.fetches(), 1);
}

#[tokio::test]
async fn a_burst_over_three_nodes_is_one_fetch_though_the_first_client_hangs_up() {
    let source = Source::start().await;
    source.delay(Duration::from_secs(1));
    let served = Served::layer(&source, &json!({})).await;
    // Each node takes a turn as the first client's, so it is both the home and not.
    for (x, first) in served.nodes.iter().enumerate() {
        let tile = format!("map/2/{x}/0.png");
        let mut quitter = TcpStream::connect(first.address()).await.unwrap();
        quitter.write_all(format!("GET /tiles/{tile} HTTP/1.1\r\nHost: t\r\n\r\n").as_bytes()).await.unwrap();
        eventually("the fetch begins", async || source.fetches() > x).await;
        drop(quitter);
        for reply in join_all(served.nodes.iter().cycle().take(199).map(|node| node.get(&tile))).await {
            reply.assert_tile(&png(&format!("/2/{x}/0")));
        }
        assert_eq!(source.fetches(), x + 1);
    }
}

#[tokio::test]
async fn an_expired_tile_is_served_stale_while_the_source_is_down_and_refreshed_after() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"ttl": "300ms", "staleWhileRevalidate": "0"})).await;
    served.nodes[0].get("map/0/0/0.png").await;
    source.answer_with(|_| StatusCode::BAD_GATEWAY);
    tokio::time::sleep(Duration::from_millis(350)).await;
    for node in &served.nodes {
        let reply = node.get("map/0/0/0.png").await;
        reply.assert_tile(&png("/0/0/0"));
        assert_eq!((reply.cache(), reply.header("cache-control")), ("STALE", "public, max-age=0"));
    }
    source.answer_with(|_| png("new"));
    for node in &served.nodes {
        let reply = node.get("map/0/0/0.png").await;
        reply.assert_tile(&png("new"));
        assert_ne!(reply.cache(), "STALE");
    }
}

#[tokio::test]
async fn a_key_that_the_source_echoes_is_in_no_reply_log_metric_or_status() {
    let source = Source::start().await;
    source
        .answer_with(|seen| (StatusCode::INTERNAL_SERVER_ERROR, [("x-url", seen.target.clone())], seen.target.clone()));
    let (closed, _kept) = closed_port();
    let with_url = |name: &str, url: String| layer(&source, &json!({"name": name, "source": {"xyz": {"url": url}}}));
    let layers = [
        with_url("variable", source.url() + "?key=${MAP_KEY}"),
        with_url("literal", source.url() + "?key=sesame"),
        with_url("closed", format!("http://me:sesame@{closed}/sesame/{{quadkey}}?key=sesame")),
    ];
    let served = Served::spec(&spec(&layers, &json!({})), &[("MAP_KEY", "sesame"), ("RUST_LOG", "trace")]).await;
    let mut said = String::new();
    for node in &served.nodes {
        for (name, cause) in [("variable", "status 500"), ("literal", "status 500"), ("closed", "refused")] {
            let reply = node.get(&format!("{name}/0/0/0.png")).await;
            reply.assert_error(502, cause);
            said += &reply.whole();
        }
        let catalog = Reply::to(CLIENT.get(format!("{}/layers.json", node.tiles))).await;
        said.extend([node.metrics().await, format!("{:?}", node.status().await), catalog.whole()]);
    }
    said += &served.process.log();
    assert!(source.seen().iter().all(|seen| seen.target == "/0/0/0?key=sesame"));
    assert!(said.contains("a fetch failed") && !said.contains("sesame") && !said.contains(TOKEN), "{said}");
}

#[tokio::test]
async fn an_endless_body_is_cut_off_and_not_stored() {
    let source = Source::start().await;
    source.answer_with(|_| {
        let chunks =
            std::iter::once(png("a fair start").into()).chain(std::iter::repeat(Bytes::from(vec![0; 1 << 16])));
        Body::from_stream(stream::iter(chunks.map(Ok::<_, Infallible>)))
    });
    let served = Served::layer(&source, &json!({})).await;
    let tiles: Vec<_> = (0..12).map(|x| format!("map/4/{x}/0.png")).collect();
    for reply in join_all(tiles.iter().map(|tile| served.nodes[0].get(tile))).await {
        reply.assert_error(502, "larger than 8 MiB");
    }
    assert_eq!(served.stored_tiles().await, 0);
}

#[tokio::test]
async fn a_path_that_is_no_tile_is_refused_without_asking_the_source() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"name": "a:b", "minZoom": 2, "maxZoom": 9})).await;
    for (path, status, cause) in [
        ("other/2/0/0.png", 404, "no such layer"),
        ("a:b/2/0.png", 404, "tiles are at"),
        ("a:b/2/0/0", 404, "tiles are at"),
        ("a:b/2/0/0.pbf", 404, "end in .png"),
        ("a:b/1/0/0.png", 404, "z must be from 2 to 9"),
        ("a:b/258/0/0.png", 404, "z must be from 2 to 9"),
        ("a:b/2/4/0.png", 404, "x must be from 0 to 3"),
        ("a:b/2/0/4294967296.png", 404, "y must be from 0 to 3"),
        ("a:b/2/0/0@2x.png", 404, "no @2x"),
        ("a:b/2/-1/0.png", 400, "x must be a whole number"),
        ("a:b/2/0/%3Cscript%3E.png", 400, "y must be a whole number"),
    ] {
        served.nodes[0].get(path).await.assert_error(status, cause);
    }
    assert_eq!(source.fetches(), 0);
    served.nodes[0].get("a%3Ab/2/3/3.PNG?_=123").await.assert_tile(&png("/2/3/3"));
}
