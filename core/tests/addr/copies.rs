use tilefleet_core::{addr::Planner, wire::TileCount};

use crate::fixture::{COST, Fleet, holders};

fn small_fleet(spc: Option<u32>) -> Fleet {
    Fleet::new(&[(4000, spc), (4000, spc), (1000, spc), (500, spc)])
}

#[test]
fn hot_tiles_are_copied_in_the_first_plan() {
    for spc in [None, Some(1000)] {
        for counts in [&[(1, 20)][..], &[(1, 50), (2, 50), (3, 50)], &[(1, 99), (2, 100), (3, 101), (4, 30)]] {
            let mut fleet = small_fleet(spc);
            let plan = fleet.window(counts);
            for &(number, _) in counts {
                assert_eq!(holders(&plan, fleet.key(number)).len(), 3, "{counts:?}");
            }
        }
    }
}

#[test]
fn tiles_asked_for_once_or_twice_get_no_copies() {
    assert_eq!(small_fleet(None).window(&[(1, 1), (2, 2), (3, 1)]).replicas, []);
}

#[test]
fn copies_go_within_three_sigma_of_the_last_request() {
    for (sigma, windows) in [(0.1, 1), (1.0, 3), (5.0, 15), (12.0, 36), (25.0, 75)] {
        for elsewhere in [&[][..], &[(2, 100)]] {
            let mut fleet = small_fleet(None);
            fleet.settings.replication.sigma = sigma;
            assert_eq!(fleet.window(&[(1, 7)]).replicas.len(), 1);
            let plan = (0..windows).map(|_| fleet.window(elsewhere)).last().unwrap();
            assert_eq!(holders(&plan, fleet.key(1)), [0u16; 0], "sigma {sigma}");
            assert_eq!(plan.replicas.len(), elsewhere.len());
        }
    }
}

#[test]
fn a_resumed_plan_stands_for_sigma_windows() {
    let mut fleet = small_fleet(Some(100));
    fleet.plan();
    let tiles = [1, 2].map(|number| TileCount { key: fleet.key(number), count: 50, cost: COST });
    let before = fleet.window_of(tiles.into(), &[200.0]);
    assert!(before.members[0].weight < before.members[1].weight);

    fleet.planner = Planner::default();
    fleet.planner.resume(&before);
    assert_eq!(fleet.plan(), before);
    for _ in 0..4 {
        assert_eq!(fleet.window(&[]).replicas.len(), 2);
    }
    assert_eq!(fleet.window(&[]).replicas, []);
}

#[test]
fn a_crowd_that_leaves_loses_its_copies_in_sigma_windows() {
    let mut fleet = small_fleet(None);
    fleet.window(&[(1, 1_000_000)]);
    let replicated: Vec<_> = (0..5).map(|_| fleet.window(&[]).replicas.len()).collect();
    assert_eq!(replicated, [1, 1, 1, 1, 0]);
    assert_eq!(fleet.window(&[(1, 1)]).replicas, [], "a straggler brought the copies back");
}

#[test]
fn a_tile_below_the_mean_gets_no_copies() {
    let mut fleet = small_fleet(None);
    let plan = fleet.window(&[(1, 1_000_000), (2, 200), (3, 50)]);
    assert_eq!([1, 2, 3].map(|number| holders(&plan, fleet.key(number)).len()), [3, 3, 0]);
}

#[test]
fn copies_stay_on_their_nodes_when_members_are_renumbered() {
    let mut fleet = Fleet::new(&[(50, None); 8]);
    let mut before = fleet.window(&(0..20).map(|number| (number, 50)).collect::<Vec<_>>());
    assert_eq!(before.replicas.len(), 20);
    fleet.members.reverse();
    for replica in &mut before.replicas {
        replica.holders = replica.holders.iter().rev().map(|holder| 7 - holder).collect();
    }
    assert_eq!(fleet.plan().replicas, before.replicas);
}

/// Two tiles, equal over all, are hot in turn. A third is hot with one of them, and has room for one copy.
#[test]
fn a_copy_avoids_the_node_that_is_busy_at_the_same_time() {
    for with_first in [true, false] {
        let mut fleet = Fleet::new(&[(100, Some(1000)); 3]);
        let empty = fleet.plan();
        let [first, second, third] = [0, 1, 2].map(|home| {
            (0..100).map(|number| fleet.key(number)).find(|&key| fleet.home(&empty, key) == Some(home)).unwrap()
        });
        fleet.settings.replication.budget_percent = 0;
        for window in 0..10 {
            let is_first = window % 2 == 0;
            let mut tiles = vec![TileCount { key: if is_first { first } else { second }, count: 900, cost: u32::MAX }];
            tiles.extend((is_first == with_first).then_some(TileCount { key: third, count: 9000, cost: 2 * COST }));
            fleet.window_of(tiles, &[]);
        }
        fleet.settings.replication.budget_percent = 1;
        assert_eq!(holders(&fleet.plan(), third), [u16::from(with_first)]);
    }
}

#[test]
fn a_weak_entrance_gets_no_copy_that_would_overload_it() {
    let mut fleet = Fleet::new(&[(4000, Some(1000)), (4000, Some(1000)), (4000, Some(1000)), (4000, Some(20))]);
    let plan = fleet.window(&[(1, 8000), (2, 40)]);
    assert!([1, 2].iter().all(|&number| fleet.home(&plan, fleet.key(number)) != Some(3)));
    assert_eq!([1, 2].map(|number| holders(&plan, fleet.key(number)).contains(&3)), [false, true]);
}
