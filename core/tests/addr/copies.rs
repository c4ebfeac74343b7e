use tilefleet_core::addr::Planner;

use crate::fixture::{Fleet, holders};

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
            assert_eq!(fleet.window(&[(1, 1_000_000)]).replicas.len(), 1);
            let plan = (0..windows).map(|_| fleet.window(elsewhere)).last().unwrap();
            assert_eq!(holders(&plan, fleet.key(1)), [0u16; 0], "sigma {sigma}");
            assert_eq!(plan.replicas.len(), elsewhere.len());
        }
    }
}

#[test]
fn a_resumed_plan_stands_for_sigma_windows() {
    let mut fleet = small_fleet(Some(100));
    fleet.window(&[(1, 50), (2, 50)]);
    let mut before = fleet.plan();
    before.members[0].weight /= 2;
    before.replicas.truncate(0);
    fleet.planner.resume(&before);
    let before = fleet.plan();
    assert_eq!(before.members[0].weight * 2, before.members[1].weight);

    fleet.planner = Planner::default();
    fleet.planner.resume(&before);
    assert_eq!(fleet.plan(), before);
    for _ in 0..4 {
        assert_eq!(fleet.window(&[]).replicas.len(), 2);
    }
    assert_eq!(fleet.window(&[]).replicas, []);
}

#[test]
fn the_home_is_not_listed() {
    let mut fleet = small_fleet(None);
    let plan = fleet.window(&[(1, 50)]);
    assert!(!holders(&plan, fleet.key(1)).contains(&fleet.home(&plan, fleet.key(1)).unwrap()));
}
