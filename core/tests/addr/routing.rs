use proptest::prelude::*;
use tilefleet_core::{
    routing::{Candidate, Router, choose_holder},
    tile::{Coord, LayerId, TileKey},
    wire::MemberIndex,
};

use crate::fixture::{Fleet, seeded};

const BLOCKS: u32 = 4000;

fn weighted(weights: &[u32]) -> Fleet {
    let mut fleet = Fleet::new(&vec![(1, None); weights.len()]);
    fleet.members.iter_mut().zip(weights).for_each(|(member, &weight)| member.weight = weight);
    fleet
}

fn homes(fleet: &Fleet, is_usable: impl Fn(MemberIndex) -> bool) -> Vec<MemberIndex> {
    let router = Router::new(fleet.members.clone(), &[]);
    (0..BLOCKS).map(|number| router.home(fleet.key(number), &fleet.settings.layers[0], &is_usable).unwrap()).collect()
}

/// Old and new nodes run side by side during an upgrade. If these change, each tile has two homes.
#[test]
fn homes_are_the_same_in_every_release() {
    let fleet = weighted(&[1000, 1000, 500, 250, 3000]);
    let router = Router::new(fleet.members.clone(), &[]);
    let home = |step: u32| {
        let key = TileKey::new(LayerId(0x0123_4567_89ab_cdef), Coord::new(12, step * 37, step * 91));
        router.home(key, &fleet.settings.layers[0], |_| true).unwrap().to_string()
    };
    assert_eq!((0..40).map(home).collect::<String>(), "0141441443434441014244430010402101444444");
}

#[test]
fn a_block_of_four_by_four_shares_a_home() {
    let fleet = weighted(&[1; 50]);
    let router = Router::new(fleet.members.clone(), &[]);
    let home = |x, y| router.home(fleet.key(0).at(Coord::new(9, x, y)), &fleet.settings.layers[0], |_| true);
    assert!((0..16).all(|tile| home(8 + tile % 4, 4 + tile / 4) == home(8, 4)));
    assert!([(7, 4), (12, 4), (8, 3), (8, 8)].iter().any(|&(x, y)| home(x, y) != home(8, 4)));
}

#[test]
fn only_the_layers_pools_are_homes() {
    let mut fleet = weighted(&[1000, 1, 1]);
    fleet.settings.layers[0].pools = vec!["pool-1".into(), "pool-2".into()];
    assert!(!homes(&fleet, |_| true).contains(&0));
    let router = Router::new(fleet.members.clone(), &[]);
    assert_eq!(router.home(fleet.key(0), &fleet.settings.layers[0], |member| member == 0), None);
}

#[test]
fn holders_are_chosen_in_proportion_to_headroom() {
    let chances = |nodes: [(Option<u32>, f64); 2]| {
        let candidates: Vec<_> =
            (0..).zip(nodes).map(|(member, (spc, load))| Candidate { member, spc, load }).collect();
        (0..100).filter(|&draw| choose_holder(&candidates, (f64::from(draw) + 0.5) / 100.0) == Some(0)).count()
    };
    assert_eq!(chances([(Some(100), 70.0), (Some(100), 10.0)]), 25);
    assert_eq!(chances([(Some(300), 900.0), (Some(100), 900.0)]), 75);
    assert_eq!(chances([(None, 900.0), (Some(100), 0.0)]), 100);
    assert_eq!(chances([(None, 900.0), (None, 0.0)]), 50);
    assert_eq!(chances([(Some(100), f64::NAN), (Some(100), f64::NEG_INFINITY)]), 50);
    assert_eq!(choose_holder(&[], 0.5), None);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_new_node_takes_its_share_of_homes_and_no_others_move(weights in prop::collection::vec(1..1000u32, 2..12)) {
        let newcomer = weights.len() - 1;
        let (before, fleet) = (homes(&weighted(&weights[..newcomer]), |_| true), weighted(&weights));
        let after = homes(&fleet, |_| true);
        let moved: Vec<_> = after.iter().zip(&before).filter(|(new, old)| new != old).collect();
        prop_assert!(moved.iter().all(|(new, _)| usize::from(**new) == newcomer));
        let share = f64::from(weights[newcomer]) / f64::from(weights.iter().sum::<u32>());
        prop_assert!((moved.len() as f64 / f64::from(BLOCKS) - share).abs() < 0.03);
        prop_assert_eq!(homes(&fleet, |member| usize::from(member) != newcomer), before);
    }
}
