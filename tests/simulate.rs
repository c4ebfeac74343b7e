//! `tilefleet simulate` from outside.

use std::{
    fs,
    io::Write,
    path::Path,
    process::{Command, Output},
};

use flate2::{Compression, write::GzEncoder};
use serde_json::{Value, json};

/// In two slots, LRU hits the second and third request for tile 0, and FIFO only the second.
const TRACE: &str = "ms,z,x,y\n0,5,0,0\n1,5,1,0\n2,5,0,0\n3,5,2,0\n4,5,0,0\n";

fn simulate(folder: &Path, args: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tilefleet"));
    command.current_dir(folder).arg("simulate").args(args.split_whitespace()).output().unwrap()
}

fn outcomes(output: &Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn folder_with(name: &str, content: impl AsRef<[u8]>) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(name), content).unwrap();
    folder
}

#[test]
fn json_has_a_row_for_each_policy_and_capacity() {
    let folder = folder_with("trace.csv", TRACE);
    let output = simulate(folder.path(), "trace.csv --policy lru,FIFO --capacity 2,1Ki --tile-size 1Ki --json");
    let row = |policy, capacity, unit, hits: f64| json!({"policy": policy, "capacity": capacity, "unit": unit, "hitPercent": hits, "responseMs": 101.0 - hits});
    let expected = [
        row("lru", 2, "tiles", 40.0),
        row("lru", 1024, "bytes", 0.0),
        row("fifo", 2, "tiles", 20.0),
        row("fifo", 1024, "bytes", 0.0),
    ];
    assert_eq!(outcomes(&output), json!(expected));
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}

#[test]
fn a_gzipped_access_log_is_read_and_its_other_lines_are_reported() {
    let mut log = GzEncoder::new(Vec::new(), Compression::fast());
    for path in ["/a/1/0/0.png", "/robots.txt", "/b/1/0/0.png", "/a/1/0/0.png", "/a/1/0/0.png?key=secret"] {
        writeln!(log, r#"192.0.2.1 - - [10/Oct/2026:13:55:36 +0000] "GET {path} HTTP/1.1" 200 512 "-" "curl""#)
            .unwrap();
    }
    let folder = folder_with("access.log.gz", log.finish().unwrap());
    let output = simulate(folder.path(), "access.log.gz --policy lru --capacity 100% --json");
    let outcome = &outcomes(&output)[0];
    assert_eq!((&outcome["capacity"], &outcome["hitPercent"]), (&json!(1024), &json!(50.0)));
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "access.log.gz: skipped 1 line\n  1: not a tile's URL (first at line 2)\n"
    );
}

#[test]
fn a_trace_alone_gives_a_table_and_svg_adds_a_chart() {
    let folder = folder_with("trace.csv", TRACE);
    let output = simulate(folder.path(), "trace.csv --svg chart.svg");
    let table = String::from_utf8_lossy(&output.stdout);
    assert!(table.starts_with("5 requests for 3 tiles; a cache that held them all would hit 40.00%\n"), "{table}");
    assert!(fs::read_to_string(folder.path().join("chart.svg")).unwrap().starts_with("<svg"));
}

#[test]
fn a_workload_repeats_under_one_seed_and_differs_under_another() {
    let run = |seed| {
        let args = format!("--workload shifting --seed {seed} --requests 5000 --policy stat --capacity 300 --json");
        outcomes(&simulate(Path::new("."), &args))
    };
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

#[test]
fn bad_input_names_its_cause_and_loses_nothing() {
    let folder = folder_with("trace.csv", TRACE);
    fs::write(folder.path().join("notes.txt"), "hello\n").unwrap();
    for (args, cause) in [
        ("missing.csv", "cannot read the trace missing.csv"),
        ("notes.txt", "neither a CSV row nor an access log entry (first at line 1)"),
        ("trace.csv --policy arc", "the policies are stat, seqlen"),
        ("trace.csv --capacity 10,000", "with no separators"),
        ("trace.csv --capacity 4GB", "write one such as 512Mi"),
        ("trace.csv --tile-size 0", "above 0"),
        ("trace.csv --svg ./trace.csv", "would overwrite the trace"),
        ("trace.csv --svg nowhere/chart.svg", "cannot write the chart nowhere/chart.svg"),
        ("trace.csv --workload zipf", "cannot be used with"),
        ("--workload busy", "the workloads are roaming"),
        ("--workload zipf --requests 0", "--requests"),
    ] {
        let output = simulate(folder.path(), args);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(cause), "{args}: {message}");
    }
    assert_eq!(fs::read_to_string(folder.path().join("trace.csv")).unwrap(), TRACE);
}
