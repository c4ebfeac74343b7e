//! Step 2: how many copies each tile gets, by the enhanced Q-value procedure (eq. 4 and 5).

use std::{cmp::Reverse, collections::BinaryHeap};

/// A copy that exists competes as if its tile were this much more popular, so that noise in the
/// counts does not swap tiles that are about equal.
const INCUMBENCY: f64 = 1.6;

/// One tile's claim on the budget.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub popularity: f64,
    /// The bytes of one copy, above 0.
    pub cost: u32,
    /// The most copies that it may have.
    pub most: u16,
    /// The copies that it has now.
    pub held: u16,
}

impl Claim {
    /// The popularity for each byte with which the tile asks for one more than `copies`.
    fn merit(&self, copies: u16) -> f64 {
        self.popularity / f64::from(self.cost) * if copies < self.held { INCUMBENCY } else { 1.0 }
    }

    /// Eq. 5, without the rounding that would make it 0 for every tile of a real map.
    fn j_value(&self, copies: u16) -> f64 {
        self.merit(copies) / (f64::from(copies) + 1.0)
    }

    /// Eq. 4.
    fn q_value(&self, copies: u16) -> f64 {
        self.merit(copies).powi(2) / (f64::from(copies) * (f64::from(copies) + 1.0))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Budget {
    pub bytes: u64,
    pub copies: usize,
}

/// The copies of each claim. Ties go to the earlier claim.
pub(super) fn allot(claims: &[Claim], mut left: Budget) -> Vec<u16> {
    let mut copies = vec![0; claims.len()];
    let mut unseated: Vec<_> = (0..claims.len()).map(|index| Bid::new(claims[index].j_value(0), index)).collect();
    unseated.sort_unstable();
    let mut seated = BinaryHeap::<Bid>::new();
    while left.copies > 0 {
        // A tile with no copy has no Q-value, so it meets the best seated tile on J-values.
        let is_outbid = |newcomer: &mut Bid| {
            seated.peek().is_none_or(|best| claims[best.index()].j_value(copies[best.index()]) <= newcomer.value())
        };
        let Some(winner) = unseated.pop_if(is_outbid).or_else(|| seated.pop()) else { break };
        let (claim, copies) = (&claims[winner.index()], &mut copies[winner.index()]);
        if *copies < claim.most && u64::from(claim.cost) <= left.bytes {
            *copies += 1;
            left = Budget { bytes: left.bytes - u64::from(claim.cost), copies: left.copies - 1 };
            if *copies < claim.most {
                seated.push(Bid::new(claim.q_value(*copies), winner.index()));
            }
        }
    }
    copies
}

/// The bits of a float that is not negative order as the float does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Bid(u64, Reverse<usize>);

impl Bid {
    fn new(value: f64, index: usize) -> Self {
        Self(value.to_bits(), Reverse(index))
    }

    fn value(self) -> f64 {
        f64::from_bits(self.0)
    }

    fn index(self) -> usize {
        self.1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(popularity: f64, cost: u32, most: u16) -> Claim {
        Claim { popularity, cost, most, held: 0 }
    }

    fn bytes(bytes: u64) -> Budget {
        Budget { bytes, copies: usize::MAX }
    }

    #[test]
    fn table_1_of_the_paper() {
        let tiles = [0.194, 0.387, 0.161].map(|popularity| claim(popularity, 1, 2));
        assert_eq!(allot(&tiles, bytes(1)), [0, 1, 0]);
        assert_eq!(allot(&tiles, bytes(2)), [1, 1, 0]);
        assert_eq!(allot(&tiles, bytes(4)), [1, 2, 1]);
    }

    #[test]
    fn the_hottest_tile_stops_at_one_copy_a_node() {
        assert_eq!(allot(&[claim(1000.0, 1, 3), claim(2.0, 1, 3), claim(1.0, 1, 3)], bytes(6)), [3, 2, 1]);
    }

    #[test]
    fn copies_follow_popularity_for_each_byte() {
        assert_eq!(allot(&[claim(6.0, 1, 99), claim(3.0, 1, 99), claim(1.0, 1, 99)], bytes(20)), [12, 6, 2]);
        assert_eq!(allot(&[claim(4.0, 4, 99), claim(4.0, 1, 99)], bytes(16)), [2, 8]);
    }

    #[test]
    fn a_tile_that_does_not_fit_leaves_the_rest_to_smaller_ones() {
        assert_eq!(allot(&[claim(1000.0, 10, 3), claim(1.0, 2, 3)], bytes(15)), [1, 2]);
    }

    #[test]
    fn a_copy_yields_only_to_a_clearly_hotter_tile() {
        let held = Claim { held: 1, ..claim(10.0, 1, 1) };
        assert_eq!(allot(&[claim(12.0, 1, 1), held], bytes(1)), [0, 1]);
        assert_eq!(allot(&[claim(30.0, 1, 1), held], bytes(1)), [1, 0]);
    }
}
