//! PMTiles directories, and a cache of them.
//!
//! The pmtiles crate gives out a directory's entries only through its own reader, which decompresses
//! without a limit and on the async threads.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::Fault;

/// A planet's leaves have some thousands of entries each.
const MAX_ENTRIES: usize = 1 << 20;
const MAX_CACHED_BYTES: usize = 32 << 20;
const MAX_CACHED_LEAVES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Entry {
    pub id: u64,
    pub offset: u64,
    pub length: u32,
    /// How many tiles in a row have these bytes. An entry with none points to a leaf directory.
    pub run: u32,
}

/// Never empty, and in the order of its ids.
pub(super) struct Directory(Box<[Entry]>);

impl Directory {
    /// After their count come all ids as steps, all runs, all lengths, and all offsets.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let most = MAX_ENTRIES.min(bytes.len() / 4);
        let mut next = || varint(&mut bytes);
        let count = usize::try_from(next()?).ok().filter(|count| (1..=most).contains(count))?;
        let mut entries = vec![Entry::default(); count];
        let mut id = 0u64;
        for entry in &mut entries {
            id = id.checked_add(next()?)?;
            entry.id = id;
        }
        for entry in &mut entries {
            entry.run = next()?.try_into().ok()?;
        }
        for entry in &mut entries {
            entry.length = next()?.try_into().ok()?;
        }
        let mut previous_end = None;
        for entry in &mut entries {
            entry.offset = next()?.checked_sub(1).or(previous_end)?;
            previous_end = entry.offset.checked_add(entry.length.into());
        }
        Some(Self(entries.into()))
    }

    pub fn first_id(&self) -> u64 {
        self.0[0].id
    }

    /// The last entry that starts at or before `id`.
    pub fn reaching(&self, id: u64) -> Option<Entry> {
        self.0[..self.0.partition_point(|entry| entry.id <= id)].last().copied()
    }
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let length = rest.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    let mut groups = rest.split_off(..length)?.iter().rev();
    groups.try_fold(0u64, |value, byte| Some(value.checked_mul(128)? | u64::from(byte & 0x7f)))
}

/// The leaves of one version of an archive. The least recently used go first.
#[derive(Default)]
pub(super) struct Leaves(Mutex<Slots>);

#[derive(Default)]
struct Slots {
    by_offset: HashMap<u64, Slot>,
    clock: u64,
}

#[derive(Default)]
struct Slot {
    leaf: Arc<OnceCell<Arc<Directory>>>,
    used: u64,
}

impl Leaves {
    /// Those who want a leaf at the same time share one `load`.
    pub async fn get(
        &self,
        offset: u64,
        load: impl Future<Output = Result<Directory, Fault>>,
    ) -> Result<Arc<Directory>, Fault> {
        let cell = self.0.lock().touch(offset);
        if let Some(leaf) = cell.get() {
            return Ok(leaf.clone());
        }
        self.0.lock().trim();
        let leaf = cell.get_or_try_init(|| async { load.await.map(Arc::new) }).await?.clone();
        self.0.lock().trim();
        Ok(leaf)
    }
}

impl Slots {
    fn touch(&mut self, offset: u64) -> Arc<OnceCell<Arc<Directory>>> {
        self.clock += 1;
        let slot = self.by_offset.entry(offset).or_default();
        slot.used = self.clock;
        slot.leaf.clone()
    }

    fn bytes(&self) -> usize {
        self.by_offset.values().filter_map(|slot| slot.leaf.get()).map(|leaf| size_of_val(&*leaf.0)).sum()
    }

    fn trim(&mut self) {
        while self.by_offset.len() > MAX_CACHED_LEAVES || self.bytes() > MAX_CACHED_BYTES {
            let oldest = self.by_offset.values().map(|slot| slot.used).min();
            self.by_offset.retain(|_, slot| Some(slot.used) != oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn an_offset_of_zero_follows_the_entry_before() {
        let directory = Directory::decode(&[2, 5, 0x80, 1, 3, 0, 10, 20, 8, 0]).unwrap();
        assert_eq!(directory.reaching(4), None);
        assert_eq!(directory.reaching(132), Some(Entry { id: 5, offset: 7, length: 10, run: 3 }));
        assert_eq!(directory.reaching(133), Some(Entry { id: 133, offset: 17, length: 20, run: 0 }));
        assert!(Directory::decode(&[1, 5, 1, 10, 0]).is_none());
    }

    #[tokio::test]
    async fn the_cache_keeps_to_its_limits_and_keeps_what_is_in_use() {
        for (leaves, entries) in [(2 * MAX_CACHED_LEAVES as u64, 1), (20, 100_000)] {
            let cache = Leaves::default();
            let load = || async move { Ok(Directory(vec![Entry::default(); entries].into())) };
            for offset in 0..leaves {
                assert!(cache.get(offset, load()).await.is_ok());
                assert!(cache.get(0, async { Err(Fault::Replaced) }).await.is_ok());
            }
            let slots = cache.0.lock();
            assert!(slots.by_offset.len() <= MAX_CACHED_LEAVES && slots.bytes() <= MAX_CACHED_BYTES);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_bytes_give_a_sorted_directory_or_none(count in 0..6u8, rest: Vec<u8>) {
            if let Some(directory) = Directory::decode(&[&[count], &rest[..]].concat()) {
                prop_assert_eq!(directory.0.len(), usize::from(count));
                prop_assert!(directory.0.is_sorted_by_key(|entry| entry.id));
            }
        }
    }
}
