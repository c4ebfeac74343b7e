//! `tilefleet simulate --file` from outside.
#![cfg(test)]

use std::{
    fmt::Write,
    fs,
    process::{Command, Output},
};

use serde_json::Value;

const TWO_NODES: &str = "[{name: all, replicas: 2, cacheCapacity: 1Mi}]";
/// Memory and speed disagree, and the workloads' 1,000 requests a second are 80% of the SPC.
const UNEQUAL: &str = "[
    {name: roomy, cacheCapacity: 24Mi, serviceProcessingCapacity: 150},
    {name: even, replicas: 2, cacheCapacity: 16Mi, serviceProcessingCapacity: 400},
    {name: quick, cacheCapacity: 8Mi, serviceProcessingCapacity: 300}]";

fn simulate(pools: &str, trace: &str, args: &str) -> Output {
    let manifest = format!(
        "apiVersion: tilefleet.dev/v1alpha1
kind: TileCacheCluster
metadata: {{name: maps}}
spec:
  layers: [{{name: base, format: png, source: {{xyz: {{url: 'http://localhost/{{z}}/{{x}}/{{y}}'}}}}}}]
  replication: {{window: 2s}}
  pools: {pools}"
    );
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("maps.yaml"), manifest).unwrap();
    fs::write(folder.path().join("trace"), trace).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tilefleet"));
    command.current_dir(&folder).arg("simulate").args(args.split_whitespace()).output().unwrap()
}

fn figures<const N: usize>(output: &Output, field: &str) -> [f64; N] {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let outcomes: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    outcomes.iter().map(|outcome| outcome[field].as_f64().unwrap()).collect::<Vec<_>>().try_into().unwrap()
}

/// One tile, asked for 1,000 times in 100 seconds.
fn one_tile() -> String {
    (0..1000).fold("ms,z,x,y\n".into(), |mut trace, request| {
        writeln!(trace, "{},3,1,2", request * 100).unwrap();
        trace
    })
}

#[test]
fn one_hot_tile_gives_the_figures_that_can_be_worked_out() {
    let output = simulate(TWO_NODES, &one_tile(), "trace -f maps.yaml --strategy addr,hash,independent --json");
    assert_eq!(figures(&output, "hitPercent").map(|percent| (percent * 10.0).round() as u32), [999, 999, 998]);
    let [addr, hash, independent] = figures(&output, "localPercent");
    assert!(addr > 97.0 && (45.0..55.0).contains(&hash) && independent > 99.0, "{addr} {hash} {independent}");
    let [addr, hash, _] = figures(&output, "peakLoad");
    assert!(addr < 1.1 && hash > 1.99, "{addr} {hash}");
}

#[test]
fn addr_beats_the_usual_setups_on_unequal_nodes() {
    let output = simulate(UNEQUAL, "", "--workload zipf --requests 80000 -f maps.yaml --tile-size 16Ki --json");
    let [addr, hash, independent] = figures(&output, "hitPercent");
    assert!(addr > hash && hash > independent, "{addr} {hash} {independent}");
    let [addr, hash, _] = figures(&output, "localPercent");
    assert!(addr > 1.5 * hash, "{addr} {hash}");
    let [addr, hash, _] = figures(&output, "peakLoad");
    assert!(addr < 1.2 && hash > 1.9, "{addr} {hash}");
    let [addr, _, _] = figures(&output, "replacedPercent");
    assert!(addr > 0.0 && addr <= 10.0, "{addr}");
}

#[test]
fn planned_placement_has_a_lower_peak_than_random() {
    let args = "--workload zipf --requests 80000 -f maps.yaml --strategy addr,addr-random --json";
    let [planned, random] = figures(&simulate(UNEQUAL, "", args), "windowPeakLoad");
    assert!(planned < random, "{planned} {random}");
}

#[test]
fn the_seed_decides_the_run() {
    let run = |seed| simulate(UNEQUAL, "", &format!("--workload shifting --requests 9000 -f maps.yaml --seed {seed}"));
    let table = String::from_utf8(run(1).stdout).unwrap();
    assert!(table.contains("independent") && table.contains("maps-even-1, % of SPC"), "{table}");
    assert_eq!(run(1).stdout, table.as_bytes());
    assert_ne!(run(2).stdout, table.as_bytes());
}

#[test]
fn sizes_come_from_the_trace_unless_given_and_a_long_gap_is_quick() {
    let trace = "ms,z,x,y,bytes\n0,1,0,0,2000000\n900000000000000,1,0,0,2000000\n";
    let hits = |more| {
        let [percent] = figures(
            &simulate(TWO_NODES, trace, &format!("trace -f maps.yaml --strategy addr --json {more}")),
            "hitPercent",
        );
        percent as u32
    };
    assert_eq!([hits(""), hits("--tile-size 1Ki")], [0, 50]);
}

#[test]
fn a_mistake_is_named() {
    for (pools, args, message) in [
        (TWO_NODES, "trace -f maps.yaml --strategy ring", "addr, addr-random, hash and independent"),
        (TWO_NODES, "trace --strategy addr", "--file"),
        (TWO_NODES, "trace -f maps.yaml --capacity 10", "--capacity"),
        (TWO_NODES, "trace -f missing.yaml", "missing.yaml"),
        (TWO_NODES, "- -f -", "standard input"),
        ("[{name: all, cacheCapacity: lots}]", "trace -f maps.yaml", "spec.pools[0].cacheCapacity"),
        ("[{name: all, replicas: 0, cacheCapacity: 1Mi}]", "trace -f maps.yaml", "spec.pools"),
    ] {
        let output = simulate(pools, &one_tile(), args);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(message), "{args}: {error}");
    }
}
