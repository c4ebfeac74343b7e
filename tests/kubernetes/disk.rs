//! Volume claims on a running pool.

use serde_json::{Value, json};

use crate::support::{
    Cache, Release, assert_restricted, assert_valid_on_current_kubernetes, manifest_with_source, tiles, until,
};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_running_pool_gets_a_disk_and_is_then_warm_after_losing_its_pods() {
    let release = Release::shared();
    let cache = Cache::new(&release);
    let mut manifest = manifest_with_source(&cache, &json!([{"name": "main", "cacheCapacity": "16Mi"}]));
    cache.deploy(&manifest);
    // As an HPA would. The count must outlive the StatefulSet.
    cache.kubectl("scale statefulset/maps-main --replicas=2").unwrap();
    cache.await_nodes(2);

    let mut set_disk = |disk: Value| {
        manifest["spec"]["pools"][0]["disk"] = disk;
        cache.apply(&manifest).unwrap();
    };
    let await_disks = |holds: fn(&Value) -> bool| {
        let has_it = |pod: &Value| pod["spec"]["volumes"].as_array().unwrap().iter().any(holds);
        let look = || {
            assert!(cache.ready_pods() > 0, "the whole pool was down");
            cache.list("pods").iter().filter(|pod| has_it(pod)).count()
        };
        until("both pods have the volume", look, |count| *count == 2);
        cache.await_nodes(2);
        cache.await_service();
    };
    set_disk(json!({"size": "64Mi"}));
    await_disks(|volume| volume["persistentVolumeClaim"].is_object());
    assert_restricted(&cache.object("pod/maps-main-0"));
    let mut set = cache.object("statefulset/maps-main");
    set["metadata"].as_object_mut().unwrap().remove("managedFields");
    assert_valid_on_current_kubernetes(&set.to_string());

    let (service, warm) = (cache.service(), [tiles(1), tiles(2)].concat());
    let bodies: Vec<_> = warm.iter().map(|tile| cache.tile(&service, "world", tile).body).collect();
    // All at once, so that no tile is handed over.
    cache.kubectl("delete pods -l tilefleet.dev/cluster=maps").unwrap();
    until("the pods are back", || cache.ready_pods(), |count| *count == 2);
    cache.await_nodes(2);
    cache.await_service();
    for (tile, body) in warm.iter().zip(bodies) {
        let reply = cache.tile(&service, "world", tile);
        assert!(["DISK", "PEER"].contains(&reply.outcome.as_str()) && reply.body == body, "{reply:?}");
    }

    let class = cache.list("persistentvolumeclaims")[0]["spec"]["storageClassName"].take();
    if cache.object(&format!("storageclass/{}", class.as_str().unwrap()))["allowVolumeExpansion"] != true {
        let lives = cache.lives();
        set_disk(json!({"size": "128Mi"}));
        assert!(cache.await_condition("maps", "Applied", "Refused").contains("spec.pools[0].disk.size: cannot expand"));
        assert_eq!(cache.lives(), lives);
    }
    set_disk(json!({"size": "32Mi", "emptyDir": true}));
    await_disks(|volume| volume["emptyDir"].is_object());
    cache.kubectl("delete tcc/maps").unwrap();
    until("the claims go with the cluster", || cache.list("persistentvolumeclaims").len(), |count| *count == 0);
}
