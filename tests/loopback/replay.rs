//! The simulator tells the truth: real nodes hit as often as it says.

use std::{fmt::Write, time::Duration};

use futures::{StreamExt, stream};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};
use tilefleet_core::manifest;
use tilefleet_sim::workload::Workload;
use tokio::time::{Instant, sleep_until};

use crate::support::*;

const TILE_BYTES: u64 = 16 << 10;

/// A tile whose size does not depend on which it is.
fn tile_of_size(bytes: u64) -> Vec<u8> {
    let mut tile = png("any");
    tile.resize(bytes as usize, 0);
    tile
}

/// The simulated and the real hit percentage of a trace of `ms,z,x,y` lines, replayed at its own pace.
async fn hit_percentages(mut spec: Value, trace: &str) -> [f64; 2] {
    let source = Source::start().await;
    spec["layers"] = json!([layer(&source, &json!({}))]);
    let served = Served::spec(&spec, &[]).await;
    source.answer_with(|_| tile_of_size(1024));
    served.nodes[0].get("map/24/0/0.png").await;
    let overhead = served.metric("tilefleet_memory_used_bytes").await - 1024;
    let body = bytes::Bytes::from(tile_of_size(TILE_BYTES));
    source.answer_with(move |_| body.clone());

    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let (start, mut random) = (Instant::now(), SmallRng::seed_from_u64(1));
    let requests = trace.lines().skip(1).map(|line| {
        let (at, tile) = line.split_once(',').unwrap();
        let node = &served.nodes[random.random_range(0..served.nodes.len())];
        let request = client.get(format!("{}/tiles/map/{}.png", node.tiles, tile.replace(',', "/")));
        async move {
            sleep_until(start + Duration::from_millis(at.parse().unwrap())).await;
            assert_eq!(Reply::to(request).await.status, 200);
        }
    });
    let count = stream::iter(requests).buffer_unordered(16).count().await;
    let real = 100.0 * (1.0 - (source.fetches() - 1) as f64 / count as f64);

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    let entry = (TILE_BYTES + overhead).to_string();
    let arguments =
        ["simulate", file.path().to_str().unwrap(), "-f", "-", "--tile-size", &entry, "--strategy", "addr", "--json"];
    let output = run(&arguments, manifest_of(&spec).as_bytes()).await;
    let outcomes: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    [outcomes[0]["hitPercent"].as_f64().unwrap(), real]
}

#[tokio::test]
async fn real_nodes_hit_within_two_points_of_the_simulator() {
    let trace = Workload::Shifting.requests(1).take(5000).fold(String::from("ms,z,x,y\n"), |mut trace, request| {
        writeln!(trace, "{},{}", request.at, request.coord.to_string().replace('/', ",")).unwrap();
        trace
    });
    let pools =
        json!([{"name": "large", "cacheCapacity": "4Mi", "replicas": 2}, {"name": "small", "cacheCapacity": "2Mi"}]);
    let [simulated, real] = hit_percentages(json!({"pools": pools, "replication": {"window": "1s"}}), &trace).await;
    assert!((simulated - real).abs() <= 2.0 && (10.0..90.0).contains(&real), "simulated {simulated}, real {real}");
}

#[tokio::test]
#[ignore = "replays the CSV that TRACE names through the pools of MANIFEST, in real time"]
async fn any_trace() {
    let file_in = |variable: &str| std::fs::read_to_string(std::env::var(variable).expect(variable)).unwrap();
    let documents = manifest::read(file_in("MANIFEST").as_bytes()).unwrap();
    let [simulated, real] = hit_percentages(documents[0].spec().clone(), &file_in("TRACE")).await;
    println!("simulated {simulated:.2}%, real {real:.2}%");
    assert!((simulated - real).abs() <= 2.0);
}
