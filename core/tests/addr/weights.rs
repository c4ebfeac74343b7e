use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tilefleet_core::{routing::weight_by_capacity, wire::TileCount};

use crate::fixture::{COST, Fleet};

/// The weights and loads after each window of `rate` requests a second, spread by weight with 5% of noise.
fn run(fleet: &mut Fleet, rate: f64, windows: usize) -> Vec<(Vec<u32>, Vec<f64>)> {
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut plan = fleet.plan();
    let window = |_| {
        let layer = &fleet.settings.layers[0];
        let weights =
            plan.members.iter().map(|member| f64::from(member.weight) * f64::from(layer.is_homed_in(&member.pool)));
        let total: f64 = weights.clone().sum();
        let loads: Vec<_> = weights.map(|weight| rate * weight / total).collect();
        let measured: Vec<_> = loads.iter().map(|load| load * dice.random_range(0.95..1.05)).collect();
        plan = fleet.window_of(vec![TileCount { key: fleet.key(0), count: 1, cost: COST }], &measured);
        (plan.members.iter().map(|member| member.weight).collect(), loads)
    };
    (0..windows).map(window).collect()
}

fn by_capacity(fleet: &Fleet) -> Vec<u32> {
    fleet.members.iter().map(|member| weight_by_capacity(member.capacity)).collect()
}

/// The loads at the end of a run in which the weights came to rest.
fn settled(fleet: &mut Fleet, rate: f64) -> Vec<f64> {
    let history = run(fleet, rate, 100);
    assert!(history[40..].iter().all(|(weights, _)| *weights == history[40].0), "{history:?}");
    history[99].1.clone()
}

fn unequal() -> Fleet {
    Fleet::new(&[(4000, Some(100)), (2000, Some(400)), (2000, Some(500))])
}

#[test]
fn at_light_load_or_with_no_spc_weights_stay_by_capacity() {
    for (mut fleet, rate) in [(unequal(), 0.0), (unequal(), 150.0), (Fleet::new(&[(4000, None), (100, None)]), 1e6)] {
        let expected = by_capacity(&fleet);
        assert!(run(&mut fleet, rate, 30).iter().all(|(weights, _)| *weights == expected));
    }
}

#[test]
fn a_busy_node_sheds_only_what_it_must_and_takes_it_back_later() {
    let mut fleet = unequal();
    let loads = settled(&mut fleet, 600.0);
    assert!((75.0..90.0).contains(&loads[0]), "{loads:?}");
    assert_eq!(run(&mut fleet, 100.0, 30)[29].0, by_capacity(&fleet));
}

#[test]
fn in_overload_nodes_share_by_spc() {
    let loads = settled(&mut unequal(), 3000.0);
    for (load, fair) in loads.iter().zip([300.0, 1200.0, 1500.0]) {
        assert!((load / fair - 1.0).abs() < 0.1, "{loads:?}");
    }
}

#[test]
fn a_node_with_no_spc_takes_what_the_others_cannot() {
    let loads = settled(&mut Fleet::new(&[(4000, Some(100)), (4000, Some(300)), (1000, None)]), 2000.0);
    assert!(loads[0] < 90.0 && loads[1] < 270.0, "{loads:?}");
}

#[test]
fn homes_that_cannot_shed_to_idle_nodes_balance_among_themselves() {
    let mut fleet = Fleet::new(&[(4000, Some(100)), (2000, Some(300)), (9000, Some(9000))]);
    fleet.settings.layers[0].pools = vec!["pool-0".into(), "pool-1".into()];
    let loads = settled(&mut fleet, 800.0);
    assert!((loads[0] / 200.0 - 1.0).abs() < 0.1, "{loads:?}");
    assert_eq!(fleet.plan().members[1].weight, by_capacity(&fleet)[1]);
}

#[test]
fn planning_again_without_a_window_changes_nothing() {
    let mut fleet = unequal();
    fleet.plan();
    let plan = fleet.window_of(vec![TileCount { key: fleet.key(0), count: 500, cost: COST }], &[300.0, 150.0, 150.0]);
    assert!(plan.members[0].weight < by_capacity(&fleet)[0]);
    assert_eq!(fleet.plan(), plan);
}
