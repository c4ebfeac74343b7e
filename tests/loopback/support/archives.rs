//! Writes archives, and serves one by range.

use std::path::Path;

use axum::{
    http::{StatusCode, header},
    response::IntoResponse,
};
use pmtiles::{TileCoord, TileId};
use rusqlite::Connection;

use super::{Source, gzip, png};

pub type Tiles = Vec<((u8, u32, u32), Vec<u8>)>;

/// The compressions of PMTiles, by their numbers in a header.
pub const PLAIN: u8 = 1;
pub const GZIP: u8 = 2;
pub const BROTLI: u8 = 3;
pub const ZSTD: u8 = 4;

/// Every tile up to `max_zoom`, made of the text `{edition} {z}/{x}/{y}`.
pub fn pyramid(edition: &str, max_zoom: u8, make: fn(&str) -> Vec<u8>) -> Tiles {
    let coords = (0..=max_zoom).flat_map(|z| (0..1 << z).flat_map(move |x| (0..1 << z).map(move |y| (z, x, y))));
    coords.map(|(z, x, y)| ((z, x, y), make(&format!("{edition} {z}/{x}/{y}")))).collect()
}

pub fn images(edition: &str, max_zoom: u8) -> Tiles {
    pyramid(edition, max_zoom, png)
}

/// Its `tiles` is a view, as in the archives that store equal tiles once.
pub fn mbtiles(path: &Path, tiles: &Tiles, metadata: &[(&str, &str)]) -> Connection {
    let database = Connection::open(path).unwrap();
    let schema = "PRAGMA synchronous = OFF;
        CREATE TABLE metadata (name, value);
        CREATE TABLE map (zoom_level, tile_column, tile_row, id, UNIQUE (zoom_level, tile_column, tile_row));
        CREATE TABLE images (id INTEGER PRIMARY KEY, tile_data);
        CREATE VIEW tiles AS SELECT zoom_level, tile_column, tile_row, tile_data FROM map JOIN images USING (id);";
    database.execute_batch(schema).unwrap();
    for row in metadata {
        database.execute("INSERT INTO metadata VALUES (?, ?)", *row).unwrap();
    }
    insert(&database, tiles);
    database
}

pub fn insert(database: &Connection, tiles: &Tiles) {
    for ((z, x, y), body) in tiles {
        database.execute("INSERT INTO images (tile_data) VALUES (?)", [body]).unwrap();
        let row = (z, x, (1 << z) - 1 - y, database.last_insert_rowid());
        database.execute("INSERT OR REPLACE INTO map VALUES (?, ?, ?, ?)", row).unwrap();
    }
}

/// It has a leaf for every four entries. Its header names no tile type, zoom or bounds.
pub fn pmtiles(tiles: &Tiles, compression: u8) -> Vec<u8> {
    let id = |(z, x, y)| TileId::from(TileCoord::new(z, x, y).unwrap()).value();
    let mut tiles: Vec<_> = tiles.iter().map(|(coord, body)| (id(*coord), body)).collect();
    tiles.sort();
    let append = |section: &mut Vec<u8>, id, run, bytes: &[u8]| {
        let offset = section.len() as u64;
        section.extend(compress(bytes, compression));
        [id, run, section.len() as u64 - offset, offset + 1]
    };
    let (mut data, mut leaves) = (Vec::new(), Vec::new());
    let runs = tiles.chunk_by(|a, b| a.0 + 1 == b.0 && a.1 == b.1);
    let entries: Vec<_> = runs.map(|run| append(&mut data, run[0].0, run.len() as u64, run[0].1)).collect();
    let root: Vec<_> = entries.chunks(4).map(|leaf| append(&mut leaves, leaf[0][0], 0, &directory(leaf))).collect();
    let metadata = br#"{"attribution": "<b>&copy; Makers</b>", "vector_layers": [{"id": "roads"}]}"#;
    let sections = [compress(&directory(&root), compression), compress(metadata, compression), leaves, data];

    let (mut archive, mut offset) = (b"PMTiles\x03".to_vec(), 127u64);
    for length in sections.iter().map(|section| section.len() as u64) {
        archive.extend([offset, length].map(u64::to_le_bytes).concat());
        offset += length;
    }
    archive.resize(127, 0);
    archive[97..99].fill(compression);
    [archive, sections.concat()].concat()
}

fn directory(entries: &[[u64; 4]]) -> Vec<u8> {
    let steps = entries.iter().scan(0, |last, entry| Some(entry[0] - std::mem::replace(last, entry[0])));
    let columns = (1..4).flat_map(|column| entries.iter().map(move |entry| entry[column]));
    let mut bytes = Vec::new();
    for mut number in [entries.len() as u64].into_iter().chain(steps).chain(columns) {
        while number >= 0x80 {
            bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        bytes.push(number as u8);
    }
    bytes
}

fn compress(plain: &[u8], compression: u8) -> Vec<u8> {
    match compression {
        GZIP => gzip(plain),
        // One stored meta-block, then the empty last one (RFC 7932, 9.2).
        BROTLI => [&((plain.len() - 1) << 4 | 1 << 20).to_le_bytes()[..3], plain, &[3]].concat(),
        ZSTD => ruzstd::encoding::compress_to_vec(plain, ruzstd::encoding::CompressionLevel::Fastest),
        _ => plain.into(),
    }
}

pub fn serve_ranges(source: &Source, archive: Vec<u8>, etag: &'static str) {
    source.answer_with(move |seen| {
        let (first, last) = seen.headers["range"].to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
        let (first, last) = (first.parse().unwrap(), last.parse::<usize>().unwrap().min(archive.len() - 1));
        if first > last {
            return StatusCode::RANGE_NOT_SATISFIABLE.into_response();
        }
        let range = format!("bytes {first}-{last}/{}", archive.len());
        let headers = [(header::CONTENT_RANGE, range), (header::ETAG, etag.into())];
        (StatusCode::PARTIAL_CONTENT, headers, archive[first..=last].to_vec()).into_response()
    });
}
