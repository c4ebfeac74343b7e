use std::collections::HashMap;

use proptest::prelude::*;
use tilefleet_core::{
    addr::AccessCounter,
    tile::{Coord, LayerId, TileKey},
    wire::{Accesses, TileCount},
};

use crate::fixture::seeded;

fn key(number: u32) -> TileKey {
    TileKey::new(LayerId(1), Coord::new(20, number, 0))
}

#[test]
fn a_window_that_fits_is_counted_exactly_and_then_forgotten() {
    let mut counter = AccessCounter::new(2);
    for (number, cost) in [(1, 10), (2, 20), (2, 30)] {
        counter.record(key(number), cost);
    }
    let tiles = vec![TileCount { key: key(2), count: 2, cost: 30 }, TileCount { key: key(1), count: 1, cost: 10 }];
    assert_eq!(counter.take(), Accesses { requests: 3, distinct: 2, tiles });
    assert_eq!(counter.take(), Accesses::default());
}

#[test]
fn distinct_tiles_are_estimated_beyond_the_table() {
    let mut counter = AccessCounter::new(100);
    for distinct in [150, 3000, 100_000] {
        (0..2 * distinct).for_each(|request| counter.record(key(request % distinct), 1));
        let error = counter.take().distinct as f64 / f64::from(distinct) - 1.0;
        assert!(error.abs() < 0.07, "{distinct}: {error}");
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn counts_are_within_the_stated_bound(
        most in 1..40usize,
        requests in prop::collection::vec(prop_oneof![0..4u32, 0..1000u32], 0..2000),
    ) {
        let (mut counter, mut truth) = (AccessCounter::new(most), HashMap::<_, usize>::new());
        for &number in &requests {
            counter.record(key(number), 1);
            *truth.entry(key(number)).or_default() += 1;
        }
        let tiles = counter.take().tiles;
        prop_assert!(tiles.len() <= most);
        for (key, count) in truth {
            let counted = tiles.iter().find(|tile| tile.key == key).map_or(0, |tile| tile.count as usize);
            prop_assert!(counted <= count && count - counted <= 2 * requests.len() / most);
        }
    }
}
