//! Nodes as processes of their own, with the test in the planner's place.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicU16, Ordering::Relaxed},
};

use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tilefleet_core::{
    settings::{Settings, Stamp},
    spec::Cluster,
    wire::{self, Member, Plan},
};

use super::{Node, Process, eventually, spec, tilefleet};

pub struct Pod {
    pub process: Process,
    pub node: Node,
    pub admin: SocketAddr,
}

pub fn settings(layers: &[Value], generation: i64) -> Settings {
    let settings = Cluster::validate("t", &spec(layers, &json!({}))).unwrap().settings;
    Settings { stamp: Stamp { created: 1, generation }, ..settings }
}

pub async fn start(name: &str, settings: &Settings, arguments: &[&str]) -> Pod {
    start_with(name, settings, arguments, &[]).await
}

pub async fn start_with(name: &str, settings: &Settings, arguments: &[&str], env: &[(&str, &str)]) -> Pod {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, wire::encode(settings)).unwrap();
    let mut command = tilefleet(&["node", "--name", name, "--settings"]);
    command.arg(file.path()).args(arguments);
    let address = own_address();
    let defaults = [["--pool", "large"], ["--capacity", "8Mi"], ["--listen", &address], ["--admin-listen", &address]];
    command.args(defaults.into_iter().filter(|[flag, _]| !arguments.contains(flag)).flatten());
    command.envs(env.iter().copied());
    let process = Process::spawn(command);
    let listening = || {
        process.log().lines().filter_map(|line| line.parse::<Value>().ok()).find(|line| line["message"] == "listening")
    };
    eventually("the node listens", async || listening().is_some()).await;
    let [tiles, admin] = ["tiles", "admin"].map(|port| listening().unwrap()[port].as_str().unwrap().to_owned());
    let node = Node { name: name.into(), tiles: format!("http://{tiles}"), admin: format!("http://{admin}") };
    Pod { process, node, admin: admin.parse().unwrap() }
}

/// Peers go on calling a node that is gone, and would mislead another test's node that took its port.
fn own_address() -> String {
    static STARTED: AtomicU16 = AtomicU16::new(1);
    let [high, low] = STARTED.fetch_add(1, Relaxed).to_be_bytes();
    if cfg!(target_os = "linux") { format!("127.1.{high}.{low}:0") } else { "127.0.0.1:0".into() }
}

pub fn plan(version: u64, settings: &Settings, pods: &[(&Pod, u32)]) -> Plan {
    let member = |(pod, weight): &(&Pod, u32)| Member {
        name: pod.node.name.clone(),
        pool: "large".into(),
        address: pod.admin,
        capacity: 8 << 20,
        disk: 0,
        spc: None,
        weight: *weight,
    };
    Plan { version, settings: settings.clone(), members: pods.iter().map(member).collect(), replicas: Vec::new() }
}
