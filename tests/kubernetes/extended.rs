//! What `on-lab` runs only when it is given `--all`.

use serde_json::{Value, json};

use crate::support::{Cache, Release, helm, kubectl, manifest, until};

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
    let message = || cache.await_condition("maps", "Ready", "NodesNotReady");
    until("the first pod is stuck", message, |message| message.contains("ErrImageNeverPull"));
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
