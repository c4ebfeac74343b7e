//! How much of a disk a node can use, and what its index takes of the node's memory.

use std::ops::RangeInclusive;

/// The sizes that a node's disk may have.
pub const SIZES: RangeInclusive<u64> = 16 << 20..=4 << 40;

/// A slot of 41 bytes, in a table that steady replacement keeps up to 7/16 full.
const INDEX_BYTES_PER_ENTRY: u64 = 100;
/// This much of the index is part of the program's fixed memory, so a small disk costs no tiles.
const FREE_INDEX_BYTES: u64 = 4 << 20;
/// Entries start on a page. Beyond the greater size, most of what is written would be filler.
const ENTRY_BYTES: RangeInclusive<u64> = 4 << 10..=64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskBudget {
    /// The disk's size, or as much of it as the node's memory can index.
    pub size: u64,
    /// The least that entries take of the disk on average, which bounds their number.
    pub entry_bytes: u64,
    /// What the index takes of `cacheCapacity`: a quarter at most.
    pub index_bytes: u64,
}

impl DiskBudget {
    pub fn new(size: u64, cache_capacity: u64) -> Self {
        let most_entries = (FREE_INDEX_BYTES + cache_capacity / 4) / INDEX_BYTES_PER_ENTRY;
        let entry_bytes = size.div_ceil(most_entries).clamp(*ENTRY_BYTES.start(), *ENTRY_BYTES.end());
        let size = size.min(most_entries * entry_bytes);
        let index_bytes = (size / entry_bytes * INDEX_BYTES_PER_ENTRY).saturating_sub(FREE_INDEX_BYTES);
        Self { size, entry_bytes, index_bytes }
    }
}

/// Passes a size that a disk may have. The error is a cause to show beside the field's name.
pub fn check_size(bytes: u64) -> Result<u64, String> {
    SIZES.contains(&bytes).then_some(bytes).ok_or(format!("is {bytes} bytes; it must be from 16Mi to 4Ti"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_never_takes_more_than_a_quarter_of_memory() {
        for (size, memory, expected) in [
            (50 << 20, 64 << 10, (50 << 20, 4096, 0)),
            (10 << 30, 4 << 30, (10 << 30, 4096, 246)),
            (100 << 30, 4 << 30, (100 << 30, 9962, 1023)),
            (100 << 30, 256 << 20, (713_031 << 16, 65_536, 63)),
        ] {
            let budget = DiskBudget::new(size, memory);
            assert_eq!((budget.size, budget.entry_bytes, budget.index_bytes >> 20), expected);
            assert!(budget.index_bytes <= memory / 4);
        }
    }
}
