//! Runs the `tilefleet` program and talks to its nodes.

use std::{
    fmt::Write,
    process::{Output, Stdio},
    sync::LazyLock,
    time::Duration,
};

use axum::http::{HeaderMap, Method};
use bytes::Bytes;
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tilefleet_core::wire::{self, NodeStatus, Plan};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, Command},
};

use super::Source;

pub const TOKEN: &str = "token-of-the-tests";

/// Keeps no connections, as each test has its own runtime.
pub static CLIENT: LazyLock<reqwest::Client> = LazyLock::new(|| {
    let builder = reqwest::Client::builder().no_proxy().tls_certs_only([]).pool_max_idle_per_host(0);
    builder.timeout(Duration::from_mins(1)).build().unwrap()
});

pub fn tilefleet(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tilefleet"));
    command.args(arguments).env("TILEFLEET_TOKEN", TOKEN).env_remove("RUST_LOG").kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Runs a command to its end.
pub async fn run(arguments: &[&str], input: &[u8]) -> Output {
    let mut child = tilefleet(arguments).spawn().unwrap();
    // A command that fails early does not read its input.
    let _ = child.stdin.take().unwrap().write_all(input).await;
    child.wait_with_output().await.unwrap()
}

/// The standard error of a command that must fail.
pub async fn refusal(arguments: &[&str], input: &[u8]) -> String {
    let output = run(arguments, input).await;
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// A PNG layer named `map`, with `fields` on top.
pub fn layer(source: &Source, fields: &Value) -> Value {
    merged(json!({"name": "map", "format": "png", "source": {"xyz": {"url": source.url()}}}), fields)
}

/// Three unequal nodes that make no copies, with `fields` on top.
pub fn spec(layers: &[Value], fields: &Value) -> Value {
    let pools = json!([
        {"name": "large", "cacheCapacity": "16Mi", "replicas": 2},
        {"name": "small", "cacheCapacity": "8Mi"},
    ]);
    merged(json!({"layers": layers, "pools": pools, "replication": {"budgetPercent": 0}}), fields)
}

/// Fields for a test that pushes plans, which the planner's next would otherwise overtake.
pub fn no_new_plans() -> Value {
    json!({"replication": {"budgetPercent": 0, "window": "10m"}})
}

pub fn manifest_of(spec: &Value) -> String {
    json!({"apiVersion": "tilefleet.dev/v1alpha1", "kind": "TileCacheCluster", "metadata": {"name": "t"}, "spec": spec})
        .to_string()
}

pub fn merged(mut base: Value, fields: &Value) -> Value {
    base.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    base
}

/// A running process, which ends with the test.
pub struct Process {
    pub child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(mut command: Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        Self { child: command.stderr(log.reopen().unwrap()).spawn().unwrap(), log }
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id().unwrap());
        assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
}

/// `tilefleet serve`, on free ports.
pub struct Served {
    pub process: Process,
    pub nodes: Vec<Node>,
}

impl Served {
    pub async fn layer(source: &Source, fields: &Value) -> Self {
        Self::spec(&spec(&[layer(source, fields)], &json!({})), &[]).await
    }

    pub async fn spec(spec: &Value, env: &[(&str, &str)]) -> Self {
        Self::start(&["-f", "-"], env, &manifest_of(spec)).await
    }

    pub async fn start(arguments: &[&str], env: &[(&str, &str)], input: &str) -> Self {
        let mut command = tilefleet(&["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
        command.args(arguments).envs(env.iter().copied());
        Self::run(command, input).await
    }

    pub async fn run(command: Command, input: &str) -> Self {
        let mut process = Process::spawn(command);
        process.child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
        let mut lines = BufReader::new(process.child.stdout.take().unwrap()).lines();
        let mut nodes = Vec::new();
        loop {
            let line = lines.next_line().await.unwrap().unwrap_or_else(|| panic!("serve ended: {}", process.log()));
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["node", name, "tiles", tiles, "admin", admin] => {
                    nodes.push(Node { name: name.into(), tiles: tiles.into(), admin: admin.into() });
                }
                ["Open", ..] => return Self { process, nodes },
                _ => {}
            }
        }
    }

    pub async fn metric(&self, series: &str) -> u64 {
        futures::future::join_all(self.nodes.iter().map(|node| node.metric(series))).await.iter().sum()
    }

    /// `tilefleet purge` or `seed` for the layer `map`. The line is split at spaces.
    pub fn task(&self, line: &str) -> Command {
        let mut command = tilefleet(&line.split(' ').collect::<Vec<_>>());
        command.args(["--layer", "map", "--admin", &self.nodes[0].admin]);
        command
    }

    /// What a task that must succeed prints.
    pub async fn run_task(&self, line: &str, input: &[u8]) -> String {
        let mut child = self.task(line).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).await.unwrap();
        let output = child.wait_with_output().await.unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub async fn stored_tiles(&self) -> u64 {
        futures::future::join_all(self.nodes.iter().map(Node::status)).await.iter().map(|status| status.tiles).sum()
    }
}

#[derive(Clone)]
pub struct Node {
    pub name: String,
    /// The base URLs of its two ports.
    pub tiles: String,
    pub admin: String,
}

impl Node {
    pub fn address(&self) -> std::net::SocketAddr {
        self.tiles.trim_start_matches("http://").parse().unwrap()
    }

    /// `tile` is what follows `/tiles/`.
    pub async fn get(&self, tile: &str) -> Reply {
        self.get_with(tile, &[]).await
    }

    pub async fn get_with(&self, tile: &str, headers: &[(&str, &str)]) -> Reply {
        let request = CLIENT.get(format!("{}/tiles/{tile}", self.tiles));
        Reply::to(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))).await
    }

    pub async fn call(&self, method: Method, path: &str, body: Vec<u8>) -> Reply {
        Reply::to(CLIENT.request(method, format!("{}{path}", self.admin)).bearer_auth(TOKEN).body(body)).await
    }

    pub async fn status(&self) -> NodeStatus {
        wire::decode(&self.call(Method::GET, wire::STATUS_PATH, Vec::new()).await.body).unwrap()
    }

    pub async fn plan(&self) -> Plan {
        wire::decode(&self.call(Method::GET, wire::PLAN_PATH, Vec::new()).await.body).unwrap()
    }

    pub async fn push(&self, plan: &Plan) -> u16 {
        self.call(Method::PUT, wire::PLAN_PATH, wire::encode(plan)).await.status
    }

    pub async fn metrics(&self) -> String {
        Reply::to(CLIENT.get(format!("{}/metrics", self.admin))).await.text()
    }

    /// The sum of the series whose lines hold every word of `series`.
    pub async fn metric(&self, series: &str) -> u64 {
        let (name, labels) = series.split_once(' ').unwrap_or((series, ""));
        let metrics = self.metrics().await;
        let lines = metrics.lines().filter(|line| {
            line.split([' ', '{']).next() == Some(name) && labels.split_whitespace().all(|label| line.contains(label))
        });
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub async fn to(request: reqwest::RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Self { status, headers, body: response.bytes().await.unwrap() }
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn cache(&self) -> &str {
        self.header("x-cache")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// Headers and body, to search through.
    pub fn whole(&self) -> String {
        self.headers.iter().fold(self.text(), |mut text, (name, value)| {
            write!(text, "\n{name}: {value:?}").unwrap();
            text
        })
    }

    #[track_caller]
    pub fn assert_tile(&self, expected: &[u8]) {
        assert_eq!((self.status, &self.body[..]), (200, expected), "{}", self.whole());
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, cause: &str) {
        assert_eq!((self.status, self.header("cache-control")), (status, "no-store"), "{}", self.whole());
        assert!(self.text().contains(cause), "{}", self.text());
    }
}
