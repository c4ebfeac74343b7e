//! Deploys and deaths: of the cache's pods, and of the leader.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::support::{Cache, Release, WarmSet, manifest_with_source, until};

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
