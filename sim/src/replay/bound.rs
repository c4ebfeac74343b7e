//! The most hits that a policy could score if it knew the future.

use std::{collections::BTreeSet, num::NonZero};

/// `next` gives, for each request, the next one for the same tile.
pub(super) fn most_hits(next: &[Option<NonZero<u32>>], capacity: u64, cost: impl Fn(usize) -> u32) -> u64 {
    let costs = || (0..next.len()).map(|request| u64::from(cost(request))).filter(|&cost| cost <= capacity);
    let Some(smallest) = costs().min() else { return 0 };
    if (0..next.len()).all(|request| u64::from(cost(request)) == smallest) {
        belady(next, capacity / smallest)
    } else {
        cheapest_waits(next, capacity, &cost)
    }
}

/// Belady's rule, exact for tiles of one size: evict the tile whose next request is furthest off.
fn belady(next: &[Option<NonZero<u32>>], slots: u64) -> u64 {
    // A held tile is known by its next request. One that has none would be the first to go, so it is left out.
    let mut held = BTreeSet::new();
    let mut hits = 0;
    for (request, next) in (0..).zip(next) {
        if held.first() == Some(&request) {
            held.pop_first();
            hits += 1;
        } else if held.len() as u64 == slots {
            held.pop_last();
        }
        held.extend(next.map(NonZero::get));
    }
    hits
}

/// With mixed sizes Belady's rule can be beaten, so this is a looser bound that cannot. A hit takes its
/// tile's size times the wait since the tile's last request, out of the capacity times the trace's length.
fn cheapest_waits(next: &[Option<NonZero<u32>>], capacity: u64, cost: impl Fn(usize) -> u32) -> u64 {
    let price = |(request, next): (usize, &Option<NonZero<u32>>)| {
        let (wait, cost) = (u64::from(next.as_ref()?.get()) - request as u64, u64::from(cost(request)));
        (cost <= capacity).then_some(wait * cost)
    };
    let mut prices: Vec<_> = next.iter().enumerate().filter_map(price).collect();
    prices.sort_unstable();
    let spend = |left: &mut u128, price: u64| left.checked_sub(price.into()).map(|rest| *left = rest);
    prices.into_iter().scan(u128::from(capacity) * next.len() as u128, spend).count() as u64
}
