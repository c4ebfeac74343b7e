//! What holds for a ledger under any policy, and hand-worked cases of the simple policies.

use std::collections::{HashMap, HashSet};

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::tile::{Coord, LayerId};

pub(super) fn key(x: u32, y: u32) -> TileKey {
    TileKey::new(LayerId(1), Coord::new(20, x, y))
}

/// Asks for a tile as a node would, and returns the tiles that it pushed out.
pub(super) fn request(ledger: &mut Ledger, key: TileKey, cost: u32, now: Millis) -> Vec<TileKey> {
    let mut evicted = Vec::new();
    if ledger.contains(key) {
        ledger.touch(key, now);
    } else {
        assert!(ledger.admit(key, cost, now, &mut evicted));
    }
    evicted
}

/// The letters of the tiles evicted from three slots, when each letter is asked for at its time.
fn evictions(policy: PolicyKind, requests: &[(char, Millis)]) -> String {
    let mut ledger = Ledger::new(policy, 3);
    let evicted = requests.iter().flat_map(|&(letter, now)| request(&mut ledger, key(letter.into(), 0), 1, now));
    evicted.filter_map(|key| char::from_u32(key.coord().x)).collect()
}

#[test]
fn fifo_lru_and_lfu_each_choose_another_victim() {
    let requests: Vec<_> = "abcbbacad".chars().zip(0..).collect();
    assert_eq!(evictions(PolicyKind::Fifo, &requests), "a");
    assert_eq!(evictions(PolicyKind::Lru, &requests), "b");
    assert_eq!(evictions(PolicyKind::Lfu, &requests), "c");
}

#[test]
fn tail_evicts_the_longest_mean_interval() {
    // At 1000, the means are a: 1000/4, b: 900/2 and c: 300/1. At 1010 they are a: 252, c: 310 and d: 10.
    let requests =
        [('a', 0), ('a', 10), ('a', 20), ('a', 30), ('b', 100), ('c', 700), ('b', 900), ('d', 1000), ('e', 1010)];
    assert_eq!(evictions(PolicyKind::Tail, &requests), "bc");
}

#[test]
fn stat_as_printed_evicts_the_lowest_sum_of_inverse_intervals() {
    // a: 1/10. b: 1/40 + 1/40 + 1/40, though it is the most often and the most recently used. c: 1/20 + 1/25.
    let first = [('a', 0), ('b', 5), ('a', 10), ('c', 20), ('c', 40), ('b', 45), ('c', 65), ('b', 85), ('b', 125)];
    // d: 1/5, so c is next. e has one access, which is worth 0.
    let then = [('d', 130), ('d', 135), ('e', 140), ('f', 150)];
    assert_eq!(evictions(PolicyKind::StatClassic, &[&first[..], &then].concat()), "bce");
}

#[test]
fn stat_as_printed_counts_simultaneous_and_late_requests_as_a_millisecond_apart() {
    // a: 1/1. b: 1/1 + 1/1. c: 1/1 + 1/2.
    let requests = [('a', 5), ('a', 5), ('b', 5), ('b', 4), ('b', 3), ('c', 5), ('c', 6), ('c', 8), ('d', 9)];
    assert_eq!(evictions(PolicyKind::StatClassic, &requests), "a");
}

#[test]
fn pinned_tiles_stop_at_nine_tenths_and_outlast_any_traffic() {
    for policy in PolicyKind::ALL {
        let (mut ledger, mut evicted) = (Ledger::new(policy, 100), Vec::new());
        assert!(ledger.pin(key(0, 0), 90, &mut evicted));
        assert!(!ledger.pin(key(0, 1), 1, &mut evicted));
        assert!(!ledger.admit(key(0, 1), 11, 0, &mut evicted));
        (1..100).for_each(|x| drop(request(&mut ledger, key(x, 0), 5, 0)));
        assert_eq!((ledger.is_pinned(key(0, 0)), ledger.len(), ledger.used()), (true, 3, 100), "{policy:?}");
        ledger.unpin(key(0, 0), 0);
        assert!(request(&mut ledger, key(0, 1), 50, 0).contains(&key(0, 0)), "{policy:?}");
    }
}

#[derive(Clone, Debug)]
enum Step {
    Touch,
    Admit(u32),
    Pin(u32),
    Unpin,
    Remove,
    SetPolicy(PolicyKind),
}

fn step() -> impl Strategy<Value = Step> {
    let cost = || prop_oneof![200 => 0..60u32, 8 => 60..1000u32, 1 => 1000..6000u32, 1 => Just(u32::MAX)];
    prop_oneof![
        100 => Just(Step::Touch),
        200 => cost().prop_map(Step::Admit),
        20 => cost().prop_map(Step::Pin),
        30 => Just(Step::Unpin),
        20 => Just(Step::Remove),
        1 => prop::sample::select(&PolicyKind::ALL[..]).prop_map(Step::SetPolicy),
    ]
}

/// A store that keeps and deletes what its ledger tells it to.
#[derive(Default)]
struct Store {
    costs: HashMap<TileKey, u64>,
    pinned: HashSet<TileKey>,
}

impl Store {
    fn take(&mut self, ledger: &mut Ledger, step: &Step, key: TileKey, now: Millis) {
        let mut evicted = Vec::new();
        match *step {
            Step::Touch => ledger.touch(key, now),
            Step::SetPolicy(policy) => ledger.set_policy(policy, now),
            Step::Admit(cost) if ledger.admit(key, cost, now, &mut evicted) => _ = self.costs.insert(key, cost.into()),
            Step::Admit(_) => self.delete(key),
            Step::Pin(cost) if ledger.pin(key, cost, &mut evicted) => {
                self.costs.insert(key, cost.into());
                self.pinned.insert(key);
            }
            Step::Pin(_) => {}
            Step::Unpin => {
                ledger.unpin(key, now);
                self.pinned.remove(&key);
            }
            Step::Remove => {
                ledger.remove(key);
                self.delete(key);
            }
        }
        for victim in evicted {
            assert!(victim != key && !self.pinned.contains(&victim) && !ledger.contains(victim));
            assert!(self.costs.remove(&victim).is_some());
        }
    }

    fn delete(&mut self, key: TileKey) {
        self.costs.remove(&key);
        self.pinned.remove(&key);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_policy_goes_over_capacity_or_loses_track_of_a_tile(
        capacity in prop_oneof![0..100u64, 100..8000u64, 3000..8000u64],
        steps in prop::collection::vec((step(), 0..30u32, 0..8u32, 0..20u64), 500..1500),
    ) {
        for policy in PolicyKind::ALL {
            let (mut ledger, mut store) = (Ledger::new(policy, capacity), Store::default());
            for (time, (step, x, y, jitter)) in (0..).zip(&steps) {
                store.take(&mut ledger, step, key(*x, *y), time + jitter);
                prop_assert!(ledger.used() <= capacity);
                prop_assert_eq!((ledger.used(), ledger.len()), (store.costs.values().sum(), store.costs.len()));
            }
            prop_assert!(store.costs.keys().all(|&key| ledger.contains(key)));
            prop_assert_eq!(ledger.pinned_keys().collect::<HashSet<_>>(), store.pinned);
        }
    }

    #[test]
    fn the_heap_agrees_with_a_search(steps in prop::collection::vec((0..5u8, any::<prop::sample::Index>(), 0..8u8), 1..400)) {
        let (mut heap, mut ranks) = (heap::Heap::default(), Vec::new());
        for (time, (action, index, rank)) in steps.into_iter().enumerate() {
            if ranks.is_empty() || action == 0 || action == 1 {
                heap.push();
                ranks.push(None);
            }
            let slot = index.index(ranks.len());
            match action {
                2 => { heap.swap_remove(slot); ranks.swap_remove(slot); }
                3 => { heap.clear_rank(slot); ranks[slot] = None; }
                _ => { heap.set_rank(slot, rank.into()); ranks[slot] = Some((rank, time)); }
            }
            let lowest = ranks.iter().enumerate().filter_map(|(slot, rank)| Some(((*rank)?, slot))).min();
            prop_assert_eq!(heap.lowest(), lowest.map(|((rank, _), slot)| (slot, rank.into())));
        }
    }
}

fn numbered(x: u32) -> TileKey {
    TileKey::new(crate::tile::LayerId(1), crate::tile::Coord::new(20, 10 * x, 0))
}

#[test]
fn the_tile_that_was_asked_for_most_and_last_is_worth_most() {
    use PolicyKind::*;
    for policy in [Stat, SeqLen, StatClassic, Lru, Lfu, Tail] {
        let mut ledger = Ledger::new(policy, 100);
        for x in 0..150 {
            ledger.admit(numbered(x), 1, x.into(), &mut Vec::new());
        }
        let favourite = ledger.worths()[50].1;
        (150..250).for_each(|now| ledger.touch(favourite, now));
        let worths = ledger.worths();
        let hers = worths.iter().find(|(_, key)| *key == favourite).unwrap().0;
        assert!(
            worths.iter().all(|(worth, _)| *worth <= hers) && worths.iter().any(|(worth, _)| *worth < hers),
            "{policy:?}"
        );
    }
}

#[test]
fn a_tile_that_moves_with_its_record_outlasts_a_scan_that_one_without_does_not() {
    let (mut old, mut new, evicted) =
        (Ledger::new(PolicyKind::Stat, 50), Ledger::new(PolicyKind::Stat, 50), &mut Vec::new());
    old.admit(numbered(0), 1, 0, evicted);
    (0..200).for_each(|now| old.touch(numbered(0), now));
    new.adopt(numbered(0), 1, old.record_of(numbered(0)), 0, evicted);
    new.adopt(numbered(1), 1, Record::default(), 0, evicted);
    for x in 2..150 {
        new.admit(numbered(x), 1, 0, evicted);
    }
    assert!(new.contains(numbered(0)) && !new.contains(numbered(1)));
}
