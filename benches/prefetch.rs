//! How long visitors wait with and without prefetching. It runs the real program in front of a slow source.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/loopback/support/mod.rs"]
mod support;

use std::{
    collections::HashSet,
    process::ExitCode,
    time::{Duration, Instant},
};

use futures::{StreamExt, future::join_all, stream};
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use serde_json::json;
use support::{Served, Source, layer, png, spec};
use tokio::time::{interval, sleep};

const SOURCE_DELAY: Duration = Duration::from_millis(200);
const BETWEEN_MOVES: Duration = Duration::from_secs(1);
/// The tiles on a screen of 1920 by 1080 pixels.
const VIEW: [i32; 2] = [8, 5];
const TILES: usize = 400;
const ZIGZAG_LEG: usize = 4;
const MODES: [Option<&str>; 3] = [None, Some("NewNeighbors"), Some("PrevailingWind")];
const PATHS: [Path; 2] = [Path::Straight, Path::Zigzag];
/// Nodes and visitors.
const CLUSTERS: [(u32, u32); 2] = [(1, 1), (3, 20)];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Path {
    Straight,
    Zigzag,
}

struct Outcome {
    mean_wait: Duration,
    prefetches: u64,
    unused: u64,
}

/// Asks for each tile once, as a browser does, and for a move's tiles all at once, in no order and of any node.
async fn visit(served: &Served, path: Path, visitor: u32) -> Vec<Duration> {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let mut random = SmallRng::seed_from_u64(visitor.into());
    let mut corner = [200 * visitor.cast_signed() + random.random_range(100..200), random.random_range(1000..9000)];
    sleep(BETWEEN_MOVES.mul_f64(random.random())).await;
    let (mut seen, mut waits, mut moves) = (HashSet::new(), Vec::new(), interval(BETWEEN_MOVES));
    moves.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    for step in 0.. {
        moves.tick().await;
        let view = (0..VIEW[0] * VIEW[1]).map(|index| (corner[0] + index % VIEW[0], corner[1] + index / VIEW[0]));
        let mut new: Vec<_> = view.filter(|tile| seen.insert(*tile)).collect();
        new.shuffle(&mut random);
        let requests = new.iter().map(|(x, y)| {
            let node = &served.nodes[random.random_range(..served.nodes.len())];
            let request = client.get(format!("{}/tiles/map/14/{x}/{y}.png", node.tiles));
            async move {
                let start = Instant::now();
                let body = request.send().await.unwrap().bytes().await.unwrap();
                let wait = start.elapsed();
                assert_eq!(body, png(&format!("/14/{x}/{y}")));
                wait
            }
        });
        waits.extend(join_all(requests).await);
        if waits.len() >= TILES {
            break;
        }
        if path == Path::Zigzag && step / ZIGZAG_LEG % 2 == 1 {
            corner[0] += 1;
        } else {
            corner[1] -= 1;
        }
    }
    waits
}

async fn run(path: Path, (nodes, visitors): (u32, u32), mode: Option<&str>) -> Outcome {
    let source = Source::start().await;
    source.delay(SOURCE_DELAY);
    let layer = layer(&source, &json!({"prefetch": mode.map(|mode| json!({"mode": mode}))}));
    let pools = json!({"pools": [{"name": "all", "cacheCapacity": "64Mi", "replicas": nodes}]});
    let served = Served::spec(&spec(&[layer], &pools), &[]).await;
    let waits = join_all((0..visitors).map(|visitor| visit(&served, path, visitor))).await.concat();
    sleep(BETWEEN_MOVES).await;
    let prefetches = served.metric("tilefleet_prefetches_total").await;
    Outcome {
        mean_wait: waits.iter().sum::<Duration>() / waits.len() as u32,
        prefetches,
        unused: prefetches - served.metric("tilefleet_prefetches_used_total").await,
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    // `cargo test --all-targets` runs benchmarks too, without this argument.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    println!("| Path | Nodes | Visitors | Mode | Mean wait, ms | Of no prefetching | Prefetches | Never used |");
    println!("|---|--:|--:|---|--:|--:|--:|--:|");
    let mut holds = true;
    for cluster @ (nodes, visitors) in CLUSTERS {
        for path in PATHS {
            // One crowd at a time: several would measure how the machine shares its cores.
            let side_by_side = if visitors == 1 { MODES.len() } else { 1 };
            let outcomes: Vec<_> =
                stream::iter(MODES).map(|mode| run(path, cluster, mode)).buffered(side_by_side).collect().await;
            for (mode, Outcome { mean_wait, prefetches, unused }) in MODES.into_iter().zip(&outcomes) {
                let ratio = mean_wait.div_duration_f64(outcomes[0].mean_wait);
                holds &= mode.is_none() || ratio <= 0.5;
                let (mode, wait, percent) = (mode.unwrap_or("off"), mean_wait.as_millis(), 100.0 * ratio);
                println!(
                    "| {path:?} | {nodes} | {visitors} | {mode} | {wait} | {percent:.0}% | {prefetches} | {unused} |"
                );
            }
            holds &= path != Path::Straight || outcomes[2].unused < outcomes[1].unused;
        }
    }
    println!("\nWaits are halved, and on the straight path Prevailing Wind wastes less: {holds}");
    if holds { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
