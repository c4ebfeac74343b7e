use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const CLEAN: &str = "ms,z,x,y,bytes\n0,3,4,2,900\n15,10,161,391,\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<Trace, Error> {
    Trace::read(bytes.as_ref(), None)
}

fn rows(trace: &Trace) -> Vec<(u64, String, Option<u32>)> {
    trace.requests.iter().map(|request| (request.at, request.coord.to_string(), request.bytes)).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn log_line(request: &str, reply: &str) -> String {
    format!("192.0.2.1 - - [10/Oct/2026:13:55:36 +0200] \"{request} HTTP/1.1\" {reply} \"-\" \"Mozilla/5.0 [en]\"\n")
}

#[test]
fn a_csv_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let marked = format!("\u{feff}{CLEAN}");
    let files: [(&str, Vec<u8>); _] = [
        ("clean", CLEAN.into()),
        ("byte-order mark", marked.clone().into()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("unmarked UTF-16", utf16(CLEAN, u16::to_le_bytes)),
        ("gzip", gzip(&marked)),
        ("joined gzips", [gzip("ms,z,x,y,bytes\n0,3,4,2,900\n"), gzip("ms,z,x,y\n15,10,161,391\n")].concat()),
        ("CRLF", CLEAN.replace('\n', "\r\n").into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("no last line end", CLEAN.trim_end().into()),
        ("blank rows", CLEAN.replace('\n', "\n\n,,,\n# note\n").into()),
        ("semicolons", CLEAN.replace(',', ";").into()),
        ("tabs", CLEAN.replace(',', "\t").into()),
        ("spaces", CLEAN.replace(',', "  ").into()),
        ("padding and capitals", CLEAN.replace(',', " , ").to_uppercase().into()),
        ("no header", "0,3,4,2,900\n15,10,161,391\n".into()),
        ("floats", "ms,z,x,y,bytes\n0.25,3.0,4.0,2.0,900.0\n15.5,10.0,161.0,391.0,NaN\n".into()),
        ("late and unordered", "ms,z,x,y,bytes\n1790000000015,10,161,391,\n1790000000000,3,4,2,900\n".into()),
        ("other columns", "city,\"y\",x,z,ms,bytes\n\"Bern, BE\",2,4,3,\"0\",900\nGen\u{e8}ve,391,161,10,15,\n".into()),
    ];
    for (name, file) in files {
        let trace = read(file).unwrap();
        assert_eq!(rows(&trace), [(0, "3/4/2".into(), Some(900)), (15, "10/161/391".into(), None)], "{name}");
        assert_eq!(trace.skipped.total(), 0, "{name}");
    }
}

#[test]
fn skipped_lines_are_counted_by_reason() {
    let long = "9".repeat(70_000);
    let file = format!(
        "Tiles of May\r\nms;z;x;y\r\n0;1;0;0\r\n1;1\r\n2;1;2;0\r\n3;99;0;0\r\n4;12;1.000;0\r\n-5;1;0;0\r\n{long}"
    );
    let trace = read(file).unwrap();
    assert_eq!(trace.requests.len(), 1);
    assert_eq!(
        trace.skipped.to_string(),
        "skipped 7 lines
  1: neither a CSV row nor an access log entry (first at line 1)
  1: longer than 64 KiB (first at line 9)
  1: too few columns (first at line 4)
  1: ms is not a plain number, 0 or above (first at line 8)
  1: x is not a plain number, 0 or above (first at line 7)
  2: no such tile at that zoom level (first at line 5)"
    );
}

#[test]
fn access_logs_give_time_tile_and_size() {
    let log = r#"192.0.2.1 - - [10/Oct/2026:13:55:36 +0200] "GET /osm/3/4/2.png?key=a HTTP/1.1" 200 2326 "-" "curl"
maps:443 [2001:db8::1] - ann [10/Oct/2026:11:55:37 +0000] "GET /osm/3/4/2.png?key=b HTTP/2.0" 304 0
192.0.2.1 - - [2026-10-10T11:55:38+00:00] "maps" "HEAD /osm/3/4/2.png HTTP/1.1" 200 0
192.0.2.1 - - [10/Oct/2026:11:55:38.250 +0000] "GET /osm/3/4/3.png HTTP/1.1" 204 -
192.0.2.1 - - [10/Oct/2026:11:55:39 +0000] "GET /wmts?request=GetTile&TileMatrix=EPSG%3A900913%3A5&TILECOL=7&TILEROW=9 HTTP/1.1" 200 80"#;
    let expected = [
        (0, "3/4/2", Some(2326)),
        (1000, "3/4/2", None),
        (2000, "3/4/2", None),
        (2250, "3/4/3", Some(0)),
        (3000, "5/7/9", Some(80)),
    ];
    let trace = read(log).unwrap();
    assert_eq!(rows(&trace), expected.map(|(at, coord, bytes)| (at, coord.to_owned(), bytes)));
    assert_eq!(trace.requests[0].key(), trace.requests[1].key());
}

#[test]
fn layers_scales_and_formats_are_different_tiles() {
    let log = ["/a/1/0/0.png", "/b/1/0/0.png", "/a/1/0/0@2x.png", "/a/1/0/0.pbf", "/a/1/0/0", "/1/0/0.png"]
        .map(|path| log_line(&format!("GET {path}"), "200 1"));
    for (file, tiles) in [(log.concat(), 6), ("ms,z,x,y,layer\n0,1,0,0,a\n1,1,0,0,b\n2,1,0,0,a\n".into(), 2)] {
        let keys: std::collections::HashSet<_> = read(file).unwrap().requests.iter().map(Request::key).collect();
        assert_eq!(keys.len(), tiles);
    }
}

#[test]
fn a_layers_name_may_be_in_any_code_page() {
    let keys = |names: [&[u8]; 2]| {
        let file = [b"ms,z,x,y,layer\n0,1,0,0,", names[0], b"\n1,1,0,0,", names[1], b"\n2,1,0,0,", names[0]].concat();
        read(file).unwrap().requests.iter().map(Request::key).collect::<Vec<_>>()
    };
    let in_utf8 = keys(["реки", "горы"].map(str::as_bytes));
    assert!(in_utf8[0] != in_utf8[1] && in_utf8[0] == in_utf8[2]);
    assert_eq!(keys([b"\xf0\xe5\xea\xe8", b"\xe3\xee\xf0\xfb"]), in_utf8);
}

#[test]
fn a_title_above_the_header_is_skipped_and_named() {
    for title in ["Tile requests, May 2026", "2026 requests;;;", "sep=;", "\"Export of z, x and y\""] {
        let trace = read(format!("{title}\r\n\r\n{}", CLEAN.replace(',', ";"))).unwrap();
        assert_eq!(rows(&trace), rows(&read(CLEAN).unwrap()), "{title}");
        assert_eq!(trace.skipped.0, [(Reason::Unrecognised, (1, 1))].into(), "{title}");
    }
}

#[test]
fn log_entries_that_served_no_tile_are_skipped() {
    for (line, reason) in [
        (log_line("POST /a/1/0/0.png", "200 1"), Reason::OtherMethod),
        (log_line("GET /favicon.ico", "200 1"), Reason::NotATile),
        (log_line("GET /a/1/0/0.png", "502 1"), Reason::NotServed),
        (log_line("GET /blog/2026/10/10", "200 1"), Reason::OutsidePyramid),
        (log_line("GET /a/1/0/0.png", "200 1").replace("Oct", "Okt"), Reason::BadTime),
    ] {
        let Err(Error::NoRequests(skipped)) = read(&line) else { panic!("{line} was read") };
        assert_eq!(skipped.0, [(reason, (1, 1))].into());
    }
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let packed = gzip(CLEAN);
    assert!(matches!(read(&packed[..packed.len() - 12]), Err(Error::Read(_))));
    for (file, cause) in [
        (&b""[..], "it is empty"),
        (b"time,z,x,y\n0,1,0,0", "line 1: the header has no column named ms"),
        (b"PK\x03\x04...", "a zip archive or a spreadsheet"),
        (b"hello", "it has no tile requests"),
    ] {
        let error = read(file).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn reading_stops_at_the_limit() {
    assert_eq!(Trace::read(CLEAN.as_bytes(), Some(1)).unwrap().requests.len(), 1);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_files_yield_only_real_tiles(damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..8)) {
        for mut file in [CLEAN.as_bytes().to_vec(), log_line("GET /a/3/4/2@2x.png?k=1", "200 1").into_bytes()] {
            for (index, byte) in &damage {
                *index.get_mut(&mut file) = *byte;
            }
            let requests = read(file).map(|trace| trace.requests).unwrap_or_default();
            prop_assert!(requests.iter().all(|request| request.coord.is_in_pyramid()));
        }
    }
}
