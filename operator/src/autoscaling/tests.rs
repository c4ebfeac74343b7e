use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tilefleet_core::settings::Settings;

use super::decision::{Autoscaler, PoolState};
use crate::{planning::Demand, testing::spec, validate};

/// Windows in the default delay.
const DELAY: usize = 30;

/// Each node is good for 50 requests a second at its target.
fn scaled(name: &str) -> Value {
    let autoscaling = json!({"maxReplicas": 10, "targetUtilization": 50});
    json!({"name": name, "cacheCapacity": "1Gi", "serviceProcessingCapacity": 100, "autoscaling": autoscaling})
}

fn fixed(spc: Option<u32>) -> Value {
    json!({"name": "fixed", "cacheCapacity": "1Gi", "serviceProcessingCapacity": spc, "replicas": 2})
}

fn ready(replicas: u16) -> PoolState {
    PoolState { replicas, ready: (0..replicas).collect(), is_rolling: false }
}

struct World {
    settings: Settings,
    pools: Vec<PoolState>,
    autoscaler: Autoscaler,
    now: Instant,
    is_heard: bool,
    reasons: Vec<String>,
}

impl World {
    fn new(pools: &[Value]) -> Self {
        let mut spec = spec();
        spec["pools"] = json!(pools);
        let settings = validate("maps", &spec).unwrap().settings;
        let pools = settings.pools.iter().map(|pool| ready(pool.initial_replicas())).collect();
        Self {
            settings,
            pools,
            autoscaler: Autoscaler::default(),
            now: Instant::now(),
            is_heard: true,
            reasons: vec![],
        }
    }

    /// Runs windows with these loads on the pools, and gives the counts.
    fn run(&mut self, windows: usize, loads: &[f64]) -> Vec<u16> {
        let demand = Demand {
            by_pool: self.settings.pools.iter().map(|pool| pool.name.clone()).zip(loads.iter().copied()).collect(),
            by_layer: [(self.settings.layers[0].id, loads.iter().sum())].into(),
            is_complete: self.is_heard,
        };
        for _ in 0..windows {
            self.now += self.settings.replication.window;
            for step in self.autoscaler.decide(&self.settings, &self.pools, Some(&demand), self.now) {
                let index = self.settings.pools.iter().position(|pool| pool.name == step.pool).unwrap();
                self.pools[index] = ready(step.to);
                self.reasons.push(step.reason);
            }
        }
        self.pools.iter().map(|pool| pool.replicas).collect()
    }
}

#[test]
fn a_pool_grows_in_one_window_and_shrinks_to_the_peak_of_the_delay() {
    let mut world = World::new(&[scaled("a")]);
    assert_eq!(world.run(1, &[52.0]), [1]);
    assert_eq!(world.run(1, &[220.0]), [5]);
    assert_eq!(world.run(1, &[120.0]), [5]);
    assert_eq!(world.run(DELAY - 1, &[0.0]), [5]);
    assert_eq!(world.run(1, &[0.0]), [3]);
    assert_eq!(world.run(1, &[0.0]), [1]);
    assert_eq!(world.run(1, &[1e9]), [10]);
    assert_eq!(world.reasons[0], "demand is 220 requests a second, 220% of the cluster's SPC, and the target is 50%");
    assert!(world.reasons[1].starts_with("for 300s, demand has been at most 120 requests a second, 24% of"));
}

#[test]
fn a_gap_a_rollout_or_a_new_leader_starts_the_delay_again() {
    let disturbances: [fn(&mut World); 3] = [
        |world| world.is_heard = false,
        |world| world.pools[0].is_rolling = true,
        |world| world.autoscaler = Autoscaler::default(),
    ];
    for disturb in disturbances {
        let mut world = World::new(&[scaled("a")]);
        world.run(1, &[200.0]);
        world.run(DELAY, &[0.0]);
        disturb(&mut world);
        assert_eq!(world.run(1, &[0.0]), [4]);
        (world.is_heard, world.pools[0].is_rolling) = (true, false);
        assert_eq!(world.run(DELAY - 1, &[0.0]), [4]);
        assert_eq!(world.run(2, &[0.0]), [1]);
        disturb(&mut world);
        assert_eq!(world.run(1, &[100.0]), [2], "nothing holds back a step up");
    }
}

#[test]
fn bounds_hold_without_statistics() {
    let mut world = World::new(&[scaled("a"), fixed(None)]);
    for (replicas, expected) in [(0, 1), (14, 10)] {
        let steps = world.autoscaler.decide(&world.settings, &[ready(replicas), ready(40)], None, world.now);
        assert_eq!(steps.iter().map(|step| step.to).collect::<Vec<_>>(), [expected]);
    }
}

#[test]
fn a_fixed_pool_counts_while_it_is_ready_and_one_without_an_spc_never() {
    let mut world = World::new(&[scaled("a"), fixed(Some(200))]);
    assert_eq!(world.run(1, &[200.0, 50.0]), [1, 2], "the planner can move that load");
    assert_eq!(world.run(1, &[50.0, 300.0]), [3, 2]);
    world.pools[1].ready.pop();
    assert_eq!(world.run(1, &[50.0, 300.0]), [5, 2]);
    assert_eq!(World::new(&[scaled("a"), fixed(None)]).run(1, &[100.0, 9000.0]), [2, 2]);
}

#[test]
fn the_only_homes_of_a_layer_grow_though_others_are_idle() {
    let mut world = World::new(&[scaled("edge"), scaled("render"), fixed(Some(5000))]);
    world.settings.layers[0].pools = vec!["render".into()];
    assert_eq!(world.run(3 * DELAY, &[10.0, 190.0, 300.0]), [1, 4, 2]);
    assert_eq!(world.reasons.len(), 1);
    assert!(world.reasons[0].contains("190% of the SPC of the only homes of their layers (render)"));
}

#[test]
fn pods_that_are_not_ready_are_neither_asked_for_again_nor_counted_on() {
    for (ordinals, expected) in [(vec![0, 1], 2), (vec![1, 2, 3], 3)] {
        let mut world = World::new(&[scaled("a")]);
        world.pools[0] = PoolState { ready: ordinals, ..ready(4) };
        assert_eq!(world.run(1, &[200.0]), [4]);
        assert_eq!(world.run(DELAY + 1, &[90.0]), [expected]);
    }
}

#[test]
fn short_windows_are_averaged() {
    let mut world = World::new(&[scaled("a")]);
    world.settings.replication.window = Duration::from_secs(1);
    assert_eq!(world.run(1, &[150.0]), [1]);
    assert_eq!(world.run(4, &[20.0]), [1]);
    assert_eq!(world.run(5, &[150.0]), [3]);
}

#[test]
fn several_pools_share_one_demand_and_settle_wherever_the_planner_puts_it() {
    let mut random = StdRng::seed_from_u64(5);
    for _ in 0..50 {
        let mut world = World::new(&[scaled("a"), scaled("b")]);
        let (first, spc) = (random.random_range(0.0..2000.0), random.random_range(100..400));
        world.settings.pools[1].spc = Some(spc);
        world.run(1, &[first, 0.0]);
        let demand = random.random_range(300.0..900.0);
        let mut run = |world: &mut World| {
            let (total, share) = (demand * random.random_range(0.98..1.02), random.random_range(0.0..1.0));
            world.run(1, &[total * share, total * (1.0 - share)])
        };
        let history: Vec<_> = (0..10 * DELAY).map(|_| run(&mut world)).collect();
        let settled = &history[2 * DELAY..];
        assert!(settled.windows(2).all(|pair| pair[1][0] <= pair[0][0] && pair[1][1] <= pair[0][1]), "{history:?}");
        let allowance = 50.0 * f64::from(settled[0][0]) + f64::from(spc) / 2.0 * f64::from(settled[0][1]);
        assert!((demand / 1.05..demand * 1.02 + f64::from(spc) / 2.0).contains(&allowance), "{demand}: {settled:?}");
    }
}

#[test]
fn autoscaling_that_cannot_work_is_refused() {
    for (field, value, fault) in [
        ("replicas", json!(2), "replicas: cannot stand beside autoscaling"),
        ("serviceProcessingCapacity", json!(null), "serviceProcessingCapacity: is required with autoscaling"),
        ("autoscaling", json!({"minReplicas": 3, "maxReplicas": 2}), "autoscaling.maxReplicas: must be at least min"),
        ("autoscaling", json!({"minReplicas": 3}), "autoscaling.maxReplicas: is required"),
        ("autoscaling", json!({"maxReplicas": 2, "scaleDownDelay": "2h"}), "autoscaling.scaleDownDelay: must be from"),
    ] {
        let mut spec = spec();
        spec["pools"][0] = scaled("a");
        spec["pools"][0][field] = value;
        let faults: Vec<_> = validate("maps", &spec).unwrap_err().iter().map(ToString::to_string).collect();
        assert!(faults.len() == 1 && faults[0].starts_with(&format!("spec.pools[0].{fault}")), "{faults:?}");
    }
}
