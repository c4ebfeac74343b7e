//! A pool's size: by the operator, then by hand, with the cache staying warm.

use std::{path::Path, process::Command, sync::atomic::Ordering::Relaxed};

use serde_json::{Value, json};

use crate::support::{Cache, Release, WarmSet, manifest_with_source, run, until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_pool_follows_its_load_and_stays_warm() {
    let release = Release::shared();
    let cache = Cache::new(&release);
    let pools = json!([{"name": "main", "cacheCapacity": "16Mi", "serviceProcessingCapacity": 100_000,
        "autoscaling": {"minReplicas": 2, "maxReplicas": 5, "targetUtilization": 50, "scaleDownDelay": "10s"}}]);
    let mut manifest = manifest_with_source(&cache, &pools);
    cache.deploy(&manifest);
    let warm = WarmSet::new(&cache);
    let steps = || ["up", "down"].map(|way| cache.operator_metric("scaling_steps_total", &format!("\"{way}\"")));
    assert_eq!(until("steps are counted", steps, |steps| !steps.contains(&None)), [Some(0.0); 2]);
    assert_eq!(cache.list("pods").len(), 2);

    // A node is now good for 10 requests a second at the target.
    manifest["spec"]["pools"][0]["serviceProcessingCapacity"] = json!(20);
    warm.under_load("autoscaling from 2 to 3 to 2 nodes", 4, |rate| {
        let utilization = || cache.operator_metric("utilization_ratio", "");
        until("the warming is over", utilization, |ratio| ratio.is_some_and(|ratio| ratio * 200_000.0 < 8.0));
        cache.deploy(&manifest);
        rate.store(26, Relaxed);
        cache.await_nodes(3);
        the_operator_tells_of_it(&cache);
        rate.store(4, Relaxed);
        cache.await_nodes(2);
    });
    for step in ["to 3 nodes: ", "to 2 nodes: for 10s, demand has been at most"] {
        cache.await_event(step);
    }
    until("both steps are counted", steps, |steps| steps.iter().all(|count| *count >= Some(1.0)));

    manifest["spec"]["pools"][0] = json!({"name": "main", "cacheCapacity": "16Mi"});
    cache.deploy(&manifest);
    let scale = |count: usize| {
        cache.kubectl(&format!("scale statefulset/maps-main --replicas={count}")).unwrap();
        cache.await_nodes(count);
    };
    warm.survives("2 to 3 nodes", || scale(3));
    warm.survives("3 to 5 nodes", || scale(5));
    warm.survives("5 to 3 nodes", || scale(3));
    manifest["spec"]["replacement"] = json!({"policy": "SeqLen"});
    cache.deploy(&manifest);
    assert_eq!(cache.object("statefulset/maps-main")["spec"]["replicas"], 3, "kubectl scale stands");
    until("steps are no longer counted", steps, |steps| *steps == [None; 2]);

    cache.kubectl("delete tcc/maps").unwrap();
    until("its metrics are gone", || cache.operator_metric("plans_total", ""), Option::is_none);
}

fn the_operator_tells_of_it(cache: &Cache) {
    let ready = || cache.operator_metric("pool_replicas", "state=\"ready\"");
    until("the operator counts the new node", ready, |ready| *ready >= Some(3.0));
    let scrape = Release::metrics();
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    std::fs::write(target.join("operator-metrics.txt"), &scrape).unwrap();
    if Command::new("promtool").arg("--version").output().is_ok() {
        run("promtool", &["check", "metrics"], &scrape).unwrap();
        println!("promtool passes the operator's metrics");
    }
    assert_eq!(cache.operator_metric("pool_max_replicas", "pool=\"main\""), Some(5.0));
    for name in ["plans_total", "reconcile_duration_seconds_count", "utilization_ratio"] {
        assert!(cache.operator_metric(name, "") > Some(0.0), "{name}: {scrape}");
    }

    let status = |name: &str, more: &[&str]| {
        let arguments = [&["status", "--cluster", name, "-n", &cache.namespace], more].concat();
        run(env!("CARGO_BIN_EXE_tilefleet"), &arguments, "")
    };
    let table = status("maps", &[]).unwrap();
    println!("{table}");
    assert!(table.contains("\nmain ") && table.contains("Generation 2 is applied"));
    let report: Value = serde_json::from_str(&status("maps", &["--json"]).unwrap()).unwrap();
    assert!(report["pools"][0]["readyReplicas"].as_u64() >= Some(3), "{report}");
    assert!(status("absent", &[]).unwrap_err().contains("not found"));
}
