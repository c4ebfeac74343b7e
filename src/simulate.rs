//! `tilefleet simulate`: replays a trace or a workload through the production policies.

use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use clap::builder::RangedU64ValueParser;
use tilefleet_core::spec::{parse_bytes, parse_duration};
use tilefleet_sim::{
    Request,
    cluster::{self, Strategy},
    replay::{Capacity, Contender, Experiment},
    trace::{MAX_REQUESTS, Trace},
    workload::Workload,
};

use crate::manifest_file;

const DEFAULT_WORKLOAD_REQUESTS: usize = 1_000_000;

#[derive(clap::Args)]
pub struct Args {
    /// A CSV file of ms,z,x,y with an optional bytes column, or an nginx or Apache access log; plain or
    /// gzipped; - for standard input
    #[arg(required_unless_present = "workload")]
    trace: Option<PathBuf>,
    /// Synthetic traffic in place of a trace: roaming, shifting, scraped or zipf
    #[arg(long, value_name = "NAME", conflicts_with = "trace")]
    workload: Option<Workload>,
    /// The same seed gives the same run
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How many requests to replay [default: all of a trace, 1000000 of a workload]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_REQUESTS as u64))]
    requests: Option<usize>,
    /// Any of stat, seqlen, statclassic, fifo, lru, lfu, tail, and belady (the bound that none can pass)
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "stat,seqlen,lru,belady")]
    policy: Vec<Contender>,
    /// Cache sizes: tiles (2000), bytes (4Gi), or a share of the trace's tiles (10%)
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1%,2%,5%,10%,20%,40%")]
    capacity: Vec<Capacity>,
    /// The whole cost of every entry [default: the trace's sizes, or else 16Ki]
    #[arg(long, value_name = "BYTES", value_parser = parse_tile_size)]
    tile_size: Option<u32>,
    /// What a miss adds to the modelled response time
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "100ms")]
    source_time: Duration,
    /// Replay through the cluster of this manifest, in place of one cache
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["policy", "capacity", "source_time", "svg"])]
    file: Option<PathBuf>,
    /// With --file, any of addr (Tilefleet), addr-random (its copies on random nodes), hash (equal
    /// weights, LRU) and independent (each node alone, LRU) [default: addr,hash,independent]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    strategy: Vec<Strategy>,
    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,
    /// Also draw hit ratio against cache size into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if let Some(file) = &args.file {
        return run_cluster(&args, file);
    }
    anyhow::ensure!(args.strategy.is_empty(), "--strategy needs a cluster; name its manifest with --file");
    if let (Some(svg), Some(trace)) = (&args.svg, &args.trace) {
        let is_trace = svg.canonicalize().is_ok_and(|svg| trace.canonicalize().is_ok_and(|trace| svg == trace));
        anyhow::ensure!(!is_trace, "--svg would overwrite the trace {}", trace.display());
    }
    let requests = requests(&args)?;
    let Args { policy: policies, capacity: capacities, tile_size, source_time, .. } = args;
    let report = Experiment { policies, capacities, tile_size, source_time }.run(&requests);
    print(&if args.json { serde_json::to_string_pretty(&report.outcomes)? + "\n" } else { report.to_string() })?;
    if let Some(path) = args.svg {
        fs::write(&path, report.svg()?).with_context(|| format!("cannot write the chart {}", path.display()))?;
    }
    Ok(())
}

fn run_cluster(args: &Args, file: &Path) -> anyhow::Result<()> {
    anyhow::ensure!(
        file != "-" || args.trace.as_deref() != Some(file),
        "the trace and --file cannot both come from standard input"
    );
    let experiment =
        cluster::Experiment { cluster: &manifest_file::load_one(file)?, tile_size: args.tile_size, seed: args.seed };
    let requests = requests(args)?;
    let usual = [Strategy::Addr, Strategy::Hash, Strategy::Independent];
    let strategies = if args.strategy.is_empty() { &usual[..] } else { &args.strategy };
    let outcomes = (strategies.iter().map(|&strategy| experiment.run(strategy, &requests)))
        .collect::<Result<Vec<_>, _>>()
        .with_context(|| format!("cannot simulate {}", file.display()))?;
    let text =
        if args.json { serde_json::to_string_pretty(&outcomes)? + "\n" } else { cluster::Table(&outcomes).to_string() };
    Ok(print(&text)?)
}

fn requests(args: &Args) -> anyhow::Result<Vec<Request>> {
    if let Some(workload) = args.workload {
        return Ok(workload.requests(args.seed).take(args.requests.unwrap_or(DEFAULT_WORKLOAD_REQUESTS)).collect());
    }
    let path = args.trace.as_ref().context("give a trace or --workload")?;
    let trace =
        Trace::open(path, args.requests).with_context(|| format!("cannot read the trace {}", path.display()))?;
    if trace.skipped.total() > 0 {
        eprintln!("{}: {}", path.display(), trace.skipped);
    }
    Ok(trace.requests)
}

/// A reader that stops early, such as `head`, is not an error.
fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

fn parse_tile_size(text: &str) -> Result<u32, String> {
    u32::try_from(parse_bytes(text)?)
        .ok()
        .filter(|&bytes| bytes > 0)
        .ok_or_else(|| "it must be above 0 and below 4Gi".into())
}
