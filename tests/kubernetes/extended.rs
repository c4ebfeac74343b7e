//! What `on-lab` runs only when it is given `--all`.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::support::{Cache, Release, helm, kubectl, manifest, run, until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn an_operator_of_one_namespace_rolls_past_a_bad_image() {
    let release = Release::alone();
    let (cache, unwatched) = (Cache::new(&release), Cache::new(&release));
    helm(&format!("install tilefleet charts/tilefleet --wait --set watchNamespace={}", cache.namespace)).unwrap();
    unwatched.kubectl(&format!("auth can-i get secrets {}", Release::impersonation())).unwrap_err();
    assert!(!kubectl("get clusterroles -o name").unwrap().contains("tilefleet"));
    let mut manifest = manifest();
    manifest["spec"]["pools"] = json!([
        {"name": "render", "replicas": 2, "cacheCapacity": "16Mi"},
        {"name": "edge", "replicas": 1, "cacheCapacity": "16Mi"},
    ]);
    manifest["spec"]["service"] = json!({"type": "NodePort", "annotations": {"example.com/tier": "public"}});
    unwatched.apply(&manifest).unwrap();
    cache.deploy(&manifest);
    let service = cache.object("service/maps");
    assert_eq!(service["spec"]["type"], "NodePort");
    assert_eq!(service["metadata"]["annotations"]["example.com/tier"], "public");

    let mut give_all = |container: Value| {
        for pool in manifest["spec"]["pools"].as_array_mut().unwrap() {
            pool["podTemplate"] = json!({"spec": {"containers": [container]}});
        }
        manifest["spec"].as_object_mut().unwrap().remove("service");
        cache.apply(&manifest).unwrap();
    };
    let lives = cache.lives();
    give_all(json!({"name": "cache", "image": "tilefleet:absent", "imagePullPolicy": "Never"}));
    let status = || cache.object("tcc/maps")["status"].to_string();
    until("the first pod is stuck", status, |status| status.contains("ErrImageNeverPull"));
    let now = cache.lives();
    assert!(["maps-render-0", "maps-edge-0"].iter().all(|pod| now[*pod] == lives[*pod]));

    give_all(json!({"name": "cache", "env": [{"name": "RELEASE", "value": "2"}]}));
    cache.await_nodes(3);
    assert!(cache.lives().iter().all(|(pod, life)| life[0] != lives[pod][0]));
    let service = cache.object("service/maps");
    assert!(service["spec"]["type"] == "ClusterIP" && service["metadata"]["annotations"].is_null(), "{service}");

    cache.kubectl("delete poddisruptionbudget/maps").unwrap();
    let allowed =
        || cache.list("poddisruptionbudgets").pop().unwrap_or_default()["status"]["disruptionsAllowed"].take();
    until("the budget is made again and lets one pod go", allowed, |pods| *pods == 1);
    assert!(unwatched.object("tcc/maps")["status"].is_null());
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_leader_resigns_when_stopped_and_stops_when_it_cannot_renew() {
    let release = Release::alone();
    release.install();
    let cache = Cache::new(&release);
    let mut manifest = manifest();
    manifest["spec"]["pools"] = json!([{"name": "render", "cacheCapacity": "16Mi"}]);
    cache.deploy(&manifest);
    let admins = cache.pods(7879);
    let version = || cache.metric(&admins, "tilefleet_plan_version")[0];

    let binding = kubectl("get -n default rolebinding/tilefleet-operator-lease -o json").unwrap();
    kubectl("delete -n default rolebinding/tilefleet-operator-lease").unwrap();
    let has_stopped = |text: &String| text.contains("tilefleet_operator_leader 0") && !text.contains("maps");
    until("the leader stands down", Release::metrics, has_stopped);
    sleep(Duration::from_secs(1));
    let last = version();
    cache.kubectl("delete service/maps").unwrap();
    sleep(Duration::from_secs(5));
    assert_eq!((version(), cache.list("services").len()), (last, 1), "it neither plans nor writes");
    run("kubectl", &["create", "-f", "-"], &binding).unwrap();
    until("one leads again", || (version(), cache.list("services").len()), |now| now.0 > last && now.1 == 2);

    release.scale(0);
    assert_eq!(Release::lease_holder(), "");
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_cluster_returns_from_losing_every_pod_and_then_rests() {
    let release = Release::alone();
    release.install();
    let cache = Cache::new(&release);
    let mut manifest = manifest();
    manifest["spec"]["pools"][1] = json!({"name": "edge", "cacheCapacity": "16Mi", "serviceProcessingCapacity": 1000,
        "autoscaling": {"minReplicas": 2, "maxReplicas": 4, "scaleDownDelay": "10s"}});
    cache.deploy(&manifest);

    let (lives, start) = (cache.lives(), Instant::now());
    release.delete_pods();
    cache.kubectl("delete pods -l tilefleet.dev/cluster=maps").unwrap();
    until("new pods run", || cache.ready_pods(), |ready| *ready == 3);
    assert!(cache.lives().iter().all(|(name, life)| life[0] != lives[name][0]));
    let admins = cache.pods(7879);
    let versions = || cache.metric(&admins, "tilefleet_plan_version");
    until("a planner has reached them", versions, |held| held.iter().all(|version| *version > 0));
    cache.await_nodes(3);
    cache.await_service();
    assert_eq!(cache.tile(&cache.service(), "world", "0/0/0").outcome, "MISS");
    println!("FIGURE all pods deleted: Ready again after {:.0?}", start.elapsed());

    idling_writes_little(&cache);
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
