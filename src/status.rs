//! `tilefleet status`

use std::io::Write;

use anyhow::Context;
use tilefleet_operator::inspect::{self, MemberReport, NodesReport, PoolStatus, ResourceReport};

use crate::target::{self, Target};

const UNKNOWN: &str = "-";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let Target { cluster, namespace, admin } = args.target;
    let text = if let Some(admin) = &admin {
        let report = inspect::nodes(admin, target::token()?).await?;
        if args.json { serde_json::to_string_pretty(&report)? } else { nodes(&report) }
    } else {
        let report = inspect::resource(&cluster.unwrap_or_default(), namespace.as_deref()).await?;
        if args.json { serde_json::to_string_pretty(&report)? } else { resource(&report) }
    };
    writeln!(std::io::stdout(), "{text}").context("cannot print the status")
}

fn resource(ResourceReport { name, namespace, generation, status }: &ResourceReport) -> String {
    if status.conditions.is_empty() {
        return format!("{name} has no status yet. Is an operator watching namespace {namespace}?");
    }
    let figures = [
        name.clone(),
        status.nodes.clone(),
        shown(status.hit_percent),
        shown(status.requests_per_second),
        shown(status.replicated_tiles),
    ];
    let pools = status.pools.iter().map(|PoolStatus { name, replicas, ready_replicas, updated_replicas }| {
        [name.clone(), replicas.to_string(), ready_replicas.to_string(), updated_replicas.to_string()]
    });
    let conditions = (status.conditions.iter())
        .map(|found| [&found.type_, &found.status, &found.reason, &found.message].map(String::clone));
    let mut parts = vec![
        table(["CLUSTER", "NODES", "HIT%", "REQ/S", "REPLICATED"], [figures]),
        table(["POOL", "WANTED", "READY", "UPDATED"], pools),
        table(["CONDITION", "STATUS", "REASON", "MESSAGE"], conditions),
    ];
    if status.observed_generation < *generation {
        parts.push(format!("The operator has not yet seen the last edit, generation {generation}."));
    }
    parts.join("\n\n")
}

fn nodes(NodesReport { plan_version, replicated_tiles, members }: &NodesReport) -> String {
    let percent =
        |part: u64, whole: u64| shown((whole > 0).then(|| format!("{:.1}", 100.0 * part as f64 / whole as f64)));
    let rows = members.iter().map(|MemberReport { name, pool, spc, status, error }| {
        let status = status.as_ref();
        let disk = status.and_then(|status| status.disk.as_ref());
        let disk_problem = disk.and_then(|disk| Some(format!("disk: {}", disk.problem.as_ref()?)));
        let problems: Vec<_> =
            status.into_iter().flat_map(|status| status.problems.clone()).chain(disk_problem).collect();
        [
            name.clone(),
            pool.clone(),
            shown(status.map(|status| percent(status.used_bytes, status.capacity))),
            shown(status.map(|status| status.tiles)),
            shown(status.map(|status| status.load.round())),
            shown(*spc),
            shown(status.map(|status| percent(status.hits_total, status.requests_total))),
            shown(status.map(|status| status.copies)),
            shown(status.map(|status| status.plan_version)),
            shown(disk.map(|disk| percent(disk.used_bytes, disk.capacity))),
            shown(error.clone().or((!problems.is_empty()).then(|| problems.join("; ")))),
        ]
    });
    let table =
        table(["NODE", "POOL", "FILL%", "TILES", "LOAD", "SPC", "HIT%", "COPIES", "PLAN", "DISK%", "PROBLEMS"], rows);
    match plan_version {
        0 => format!("{table}\n\nThis node has no planner's plan yet, so the others are not shown."),
        _ => format!("{table}\n\nPlan {plan_version} has copies of {replicated_tiles} tiles."),
    }
}

fn shown(value: Option<impl ToString>) -> String {
    value.map_or(UNKNOWN.into(), |value| value.to_string())
}

fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    // Cells come from the network, and must not steer the terminal.
    let rows = rows.into_iter().map(|row| row.map(|cell| cell.replace(char::is_control, " ")));
    let rows: Vec<_> = [header.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let padded = |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width - cell.chars().count());
        row.iter().zip(widths).map(padded).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
