//! One fetch for all who want a tile at the same time.

use std::{hash::Hash, sync::Arc};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

type Table<K, V, T> = Arc<Mutex<HashMap<K, Flight<V, T>>>>;

pub(crate) struct Flights<K, V, T = ()> {
    table: Table<K, V, T>,
    limit: usize,
}

#[derive(Clone)]
pub(crate) struct Flight<V, T> {
    result: watch::Receiver<Option<V>>,
    /// What its starter left for those who join.
    pub tag: T,
}

impl<V: Clone, T> Flight<V, T> {
    /// `None` if the work was dropped before it finished.
    pub async fn landed(mut self) -> Option<V> {
        self.result.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl<K: Copy + Eq + Hash + Send + 'static, V: Clone + Send + Sync + 'static, T: Clone + Send + 'static>
    Flights<K, V, T>
{
    pub fn new(limit: usize) -> Self {
        Self { table: Table::default(), limit }
    }

    pub fn is_empty(&self) -> bool {
        self.table.lock().is_empty()
    }

    pub fn get(&self, key: &K) -> Option<Flight<V, T>> {
        self.table.lock().get(key).cloned()
    }

    /// Joins the flight for `key` or starts one; `None` at the limit. The work is a task of its
    /// own, so it goes on when the client that began it hangs up.
    pub fn join<F: Future<Output = V> + Send + 'static>(
        &self,
        key: K,
        tag: T,
        work: impl FnOnce() -> F,
    ) -> Option<Flight<V, T>> {
        let mut table = self.table.lock();
        if let Some(flight) = table.get(&key) {
            return Some(flight.clone());
        }
        if table.len() >= self.limit {
            return None;
        }
        let (sender, receiver) = watch::channel(None);
        let flight = Flight { result: receiver, tag };
        table.insert(key, flight.clone());
        drop(table);
        let (listing, work) = (Listing { table: self.table.clone(), key }, work());
        tokio::spawn(async move {
            let value = work.await;
            // First, so that a client who saw an error and asks again gets a new fetch.
            drop(listing);
            sender.send_replace(Some(value));
        });
        Some(flight)
    }
}

/// Takes a flight off the table however its task ends.
struct Listing<K: Eq + Hash, V, T> {
    table: Table<K, V, T>,
    key: K,
}

impl<K: Eq + Hash, V, T> Drop for Listing<K, V, T> {
    fn drop(&mut self) {
        self.table.lock().remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn waiters_share_one_result_and_the_table_is_bounded() {
        let flights = Flights::new(1);
        drop(flights.join('a', (), || async { 1 }));
        let second = flights.join('a', (), || async { 2 }).unwrap();
        assert!(flights.join('b', (), || async { 3 }).is_none());
        assert_eq!(second.landed().await, Some(1));
        assert_eq!(flights.join('a', (), || async { 4 }).unwrap().landed().await, Some(4));
    }

    #[tokio::test]
    async fn work_that_dies_frees_its_waiters_and_its_key() {
        let flights = Flights::new(1);
        assert_eq!(flights.join('a', (), || async { panic!("a bug") }).unwrap().landed().await, None);
        assert_eq!(flights.join('a', (), || async { 1 }).unwrap().landed().await, Some(1));
    }
}
