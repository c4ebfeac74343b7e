//! Deploys and deaths: of the cache's pods, of the leader, and of everything at once.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::support::{Cache, Release, WarmSet, kubectl, manifest_with_source, until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_cache_outlasts_its_pods_and_its_leader() {
    let release = Release::alone();
    release.install();
    let cache = Cache::new(&release);
    let pools = json!([
        {"name": "large", "replicas": 2, "cacheCapacity": "32Mi"},
        {"name": "small", "replicas": 1, "cacheCapacity": "16Mi"},
    ]);
    let mut manifest = manifest_with_source(&cache, &pools);
    cache.deploy(&manifest);
    let warm = WarmSet::new(&cache);

    manifest["spec"]["env"] = json!([{"name": "RELEASE", "value": "2"}]);
    warm.survives("a rolling restart of every pod", || pools_roll_in_turn(&release, &cache, &manifest));

    manifest["spec"]["replication"]["budgetPercent"] = json!(10);
    cache.deploy(&manifest);
    warm.under_load("the leader's death", 20, |_| plans_resume(&release, &cache));

    let (lives, start) = (cache.lives(), Instant::now());
    release.delete_pods();
    cache.kubectl("delete pods -l tilefleet.dev/cluster=maps").unwrap();
    until("new pods run", || cache.ready_pods(), |ready| *ready == 3);
    assert_all_replaced(&cache, &lives);
    let admins = cache.pods(7879);
    let versions = || cache.metric(&admins, "tilefleet_plan_version");
    until("a planner has reached them", versions, |held| held.iter().all(|version| *version > 0));
    cache.await_nodes(3);
    cache.await_service();
    assert_eq!(cache.tile(&cache.service(), "world", "0/0/0").outcome, "MISS");
    println!("FIGURE all pods deleted: Ready again after {:.0?}", start.elapsed());

    idling_writes_little(&cache);
}

/// The operator is replaced in the middle of it.
fn pools_roll_in_turn(release: &Release, cache: &Cache, manifest: &Value) {
    let (lives, leader) = (cache.lives(), Release::leader());
    cache.apply(manifest).unwrap();
    until("the first pod leaves", || cache.lives(), |now| *now != lives);
    release.add_shell();
    let look = || {
        let (now, ready) = (cache.lives(), cache.ready_pods());
        assert!(ready >= 2, "two pods are away at once: {now:?}");
        ready == 3 && lives.iter().all(|(name, life)| now.get(name).is_some_and(|now| now[0] != life[0]))
    };
    until("every pod is replaced", look, |is_done| *is_done);
    cache.await_nodes(3);
    Release::await_rollout();
    until("a new operator leads", Release::leader, |now| now.is_some() && *now != leader);
}

fn assert_all_replaced(cache: &Cache, lives: &std::collections::BTreeMap<String, Value>) {
    assert!(cache.lives().iter().all(|(name, life)| life[0] != lives[name][0]));
}

fn plans_resume(release: &Release, cache: &Cache) {
    let admins = cache.pods(7879);
    let replicated = || cache.metric(&admins, "tilefleet_plan_replicated_tiles").into_iter().min().unwrap();
    let copied = until("the plan has copies", replicated, |tiles| *tiles >= 30);
    let (killed, start) = (Release::lease_holder(), Instant::now());
    release.kill_leader();
    // A push that was under way may still land.
    sleep(Duration::from_secs(1));
    assert_eq!(Release::lease_holder(), killed, "it had no chance to release the lease");
    let last = cache.metric(&admins, "tilefleet_plan_version");
    let mut held = last.clone();
    let mut look = || {
        let now = cache.metric(&admins, "tilefleet_plan_version");
        assert!(now.iter().zip(&held).all(|(now, before)| now >= before), "a step back: {held:?} to {now:?}");
        assert!(replicated() >= copied * 9 / 10, "a cold plan");
        held.clone_from(&now);
        now
    };
    let newest = *last.iter().max().unwrap();
    let first = until("plans resume", &mut look, |now| now.iter().all(|version| *version > newest));
    let pause = start.elapsed();
    println!("FIGURE the leader's death: plans resumed after {pause:.1?}");
    assert!(pause <= Duration::from_secs(30));
    until("they go on", &mut look, |now| now[0] > first[0] + 4000);
    assert_ne!(Release::lease_holder(), killed);
}

/// Counted by the API server, whoever made them.
fn idling_writes_little(cache: &Cache) {
    let writes = || -> f64 {
        let kinds = ["tilecacheclusters", "statefulsets", "services", "configmaps", "secrets", "poddisruptionbudgets"];
        let is_write = |line: &&str| {
            let has = |label: &str, value: &&str| line.contains(&format!("{label}=\"{value}\""));
            line.starts_with("apiserver_request_total{")
                && ["POST", "PUT", "PATCH", "APPLY", "DELETE"].iter().any(|verb| has("verb", verb))
                && (kinds.iter().any(|kind| has("resource", kind))
                    || has("group", &"events.k8s.io")
                    || has("resource", &"pods") && has("verb", &"POST"))
        };
        let metrics = kubectl("get --raw /metrics").unwrap();
        metrics.lines().filter(is_write).map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    };
    Release::await_rollout();
    let is_ready = || cache.operator_metric("cluster_ready", "");
    until("the new leader has the cluster in hand", is_ready, |ready| *ready == Some(1.0));
    let before = writes();
    assert!(before > 0.0, "the count does not see the writes so far");
    sleep(Duration::from_mins(1));
    let count = writes() - before;
    println!("FIGURE an idle cluster: {count} writes in a minute");
    assert!(count <= 2.0);
}
