//! Shared state that hits can report to without waiting for its lock.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};

const STRIPES: usize = 8;
const BATCH: usize = 64;
/// While the state is busy, a stripe takes this many events and then drops them. They are only statistics.
const BACKLOG: usize = 1024;

pub(crate) struct Batched<State, Event> {
    state: Mutex<State>,
    stripes: [Stripe<Event>; STRIPES],
    apply: fn(&mut State, Event),
}

/// Aligned so that two threads' stripes never share a cache line.
#[repr(align(128))]
struct Stripe<Event>(Mutex<Vec<Event>>);

impl<State, Event> Batched<State, Event> {
    pub fn new(state: State, apply: fn(&mut State, Event)) -> Self {
        Self { state: Mutex::new(state), stripes: std::array::from_fn(|_| Stripe(Mutex::default())), apply }
    }

    pub fn push(&self, event: Event) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % STRIPES);

        let mut events = self.stripes[STRIPE.with(|stripe| *stripe)].0.lock();
        if events.len() < BACKLOG {
            events.push(event);
        }
        // Never `lock`: that waits, and `Self::lock` takes these two in the other order.
        if events.len() >= BATCH
            && let Some(mut state) = self.state.try_lock()
        {
            events.drain(..).for_each(|event| (self.apply)(&mut state, event));
        }
    }

    /// The state, with every event so far applied.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        for stripe in &self.stripes {
            stripe.0.lock().drain(..).for_each(|event| (self.apply)(&mut state, event));
        }
        state
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_arrive_in_order_and_the_backlog_is_bounded() {
        let batched = Batched::new(Vec::new(), Vec::push);
        (0..100).for_each(|event| batched.push(event));
        assert_eq!(*batched.lock(), (0..100).collect::<Vec<_>>());

        let busy = batched.lock();
        (0..10 * BACKLOG).for_each(|event| batched.push(event));
        drop(busy);
        assert_eq!(batched.lock().len(), 100 + BACKLOG);
    }
}
