use std::{sync::Arc, time::Duration};

use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use tilefleet_core::{settings::Stamp, spec::Faults, wire::NodeStatus};

use super::{Facts, condition, pools, writer};
use crate::{
    planning::{Endpoint, NodeSummary, Summary},
    reconcile::{Failure, Outcome, Running},
    resource::Status,
    testing::{settings, stateful_set},
};

/// A cluster of two nodes in which all is well, for a test to spoil.
struct World {
    outcome: Outcome,
    pods: Vec<Value>,
    summary: Summary,
}

impl World {
    fn new() -> Self {
        let mut settings = settings();
        let stamp = Stamp { created: 1, generation: 4 };
        settings.stamp = stamp;
        let running =
            Running { settings: Some(settings), token: None, stateful_sets: vec![stateful_set("fast", 2, 2)] };
        let pod = |index| {
            json!({
                "metadata": {
                    "name": format!("maps-fast-{index}"),
                    "labels": {"controller-revision-hash": "new"},
                    "ownerReferences": [{"uid": "fast", "controller": true}],
                },
                "status": {"podIP": format!("127.0.0.{index}"), "conditions": [{"type": "Ready", "status": "True"}]},
            })
        };
        let node = |index| NodeSummary {
            endpoint: Endpoint {
                name: format!("maps-fast-{index}"),
                pool: "fast".into(),
                address: ([127, 0, 0, index], 7879).into(),
            },
            status: Some(NodeStatus { plan_version: 9, stamp, ..NodeStatus::default() }),
            error: None,
        };
        Self {
            outcome: Outcome { is_unfinished: false, generation: 4, failure: None, running },
            pods: [0, 1].map(pod).into(),
            summary: Summary { target_version: Some(8), nodes: [0, 1].map(node).into(), ..Summary::default() },
        }
    }

    fn status(&self, previous: &Status, second: i64) -> Status {
        let pods: Vec<_> = self.pods.iter().map(|pod| Arc::new(serde_json::from_value(pod.clone()).unwrap())).collect();
        let pools = pools::view("maps", &self.outcome.running, &pods);
        let facts = Facts { outcome: &self.outcome, pools: &pools, summary: &self.summary };
        facts.status(previous, Timestamp::from_second(second).unwrap())
    }

    fn says(&self, kind: &str) -> String {
        let status = self.status(&Status::default(), 0);
        let found = condition(&status, kind).unwrap();
        format!("{} {}: {}", found.status, found.reason, found.message)
    }

    fn node(&mut self) -> &mut NodeStatus {
        self.summary.nodes[1].status.as_mut().unwrap()
    }
}

type Spoil = fn(&mut World);

#[test]
fn ready_needs_every_node_ready_updated_and_in_step() {
    let one_short = "False NodesNotReady: pool fast has 1 of 2 nodes ready";
    let no_plan = "False AwaitingPlan: node maps-fast-1 does not hold the plan yet";
    let cases: [(Spoil, &str); 11] = [
        (|_| {}, "True Ready: All nodes are ready and hold the plan"),
        (|world| world.pods[1]["metadata"]["deletionTimestamp"] = json!("2026-01-01T00:00:00Z"), one_short),
        (|world| world.pods[1]["metadata"]["ownerReferences"][0]["uid"] = json!("a stranger"), one_short),
        (
            |world| {
                let waiting = json!({"name": "martin", "state": {"waiting": {"reason": "ErrImagePull"}}});
                world.pods[1]["status"] = json!({"containerStatuses": [waiting]});
            },
            &format!("{one_short}; pod maps-fast-1 cannot pull the image of container martin"),
        ),
        (
            |world| world.pods[1]["metadata"]["labels"]["controller-revision-hash"] = json!("old"),
            "False RollingOut: pool fast has 1 of 2 nodes updated",
        ),
        (
            |world| world.outcome.running.stateful_sets[0].metadata.generation = Some(2),
            "False RollingOut: pool fast has 0 of 2 nodes updated",
        ),
        (|world| world.node().stamp.generation = 3, no_plan),
        (|world| world.node().plan_version = 7, no_plan),
        (|world| world.pods[1]["status"]["podIP"] = json!("127.0.0.9"), no_plan),
        (
            |world| world.outcome.running.stateful_sets[0] = stateful_set("fast", 0, 0),
            "False ScaledToZero: no pool in the Service has any replicas",
        ),
        (
            |world| {
                world.outcome.generation = 5;
                world.outcome.failure = Some(Failure::Invalid(Faults::one("spec.pools", "is wrong")));
            },
            "False InvalidSpec: spec.pools: is wrong (generation 4 stays in force)",
        ),
    ];
    for (spoil, expected) in cases {
        let mut world = World::new();
        spoil(&mut world);
        assert_eq!(world.says("Ready"), expected);
    }
}

#[test]
fn degraded_names_what_keeps_tiles_from_clients() {
    let cases: [(Spoil, &str); 5] = [
        (|_| {}, "False AsExpected: No node reports a problem"),
        (
            |world| {
                world.node().name = "maps-fast-0".into();
                world.node().disk.get_or_insert_default().problem = Some("a write failed".into());
            },
            "True DiskFailing: node maps-fast-0 does without its disk: a write failed",
        ),
        (|world| world.node().problems.push("KEY is not set".into()), "True LayerProblem: KEY is not set"),
        (
            |world| world.outcome.running.settings.as_mut().unwrap().layers[0].pools = vec!["render".into()],
            "True LayerWithoutHome: layer streets has no ready node in its pools, render",
        ),
        (
            |world| world.summary.nodes[0].error = Some("did not answer in time".into()),
            "True NodeUnreachable: node maps-fast-0 did not answer in time",
        ),
    ];
    for (spoil, expected) in cases {
        let mut world = World::new();
        spoil(&mut world);
        assert_eq!(world.says("Degraded"), expected);
    }
}

#[test]
fn time_and_new_plans_cause_no_write_and_figures_a_late_one() {
    let mut world = World::new();
    let written = world.status(&Status::default(), 0);
    let pause = |world: &World| writer::pause(&written, &world.status(&written, 100));
    world.summary.plan_version += 1;
    world.node().plan_version += 1;
    assert_eq!(pause(&world), None);
    world.summary.requests_per_second = Some(12.0);
    assert_eq!(pause(&world), Some(Duration::from_secs(30)));
    world.pods.pop();
    assert_eq!(pause(&world), Some(Duration::from_secs(1)));
}

#[test]
fn events_mark_turns_and_do_not_repeat() {
    let mut world = World::new();
    let mut written = Status::default();
    let mut step = |world: &World| {
        let next = world.status(&written, 0);
        let reasons: Vec<_> = writer::notices(&written, &next).into_iter().map(|notice| notice.reason).collect();
        written = next;
        reasons
    };
    assert_eq!(step(&world), ["Ready", "Applied"]);
    assert_eq!(step(&world), [""; 0]);
    world.outcome.running.stateful_sets[0] = stateful_set("fast", 3, 2);
    assert_eq!(step(&world), [""; 0]);
    world.outcome.running.stateful_sets[0] = stateful_set("fast", 2, 2);
    assert_eq!(step(&world), ["Ready"]);
    world.pods.pop();
    assert_eq!(step(&world), ["NodesNotReady"]);
    world.outcome.failure = Some(Failure::Refused("no".into()));
    assert_eq!(step(&world), ["Refused"]);
    assert_eq!(step(&world), [""; 0]);
}
