//! Purges and seeds as `TileCacheTask`s.

use serde_json::{Value, json};

use crate::support::{Cache, Release, manifest_with_source, run, until, variable};

/// The western half of the world, and so the tiles of level 6 up to column 31.
const WEST: &str = "--bbox -180,-85,0,85";

/// The line is split at spaces.
fn tilefleet(cache: &Cache, line: &str, input: &str) -> Result<String, String> {
    let aim = ["--cluster", "maps", "--layer", "world", "-n", &cache.namespace];
    run(env!("CARGO_BIN_EXE_tilefleet"), &line.split(' ').chain(aim).collect::<Vec<_>>(), input)
}

fn task(name: &str, mut spec: Value) -> Value {
    (spec["cluster"], spec["layer"]) = (json!("maps"), json!("world"));
    json!({"apiVersion": "tilefleet.dev/v1alpha1", "kind": "TileCacheTask", "metadata": {"name": name}, "spec": spec})
}

#[track_caller]
fn await_status(cache: &Cache, name: &str, what: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    until(what, || cache.object(&format!("tct/{name}"))["status"].take(), is_wanted)
}

/// One tile in each of 32 blocks, half of them in the west.
fn spread() -> Vec<String> {
    (0..32).map(|index| format!("6/{}/{}", index % 16 * 4, 20 + index / 16 * 4)).collect()
}

fn restart_operator(release: &Release) {
    release.scale(0);
    release.scale(1);
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn tasks_outlast_a_pod_and_the_operator() {
    let release = Release::alone();
    release.install();
    let cache = Cache::new(&release);
    let shell = json!({"name": "shell", "image": variable("TILEFLEET_TEST_MAPSERVER_IMAGE")});
    let pools = json!([
        {"name": "stays", "replicas": 1, "cacheCapacity": "16Mi", "podTemplate": {"spec": {"shareProcessNamespace": true, "containers": [shell]}}},
        {"name": "goes", "replicas": 1, "cacheCapacity": "16Mi", "disk": {"size": "256Mi"}},
    ]);
    let mut manifest = manifest_with_source(&cache, &pools);
    manifest["spec"]["layers"][0]["pools"] = json!(["goes"]);
    cache.deploy(&manifest);

    a_purge_holds_for_a_pod_that_was_down(&release, &cache, &mut manifest);
    a_purge_waits_for_a_frozen_node(&cache);
    a_long_list_is_several_tasks(&cache);
    a_seed_resumes_and_is_cancelled(&release, &cache, &mut manifest);
    a_job_needs_only_the_rights_of_the_example(&cache);

    let (node, tile) = (cache.pod("maps-goes-0", 7878), "0/0/0");
    assert_eq!(cache.tile(&node, "world", tile).outcome, "DISK");
    cache.kubectl("delete configmap/maps-cache-purges").unwrap();
    until("a lost log takes every tile", || cache.tile(&node, "world", tile).outcome, |outcome| outcome == "MISS");
}

/// The pod with the volume is the layer's only home, so every old tile is on its disk and nowhere else.
fn a_purge_holds_for_a_pod_that_was_down(release: &Release, cache: &Cache, manifest: &mut Value) {
    let said = tilefleet(cache, "seed --tiles -", &spread().join("\n")).unwrap();
    assert!(said.starts_with("Seeded 32 tiles of world: 32 fetched"), "{said}");
    manifest["spec"]["pools"][1]["replicas"] = json!(0);
    let admin = cache.pod("maps-goes-0", 7879);
    cache.apply(manifest).unwrap();
    until(
        "the node has stopped",
        || cache.try_get(&format!("{admin}/healthz")).is_ok_and(|reply| reply.status == 200),
        |is_up| !is_up,
    );
    // A kubelet can take a minute to notice.
    cache.kubectl("delete pod maps-goes-0 --force --grace-period=0 --ignore-not-found").unwrap();
    until("the pod is gone", || cache.list("pods").len(), |count| *count == 1);

    assert_eq!(tilefleet(cache, &format!("purge {WEST} --zoom 6"), "").unwrap(), "Purged 2048 tiles of world.\n");
    restart_operator(release);
    manifest["spec"]["pools"][1]["replicas"] = json!(1);
    cache.deploy(manifest);
    let returned = cache.pod("maps-goes-0", 7878);
    for (index, tile) in spread().iter().enumerate() {
        assert_eq!(
            cache.tile(&returned, "world", tile).outcome,
            if index % 16 < 8 { "MISS" } else { "DISK" },
            "{tile}"
        );
    }
}

fn a_purge_waits_for_a_frozen_node(cache: &Cache) {
    let shell = "exec maps-stays-0 -c shell -- busybox";
    let in_shell = |line: &str| crate::support::kubectl(&format!("-n {} {shell} {line}", cache.namespace)).unwrap();
    let process = in_shell("pidof tilefleet");
    in_shell(&format!("kill -STOP {}", process.trim()));
    cache.apply(&task("all", json!({"action": "Purge", "ttlAfterFinished": "1s"}))).unwrap();
    let waiting =
        await_status(cache, "all", "it names the node", |status| status["waitingFor"] == json!(["maps-stays-0"]));
    assert_eq!(waiting["phase"], "Running");
    assert!(waiting["message"].as_str().unwrap().contains("node maps-stays-0 did not answer"), "{waiting}");
    assert_eq!(cache.tile(&cache.pod("maps-goes-0", 7878), "world", &spread()[31]).outcome, "MISS");
    in_shell(&format!("kill -CONT {}", process.trim()));
    until("it ends and is deleted", || cache.kubectl("get tct/all --ignore-not-found").unwrap(), String::is_empty);
    assert_eq!(cache.metric(&cache.pods(7879), "tilefleet_purge_number"), [2, 2]);

    cache.apply(&task("world", json!({"action": "Seed", "maxZoom": 20}))).unwrap();
    cache.kubectl("wait tct/world --for=condition=Failed --timeout=120s").unwrap();
    assert!(cache.object("tct/world")["status"]["message"].as_str().unwrap().contains("1466015503701 tiles"));
}

fn a_long_list_is_several_tasks(cache: &Cache) {
    let list: Vec<_> =
        (0..300_000u64).map(|at| format!("22/{}/{}", at * 7919 % (1 << 22), at * 104_729 % (1 << 22))).collect();
    let (node, probes) = (cache.pod("maps-goes-0", 7878), [&list[1], &list[299_999], "22/5/5"]);
    let outcomes = || probes.map(|tile| cache.tile(&node, "world", tile).outcome);
    let tasks = || cache.kubectl("get tct -o name").unwrap().lines().count();
    let (_, before) = (outcomes(), tasks());
    assert_eq!(tilefleet(cache, "purge --tiles -", &list.join("\n")).unwrap(), "Purged 300000 tiles of world.\n");
    assert!(tasks() >= before + 2);
    assert_eq!(outcomes(), ["MISS", "MISS", "HIT"]);
}

fn a_seed_resumes_and_is_cancelled(release: &Release, cache: &Cache, manifest: &mut Value) {
    let host = cache.object("pod/source")["status"]["podIP"].take();
    manifest["spec"]["sourceLimits"] = json!([{"host": host, "requestsPerSecond": 10}]);
    cache.deploy(manifest);
    let blocks: Vec<_> = (0..10_000).map(|index| format!("9/{}/{}", index % 100 * 4, index / 100 * 4)).collect();
    let mut seed = task("slow", json!({"action": "Seed", "tiles": blocks.join("\n"), "concurrency": 1}));
    cache.apply(&seed).unwrap();
    let fetched = |status: &Value| status["fetched"].as_u64().unwrap_or(0);
    await_status(cache, "slow", "the seed runs", |status| fetched(status) > 0);
    release.scale(0);
    let before = fetched(&cache.object("tct/slow")["status"]);
    release.scale(1);
    let resumed = await_status(cache, "slow", "the seed goes on", |status| fetched(status) > before);
    assert_eq!((&resumed["phase"], &resumed["tiles"]), (&json!("Running"), &json!(10_000)));

    seed["spec"]["cancel"] = json!(true);
    cache.apply(&seed).unwrap();
    let cancelled = await_status(cache, "slow", "the seed is cancelled", |status| status["phase"] == "Cancelled");
    assert!(fetched(&cancelled) >= fetched(&resumed));
    let logged = || cache.kubectl("logs source").unwrap().matches("url:/cgi-bin/mapserv").count();
    let is_quiet = || {
        let before = logged();
        std::thread::sleep(std::time::Duration::from_secs(1));
        logged() == before
    };
    until("the source has peace", is_quiet, |is_quiet| *is_quiet);
}

fn a_job_needs_only_the_rights_of_the_example(cache: &Cache) {
    // The lab's Kubernetes is older than the example's CronJob.
    let (rights, _) = include_str!("../../examples/nightly-seed.yaml").rsplit_once("---").unwrap();
    run("kubectl", &["apply", "-n", &cache.namespace, "-f", "-"], rights).unwrap();
    let mut pod = cache.object("pod/source");
    let container = json!({
        "name": "seed",
        "image": variable("TILEFLEET_TEST_IMAGE"),
        "args": ["seed", "--cluster=maps", "--layer=world", "--zoom=0-1"],
        "securityContext": pod["spec"]["containers"][0]["securityContext"].take(),
    });
    let spec = json!({
        "serviceAccountName": "tile-tasks",
        "restartPolicy": "Never",
        "securityContext": pod["spec"]["securityContext"].take(),
        "containers": [container],
    });
    let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "seed"}, "spec": spec});
    until("its account is ready", || cache.apply(&pod), Result::is_ok).unwrap();
    let phase = || cache.object("pod/seed")["status"]["phase"].take();
    let ending = until("the pod ends", phase, |phase| phase == "Succeeded" || phase == "Failed");
    let log = cache.kubectl("logs seed").unwrap();
    assert!(ending == "Succeeded" && log.contains("Seeded 5 tiles of world: 5 fetched"), "{log}");
}
