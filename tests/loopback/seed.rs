//! Seeding through the admin port.

use std::{collections::BTreeSet, time::Duration};

use axum::{http::StatusCode, response::IntoResponse};
use serde_json::json;

use crate::support::*;

const SWISS: &str = "--bbox 5.9,45.8,10.5,47.8 --zoom 10";

fn targets(source: &Source) -> Vec<String> {
    source.seen().into_iter().map(|seen| seen.target).collect()
}

#[tokio::test]
async fn a_seed_and_a_purge_of_one_box_take_the_same_140_tiles() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    assert_eq!(served.run_task(&format!("seed {SWISS} --dry-run"), b"").await, "Would seed 140 tiles of map.\n");
    assert_eq!(source.fetches(), 0);

    let said = served.run_task(&format!("seed {SWISS}"), b"").await;
    assert!(said.starts_with("Seeded 140 tiles of map: 140 fetched, 0 skipped"), "{said}");
    let expected: BTreeSet<_> = (528..=541).flat_map(|x| (356..=365).map(move |y| format!("/10/{x}/{y}"))).collect();
    assert_eq!((BTreeSet::from_iter(targets(&source)), source.fetches()), (expected.clone(), 140));
    let mut holders = BTreeSet::new();
    for tile in &expected {
        let reply = served.nodes[1].get(&format!("map{tile}.png")).await;
        reply.assert_tile(&png(tile));
        holders.insert(reply.header("x-cache-node").to_owned());
    }
    assert!(holders.len() > 1 && served.metric("tilefleet_recalled_tiles_total").await == 0, "each is at its home");
    assert!(served.run_task(&format!("seed {SWISS}"), b"").await.contains("0 fetched, 140 skipped"));
    assert_eq!(source.fetches(), 140);

    for purge in ["purge", "purge --soft"] {
        let before = source.fetches();
        assert!(served.run_task(&format!("{purge} {SWISS}"), b"").await.contains(" 140 tiles"));
        served.run_task(&format!("seed {SWISS}"), b"").await;
        assert_eq!(
            (BTreeSet::from_iter(targets(&source).split_off(before)), source.fetches()),
            (expected.clone(), before + 140)
        );
    }
}

#[tokio::test]
async fn the_world_is_refused_and_the_antimeridian_is_crossed() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let output = served.task("seed --zoom 0-20").output().await.unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("1466015503701 tiles"),
        "{output:?}"
    );
    assert_eq!(source.fetches(), 0);

    served.run_task("seed --bbox 175,-20,-175,-15 --zoom 5", b"").await;
    assert_eq!(BTreeSet::from_iter(targets(&source)), ["/5/0/17", "/5/31/17"].map(String::from).into());
    served.run_task("purge --bbox 179,-20,-179,-15", b"").await;
    for tile in ["5/0/17", "5/31/17"] {
        assert_eq!(served.nodes[0].get(&format!("map/{tile}.png")).await.cache(), "MISS");
    }
}

#[tokio::test]
async fn a_seed_renders_each_metatile_once_with_the_dimension_that_it_names() {
    let source = Source::wms().await;
    let fields = json!({"dimensions": [{"name": "time", "default": "a"}]});
    let served = Served::spec(&spec(&[wms_layer(&source, &json!({"metatile": 2}), &fields)], &json!({})), &[]).await;
    let said = served.run_task("seed --tiles - --children --zoom 3 --dimension time=b", b"1/1/0").await;
    assert!(said.starts_with("Seeded 16 tiles of map: 16 fetched"), "{said}");
    assert_eq!(source.seen().iter().map(|seen| seen.parameter("TIME").unwrap()).collect::<Vec<_>>(), ["b"; 4]);
    assert_ne!(served.nodes[0].get("map/3/7/3.png?time=b").await.cache(), "MISS");
}

#[tokio::test]
async fn a_seed_larger_than_memory_leaves_the_hot_tiles_and_says_that_it_did_not_fit() {
    let source = Source::start().await;
    source.answer_with(|seen| png(&seen.target.repeat(1000)));
    let pools = json!({"pools": [{"name": "only", "cacheCapacity": "512Ki"}]});
    let served = Served::spec(&spec(&[layer(&source, &json!({}))], &pools), &[]).await;
    let hot: Vec<_> = (0..30).map(|x| format!("map/9/{x}/100.png")).collect();
    for tile in hot.iter().cycle().take(90) {
        served.nodes[0].get(tile).await;
    }
    let said = served.run_task("seed --zoom 4", b"").await;
    assert!(said.contains("256 fetched") && said.contains("came to nodes that were full"), "{said}");
    for tile in &hot {
        assert_eq!(served.nodes[0].get(tile).await.cache(), "HIT", "{tile}");
    }
}

#[tokio::test]
async fn a_seed_fails_for_a_bad_tile_and_stops_when_it_is_cancelled() {
    let source = Source::start().await;
    source.answer_with(|seen| match seen.target.as_str() {
        "/2/1/1" => StatusCode::FORBIDDEN.into_response(),
        other => png(other).into_response(),
    });
    let served = Served::layer(&source, &json!({})).await;
    let output = served.task("seed --zoom 2").output().await.unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success()
            && ["15 fetched", "1 failed", "status 403"].iter().all(|part| complaint.contains(part)),
        "{complaint}"
    );

    source.delay(Duration::from_millis(100));
    let (mut seeding, before) = (Process::spawn(served.task("seed --zoom 8")), source.fetches());
    eventually("it runs", async || source.fetches() > before).await;
    seeding.signal("INT");
    assert_eq!(seeding.child.wait().await.unwrap().code(), Some(1));
    let at_the_end = source.fetches();
    eventually("the source has peace", async || {
        let fetches = source.fetches();
        tokio::time::sleep(Duration::from_millis(500)).await;
        source.fetches() == fetches
    })
    .await;
    assert!(source.fetches() < at_the_end + 3 * 4 * 16, "not even the blocks under way are finished");
}
