//! Lets one pool at a time replace its pods. The others get their new template at once, behind a
//! partition that keeps it from every pod. All state is in the StatefulSets, so any leader can go on.

use k8s_openapi::api::apps::v1::{RollingUpdateStatefulSetStrategy, StatefulSet, StatefulSetUpdateStrategy};
use kube::ResourceExt;

use crate::layout::TEMPLATE_ANNOTATION;

/// Above every pod's ordinal.
const HOLDING_PARTITION: i32 = 1_000_000;

/// Sets the partition of each wanted StatefulSet. Turns go in their order.
pub fn take_turns(wanted: &mut [StatefulSet], running: &[StatefulSet]) {
    let live: Vec<_> =
        wanted.iter().map(|set| running.iter().find(|live| live.metadata.name == set.metadata.name)).collect();
    let mut is_busy: Vec<_> =
        live.iter().map(|live| live.is_some_and(|live| is_rolling(live) || is_unseen(live))).collect();
    for (index, (set, live)) in wanted.iter_mut().zip(live).enumerate() {
        let mut partition = 0;
        let is_changed = |live: &StatefulSet| {
            live.annotations().get(TEMPLATE_ANNOTATION) != set.annotations().get(TEMPLATE_ANNOTATION)
        };
        // A pool that rolls already, or has nothing to lose, never waits: the change may be its cure.
        if let Some(live) = live.filter(|live| is_held(live) || is_changed(live)) {
            let is_taken = is_busy.iter().enumerate().any(|(other, is_busy)| *is_busy && other != index);
            is_busy[index] = !is_taken || is_rolling(live) || !is_serving(live);
            partition = if is_busy[index] { 0 } else { HOLDING_PARTITION };
        }
        set.spec.get_or_insert_default().update_strategy = Some(StatefulSetUpdateStrategy {
            type_: Some("RollingUpdate".into()),
            rolling_update: Some(RollingUpdateStatefulSetStrategy {
                partition: Some(partition),
                max_unavailable: None,
            }),
        });
    }
}

pub fn is_held(set: &StatefulSet) -> bool {
    set.spec.as_ref().and_then(|spec| spec.update_strategy.as_ref()?.rolling_update.as_ref()?.partition) > Some(0)
}

/// The current revision becomes the new one only when every pod is both updated and ready.
fn is_rolling(set: &StatefulSet) -> bool {
    !is_held(set)
        && set.status.as_ref().is_some_and(|status| {
            status.replicas > 0
                && (status.current_revision != status.update_revision
                    || status.updated_replicas.unwrap_or(0) < status.replicas && is_short_of_updates(set))
        })
}

/// Pods that are being scaled away do not count as updated either, but they leave no gap.
fn is_short_of_updates(set: &StatefulSet) -> bool {
    set.status.as_ref().and_then(|status| status.updated_replicas) < set.spec.as_ref().and_then(|spec| spec.replicas)
}

/// Its controller has not seen the last write, which may have started a rollout.
fn is_unseen(set: &StatefulSet) -> bool {
    !is_held(set) && set.status.as_ref().and_then(|status| status.observed_generation) < set.metadata.generation
}

fn is_serving(set: &StatefulSet) -> bool {
    set.status.as_ref().and_then(|status| status.ready_replicas) > Some(0)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn set(index: usize, state: &str) -> StatefulSet {
        let is = |word| state.contains(word);
        serde_json::from_value(json!({
            "metadata": {
                "name": index.to_string(),
                "generation": if is("unseen") { 2 } else { 1 },
                "annotations": {TEMPLATE_ANNOTATION: if is("changed") { "old" } else { "new" }},
            },
            "spec": {"replicas": 2, "updateStrategy": {"rollingUpdate": {"partition": i32::from(is("held"))}}},
            "status": {
                "observedGeneration": 1,
                "replicas": if is("shrinking") { 3 } else { 2 },
                "readyReplicas": if is("dead") { 0 } else { 2 },
                "updatedReplicas": if is("reverting") { 1 } else { 2 },
                "currentRevision": if is("rolling") || is("held") { "a" } else { "b" },
                "updateRevision": "b",
            },
        }))
        .unwrap()
    }

    #[test]
    fn one_pool_rolls_and_a_stuck_one_takes_its_cure() {
        for (states, held) in [
            (["", "", ""], [false, false, false]),
            (["changed", "changed", "changed"], [false, true, true]),
            (["unseen", "held", "held"], [false, true, true]),
            (["rolling", "held", "held"], [false, true, true]),
            (["", "held", "held"], [false, false, true]),
            (["changed", "rolling changed", "held changed"], [true, false, true]),
            (["rolling", "unseen changed", "dead changed"], [false, true, false]),
            (["reverting", "held", ""], [false, true, false]),
            (["shrinking", "changed", ""], [false, false, false]),
        ] {
            let running: Vec<_> = states.iter().enumerate().map(|(index, state)| set(index, state)).collect();
            let mut wanted = [0, 1, 2].map(|index| set(index, ""));
            take_turns(&mut wanted, &running);
            assert_eq!(wanted.each_ref().map(is_held), held, "{states:?}");
        }
    }
}
