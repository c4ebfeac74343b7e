//! MBTiles and PMTiles as sources.

use std::{fs, path::Path};

use axum::http::StatusCode;
use serde_json::{Value, json};
use tempfile::tempdir;
use tilefleet_core::spec::Cluster;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::{archives::*, *};

const KINDS: [&str; 2] = ["mbtiles", "pmtiles"];

/// Puts an archive at `path` in one step.
fn put(kind: &str, path: &Path, tiles: &Tiles) {
    let draft = path.with_extension("draft");
    match kind {
        "mbtiles" => drop(mbtiles(&draft, tiles, &[])),
        _ => fs::write(&draft, pmtiles(tiles, GZIP)).unwrap(),
    }
    fs::rename(draft, path).unwrap();
}

fn file_layer(kind: &str, path: &Path) -> Value {
    json!({"name": "map", "source": {kind: {"path": path}}})
}

async fn serve_file(path: &Path) -> Served {
    Served::start(&[path.to_str().unwrap(), "--layer", "map"], &[], "").await
}

async fn assert_all(node: &Node, extension: &str, tiles: &Tiles) {
    for ((z, x, y), body) in tiles {
        node.get(&format!("map/{z}/{x}/{y}.{extension}")).await.assert_tile(body);
    }
}

async fn tilejson(node: &Node) -> Value {
    serde_json::from_slice(&node.get("map.json").await.body).unwrap()
}

async fn until_problem(node: &Node, cause: &str) {
    eventually(cause, async || node.status().await.problems.concat().contains(cause)).await;
}

#[tokio::test]
async fn every_tile_of_an_mbtiles_file_is_served_whatever_its_metadata_says() {
    let folder = tempdir().unwrap();
    let (path, mut tiles) = (folder.path().join("a b?#%.db"), images("a", 2));
    tiles.pop();
    let metadata = [
        ("format", "pbf"),
        ("maxzoom", "0"),
        ("minzoom", "low"),
        ("Bounds", "1, 2, 3, 4"),
        ("json", "{"),
        ("attribution", "<a>Us</a>"),
    ];
    mbtiles(&path, &tiles, &metadata);
    let served = serve_file(&path).await;
    let node = &served.nodes[0];
    assert_all(node, "png", &tiles).await;
    let blank = node.get("map/2/3/3.png").await;
    assert_eq!(png::Decoder::new(std::io::Cursor::new(blank.body)).read_info().unwrap().info().size(), (256, 256));
    node.get("map/3/0/0.png").await.assert_error(404, "z must be from 0 to 2");
    let described = tilejson(node).await;
    assert_eq!((&described["bounds"], &described["attribution"]), (&json!([1.0, 2.0, 3.0, 4.0]), &json!("Us")));
}

#[tokio::test]
async fn a_file_in_wal_mode_is_left_untouched_and_a_writer_is_followed() {
    let folder = tempdir().unwrap();
    let (path, tiles) = (folder.path().join("a.mbtiles"), images("old", 2));
    mbtiles(&path, &tiles, &[]).pragma_update(None, "journal_mode", "WAL").unwrap();
    let served = serve_file(&path).await;
    assert_all(&served.nodes[0], "png", &images("old", 0)).await;
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);

    let writer = rusqlite::Connection::open(&path).unwrap();
    for (x, edition) in [(0, "new"), (1, "newer")] {
        let change = vec![((2, x, 0), png(edition))];
        insert(&writer, &change);
        assert_all(&served.nodes[0], "png", &change).await;
    }
}

#[tokio::test]
async fn pmtiles_are_read_in_every_compression_with_leaves_runs_and_gaps() {
    let folder = tempdir().unwrap();
    let mut tiles = pyramid("a", 3, |text| vector_tile(if text.starts_with("a 2/") { "sea" } else { text }));
    tiles.retain(|(coord, _)| *coord != (2, 1, 1));
    for compression in [PLAIN, GZIP, BROTLI, ZSTD] {
        let path = folder.path().join(compression.to_string());
        fs::write(&path, pmtiles(&tiles, compression)).unwrap();
        let served = serve_file(&path).await;
        assert_all(&served.nodes[0], "pbf", &tiles).await;
        assert_eq!(served.nodes[0].get("map/2/1/1.pbf").await.status, 204);
        let described = tilejson(&served.nodes[0]).await;
        assert_eq!((&described["attribution"], &described["maxzoom"]), (&json!("© Makers"), &json!(3)));
        assert_eq!(described["vector_layers"], json!([{"id": "roads"}]));
    }
}

#[tokio::test]
async fn by_range_each_leaf_is_read_once_and_a_new_etag_drops_them_all() {
    let source = Source::start().await;
    let mut tiles = images("old", 3);
    let unasked = tiles.split_off(21);
    let editions = [[unasked[0].clone(), unasked[9].clone()], [unasked[9].clone(), unasked[18].clone()]];
    // Of one length, with one tile at different offsets: only the ETag tells them apart.
    let [old, new] = editions.map(|extra| pmtiles(&[&tiles[..], &extra].concat(), PLAIN));
    assert_eq!(old.len(), new.len());
    serve_ranges(&source, old, "\"1\"");
    let served = Served::start(&[&format!("http://{}/map.PMTiles?v=1.png", source.address)], &[], "").await;
    assert_all(&served.nodes[0], "png", &tiles).await;
    // The header, the root, the metadata, a sample, six leaves and the tiles.
    assert_eq!(source.fetches(), 4 + 6 + tiles.len());

    serve_ranges(&source, new, "\"2\"");
    assert_all(&served.nodes[0], "png", &vec![unasked[9].clone(), unasked[18].clone()]).await;
}

#[tokio::test]
async fn a_server_that_cannot_serve_ranges_is_named_without_its_url() {
    let source = Source::start().await;
    let url = format!("http://{}/a.pmtiles?key=hush-hush", source.address);
    for (status, range, cause) in [
        (StatusCode::OK, "", "ignores Range requests"),
        (StatusCode::PARTIAL_CONTENT, "bytes 1-127/9999", "another range"),
        (StatusCode::NOT_FOUND, "", "status 404"),
    ] {
        source.answer_with(move |_| (status, [("content-range", range)], pmtiles(&images("a", 1), PLAIN)));
        let message = refusal(&["serve", &url, "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"], b"").await;
        assert!(message.contains(cause) && !message.contains("hush"), "{message}");
    }
}

#[tokio::test]
async fn a_replaced_file_is_read_anew_and_every_node_learns_its_zooms() {
    for kind in KINDS {
        let folder = tempdir().unwrap();
        let path = folder.path().join("a");
        put(kind, &path, &images("old", 1));
        let mut layer = file_layer(kind, &path);
        layer["pools"] = json!(["small"]);
        let served = Served::spec(&spec(&[layer], &json!({})), &[]).await;
        let (edge, home) = (&served.nodes[0], &served.nodes[2]);
        edge.get("map/1/0/0.png").await.assert_tile(&png("old 1/0/0"));

        put(kind, &path, &images("newer", 2));
        edge.get("map/1/1/0.png").await.assert_tile(&png("newer 1/1/0"));
        eventually("the new zoom", async || edge.get("map/2/3/1.png").await.body == png("newer 2/3/1")).await;

        put(kind, &path, &pyramid("vector", 2, vector_tile));
        edge.get("map/1/1/1.png").await.assert_error(502, "change the layer's revision");
        until_problem(home, "pbf tiles that replaced one of png").await;
        assert!(edge.status().await.problems.is_empty());
        edge.get("map/1/1/0.png").await.assert_tile(&png("newer 1/1/0"));
    }
}

#[tokio::test]
async fn a_file_that_is_missing_or_cut_is_reported_and_works_once_it_is_whole() {
    for kind in KINDS {
        let folder = tempdir().unwrap();
        let path = folder.path().join("late");
        // `serve` would not start without the file, so the layer comes in a plan.
        let served = Served::layer(&Source::start().await, &json!({})).await;
        let node = &served.nodes[0];
        let mut plan = node.plan().await;
        let late = Cluster::validate("t", &spec(&[file_layer(kind, &path)], &json!({}))).unwrap();
        plan.settings.layers = late.settings.layers;
        plan.settings.stamp.generation += 1;
        plan.version += 1_000_000;
        for node in &served.nodes {
            assert!([200, 409].contains(&node.push(&plan).await));
        }
        until_problem(node, "layer map: the source cannot be reached: the archive's file does not exist").await;
        let reply = node.get("map/0/0/0.png").await;
        reply.assert_error(502, "does not exist");
        assert!(!reply.whole().contains("late"));

        put(kind, &path, &images("a", 2));
        eventually("the problem ends", async || node.status().await.problems.is_empty()).await;
        eventually("a tile", async || node.get("map/0/0/0.png").await.body == png("a 0/0/0")).await;

        let whole = fs::read(&path).unwrap();
        fs::write(&path, &whole[..whole.len() - 10]).unwrap();
        node.get("map/2/0/0.png").await.assert_error(502, "cut off");
        until_problem(node, "cut off").await;
        fs::write(&path, whole).unwrap();
        eventually("a tile", async || node.get("map/2/0/0.png").await.body == png("a 2/0/0")).await;
    }
}

#[tokio::test]
async fn a_bad_tile_is_refused_alone_and_the_specs_bounds_refuse() {
    for kind in KINDS {
        let folder = tempdir().unwrap();
        let path = folder.path().join("a");
        let mut tiles = images("a", 1);
        (tiles[1].1, tiles[2].1) = (vec![7; (8 << 20) + 1], b"<html>".into());
        match kind {
            "mbtiles" => drop(mbtiles(&path, &tiles, &[])),
            _ => fs::write(&path, pmtiles(&tiles, PLAIN)).unwrap(),
        }
        let mut layer = file_layer(kind, &path);
        (layer["bounds"], layer["format"]) = (json!([-170, -80, -10, 80]), json!("png"));
        let served = Served::spec(&spec(&[layer], &json!({})), &[]).await;
        let node = &served.nodes[0];
        node.get("map/1/0/0.png").await.assert_error(502, "is larger than 8 MiB");
        node.get("map/1/0/1.png").await.assert_error(502, "is not a PNG");
        node.get("map/1/1/0.png").await.assert_error(404, "x must be from 0 to 0");
        node.get("map/0/0/0.png").await.assert_tile(&tiles[0].1);
    }
}

#[tokio::test]
async fn serve_names_the_layer_after_the_file_and_finds_it_beside_a_manifest() {
    let folder = tempdir().unwrap();
    let (archive, manifest) = (folder.path().join("My world (2).MBTILES"), folder.path().join("maps.yaml"));
    put("pmtiles", &archive, &pyramid("a", 0, vector_tile));
    let layers = [file_layer("pmtiles", archive.file_name().unwrap().as_ref())];
    let resource = json!({"apiVersion": "tilefleet.dev/v1alpha1", "kind": "TileCacheCluster", "metadata": {"name": "t"}, "spec": spec(&layers, &json!({}))});
    fs::write(&manifest, resource.to_string()).unwrap();
    for (arguments, name) in [(vec![archive.as_path()], "My-world-2"), (vec!["-f".as_ref(), &manifest], "map")] {
        let mut command = tilefleet(&["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
        let mut child = command.args(arguments).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let address = loop {
            if let Some(address) = lines.next_line().await.unwrap().unwrap().strip_prefix("layer ") {
                break address.to_owned();
            }
        };
        assert!(address.ends_with(&format!("/tiles/{name}/{{z}}/{{x}}/{{y}}.pbf")), "{address}");
        Reply::to(CLIENT.get(address.replace("{z}/{x}/{y}", "0/0/0"))).await.assert_tile(&vector_tile("a 0/0/0"));
    }
}

#[tokio::test]
async fn serve_stops_for_an_archive_that_it_cannot_use() {
    let folder = tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let good = pmtiles(&images("a", 1), GZIP);
    let with = |place: usize, byte: u8| [&good[..place], &[byte], &good[place + 1..]].concat();
    for (name, bytes) in [
        ("good.pmtiles", good.clone()),
        ("v2.pmtiles", b"PM\x02\x00".into()),
        ("avif.pmtiles", with(99, 5)),
        ("root.pmtiles", with(127, 0)),
        ("far.pmtiles", with(15, 0xff)),
        ("page.PMTILES", b"<html>".into()),
        ("page.mbtiles", b"<html>".into()),
        ("empty.mbtiles", Vec::new()),
    ] {
        fs::write(at(name), bytes).unwrap();
    }
    mbtiles(&at("other.mbtiles"), &Vec::new(), &[]).execute_batch("DROP VIEW tiles").unwrap();
    mbtiles(&at("text.mbtiles"), &vec![((0, 0, 0), b"text".into())], &[]);
    fs::create_dir(at("folder.mbtiles")).unwrap();
    for (name, cause) in [
        ("good.pmtiles --format pbf", "archive of png tiles, but the layer's format is pbf"),
        ("gone.pmtiles", "gone.pmtiles: the source cannot be reached: the archive's file does not exist"),
        ("v2.pmtiles", "another version than 3"),
        ("avif.pmtiles", "AVIF"),
        ("root.pmtiles", "a directory does not decode"),
        ("far.pmtiles", "cut off"),
        ("page.PMTILES", "is not a PMTiles archive"),
        ("page.mbtiles", "is not an MBTiles archive"),
        ("empty.mbtiles", "cut off"),
        ("other.mbtiles", "without the tiles table"),
        ("text.mbtiles", "with no PNG, JPEG, WebP or Mapbox vector tiles"),
        ("folder.mbtiles", "is not a file"),
    ] {
        let mut command = tilefleet(&["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
        let output = command.args(name.split(' ')).current_dir(folder.path()).output().await.unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && message.contains(cause), "{name}: {message}");
    }
}
