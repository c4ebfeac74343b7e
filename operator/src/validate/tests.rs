use serde_json::{Value, json};

use super::validate;
use crate::testing::spec;

fn faults(spec: &Value) -> Vec<String> {
    validate("maps", spec).err().unwrap_or_default().iter().map(ToString::to_string).collect()
}

fn with_template(template: Value) -> Value {
    let mut spec = spec();
    spec["pools"][0]["podTemplate"] = template;
    spec
}

#[test]
fn templates_as_people_write_them_pass() {
    let template = json!({
        "metadata": {"creationTimestamp": null, "labels": {"app.kubernetes.io/name": "maps"}},
        "spec": {
            "nodeSelector": {"disk": "ssd"},
            "containers": [
                {"name": "cache", "ports": [{"containerPort": 7878, "hostPort": 80}], "resources": {"limits": {"memory": "2Gi"}}},
                {
                    "name": "martin",
                    "image": "martin",
                    "readinessProbe": {"httpGet": {"path": "/health", "port": "http"}},
                    "resources": {"requests": {"cpu": 0.5, "memory": 1_000_000}, "limits": {"cpu": "1500m"}},
                },
            ],
            "volumes": [{"name": "scratch", "emptyDir": {}}],
        },
    });
    for template in [template, json!({}), json!({"spec": {"priorityClassName": "high"}})] {
        assert_eq!(faults(&with_template(template)), [""; 0]);
    }
}

#[test]
fn a_fault_in_a_container_is_named_by_its_path() {
    let cases = [
        (json!({"imagePulPolicy": "Always"}), "imagePulPolicy: unknown field; did you mean imagePullPolicy?"),
        (json!({"image": null}), "image: is required"),
        (json!({"args": "--verbose"}), "args: must be a list"),
        (json!({"env": [{"name": "PORT", "value": 3000}]}), "env[0].value: must be text; put it in quotes"),
        (json!({"resources": {"limits": {"memory": "1GB"}}}), "resources.limits.memory: must be a quantity"),
        (json!({"ports": [{"name": "http"}]}), "ports[0].containerPort: is required"),
        (json!({"ports": [{"containerPort": 1i64 << 40}]}), "ports[0].containerPort: is too large"),
        (json!({"ports": [{"containerPort": 7879}]}), "ports[0].containerPort: the cache listens on 7879"),
        (json!({"ports": [{"containerPort": 80, "name": "tiles"}]}), "ports[0].name: is the name of the cache's port"),
        (json!({"name": "cache", "args": []}), "args: the operator sets"),
        (json!({"name": "cache", "env": [{"name": "TILEFLEET_TOKEN"}]}), "env[0].name: the operator sets"),
        (
            json!({"name": "cache", "volumeMounts": [{"name": "a", "mountPath": "/etc/tilefleet/"}]}),
            "volumeMounts[0].mountPath: the cache's settings",
        ),
        (
            json!({"name": "cache", "resources": {"limits": {"memory": "1Gi"}}}),
            "resources.limits.memory: a full cache needs 1226Mi",
        ),
    ];
    for (fields, expected) in cases {
        let mut container = json!({"name": "server", "image": "server"});
        container.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let found = faults(&with_template(json!({"spec": {"containers": [container]}})));
        let expected = format!("spec.pools[0].podTemplate.spec.containers[0].{expected}");
        assert!(matches!(&found[..], [only] if only.starts_with(&expected)), "{expected}: {found:?}");
    }
}

#[test]
fn all_faults_come_in_one_pass() {
    let mut spec = with_template(json!({
        "metadata": {"name": "mine", "labels": {"tilefleet.dev/pool": "other"}},
        "spec": {
            "restartPolicy": "Never",
            "volumes": [{"name": "tilefleet-settings"}],
            "initContainers": [{"name": "cache"}],
            "containers": [{"name": "a", "image": "a"}, {"name": "a", "image": "b"}, 7],
        },
    }));
    spec["layers"][0]["ttl"] = json!("soon");
    spec["env"] = json!([{"name": "A", "valueFrom": {"secretKeyRef": {"nmae": "a"}}}, {"name": "B", "valueFrom": {}}]);
    let found = validate("maps", &spec).unwrap_err();
    let mut fields: Vec<_> = found.iter().map(|fault| fault.field.replace("spec.pools[0].podTemplate", "")).collect();
    fields.sort();
    let expected = [
        ".metadata.labels.tilefleet.dev/pool",
        ".metadata.name",
        ".spec.containers[1].name",
        ".spec.containers[2]",
        ".spec.initContainers[0].name",
        ".spec.restartPolicy",
        ".spec.volumes[0].name",
        "spec.env[0].valueFrom.secretKeyRef.key",
        "spec.env[0].valueFrom.secretKeyRef.name",
        "spec.env[0].valueFrom.secretKeyRef.nmae",
        "spec.env[1].valueFrom",
        "spec.layers[0].ttl",
    ];
    assert_eq!(fields, expected);
}

#[test]
fn no_variable_can_hold_the_token() {
    let mut spec = spec();
    spec["env"] = json!([{"name": "A", "valueFrom": {"secretKeyRef": {"name": "maps-cache-token", "key": "token"}}}]);
    assert!(faults(&spec)[0].starts_with("spec.env[0].valueFrom.secretKeyRef.name: holds the cluster's token"));
}
