//! The disk tier: restarts, crashes, its cap, and a disk that fails or rots.

use std::{
    fs,
    ops::Range,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use axum::http::StatusCode;
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::support::*;

/// A source whose tiles are all about `bytes` long, and a folder for the disks.
struct Site {
    source: Source,
    bytes: usize,
    folder: TempDir,
}

fn body(target: &str, bytes: usize) -> Vec<u8> {
    png(&target.repeat(bytes / target.len()))
}

impl Site {
    async fn new(bytes: usize) -> Self {
        let source = Source::start().await;
        source.answer_with(move |seen| body(&seen.target, bytes));
        Self { source, bytes, folder: tempdir().unwrap() }
    }

    fn data_dir(&self) -> &str {
        self.folder.path().to_str().unwrap()
    }

    async fn serve(&self, pools: &Value, layer_fields: &Value) -> Served {
        let fields = json!({"pools": pools, "replication": {"budgetPercent": 0, "window": "200ms"}});
        let manifest = manifest_of(&spec(&[layer(&self.source, layer_fields)], &fields));
        Served::start(&["-f", "-", "--data-dir", self.data_dir()], &[], &manifest).await
    }

    async fn serve_one(&self, memory: &str, disk: &str) -> Served {
        self.serve(&json!([{"name": "a", "cacheCapacity": memory, "disk": {"size": disk}}]), &json!({})).await
    }

    /// Checks the tile's bytes, and gives its `X-Cache`.
    async fn get(&self, node: &Node, x: u32) -> String {
        let reply = node.get(&format!("map/20/{x}/0.png")).await;
        let is_intact = reply.status == 200 && reply.body == body(&format!("/20/{x}/0"), self.bytes);
        assert!(is_intact, "tile {x}: {} {:?}", reply.status, reply.headers);
        reply.cache().into()
    }

    /// How many of the tiles came with this `X-Cache`.
    async fn count(&self, node: &Node, tiles: Range<u32>, outcome: &str) -> usize {
        let outcomes: Vec<_> = stream::iter(tiles).map(|x| self.get(node, x)).buffered(4).collect().await;
        outcomes.iter().filter(|seen| *seen == outcome).count()
    }

    fn blocks(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(self.folder.path().join("t-a-0/tilefleet-blocks")).unwrap();
        files.map(|file| file.unwrap().path()).collect()
    }

    /// The file that holds the tile, its bytes, and a place in the middle of the tile.
    fn find(&self, x: u32) -> (PathBuf, Vec<u8>, usize) {
        let text = format!("/20/{x}/0").repeat(2);
        let search = |path: PathBuf| {
            let bytes = fs::read(&path).unwrap();
            let at = bytes.windows(text.len()).position(|window| window == text.as_bytes())?;
            Some((path, bytes, at + self.bytes / 2))
        };
        let mut blocks = self.blocks();
        blocks.sort();
        blocks.into_iter().find_map(search).unwrap()
    }
}

async fn until_written(served: &Served, tiles: u64) {
    eventually("the tiles are on disk", async || served.metric("tilefleet_disk_writes_total").await >= tiles).await;
}

async fn end(mut served: Served, signal: &str) {
    served.process.signal(signal);
    served.process.child.wait().await.unwrap();
}

fn bytes_under(path: &Path) -> u64 {
    let size = |path: PathBuf| if path.is_dir() { bytes_under(&path) } else { path.metadata().unwrap().len() };
    fs::read_dir(path).unwrap().map(|entry| size(entry.unwrap().path())).sum()
}

/// Makes every write of the process fail, as a full or read-only volume would, or lifts that.
#[cfg(target_os = "linux")]
fn limit_file_size(served: &Served, limit: &str) {
    let arguments = [format!("--pid={}", served.process.child.id().unwrap()), format!("--fsize={limit}:")];
    assert!(std::process::Command::new("prlimit").args(arguments).status().unwrap().success());
}

#[tokio::test]
async fn a_restarted_node_is_warm_with_ten_times_its_memory() {
    const TILES: u32 = 640;
    let site = Site::new(16 << 10).await;
    let mut served = site.serve_one("1Mi", "16Mi").await;
    assert_eq!(site.count(&served.nodes[0], 0..TILES, "MISS").await, TILES as usize);
    until_written(&served, TILES.into()).await;
    for signal in ["KILL", "TERM"] {
        end(served, signal).await;
        served = site.serve_one("1Mi", "16Mi").await;
        let before = site.source.fetches();
        let from_disk = site.count(&served.nodes[0], 0..TILES, "DISK").await;
        println!("FIGURE after SIG{signal}: {from_disk} of {TILES} tiles from disk");
        assert_eq!(site.source.fetches() - before, TILES as usize - from_disk);
        assert!(from_disk == TILES as usize, "{from_disk}");
    }
    assert_eq!([site.get(&served.nodes[0], 9).await, site.get(&served.nodes[0], 9).await][1], "HIT");
}

#[tokio::test]
async fn every_tile_is_intact_after_each_of_twenty_kills_during_writes() {
    let site = Site::new(100 << 10).await;
    let (next, mut checked, mut from_disk) = (AtomicU32::new(0), 0, 0);
    for round in 0..=20 {
        let served = site.serve_one("256Ki", "16Mi").await;
        let (node, asked, fetches) = (&served.nodes[0], next.load(Relaxed), site.source.fetches());
        from_disk += site.count(node, checked..asked, "DISK").await;
        checked = asked;
        if round == 20 {
            assert_eq!(site.get(node, u32::from(u16::MAX)).await, "MISS");
            until_written(&served, 1).await;
            // The disk has gone round by now, so this reads blocks that were reused.
            assert!(asked > 200);
            from_disk += site.count(node, asked - 150..asked, "DISK").await;
            break;
        }
        // So that there is something to read back, however far the writer falls behind on a busy machine.
        site.count(node, next.fetch_add(6, Relaxed)..asked + 6, "MISS").await;
        until_written(&served, (site.source.fetches() - fetches) as u64).await;
        let write = async |_| {
            while next.load(Relaxed) < asked + 16 + round % 5 {
                site.get(node, next.fetch_add(1, Relaxed)).await;
            }
        };
        // The first to finish leaves the others' tiles on their way.
        stream::iter(0..6).map(write).buffer_unordered(6).next().await;
        let mut process = served.process;
        process.child.kill().await.unwrap();
    }
    println!("FIGURE {from_disk} tiles from disk after 20 kills, of {checked} asked for before them");
    assert!(from_disk > 100);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_cap_holds_and_clients_get_tiles_while_writes_fail() {
    let site = Site::new(512 << 10).await;
    let served = site.serve_one("2Mi", "50Mi").await;
    let node = &served.nodes[0];
    for start in (0..400).step_by(20) {
        assert_eq!(site.count(node, start..start + 20, "MISS").await, 20);
        until_written(&served, (start + 20).into()).await;
        assert!(bytes_under(site.folder.path()) <= 50 << 20);
    }
    assert!(node.metric("tilefleet_disk_written_bytes_total").await >= 200 << 20);
    assert_eq!([site.get(node, 360).await, site.get(node, 0).await], ["DISK", "MISS"]);
    let has_weight = async |mebibytes: u32| node.plan().await.members[0].weight == mebibytes << 8;
    assert!(has_weight(50).await);

    limit_file_size(&served, "0");
    assert_eq!(site.count(node, 400..410, "MISS").await, 10);
    eventually("the disk fails", async || node.metric("tilefleet_disk_failing").await == 1).await;
    assert_eq!([site.get(node, 370).await, site.get(node, 370).await], ["MISS", "HIT"]);
    eventually("only memory counts", async || has_weight(2).await).await;
    let table = String::from_utf8(run(&["status", "--admin", &node.admin], b"").await.stdout).unwrap();
    assert!(table.contains("disk: a write failed") || table.contains("disk: File too large"), "{table}");

    limit_file_size(&served, "unlimited");
    eventually("the disk counts again", async || has_weight(50).await).await;
    assert_eq!(site.get(node, 380).await, "DISK");
    assert!(bytes_under(site.folder.path()) <= 50 << 20);
}

#[tokio::test]
async fn a_tile_that_is_cut_short_or_garbled_is_fetched_again() {
    let site = Site::new(16 << 10).await;
    let mut served = site.serve_one("64Ki", "16Mi").await;
    site.count(&served.nodes[0], 0..80, "MISS").await;
    until_written(&served, 80).await;
    for (garbled, cut, is_restarted) in [(1, 20, false), (40, 60, true)] {
        let (path, mut bytes, at) = site.find(garbled);
        bytes[at] ^= 1;
        fs::write(path, bytes).unwrap();
        let (path, _, at) = site.find(cut);
        fs::File::options().write(true).open(path).unwrap().set_len(at as u64).unwrap();
        if is_restarted {
            end(served, "KILL").await;
            served = site.serve_one("64Ki", "16Mi").await;
        }
        let node = &served.nodes[0];
        assert_eq!([site.get(node, garbled).await, site.get(node, cut).await], ["MISS", "MISS"]);
        assert_eq!(node.metric("tilefleet_disk_reads_total lost").await, 2);
        assert_eq!(site.get(node, garbled + 4).await, "DISK");
    }
    site.count(&served.nodes[0], 0..80, "DISK").await;
    assert_eq!(served.metric("tilefleet_disk_failures_total").await, 0);
}

#[tokio::test]
async fn a_cluster_keeps_its_homes_and_its_tiles_ages_over_a_restart() {
    let site = Site::new(1000).await;
    let pools = json!([
        {"name": "a", "cacheCapacity": "1Mi", "disk": {"size": "32Mi"}},
        {"name": "b", "cacheCapacity": "1Mi", "disk": {"size": "16Mi"}},
    ]);
    let served = site.serve(&pools, &json!({})).await;
    site.count(&served.nodes[0], 0..80, "MISS").await;
    end(served, "TERM").await;

    let served = site.serve(&pools, &json!({})).await;
    let weights: Vec<_> = served.nodes[0].plan().await.members.iter().map(|member| member.weight).collect();
    assert_eq!(weights, [32 << 8, 16 << 8]);
    let from_peer = site.count(&served.nodes[0], 0..80, "PEER").await;
    assert!((1..80).contains(&from_peer));
    assert_eq!(served.nodes[0].metric("tilefleet_requests_total \"disk\"").await, 80 - from_peer as u64);
    assert_eq!((site.source.fetches(), served.metric("tilefleet_recalled_tiles_total").await), (80, 0));
    end(served, "TERM").await;

    // New homes recall their tiles from the old ones' disks.
    let mut grown = pools.clone();
    grown[1]["replicas"] = json!(3);
    let served = site.serve(&grown, &json!({})).await;
    site.count(&served.nodes[0], 0..80, "PEER").await;
    assert!(served.metric("tilefleet_recalled_tiles_total").await > 0 && site.source.fetches() < 84);
    end(served, "TERM").await;

    // The tiles are older than this ttl only if their ages were kept.
    tokio::time::sleep(Duration::from_secs(1)).await;
    site.source.answer_with(|_| StatusCode::SERVICE_UNAVAILABLE);
    for grace in ["1h", "0"] {
        let served = site.serve(&pools, &json!({"ttl": "1s", "staleWhileRevalidate": grace})).await;
        assert_eq!(site.count(&served.nodes[0], 0..8, "STALE").await, 8);
        end(served, "TERM").await;
    }
}

#[tokio::test]
async fn tiles_that_a_leaving_node_hands_over_reach_the_disk() {
    let site = Site::new(1000).await;
    let settings = pods::settings(&[layer(&site.source, &json!({}))], 1);
    let with_disk = ["--data-dir", site.data_dir(), "--disk-size", "16Mi"];
    let mut leaving = pods::start("a", &settings, &["--drain-delay", "0"]).await;
    let mut staying = pods::start("b", &settings, &with_disk).await;
    let plan = pods::plan(1, &settings, &[(&leaving, 1_000_000), (&staying, 1)]);
    for node in [&leaving.node, &staying.node] {
        assert_eq!(node.push(&plan).await, 200);
    }
    site.count(&leaving.node, 0..20, "MISS").await;
    leaving.process.signal("TERM");
    leaving.process.child.wait().await.unwrap();
    eventually("they are written", async || staying.node.metric("tilefleet_disk_writes_total").await == 20).await;
    staying.process.child.kill().await.unwrap();

    let back = pods::start("b", &settings, &with_disk).await;
    assert_eq!(back.node.push(&pods::plan(2, &settings, &[(&back, 1)])).await, 200);
    assert_eq!(site.count(&back.node, 0..20, "DISK").await, 20);
}

#[tokio::test]
async fn serve_gives_a_source_a_disk_and_says_what_is_wrong_with_one() {
    let site = Site::new(1000).await;
    let url = site.source.url();
    let arguments = [&url, "--format", "png", "--layer", "map", "--data-dir", site.data_dir(), "--disk-size", "16Mi"];
    let served = Served::start(&arguments, &[], "").await;
    assert_eq!(site.get(&served.nodes[0], 1).await, "MISS");
    let again = [&["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"][..], &arguments].concat();
    assert!(refusal(&again, b"").await.contains("another process is using"));
    end(served, "TERM").await;
    assert_eq!(site.get(&Served::start(&arguments, &[], "").await.nodes[0], 1).await, "DISK");
    let too_small = [&again[..again.len() - 1], &["1Mi"]].concat();
    assert!(refusal(&too_small, b"").await.contains("--disk-size: is 1048576 bytes; it must be from 16Mi to 4Ti"));

    let pools = json!([{"name": "a", "cacheCapacity": "1Mi", "disk": {"size": "100Gi"}}]);
    let served = Served::spec(&spec(&[layer(&site.source, &json!({}))], &json!({"pools": pools})), &[]).await;
    assert!(served.process.log().contains("--data-dir") && served.nodes[0].status().await.disk.is_none());
}

#[tokio::test]
async fn a_seed_goes_to_disk_alone_and_a_purge_of_it_outlasts_a_crash() {
    let site = Site::new(16 << 10).await;
    let served = site.serve_one("1Mi", "16Mi").await;
    let list = |tiles: Range<u32>| tiles.map(|x| format!("20/{x}/0")).collect::<Vec<_>>().join("\n").into_bytes();
    let said = served.run_task("seed --tiles -", &list(0..200)).await;
    assert_eq!(said, "Seeded 200 tiles of map: 200 fetched, 0 skipped as fresh or outside the layer.\n");
    assert!(served.run_task("seed --tiles -", &list(0..200)).await.contains("0 fetched, 200 skipped"));
    assert_eq!(served.stored_tiles().await, 0);
    end(served, "TERM").await;

    let served = site.serve_one("1Mi", "16Mi").await;
    served.run_task("purge --tiles -", &list(0..50)).await;
    served.run_task("purge --tiles - --soft", &list(50..60)).await;
    end(served, "KILL").await;
    let served = site.serve_one("1Mi", "16Mi").await;
    for (tiles, outcome) in [(0..50, "MISS"), (50..60, "STALE"), (60..200, "DISK")] {
        assert_eq!(site.count(&served.nodes[0], tiles.clone(), outcome).await, tiles.len(), "{outcome}");
    }
    end(served, "TERM").await;

    fs::File::options().write(true).open(site.folder.path().join("purges.json")).unwrap().set_len(50).unwrap();
    let served = site.serve_one("1Mi", "16Mi").await;
    assert_eq!(site.get(&served.nodes[0], 100).await, "MISS", "a lost log may have had any purge");
}

#[tokio::test]
async fn a_seed_goes_on_after_its_node_was_killed() {
    let site = Site::new(1 << 10).await;
    site.source.delay(Duration::from_millis(20));
    let served = site.serve_one("1Mi", "16Mi").await;
    // A relay that stands in for the address which the restarted node would have again.
    let (relay, node) =
        (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), std::sync::Mutex::new(served.nodes[0].clone()));
    let relaying = async {
        loop {
            let (mut inward, _) = relay.accept().await.unwrap();
            let admin = node.lock().unwrap().admin.replace("http://", "");
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut inward, &mut tokio::net::TcpStream::connect(admin).await?).await
            });
        }
    };
    let admin = format!("http://{}", relay.local_addr().unwrap());
    let restarting = async {
        until_written(&served, 200).await;
        end(served, "KILL").await;
        let served = site.serve_one("1Mi", "16Mi").await;
        *node.lock().unwrap() = served.nodes[0].clone();
        served
    };
    let arguments = ["seed", "--admin", &admin, "--layer", "map", "--zoom", "5"];
    let (output, _served) = tokio::select! {
        both = async { tokio::join!(run(&arguments, b""), restarting) } => both,
        () = relaying => unreachable!(),
    };
    assert!(output.status.success(), "{output:?}");
    let fetched: std::collections::HashSet<_> = site.source.seen().into_iter().map(|seen| seen.target).collect();
    assert!(fetched.len() == 1024 && site.source.fetches() < 1024 + 200, "{} fetches", site.source.fetches());
}
