//! Serving without the operator, and its return.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use serde_json::{Value, json};

use crate::support::{Cache, Release, manifest, tiles, until};

/// At 20 a second, more than a restart may take.
const MOST_REQUESTS: usize = 4000;

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn tiles_flow_without_the_operator() {
    let release = Release::alone();
    release.install();
    let cache = Cache::new(&release);
    let mut manifest = manifest();
    cache.deploy(&manifest);
    let (service, warm, cold) = (cache.service(), tiles(1), tiles(2));
    let (warm_originals, cold_originals) = (cache.originals("land", &warm), cache.originals("land", &cold));
    let token = cache.object("secret/maps-cache-token");

    release.scale(0);
    let version = cache.metric(&cache.pods(7879), "tilefleet_plan_version").into_iter().max().unwrap();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let visitor = scope.spawn(|| {
            let visits = warm.iter().zip(&warm_originals).cycle().take(MOST_REQUESTS);
            let mut served = 0;
            for (tile, original) in visits.take_while(|_| !is_over.load(Ordering::Relaxed)) {
                assert_eq!(cache.tile(&service, "world", tile).body, original);
                served += 1;
                thread::sleep(Duration::from_millis(50));
            }
            served
        });
        restart(&cache, "maps-edge-0");
        is_over.store(true, Ordering::Relaxed);
        let served = visitor.join().unwrap();
        println!("{served} requests through the Service during the restart, and none failed");
        assert!(served > warm.len());
    });

    // It has no MapServer, so these come only by the plan that it took from a peer.
    let restarted = cache.pod("maps-edge-0", 7878);
    for (tile, original) in warm.iter().zip(&warm_originals) {
        let reply = cache.tile(&restarted, "world", tile);
        assert!(reply.outcome != "MISS" && reply.body == original, "{reply:?}");
    }
    assert_eq!(cache.tile(&restarted, "world", &cold[0]).body, cold_originals[0]);

    // The only home comes back at another address, and no operator tells the others.
    restart(&cache, "maps-render-0");
    for (node, (tile, original)) in cache.pods(7878).iter().zip(cold.iter().zip(&cold_originals).skip(1)) {
        cache.await_answer(&format!("{node}/tiles/world/{tile}.png"));
        assert_eq!(cache.tile(node, "world", tile).body, original);
    }
    let admins = cache.pods(7879);
    let versions = || cache.metric(&admins, "tilefleet_plan_version");
    assert!(versions().iter().all(|held| (1..=version).contains(held)));

    // A new operator that finds the spec broken plans on from the last valid one.
    manifest["spec"]["layers"][0]["source"]["xyz"]["url"] = json!("http://localhost/no-placeholders");
    cache.apply(&manifest).unwrap();
    let lives = cache.lives();
    release.scale(1);
    cache.await_condition("maps", "Ready", "InvalidSpec");
    until("plans resume", versions, |held| held.iter().all(|held| *held > version));
    assert_eq!(cache.tile(&service, "world", &cold[1]).body, cold_originals[1]);
    assert_eq!((cache.lives(), cache.object("secret/maps-cache-token")), (lives, token));
}

fn restart(cache: &Cache, pod: &str) {
    cache.kubectl(&format!("delete pod/{pod}")).unwrap();
    let conditions = || {
        let found = cache.kubectl(&format!("get pod/{pod} -o json")).unwrap_or_default();
        let found: Value = serde_json::from_str(&found).unwrap_or_default();
        found["status"]["conditions"].as_array().cloned().unwrap_or_default()
    };
    let is_ready = |found: &Value| found["type"] == "Ready" && found["status"] == "True";
    until(&format!("{pod} is back"), conditions, |conditions| conditions.iter().any(is_ready));
}
