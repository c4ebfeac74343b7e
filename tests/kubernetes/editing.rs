//! Edits to a running cache, good and bad, and names that are taken.

use serde_json::{Value, json};

use crate::support::{Cache, Release, layer, manifest, run, tiles, until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn good_edits_reach_the_nodes_and_disturb_nothing_else() {
    let release = Release::shared();
    let cache = Cache::new(&release);
    let mut manifest = manifest();
    manifest["spec"]["layers"] = json!([layer("kept", "land"), layer("changed", "land")]);
    cache.deploy(&manifest);
    let (lives, token) = (cache.lives(), cache.object("secret/maps-cache-token"));
    let (nodes, tiles) = (cache.pods(7878), tiles(1));
    let serves = |layer: &str, expected: &[bytes::Bytes]| {
        for (node, (tile, expected)) in
            nodes.iter().flat_map(|node| [node].into_iter().cycle().zip(tiles.iter().zip(expected)))
        {
            assert_eq!(cache.tile(node, layer, tile).body, expected, "{layer}/{tile} from {node}");
        }
    };
    let (land, night) = (cache.originals("land", &tiles), cache.originals("night", &tiles));
    assert_ne!(land, night);
    serves("kept", &land);
    // Until some of its tiles have copies too, which must not outlive their source either.
    let admins = cache.pods(7879);
    let copies = || {
        serves("changed", &land);
        cache.metric(&admins, "tilefleet_copies").into_iter().sum::<u64>()
    };
    until("the layer has copies", copies, |copies| *copies >= 4);

    let mut unreachable = layer("keyed", "land");
    unreachable["source"]["xyz"]["url"] = json!("http://localhost:8080/{z}/{x}/{y}?key=${NO_SUCH_KEY}");
    manifest["spec"]["layers"] =
        json!([layer("changed", "night"), layer("kept", "land"), layer("added", "night"), unreachable]);
    manifest["spec"]["replacement"] = json!({"policy": "SeqLen"});
    manifest["spec"]["pools"][1]["serviceProcessingCapacity"] = json!(2000);
    manifest["spec"]["pools"][1].as_object_mut().unwrap().remove("replicas");
    cache.deploy(&manifest);
    assert!(tiles.iter().all(|tile| cache.tile(&nodes[0], "kept", tile).outcome != "MISS"));
    serves("changed", &night);
    serves("added", &night);
    assert!(cache.await_condition("maps", "Degraded", "LayerProblem").contains("NO_SUCH_KEY"));
    assert_eq!(cache.lives(), lives, "no pod restarts, and dropping replicas keeps both");

    cache.kubectl("scale statefulset/maps-edge --replicas=3").unwrap();
    cache.kubectl("delete service/maps-peers").unwrap();
    until("the plan has the new node", || cache.metric(&admins, "tilefleet_plan_members"), |seen| seen == &[4; 3]);
    until("the Service is made again", || cache.list("services").len(), |count| *count == 2);
    assert_eq!(cache.object("statefulset/maps-edge")["spec"]["replicas"], 3);

    manifest["spec"]["pools"].as_array_mut().unwrap().pop();
    cache.deploy(&manifest);
    let staying = || cache.list("pods").iter().filter(|pod| pod["metadata"]["deletionTimestamp"].is_null()).count();
    until("the removed pool's pods are deleted", staying, |count| *count == 1);
    until("so is its StatefulSet", || cache.list("statefulsets").len(), |count| *count == 1);
    // The Service may still lead to a pod that is draining, which asks its peer.
    let kept = cache.tile(&cache.service(), "kept", &tiles[0]);
    assert!(["HIT", "PEER"].contains(&kept.outcome.as_str()) && kept.body == land[0], "{kept:?}");
    assert_eq!(cache.object("secret/maps-cache-token"), token);
    cache.await_event("PoolRemoved");

    // Ready then means that the restarted pod takes the new token. The edit saves waiting for a resync.
    cache.kubectl("delete secret/maps-cache-token").unwrap();
    manifest["spec"]["replacement"] = json!({"policy": "Stat"});
    cache.deploy(&manifest);
    assert_ne!(cache.object("secret/maps-cache-token")["data"]["token"], token["data"]["token"]);
}

type Edit = fn(&mut Value);

fn sidecar(spec: &mut Value) -> &mut Value {
    &mut spec["pools"][0]["podTemplate"]["spec"]["containers"][0]
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn bad_edits_are_named_and_change_nothing() {
    let release = Release::shared();
    let cache = Cache::new(&release);
    let mut good = manifest();
    good["spec"]["pools"][1]["replicas"] = json!(0);
    cache.deploy(&good);
    let (service, tile) = (cache.service(), &tiles(1)[0]);
    let original = cache.tile(&service, "world", tile).body;
    // Kubernetes may still be bringing a StatefulSet's status up to date.
    let as_written = |set: &Value| {
        ["/metadata/uid", "/metadata/generation", "/metadata/labels", "/metadata/annotations", "/spec"]
            .map(|part| set.pointer(part).cloned())
    };
    let state = || {
        let sets: Vec<_> = cache.list("statefulsets").iter().map(as_written).collect();
        (cache.lives(), sets, cache.list("services,configmaps,secrets"))
    };
    let before = state();
    // Each bad edit comes with a good one, of which nothing may be applied either.
    let edited = |edit: Edit| {
        let mut manifest = good.clone();
        manifest["spec"]["layers"][0]["revision"] = json!("2");
        edit(&mut manifest["spec"]);
        manifest
    };
    let check = |manifest: &Value| run(env!("CARGO_BIN_EXE_tilefleet"), &["check", "-f", "-"], &manifest.to_string());

    let refused_at_once: [(Edit, &str); 4] = [
        (|spec| spec["layers"][0]["tttl"] = json!("1h"), "tttl"),
        (|spec| spec["replication"]["windw"] = json!("1s"), "windw"),
        (|spec| spec["pools"][0]["cacheCapacity"] = json!("4GB"), "cacheCapacity"),
        (|spec| spec["layers"] = json!([layer("twin", "land"), layer("twin", "night")]), "spec.layers[1]"),
    ];
    for (edit, field) in refused_at_once {
        for complaint in [check(&edited(edit)).unwrap_err(), cache.apply(&edited(edit)).unwrap_err()] {
            // kubectl can quote the whole patch before it gives the cause.
            let cause = complaint.rsplit("\nfor: ").next().unwrap();
            assert!(cause.contains(field), "{field}: {complaint}");
        }
    }

    let refused_in_status: [(Edit, &str, &str); 3] = [
        (
            |spec| spec["layers"][0]["source"]["xyz"]["url"] = json!("http://localhost/{x}/{y}?key=hush"),
            "InvalidSpec",
            "spec.layers[0].source.xyz.url",
        ),
        (
            |spec| sidecar(spec)["imagePulPolicy"] = json!("Never"),
            "InvalidSpec",
            "spec.pools[0].podTemplate.spec.containers[0].imagePulPolicy",
        ),
        (
            |spec| sidecar(spec)["volumeMounts"] = json!([{"name": "absent", "mountPath": "/data"}]),
            "Refused",
            "spec.pools[0].podTemplate.spec.containers[0].volumeMounts[0].name",
        ),
    ];
    for (edit, reason, field) in refused_in_status {
        assert!(reason == "Refused" || check(&edited(edit)).unwrap_err().contains(field));
        cache.apply(&edited(edit)).unwrap();
        let message = cache.await_condition("maps", "Ready", reason);
        assert!(message.starts_with(field) && message.ends_with("(generation 1 stays in force)"), "{message}");
        cache.await_event(field);
    }
    let said = [cache.object("tcc/maps")["status"].to_string(), cache.kubectl("get events").unwrap(), Release::log()];
    assert!(!said.concat().contains("hush"));

    names_that_are_taken_are_refused(&cache, &good);
    assert_eq!(state(), before);
    let reply = cache.tile(&service, "world", tile);
    assert_eq!((reply.outcome.as_str(), reply.body), ("HIT", original));
    cache.deploy(&good);
}

fn names_that_are_taken_are_refused(cache: &Cache, good: &Value) {
    let named = |name: &str| {
        let mut manifest = good.clone();
        manifest["metadata"]["name"] = json!(name);
        manifest["spec"]["pools"][0]["replicas"] = json!(0);
        manifest
    };
    cache.kubectl("create service clusterip theirs --tcp=80").unwrap();
    let theirs = cache.object("service/theirs");
    for (name, holder) in [("theirs", "was not made for this resource"), ("maps-peers", "TileCacheCluster, maps")] {
        cache.apply(&named(name)).unwrap();
        let message = cache.await_condition(name, "Applied", "NameTaken");
        assert!(message.starts_with(&format!("Service {name} exists")) && message.contains(holder), "{message}");
        let made =
            cache.kubectl(&format!("get statefulsets,configmaps,secrets -l tilefleet.dev/cluster={name} -o name"));
        assert_eq!(made.unwrap(), "");
    }
    assert_eq!(cache.object("service/theirs"), theirs);
    cache.kubectl("delete service/theirs").unwrap();
    cache.await_condition("theirs", "Applied", "Applied");
}
