//! Nodes as processes of their own, with the test in the planner's place.

use std::net::SocketAddr;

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
    let mut command = tilefleet(&["node", "--name", name, "--pool", "large", "--capacity", "8Mi"]);
    command
        .args(["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0", "--settings"])
        .arg(file.path())
        .args(arguments);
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

pub fn plan(version: u64, settings: &Settings, pods: &[(&Pod, u32)]) -> Plan {
    let member = |(pod, weight): &(&Pod, u32)| Member {
        name: pod.node.name.clone(),
        pool: "large".into(),
        address: pod.admin,
        capacity: 8 << 20,
        spc: None,
        weight: *weight,
    };
    Plan { version, settings: settings.clone(), members: pods.iter().map(member).collect(), replicas: Vec::new() }
}
