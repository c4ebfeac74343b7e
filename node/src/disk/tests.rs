use std::{fs, io::Read, path::Path};

use futures::future::join_all;
use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};
use tilefleet_core::{
    purge::Provenance,
    tile::{Coord, LayerId},
};

use super::*;
use crate::{
    content::MAX_TILE_BYTES,
    tile::{Content, Validator},
};

const FIRST_BLOCK: &str = "tilefleet-blocks/foyer-storage-direct-fs-00000000";

async fn open(folder: &Path, size: u64) -> Arc<Disk> {
    let options = DiskOptions { folder: folder.into(), size };
    let disk = Disk::start(&options, 0, DiskMetrics::new(&prometheus::Registry::new())).unwrap();
    disk.opened().await;
    assert_eq!(disk.problem(), None);
    disk
}

fn key(x: u32) -> TileKey {
    TileKey::new(LayerId(7), Coord::new(20, x, 5))
}

fn tile(x: u32, length: usize) -> Arc<Tile> {
    let mut body = format!("tile {x};").repeat(length / 7 + 1).into_bytes();
    body.truncate(length);
    let content = Content { body: body.into(), etag: x.into(), ..crate::raster::transparent(1) };
    Arc::new(Tile {
        content: (length > 0).then_some(content),
        fetched_at: 1000 + u64::from(x),
        validator: Some(Validator::ETag("\"v\"".into())),
        provenance: Provenance::default(),
        prefetch: None,
    })
}

async fn fill(disk: &Disk, range: std::ops::Range<u32>, length: usize) {
    for x in range {
        assert!(disk.save_patiently(key(x), tile(x, length)).await);
    }
    while !disk.backlog.is_empty() {
        sleep(Duration::from_millis(5)).await;
    }
    assert_eq!(disk.metrics.failures.get(), 0);
}

async fn holds(disk: &Arc<Disk>, x: u32, length: usize) -> bool {
    let Some(found) = disk.load(key(x)).await else { return false };
    let facts = |tile: &Tile| {
        let content =
            tile.content.clone().map(|content| (content.body, content.etag, content.format, content.is_gzipped));
        (content, tile.fetched_at, format!("{:?}", tile.validator))
    };
    assert!(facts(&found) == facts(&tile(x, length)), "tile {x} came back changed");
    true
}

#[tokio::test]
async fn tiles_of_every_size_outlive_a_restart_and_a_burst_reads_once() {
    let folder = tempfile::tempdir().unwrap();
    let lengths = [0, 1, 57_344, 57_345, MAX_TILE_BYTES];
    let disk = open(folder.path(), 16 << 20).await;
    fill(&disk, 0..5, 99).await;
    for (x, length) in (0..).zip(lengths) {
        disk.save(key(x), tile(x, length));
    }
    disk.close().await;

    let disk = open(folder.path(), 16 << 20).await;
    assert!(join_all((0..50).map(|_| holds(&disk, 1, 1))).await.into_iter().all(|is_held| is_held));
    assert_eq!(disk.metrics.found.get(), 1);
    // Not through `load`, whose patience a busy machine could outlast.
    let largest = disk.clone().read(disk.blocks().unwrap(), key(4)).await.unwrap();
    assert!(largest.content.as_ref().unwrap().body == tile(4, MAX_TILE_BYTES).content.as_ref().unwrap().body);
    for (x, length) in (0..4).zip(lengths) {
        assert!(holds(&disk, x, length).await, "{length} bytes");
    }
}

/// The fixture must stay readable. A change that breaks this, ours or foyer's, needs a new `FORMAT`.
#[tokio::test]
async fn a_block_of_format_1_is_read() {
    let (folder, mut block) = (tempfile::tempdir().unwrap(), Vec::new());
    flate2::read::GzDecoder::new(&include_bytes!("block-format-1.gz")[..]).read_to_end(&mut block).unwrap();
    fs::create_dir(folder.path().join("tilefleet-blocks")).unwrap();
    fs::write(folder.path().join(FIRST_BLOCK), block).unwrap();
    fs::write(folder.path().join("tilefleet-disk.json"), r#"{"format":1,"blockBytes":262144}"#).unwrap();
    let disk = open(folder.path(), 16 << 20).await;
    for (x, length) in (0..).zip([0, 100, 70_000]) {
        assert!(holds(&disk, x, length).await, "{length} bytes");
    }
}

#[tokio::test]
async fn a_resized_disk_keeps_its_tiles_and_another_format_starts_empty() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path(), 32 << 20).await;
    fill(&disk, 0..3, 5000).await;
    disk.close().await;
    let foreign = ["notes.txt", "tilefleet-blocks/notes.txt"].map(|name| folder.path().join(name));
    for path in &foreign {
        fs::write(path, "mine").unwrap();
    }

    for (size, is_kept) in [(64 << 20, true), (16 << 20, true), (1 << 30, false)] {
        let disk = open(folder.path(), size).await;
        assert_eq!(holds(&disk, 2, 5000).await, is_kept, "{size}");
        let files = fs::read_dir(folder.path().join("tilefleet-blocks")).unwrap();
        assert!(files.map(|file| file.unwrap().metadata().unwrap().len()).sum::<u64>() <= size);
        fill(&disk, 3..4, 10).await;
        disk.close().await;
    }
    fs::write(folder.path().join("tilefleet-disk.json"), r#"{"format":2,"blockBytes":8388608}"#).unwrap();
    assert!(!holds(&open(folder.path(), 1 << 30).await, 3, 10).await);
    assert!(foreign.iter().all(|path| path.exists()));
}

#[tokio::test]
async fn the_oldest_tiles_make_way_even_after_a_restart_unless_they_are_read() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path(), 16 << 20).await;
    fill(&disk, 0..400, 50_000).await;
    disk.close().await;
    let disk = open(folder.path(), 16 << 20).await;
    let oldest = (0..400).find(|x| disk.may_hold(key(*x))).unwrap();
    let used = oldest + 40;
    fill(&disk, 400..408, 50_000).await;
    assert!(holds(&disk, used + 1, 50_000).await, "read so soon after a start, it is not written again");
    fill(&disk, 408..420, 50_000).await;
    assert!(holds(&disk, used, 50_000).await);
    fill(&disk, 420..500, 50_000).await;
    assert!(disk.may_hold(key(used)) && !disk.may_hold(key(used + 1)));
    assert!((oldest + 150..500).all(|x| disk.may_hold(key(x))));
}

#[tokio::test]
async fn a_full_disk_serves_what_it_held_though_each_miss_evicts() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path(), 50 << 20).await;
    fill(&disk, 0..900, 64 << 10).await;
    disk.close().await;
    let disk = open(folder.path(), 50 << 20).await;
    let mut held: Vec<_> = (0..900).filter(|x| disk.may_hold(key(*x))).collect();
    held.shuffle(&mut SmallRng::seed_from_u64(1));
    fill(&disk, 900..908, 64 << 10).await;
    let mut misses = 0;
    for &x in &held {
        if !holds(&disk, x, 64 << 10).await {
            fill(&disk, x..x + 1, 64 << 10).await;
            misses += 1;
        }
    }
    assert!(held.len() > 600 && misses * 20 <= held.len(), "{misses} of {}", held.len());
}

#[tokio::test]
async fn a_disk_that_opens_with_every_block_full_takes_new_tiles() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path(), 20 << 20).await;
    fill(&disk, 0..300, 50_000).await;
    disk.close().await;
    let disk = open(folder.path(), 16 << 20).await;
    timeout(Duration::from_mins(1), fill(&disk, 300..320, 50_000)).await.unwrap();
    assert!(holds(&disk, 319, 50_000).await && holds(&disk, 200, 50_000).await);
}

#[tokio::test]
async fn small_tiles_do_not_outnumber_the_index() {
    let folder = tempfile::tempdir().unwrap();
    let layout = Folder::new(folder.path().into()).prepare(16 << 20).unwrap();
    let blocks = Blocks::open(Blocks::device(&layout).unwrap(), layout, 32 << 10).await.unwrap();
    let mut pen = blocks.pen();
    for x in 0..800 {
        pen.write(key(x), &tile(x, 200)).await.unwrap();
    }
    pen.finish().await.unwrap();
    let held = (0..800).filter(|x| blocks.may_hold(key(*x))).count();
    assert!((400..=512).contains(&held), "{held}");
}

#[tokio::test]
async fn a_tile_from_the_future_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path(), 16 << 20).await;
    disk.save(key(0), Arc::new(Tile { fetched_at: clock::now() + 3_600_000, ..Tile::clone(&tile(0, 10)) }));
    fill(&disk, 1..2, 10).await;
    assert!(disk.may_hold(key(0)) && disk.load(key(0)).await.is_none() && !disk.may_hold(key(0)));
}

#[tokio::test]
async fn clients_give_up_on_a_slow_disk_and_come_back_when_it_answers() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(folder.path(), 16 << 20).await;
    fill(&disk, 0..2, 10).await;
    let turns = disk.read_turns.acquire_many(READS_AT_A_TIME as u32).await.unwrap();
    assert!(!holds(&disk, 0, 10).await);
    drop(turns);

    let stuck_read = async {
        while !disk.hung.any() || !disk.slow_reads.any() {
            sleep(Duration::from_millis(5)).await;
        }
        assert!(!holds(&disk, 1, 10).await && !disk.save_patiently(key(2), tile(2, 10)).await);
        assert_eq!(disk.status().working_size(), 0);
    };
    disk.slow_reads.watch(Duration::ZERO, disk.hung.watch(Duration::ZERO, stuck_read)).await;
    assert!(holds(&disk, 1, 10).await);
    assert_eq!(disk.status().working_size(), 16 << 20);
}
