use serde_json::{Value, json};

use super::{Blueprint, BudgetApi, NodeImage, Objects, Token, settings_in};
use crate::{
    resource::{TileCacheCluster, controls},
    testing::spec,
    validate,
};

fn resource(spec: &Value, generation: i64) -> TileCacheCluster {
    let metadata = json!({
        "name": "maps", "namespace": "gis", "uid": "u", "generation": generation,
        "creationTimestamp": "1970-01-01T00:01:00Z",
    });
    serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
}

fn build(spec: &Value, generation: i64) -> Objects {
    let blueprint = Blueprint {
        empty_log: "{}",
        resource: &resource(spec, generation),
        cluster: &validate("maps", spec).unwrap(),
        token: &Token { value: "hush".into(), id: "first".into() },
        image: &NodeImage { reference: "tilefleet:1".into(), pull_policy: None },
        budget_api: BudgetApi::V1,
    };
    blueprint.build().unwrap()
}

fn pod(template: Value) -> Value {
    let mut spec = spec();
    spec["env"] = json!([{"name": "KEY", "value": "$(TILEFLEET_TOKEN)"}]);
    spec["pools"][0]["podTemplate"] = template;
    json!(build(&spec, 1).stateful_sets[0])["spec"]["template"]["spec"].take()
}

#[test]
fn what_a_plan_carries_does_not_touch_the_pods() {
    let mut edited = spec();
    edited["layers"][0]["source"]["xyz"]["url"] = json!("http://other/{z}/{x}/{y}.png");
    edited["pools"][0]["serviceProcessingCapacity"] = json!(500);
    edited["replacement"] = json!({"policy": "SeqLen"});
    edited["replication"] = json!({"budgetPercent": 30, "window": "1s"});
    let (before, after) = (build(&spec(), 1), build(&edited, 2));
    assert_eq!(before.stateful_sets, after.stateful_sets);

    let settings = settings_in(&after.config_map).unwrap();
    assert_eq!((settings.stamp.created, settings.stamp.generation), (60, 2));
    assert_eq!(settings.layers, validate("maps", &edited).unwrap().settings.layers);
}

#[test]
fn the_resource_owns_every_object_and_only_the_secret_holds_the_token() {
    let (owner, Objects { secret, config_map, purge_log, services, budget, stateful_sets }) =
        (resource(&spec(), 1), build(&spec(), 1));
    assert!(controls(&owner, &secret) && controls(&owner, &config_map) && controls(&owner, &stateful_sets[0]));
    assert!(
        controls(&owner, &purge_log)
            && controls(&owner, &budget)
            && services.iter().all(|service| controls(&owner, service))
    );
    assert_eq!(Token::read(&secret).unwrap().value, "hush");
    assert!(!json!([config_map, services, stateful_sets]).to_string().contains("hush"));
}

#[test]
fn replicas_that_are_left_out_are_not_applied() {
    let mut spec = spec();
    spec["pools"][0]["replicas"].take();
    assert_eq!(json!(build(&spec, 1).stateful_sets[0])["spec"].get("replicas"), None);
}

#[test]
fn a_pool_that_is_no_entry_is_among_the_peers_but_not_in_the_service() {
    let mut spec = spec();
    spec["pools"].as_array_mut().unwrap().push(json!({"name": "weak", "cacheCapacity": "1Mi", "entry": false}));
    let Objects { services, stateful_sets, .. } = build(&spec, 1);
    let selected = services.map(|service| {
        let selector = service.spec.unwrap().selector.unwrap();
        let labels = stateful_sets.iter().map(|set| json!(set)["spec"]["template"]["metadata"]["labels"].take());
        labels.map(|labels| selector.iter().all(|(key, value)| labels[key] == **value)).collect::<Vec<_>>()
    });
    assert_eq!(selected, [[true, true], [true, false]]);
}

#[test]
fn a_tile_server_is_restricted_unless_its_template_says_otherwise() {
    let pod = pod(json!({"spec": {"containers": [
        {"name": "plain", "image": "a", "ports": [{"containerPort": 3000}]},
        {"name": "privileged", "image": "b", "securityContext": {"privileged": true}},
    ]}}));
    assert_eq!(pod["securityContext"], json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}}));
    let [plain, privileged, cache] = [0, 1, 2].map(|index| &pod["containers"][index]);
    assert_eq!(plain["securityContext"], json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}}));
    assert_eq!(plain["ports"][0]["protocol"], "TCP");
    assert_eq!(privileged["securityContext"], json!({"privileged": true}));
    assert_eq!(cache["name"], "cache");
}

#[test]
fn the_token_is_defined_after_every_variable_that_could_expand_it() {
    let pod =
        pod(json!({"spec": {"containers": [{"name": "cache", "env": [{"name": "RUST_LOG", "value": "debug"}]}]}}));
    let names: Vec<_> = pod["containers"][0]["env"].as_array().unwrap().iter().map(|entry| &entry["name"]).collect();
    assert_eq!(names, ["TILEFLEET_POD_NAME", "TILEFLEET_POD_IP", "KEY", "RUST_LOG", "TILEFLEET_TOKEN"]);
}

#[test]
fn resources_are_derived_around_those_that_are_given() {
    for (given, expected) in [
        (json!({}), json!({"requests": {"cpu": "100m", "memory": "1226Mi"}, "limits": {"memory": "1482Mi"}})),
        (
            json!({"requests": {"memory": "2Gi"}, "limits": {"cpu": "50m"}}),
            json!({"requests": {"memory": "2Gi"}, "limits": {"cpu": "50m", "memory": "2048Mi"}}),
        ),
    ] {
        let pod = pod(json!({"spec": {"containers": [{"name": "cache", "resources": given}]}}));
        assert_eq!(pod["containers"][0]["resources"], expected);
    }
}

#[test]
fn a_node_keeps_its_time_to_leave_and_spreads_unless_told_how() {
    let plain = pod(json!({"spec": {"terminationGracePeriodSeconds": 5}}));
    assert_eq!(plain["terminationGracePeriodSeconds"], 30);
    assert_eq!(plain["topologySpreadConstraints"][0]["whenUnsatisfiable"], "ScheduleAnyway");
    let zones = json!([{"maxSkew": 2, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}]);
    let own = pod(json!({"spec": {"terminationGracePeriodSeconds": 90, "topologySpreadConstraints": zones}}));
    assert_eq!((&own["terminationGracePeriodSeconds"], &own["topologySpreadConstraints"]), (&json!(90), &zones));
}

#[test]
fn only_the_service_of_the_tiles_is_exposed() {
    let mut spec = spec();
    spec["service"] = json!({"type": "LoadBalancer", "annotations": {"a": "b"}});
    let [peers, tiles] = build(&spec, 1).services.map(|service| json!(service));
    assert_eq!(tiles["spec"]["type"], "LoadBalancer");
    assert_eq!(tiles["metadata"]["annotations"], json!({"a": "b"}));
    assert!(peers["spec"]["type"].is_null() && peers["metadata"]["annotations"].is_null());
}

#[test]
fn a_disk_is_a_claim_that_the_node_can_write_to_or_else_an_empty_dir() {
    let set_with = |disk: Value| {
        let mut spec = spec();
        spec["pools"][0]["disk"] = disk;
        json!(build(&spec, 1).stateful_sets[0])["spec"].take()
    };
    let claimed = set_with(json!({"size": "100Gi", "storageClassName": "ssd"}));
    let (claim, pod) = (&claimed["volumeClaimTemplates"][0], &claimed["template"]["spec"]);
    assert_eq!(claim["spec"]["resources"]["requests"]["storage"], "100Gi");
    assert_eq!(claim["spec"]["storageClassName"], "ssd");
    assert_eq!(claim["metadata"]["ownerReferences"][0]["uid"], "u");
    assert_eq!(pod["containers"][0]["volumeMounts"][1]["name"], claim["metadata"]["name"]);
    assert_eq!(pod["containers"][0]["args"].as_array().unwrap().last().unwrap(), "--disk-size=107374182400");
    assert_eq!(pod["securityContext"]["fsGroup"], 65532);

    let local = set_with(json!({"size": "1.5Gi", "emptyDir": true}));
    let pod = &local["template"]["spec"];
    assert!(local["volumeClaimTemplates"].is_null() && pod["securityContext"]["fsGroup"].is_null());
    assert_eq!(pod["volumes"][0], json!({"name": "tilefleet-disk", "emptyDir": {"sizeLimit": "1536Mi"}}));
    assert_eq!(pod["containers"][0]["resources"]["requests"]["ephemeral-storage"], "1536Mi");
}
