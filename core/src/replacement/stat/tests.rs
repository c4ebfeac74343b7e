use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;
use crate::{
    replacement::{
        BOOKKEEPING_BYTES, Ledger,
        tests::{key, request},
    },
    spec::PolicyKind,
};

/// Counts are kept to a twelfth of a doubling, which is 6%.
#[track_caller]
fn assert_near(found: impl AsRef<[f32]>, expected: impl AsRef<[f32]>) {
    let (found, expected) = (found.as_ref(), expected.as_ref());
    assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 0.06 * b), "{found:?} is not {expected:?}");
}

#[test]
fn counts_halve_at_their_own_rates() {
    let (mut history, tag) = (History::default(), Tag::of(key(1, 1)));
    history.record(tag);
    history.record(tag);
    assert_near(history.counts([tag])[0], [2.0; 4]);
    // 2 × 2^(-t/h) for h = 1/8, 1, 8 and 64.
    history.advance(0.25);
    assert_near(history.counts([tag])[0], [0.5, 1.68, 1.96, 1.99]);
    history.advance(7.75);
    assert_near(history.counts([tag])[0], [0.0, 0.0, 1.0, 1.83]);
    history.record(tag);
    assert_near(history.counts([tag])[0], [1.0, 1.0, 2.0, 2.83]);
}

#[test]
fn large_counts_keep_growing_and_then_saturate() {
    let (mut history, tag) = (History::default(), Tag::of(key(1, 1)));
    (0..1000).for_each(|_| history.record(tag));
    assert!((600.0..1600.0).contains(&history.counts([tag])[0][0]), "{:?}", history.counts([tag])[0]);
    (0..200_000).for_each(|_| history.record(tag));
    assert_near(history.counts([tag])[0], [39_000.0; 4]);
}

#[test]
fn counts_survive_as_the_history_grows_and_shrinks() {
    let (mut history, tags) = (History::default(), (0..40).map(|x| Tag::of(key(x, 0))));
    tags.clone().for_each(|tag| history.record(tag));
    for tiles in [3, 1000, 77, 0] {
        history.fit(tiles);
        tags.clone().for_each(|tag| assert_near(history.counts([tag])[0], [1.0; 4]));
    }
}

#[test]
fn a_value_is_own_neighbours_and_parents_counts_over_size() {
    let (mut stat, tile) = (Stat::default(), key(10, 10));
    let parent = tile.at(tile.coord().parent().unwrap());
    for key in [tile, key(9, 10), key(9, 10), key(10, 11), key(10, 11), parent, parent, key(11, 11)] {
        stat.record(key);
    }
    // Before any learning: 4 × (0.05 × 1 + 0.01 × (2 + 2)/4 + 0.01 × 2) + 0.01. The diagonal tile gives nothing.
    assert_near([stat.value(Tile { key: tile, cost: 1 }), stat.value(Tile { key: tile, cost: 100 })], [0.33, 0.0033]);
}

#[test]
fn the_fewest_requests_for_each_byte_leave_first() {
    let mut ledger = Ledger::new(PolicyKind::Stat, 700);
    // Requests for each 100 bytes: 6/4, 1, 3 and 8.
    for (x, cost, requests) in [(0, 400, 6), (10, 100, 1), (20, 100, 3), (30, 100, 8)] {
        (0..requests).for_each(|_| drop(request(&mut ledger, key(x, 0), cost, 0)));
    }
    assert_eq!(request(&mut ledger, key(40, 0), 600, 0), [key(10, 0), key(0, 0), key(20, 0)]);
}

#[test]
fn a_tile_comes_back_with_its_history() {
    let mut ledger = Ledger::new(PolicyKind::Stat, 2);
    (0..9).for_each(|_| drop(request(&mut ledger, key(0, 0), 1, 0)));
    ledger.remove(key(0, 0));
    for x in [0, 10, 10] {
        request(&mut ledger, key(x, 0), 1, 0);
    }
    assert_eq!(request(&mut ledger, key(20, 0), 1, 0), [key(10, 0)]);
}

/// Hit percentages of Stat, LRU and LFU in 200 slots, over the second half of 40,000 requests.
fn race(tile: impl Fn(u32, &mut StdRng) -> u32) -> [f64; 3] {
    [PolicyKind::Stat, PolicyKind::Lru, PolicyKind::Lfu].map(|policy| {
        let (mut ledger, mut random) = (Ledger::new(policy, 200), StdRng::seed_from_u64(1));
        let is_late_hit = |&time: &u32| {
            let key = key(2 * tile(time, &mut random), 0);
            request(&mut ledger, key, 1, time.into()).is_empty() && time >= 20_000
        };
        (0..40_000).filter(is_late_hit).count() as f64 / 200.0
    })
}

#[test]
fn it_tunes_itself_to_lasting_popularity() {
    let [stat, lru, lfu] = race(|_, random| 5000f64.powf(random.random()) as u32);
    assert!(stat > lfu && lfu > lru + 5.0, "{stat} {lru} {lfu}");
}

#[test]
fn it_tunes_itself_to_popularity_that_passes() {
    let [stat, lru, lfu] = race(|time, random| time / 5 + random.random_range(0..150));
    assert!(stat > lru - 3.0 && lru > lfu + 50.0, "{stat} {lru} {lfu}");
}

#[test]
fn memory_follows_the_tiles_held_up_and_down() {
    // The ledger's own share: a tile with a quarter to spare, and five places of five bytes in its hash table.
    const LEDGER_BYTES: usize = size_of::<Tile>() * 5 / 4 + 25;
    const FIXED_BYTES: usize = 8 << 10;
    let check = |stat: &Stat| {
        let (tiles, bytes) = (stat.values.len(), stat.values.bytes() + stat.history.bytes() + stat.forecast.bytes());
        assert!(
            bytes + tiles * LEDGER_BYTES <= FIXED_BYTES + tiles * BOOKKEEPING_BYTES as usize,
            "{bytes} for {tiles}"
        );
    };
    let mut stat = Stat::default();
    for x in 0..30_000 {
        stat.admit(Tile { key: key(x, 0), cost: 1 }, 0);
        check(&stat);
    }
    for _ in 0..30_000 {
        stat.swap_remove(0);
        check(&stat);
    }
}
