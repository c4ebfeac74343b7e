//! How long a long list takes to purge, and what many purges cost a hit. It runs the real program.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../tests/loopback/support/mod.rs"]
mod support;

use std::{
    collections::HashSet,
    process::ExitCode,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::json;
use support::{Served, Source, layer, spec};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const LISTED: usize = 1_000_000;
const PURGES: usize = 1000;
/// 256 by 256 tiles of level 18.
const WARM_SIDE: u32 = 256;
const WARM_BOX: &str = "0.0001,-0.3515,0.3515,-0.0001";
const ORIGIN: u32 = 1 << 17;
const CONNECTIONS: usize = 16;
const ROUNDS: usize = 15;
const HITS_A_ROUND: usize = 32_000;

async fn warm(source: &Source, nodes: u32) -> Served {
    let pools = json!({"pools": [{"name": "a", "cacheCapacity": "256Mi", "replicas": nodes}]});
    let served = Served::spec(&spec(&[layer(source, &json!({}))], &pools), &[]).await;
    served.run_task(&format!("seed --bbox {WARM_BOX} --zoom 18 --concurrency 16"), b"").await;
    assert_eq!(served.stored_tiles().await, u64::from(WARM_SIDE * WARM_SIDE));
    served
}

/// The list has every other warm tile, and the rest is scattered over the world, which packs worst.
async fn purge_a_long_list(source: &Source, random: &mut SmallRng) -> Duration {
    let served = warm(source, 3).await;
    let is_warm = |(x, y): &(u32, u32)| [x, y].iter().all(|index| (ORIGIN..ORIGIN + WARM_SIDE).contains(index));
    let mut tiles: HashSet<_> =
        (0..WARM_SIDE * WARM_SIDE).step_by(2).map(|at| (ORIGIN + at % WARM_SIDE, ORIGIN + at / WARM_SIDE)).collect();
    while tiles.len() < LISTED {
        tiles
            .extend(Some((random.random_range(0..1 << 18), random.random_range(0..1 << 18))).filter(|at| !is_warm(at)));
    }
    let list: Vec<_> = tiles.iter().map(|(x, y)| format!("18/{x}/{y}")).collect();
    let (list, start) = (list.join("\n"), Instant::now());
    served.run_task("purge --tiles -", list.as_bytes()).await;
    let took = start.elapsed();
    for (x, node) in (ORIGIN..ORIGIN + WARM_SIDE).zip(served.nodes.iter().cycle()) {
        assert_eq!(node.get(&format!("map/18/{x}/{ORIGIN}.png")).await.cache() == "MISS", x % 2 == 0);
    }
    took
}

/// Seconds for a round of hits, each connection waiting for one reply before its next request.
async fn hit(served: &Served, seed: u64) -> f64 {
    let connection = async |index: usize| {
        let mut random = SmallRng::seed_from_u64(seed * 100 + index as u64);
        let (mut socket, mut reply) = (TcpStream::connect(served.nodes[0].address()).await.unwrap(), [0; 4096]);
        for _ in 0..HITS_A_ROUND / CONNECTIONS {
            let [x, y] = [(); 2].map(|()| ORIGIN + random.random_range(0..WARM_SIDE));
            socket
                .write_all(format!("GET /tiles/map/18/{x}/{y}.png HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes())
                .await
                .unwrap();
            let mut length = 0;
            while !reply[..length].ends_with(b"IEND\xaeB`\x82") {
                let more = socket.read(&mut reply[length..]).await.unwrap();
                assert!(more > 0);
                length += more;
            }
            assert!(reply[..length].windows(5).any(|bytes| bytes == b": HIT"));
        }
    };
    let start = Instant::now();
    stream::iter(0..CONNECTIONS).for_each_concurrent(None, connection).await;
    start.elapsed().as_secs_f64()
}

/// Two equal nodes take turns, so that the machine's moods fall on both. Only one has had the purges.
async fn slowdown_after_purges(source: &Source, random: &mut SmallRng) -> f64 {
    let (plain, purged) = (warm(source, 1).await, warm(source, 1).await);
    let ratio = async || {
        let mut ratios = Vec::new();
        for round in 0..ROUNDS as u64 {
            ratios.push(hit(&purged, round).await / hit(&plain, round).await);
        }
        ratios.sort_by(f64::total_cmp);
        ratios[ROUNDS / 2]
    };
    let before = ratio().await;
    for index in 0..PURGES {
        let (west, south) = (random.random_range(1..170), random.random_range(-80..80));
        let list: Vec<_> = (0..1000)
            .map(|_| format!("18/{}/{}", random.random_range(0..ORIGIN), random.random_range(0..ORIGIN)))
            .collect();
        match index % 2 {
            0 => purged.run_task(&format!("purge --bbox {west},{south},{},{}", west + 1, south + 1), b"").await,
            _ => purged.run_task("purge --tiles - --children", list.join("\n").as_bytes()).await,
        };
    }
    assert_eq!(purged.nodes[0].status().await.purges.number as usize, PURGES);
    let after = ratio().await;
    println!("Time of a hit against a node with no purges: {before:.3} before {PURGES} purges, and {after:.3} after.");
    after / before - 1.0
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let (source, mut random) = (Source::start().await, SmallRng::seed_from_u64(1));
    let took = purge_a_long_list(&source, &mut random).await;
    println!("A list of {LISTED} tiles was purged from three nodes in {took:.2?}.");
    let slowdown = slowdown_after_purges(&source, &mut random).await;
    println!("Hits are {:.1}% slower.", 100.0 * slowdown);
    if took <= Duration::from_secs(10) && slowdown <= 0.1 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
