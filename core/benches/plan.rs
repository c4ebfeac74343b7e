//! Times the planner on large clusters, and the access counter.

use std::{fs, hint::black_box, time::Instant};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde_json::json;
use tilefleet_core::{
    addr::{AccessCounter, Planner, tracked_tiles},
    settings::Settings,
    spec::Cluster,
    tile::{Coord, TileKey},
    wire::{self, Accesses, Member, NodeStatus, TileCount, WindowReport},
};

const NODES: u32 = 100;
const TILE_BYTES: u32 = 16 << 10;
/// Enough to fill the planner's history.
const WINDOWS: u64 = 16;
/// The budget has room for this many copies of each tile, on average.
const COPIES_PER_TILE: u64 = 10;
/// The number of nodes that report each tile.
const ENTRANCES_PER_TILE: u32 = 4;

fn main() {
    let spec = json!({
        "layers": [{"name": "base", "format": "png", "source": {"xyz": {"url": "http://localhost/{z}/{x}/{y}"}}}],
        "pools": [{"name": "all", "cacheCapacity": "1Gi"}],
    });
    let settings = Cluster::validate("maps", &spec).expect("the spec is valid").settings;
    println!("{NODES} nodes; a round is observe, plan and encode; the slowest of {WINDOWS} rounds");
    println!("   tiles  replicated     copies   wall s    CPU s   peak MiB   plan MiB");
    for tiles in [10_000, 30_000, 100_000] {
        time_planner(&settings, tiles);
    }
    time_counter(&settings);
}

/// No two tiles share a block, which is the slow case for finding homes.
fn key(settings: &Settings, rank: u32) -> TileKey {
    TileKey::new(settings.layers[0].id, Coord::new(16, rank % 1000 * 4, rank / 1000 * 4))
}

fn time_planner(settings: &Settings, tiles: u32) {
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(1);
    let mean_capacity = u64::from(tiles) * COPIES_PER_TILE * 10 * u64::from(TILE_BYTES) / u64::from(NODES);
    let member = |index: u32| Member {
        name: format!("maps-all-{index}"),
        pool: "all".into(),
        address: ([127, 0, 0, 1], 7879).into(),
        capacity: mean_capacity / 2 * u64::from(1 + index % 3),
        disk: 0,
        spc: Some(tiles / 60 * (1 + index % 4)),
        weight: 0,
    };
    let members: Vec<_> = (0..NODES).map(member).collect();
    let mut planner = Planner::default();
    let (mut wall, mut cpu, mut sizes) = (0f64, 0f64, (0, 0, 0));
    for version in 1..=WINDOWS {
        let reports = reports(settings, &members, tiles, &mut dice);
        let (started, cpu_before) = (Instant::now(), cpu_seconds());
        planner.observe(settings, &reports);
        let plan = planner.plan(version, settings, members.clone());
        let bytes = wire::encode(&plan).len();
        wall = wall.max(started.elapsed().as_secs_f64());
        cpu = cpu.max(cpu_seconds() - cpu_before);
        sizes = (plan.replicas.len(), plan.replicas.iter().map(|replica| replica.holders.len()).sum(), bytes);
    }
    let (replicated, copies, plan_mib) = (sizes.0, sizes.1, sizes.2 as f64 / f64::from(1 << 20));
    println!("{tiles:8} {replicated:11} {copies:10} {wall:8.3} {cpu:8.3} {:10.1} {plan_mib:10.1}", peak_mib());
}

/// One window of Zipf traffic, whose coldest tile is still asked for about eight times.
fn reports(settings: &Settings, members: &[Member], tiles: u32, dice: &mut Xoshiro256PlusPlus) -> Vec<WindowReport> {
    let mut accesses = vec![Accesses::default(); members.len()];
    for rank in 0..tiles {
        let mean = 2.0 * (f64::from(tiles) / f64::from(rank + 1)).powf(0.75);
        for _ in 0..ENTRANCES_PER_TILE {
            let count = (mean * dice.random_range(0.5..1.5)).round() as u32;
            let entrance = &mut accesses[dice.random_range(..members.len())];
            entrance.tiles.push(TileCount { key: key(settings, rank), count, cost: TILE_BYTES });
            entrance.requests += u64::from(count);
            entrance.distinct += 1;
        }
    }
    let report = |(member, accesses): (&Member, Accesses)| WindowReport {
        status: NodeStatus { name: member.name.clone(), ..NodeStatus::default() },
        elapsed_ms: 10_000,
        hits: 0,
        held: accesses.requests,
        accesses,
    };
    members.iter().zip(accesses).map(report).collect()
}

fn time_counter(settings: &Settings) {
    const REQUESTS: u32 = 4_000_000;
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(1);
    // The fourth power of a uniform draw is Zipf with exponent 0.75.
    let ranks: Vec<_> = (0..REQUESTS).map(|_| (dice.random::<f64>().powi(4) * 1e6) as u32).collect();
    let mut counter = AccessCounter::new(tracked_tiles(4 << 30));
    let cpu_before = cpu_seconds();
    for rank in ranks {
        counter.record(key(settings, rank), TILE_BYTES);
    }
    black_box(counter.take());
    let nanoseconds = (cpu_seconds() - cpu_before) * 1e9 / f64::from(REQUESTS);
    println!("counting a request, among a million tiles: {nanoseconds:.0} ns of CPU");
}

/// This thread's time on a core. NaN where there is no `/proc`.
fn cpu_seconds() -> f64 {
    // The kernel brings the figure up to date when the thread leaves the core.
    std::thread::yield_now();
    first_number("/proc/thread-self/schedstat", "") / 1e9
}

/// The process's largest resident size so far, reports included.
fn peak_mib() -> f64 {
    first_number("/proc/self/status", "VmHWM:") / 1024.0
}

fn first_number(path: &str, label: &str) -> f64 {
    let read = || fs::read_to_string(path).ok()?.split_once(label)?.1.split_whitespace().next()?.parse().ok();
    read().unwrap_or(f64::NAN)
}
