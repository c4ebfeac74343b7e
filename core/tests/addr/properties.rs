use std::collections::BTreeSet;

use proptest::{collection::vec, option, prelude::*, sample::select};
use tilefleet_core::{
    addr::Planner,
    tile::{LayerId, TileKey},
    wire::{self, Accesses, MAX_DOCUMENT_BYTES, NodeStatus, Plan, TileCount, WindowReport},
};

use crate::fixture::{COST, Fleet, seeded};

fn cost(number: u32) -> u32 {
    300 + number * 7919 % (3 * COST)
}

/// Counts by tile number, each node's load, and how many nodes are members.
type Window = (Vec<(u32, u32)>, Vec<f64>, usize);

fn plans(nodes: &[(u64, Option<u32>)], budget_percent: u8, windows: &[Window]) -> (Fleet, Vec<Plan>) {
    let mut fleet = Fleet::new(nodes);
    fleet.settings.replication.budget_percent = budget_percent;
    let all = fleet.members.clone();
    let plan = |(counts, loads, members): &Window| {
        fleet.members = all.iter().rev().take(*members).cloned().collect();
        let tiles =
            counts.iter().map(|&(number, count)| TileCount { key: fleet.key(number), count, cost: cost(number) });
        fleet.window_of(tiles.collect(), loads)
    };
    let plans = windows.iter().map(plan).collect();
    (fleet, plans)
}

fn extreme() -> impl Strategy<Value = u64> {
    select(vec![0, 1, 2, 1000, u64::from(u32::MAX), u64::MAX])
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn plans_fit_the_nodes_and_repeat_exactly(
        nodes in vec((4..300u64, option::weighted(0.8, 1..2000u32)), 1..10),
        budget_percent in 0..=90u8,
        windows in vec((vec((0..150u32, 1..300u32), 0..120), vec(0.0..2000.0, 10), 1..14usize), 1..8),
    ) {
        let (fleet, made) = plans(&nodes, budget_percent, &windows);
        prop_assert_eq!(&made, &plans(&nodes, budget_percent, &windows).1);
        for plan in made {
            let mut used = vec![0; plan.members.len()];
            for replica in &plan.replicas {
                let owners: BTreeSet<_> = replica.holders.iter().copied().chain(fleet.home(&plan, replica.key)).collect();
                prop_assert_eq!(owners.len(), replica.holders.len() + 1, "two copies on one node");
                for &holder in &replica.holders {
                    used[usize::from(holder)] += u64::from(cost(replica.key.coord().x / 4));
                }
            }
            let capacities = plan.members.iter().map(|member| member.capacity);
            prop_assert!(used.iter().zip(capacities.clone()).all(|(used, capacity)| used * 10 <= capacity * 9));
            prop_assert!(used.iter().sum::<u64>() * 100 <= capacities.sum::<u64>() * u64::from(budget_percent));
        }
    }

    #[test]
    fn hostile_numbers_give_a_valid_plan(
        nodes in vec((extreme(), option::of(extreme()), 0..4u32), 0..6),
        sigma in select(&[f64::NAN, f64::INFINITY, -1.0, 0.0, 5.0][..]),
        (budget_percent, window) in (any::<u8>(), extreme()),
        windows in vec(vec((vec(extreme(), 4), vec((0..9u32, extreme(), extreme()), 0..9)), 0..7), 1..5),
    ) {
        let mut fleet = Fleet::new(&vec![(1, None); nodes.len()]);
        for (member, &(capacity, spc, name)) in fleet.members.iter_mut().zip(&nodes) {
            (member.capacity, member.spc, member.name) = (capacity, spc.map(|spc| spc as u32), name.to_string());
        }
        let replication = &mut fleet.settings.replication;
        (replication.sigma, replication.budget_percent) = (sigma, budget_percent);
        replication.window = std::time::Duration::from_secs(window);
        for window in windows {
            let tile = |&(number, count, cost): &(u32, u64, u64)| {
                let key = if number < 7 { fleet.key(number) } else { TileKey::new(LayerId(7), fleet.key(number).coord()) };
                TileCount { key, count: count as u32, cost: cost as u32 }
            };
            let report = |(index, (numbers, tiles)): (usize, &(Vec<u64>, Vec<_>))| WindowReport {
                status: NodeStatus { name: index.to_string(), ..NodeStatus::default() },
                elapsed_ms: numbers[0],
                held: numbers[1],
                accesses: Accesses { requests: numbers[2], distinct: numbers[3], tiles: tiles.iter().map(tile).collect() },
                ..WindowReport::default()
            };
            let reports: Vec<_> = window.iter().enumerate().map(report).collect();
            fleet.planner.observe(&fleet.settings, &reports);
            let mut plan = fleet.plan();
            prop_assert!(plan.check().is_ok() && plan.members.iter().all(|member| member.weight > 0));
            if window.len() % 3 == 0 {
                plan.replicas.iter_mut().for_each(|replica| replica.holders.extend([0, 0, 999]));
                fleet.planner = Planner::default();
                fleet.planner.resume(&plan);
            }
        }
    }
}

#[test]
fn more_hot_tiles_than_a_plan_can_list_still_give_a_valid_plan() {
    let mut fleet = Fleet::new(&[(1 << 26, None); 2]);
    let plan = fleet.window(&(0..200_100).map(|number| (number, 9)).collect::<Vec<_>>());
    assert_eq!(plan.replicas.len(), wire::MAX_REPLICATED_TILES);
    assert!(plan.check().is_ok() && wire::encode(&plan).len() <= MAX_DOCUMENT_BYTES);
}
