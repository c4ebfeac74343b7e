//! Fetching ahead of visitors.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::*;

const MADE: &str = "tilefleet_prefetches_total";
const USED: &str = "tilefleet_prefetches_used_total";

fn prefetching(mode: &str) -> Value {
    json!({"prefetch": {"mode": mode}})
}

fn targets(source: &Source) -> BTreeSet<String> {
    source.seen().into_iter().map(|seen| seen.target).collect()
}

/// A prefetch is counted a moment before its tiles are stored.
async fn made(served: &Served, count: u64, tiles: u64) {
    let have_landed = async || served.metric(MADE).await >= count && served.stored_tiles().await >= tiles;
    eventually("the prefetches land", have_landed).await;
    assert_eq!((served.metric(MADE).await, served.stored_tiles().await), (count, tiles));
}

#[tokio::test]
async fn neighbours_go_to_their_homes_are_no_access_and_are_counted() {
    let source = Source::start().await;
    let served = Served::spec(&spec(&[layer(&source, &prefetching("NewNeighbors"))], &no_new_plans()), &[]).await;
    served.nodes[0].get("map/10/32/32.png").await;
    made(&served, 8, 9).await;
    assert_eq!(targets(&source), (0..9).map(|index| format!("/10/{}/{}", 31 + index % 3, 31 + index / 3)).collect());
    for series in ["tilefleet_requests_total", "tilefleet_held_requests_total"] {
        assert_eq!(served.metric(series).await, 1, "{series}");
    }
    assert_eq!(served.metric(USED).await, 0);

    for node in &served.nodes {
        let reply = node.get("map/10/31/31.png").await;
        reply.assert_tile(&png("/10/31/31"));
        assert_ne!(reply.cache(), "MISS");
    }
    made(&served, 8 + 5, 14).await;
    assert_eq!((served.metric(USED).await, source.fetches()), (1, 14));

    // Tiles that leave memory unrequested were wasted.
    let mut plan = served.nodes[0].plan().await;
    plan.version += 1_000_000;
    plan.settings.layers[0].id.0 ^= 1;
    for node in &served.nodes {
        assert_eq!(node.push(&plan).await, 200);
    }
    assert_eq!(served.metric("tilefleet_prefetches_wasted_total layer=\"map\"").await, 12);
}

#[tokio::test]
async fn prefetches_keep_to_the_layer_the_scale_and_the_dimensions() {
    let source = Source::start().await;
    let fields = json!({
        "source": {"xyz": {"url": source.url() + "{r}"}},
        "prefetch": {"mode": "PrevailingWind"},
        "dimensions": [{"name": "time", "default": "now"}],
        "bounds": [1, 1, 179, 85],
    });
    let served = Served::layer(&source, &fields).await;
    served.nodes[0].get("map/2/2/1@2x.png?time=then").await;
    made(&served, 3, 4).await;
    assert_eq!(targets(&source), ["2/0", "2/1", "3/0", "3/1"].map(|tile| format!("/2/{tile}@2x?time=then")).into());
}

#[tokio::test]
async fn a_metatile_is_prefetched_once_and_is_used_if_any_of_its_tiles_is() {
    let source = Source::wms().await;
    let layer = wms_layer(&source, &json!({"metatile": 2}), &prefetching("NewNeighbors"));
    let served = Served::spec(&spec(&[layer], &json!({})), &[]).await;
    served.nodes[0].get("map/10/8/8.png").await;
    made(&served, 3, 16).await;
    assert_eq!(source.fetches(), 4);
    let reply = served.nodes[1].get("map/10/6/6.png").await;
    assert_eq!(Picture::decode(&reply.body), Picture::of(mercator_tile(10, 6, 6), [256; 2]));
    assert_eq!(served.metric(USED).await, 1);
}

#[tokio::test]
async fn a_clients_own_grid_is_prefetched_on() {
    let source = Source::wms().await;
    let layer = wms_layer(&source, &json!({}), &prefetching("PrevailingWind"));
    let served = Served::spec(&spec(&[layer], &json!({})), &[]).await;
    let area = |column: f64| [1230.0 + 1000.0 * column, 7770.0, 2230.0 + 1000.0 * column, 8570.0];
    let get = async |column: f64| {
        let fixed = "SERVICE=WMS&VERSION=1.1.1&REQUEST=GetMap&LAYERS=map&FORMAT=image/png&SRS=EPSG:3857";
        let bbox = area(column).map(|edge| edge.to_string()).join(",");
        Reply::to(CLIENT.get(format!("{}/wms?{fixed}&WIDTH=100&HEIGHT=80&BBOX={bbox}", served.nodes[0].tiles))).await
    };
    assert_eq!(get(0.0).await.cache(), "BYPASS");
    assert_eq!(get(5.0).await.cache(), "MISS");
    made(&served, 8, 9).await;
    let reply = get(6.0).await;
    assert_eq!(Picture::decode(&reply.body), Picture::of(area(6.0), [100, 80]));
    assert!(["HIT", "PEER"].contains(&reply.cache()), "{}", reply.cache());
    assert_eq!(served.metric(USED).await, 1);
}
