//! The memory limit that the operator derives is enough, whatever passes through.

use std::{net::Ipv4Addr, time::Instant};

use axum::{Router, extract::Path, routing::get};
use bytes::Bytes;
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::{net::TcpListener, runtime::Runtime};

use crate::support::{Cache, Release, until, variable};

const CLIENTS: usize = 32;
/// The size of tile `x` is the one at `x` modulo the list's length.
const MIXED: [usize; 8] = [200, 1_000, 5_000, 20_000, 20_000, 70_000, 200_000, 1_200_000];
const TINY: [usize; 1] = [200];

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn ten_times_its_capacity_kills_no_pod() {
    let release = Release::shared();
    limits_are_enforced(&Cache::new(&release));
    stream_through(&Cache::new(&release), 128, &MIXED);
    stream_through(&Cache::new(&release), 4, &TINY);
}

fn shell() -> Value {
    json!({"name": "shell", "image": variable("TILEFLEET_TEST_MAPSERVER_IMAGE")})
}

/// Otherwise the test could not fail.
fn limits_are_enforced(cache: &Cache) {
    let mut glutton = shell();
    glutton["command"] = json!(["busybox", "dd", "if=/dev/zero", "of=/dev/null", "bs=96M", "count=1"]);
    glutton["resources"] = json!({"limits": {"memory": "32Mi"}});
    glutton["securityContext"] = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    let security = json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
    let spec = json!({"containers": [glutton], "securityContext": security, "restartPolicy": "Never"});
    let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "glutton"}, "spec": spec});
    until("the namespace takes pods", || cache.apply(&pod), Result::is_ok).unwrap();
    let end = || cache.object("pod/glutton")["status"]["containerStatuses"][0]["state"]["terminated"].take();
    assert_eq!(until("a pod outgrows its limit", end, Value::is_object)["exitCode"], 137, "it was not killed");
}

/// A PNG's signature and last chunk are all that a node asks of it.
fn tile(sizes: &[usize], x: usize) -> Bytes {
    let mut tile = [b"\x89PNG\r\n\x1a\n\0\0\0\0IEND\xae\x42\x60\x82".as_slice(), &x.to_be_bytes()].concat();
    tile.append(&mut vec![0; sizes[x % sizes.len()] - tile.len()]);
    tile.into()
}

fn stream_through(cache: &Cache, mebibytes: usize, sizes: &'static [usize]) {
    let runtime = Runtime::new().unwrap();
    let host: Ipv4Addr = variable("TILEFLEET_TEST_HOST").parse().unwrap();
    let listener = runtime.block_on(TcpListener::bind((host, 0))).unwrap();
    let url = format!("http://{}/{{z}}/{{x}}/{{y}}", listener.local_addr().unwrap());
    let source = get(move |Path((_, x, _)): Path<(u8, usize, u8)>| async move { tile(sizes, x) });
    runtime.spawn(axum::serve(listener, Router::new().route("/{z}/{x}/{y}", source)).into_future());

    let pod = json!({"spec": {"shareProcessNamespace": true, "containers": [shell()]}});
    cache.deploy(&json!({
        "apiVersion": "tilefleet.dev/v1alpha1",
        "kind": "TileCacheCluster",
        "metadata": {"name": "maps"},
        "spec": {
            "layers": [{"name": "world", "format": "png", "source": {"xyz": {"url": url}}}],
            "pools": [{"name": "main", "replicas": 1, "cacheCapacity": format!("{mebibytes}Mi"), "podTemplate": pod}],
        },
    }));
    let (lives, service, start) = (cache.lives(), cache.service(), Instant::now());
    let count = (10 * (mebibytes << 20)).div_ceil(sizes.iter().sum()) * sizes.len();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    runtime.block_on(stream::iter(0..count).for_each_concurrent(CLIENTS, async |x| {
        let reply = client.get(format!("{service}/tiles/world/24/{x}/0.png")).send().await.unwrap();
        assert!(reply.error_for_status().unwrap().bytes().await.unwrap() == tile(sizes, x), "tile {x}");
    }));
    assert_eq!(cache.lives(), lives, "a container restarted");
    let used = cache.metric(&cache.pods(7879), "tilefleet_memory_used_bytes")[0];
    assert!(used as usize > (mebibytes << 20) * 3 / 4, "the cache is not full: {used}");

    let containers = cache.object("pod/maps-main-0")["spec"]["containers"].take();
    let ours = containers.as_array().unwrap().iter().find(|container| container["name"] == "cache").unwrap();
    let limit = ours["resources"]["limits"]["memory"].as_str().expect("the operator derives a limit");
    let (peak, time) = (peak_resident_mebibytes(cache), start.elapsed());
    println!("FIGURE {count} tiles through {mebibytes} MiB in {time:.0?}: at most {peak} MiB resident, of {limit}");
}

fn peak_resident_mebibytes(cache: &Cache) -> u64 {
    let busybox = |line: &str| cache.kubectl(&format!("exec maps-main-0 -c shell -- busybox {line}")).unwrap();
    let status = busybox(&format!("cat /proc/{}/status", busybox("pidof tilefleet").trim()));
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}
