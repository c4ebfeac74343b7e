//! Keeps a port's connections within their time, number and memory. Each notes what it is doing, and
//! a sweep closes those at fault, so that a request sets no timer and takes no lock but its own.

use std::{
    cmp::Reverse,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tilefleet_core::Millis;
use tokio::{sync::Notify, task::AbortHandle};

use crate::{
    clock,
    http::outbox::{OUTBOX_BYTES, Stored},
    waiting_room::{Place, WaitingRoom},
};

const MAX_CONNECTIONS: usize = 16_384;
/// What the lines and headers of unfinished requests may take, and those of requests that wait for their answers.
const REQUESTS_BYTES: usize = 16 << 20;
const WAITING_BYTES: usize = 32 << 20;
/// What the kernel may hold of a reply that the client does not take.
pub(super) const UNSENT_BYTES: usize = 128 << 10;
/// A client earns a second for this many bytes that it sends or takes.
const BYTES_A_SECOND: u64 = 4096;
const SWEEP_PERIOD: Duration = Duration::from_secs(1);
/// A sweep comes early once connections have taken up this much more.
const SWEEP_BYTES: usize = 4 << 20;

/// The process's limit, raised as far as it may be.
static OPEN_FILES: LazyLock<usize> =
    LazyLock::new(|| rlimit::increase_nofile_limit(u64::MAX).map_or(1024, |most| most.min(1 << 20) as usize));
static OPEN_PORTS: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Idle,
    Receiving,
    /// The client waits for us.
    Answering,
    Sending,
    /// Hyper is sending a reply or waits for a request, and does not tell which.
    Delegated,
    /// The last reply is sent. Closing with input unread would reset the connection, and lose that reply.
    Lingering,
}

impl Phase {
    /// How far a client may fall behind.
    fn patience(self) -> Millis {
        match self {
            // Above the 60 s for which most load balancers keep a connection, so that they close it first.
            Self::Idle | Self::Delegated => 75_000,
            Self::Receiving => 10_000,
            Self::Answering => Millis::MAX,
            Self::Sending => 30_000,
            Self::Lingering => 2000,
        }
    }
}

struct State {
    phase: Phase,
    /// The time up to which the client has kept pace.
    paid_until: Millis,
    request_bytes: usize,
    reply_bytes: usize,
    stored: Option<Stored>,
}

impl State {
    fn new(phase: Phase, now: Millis) -> Self {
        Self { phase, paid_until: now, request_bytes: 0, reply_bytes: 0, stored: None }
    }

    fn credit(&mut self, bytes: usize, now: Millis) {
        self.paid_until = now.min(self.paid_until + bytes as u64 * 1000 / BYTES_A_SECOND);
    }

    fn is_overdue(&self, now: Millis) -> bool {
        now.saturating_sub(self.paid_until) > self.phase.patience()
    }

    /// A body that is still in the store takes only its part in the kernel.
    fn own_reply_bytes(&self) -> usize {
        if self.stored.as_ref().is_some_and(Stored::is_alive) {
            self.reply_bytes.min(UNSENT_BYTES)
        } else {
            self.reply_bytes
        }
    }
}

struct Taken {
    state: Arc<Mutex<State>>,
    task: AbortHandle,
}

#[derive(Default)]
pub(super) struct Seats {
    /// By the address of the state.
    taken: Mutex<HashMap<usize, Taken>>,
    waiters: WaitingRoom,
    waiting_bytes: WaitingRoom,
    unswept_bytes: AtomicUsize,
    is_closing: AtomicBool,
    began_closing: Notify,
}

impl Seats {
    pub fn new() -> Arc<Self> {
        LazyLock::force(&OPEN_FILES);
        OPEN_PORTS.fetch_add(1, Relaxed);
        Arc::default()
    }

    /// A third of the process's files is left for peers, sources and disks.
    fn limit() -> usize {
        (*OPEN_FILES * 2 / 3 / OPEN_PORTS.load(Relaxed)).clamp(4, MAX_CONNECTIONS)
    }

    pub fn spawn<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, connection: impl FnOnce(Arc<Seat>) -> F) {
        let state = Arc::new(Mutex::new(State::new(Phase::Idle, clock::now())));
        let seat = Arc::new(Seat { seats: self.clone(), state: state.clone() });
        // Held here until it is listed, as the task may end first.
        let task = tokio::spawn(connection(seat.clone())).abort_handle();
        self.taken.lock().insert(seat.id(), Taken { state, task });
    }

    pub fn is_full(&self) -> bool {
        self.taken.lock().len() >= Self::limit()
    }

    /// Several at a time, since finding them passes over all.
    pub fn close_the_longest_quiet(&self) {
        let mut quiet = self.survey(|state| (state.phase != Phase::Answering).then_some(state.paid_until));
        quiet.sort_unstable();
        self.close(quiet.iter().take(quiet.len().div_ceil(32)).map(|(_, id)| *id));
    }

    /// Closes the idle connections, and the others after their replies. Says whether none is left.
    pub fn close_for_good(&self) -> bool {
        self.is_closing.store(true, Relaxed);
        self.began_closing.notify_waiters();
        self.close_where(|state| state.phase == Phase::Idle);
        self.sweep();
        self.taken.lock().is_empty()
    }

    pub async fn keep_order(&self) {
        loop {
            tokio::time::sleep(SWEEP_PERIOD).await;
            self.sweep();
        }
    }

    fn sweep(&self) {
        self.unswept_bytes.store(0, Relaxed);
        let now = clock::now();
        self.close_where(|state| state.is_overdue(now));
        self.close_beyond(REQUESTS_BYTES, |state| state.request_bytes);
        self.close_beyond(OUTBOX_BYTES, State::own_reply_bytes);
    }

    /// Those furthest behind go first.
    fn close_beyond(&self, budget: usize, bytes: fn(&State) -> usize) {
        let mut holders = self.survey(|state| Some((Reverse(state.paid_until), bytes(state))).filter(|own| own.1 > 0));
        holders.sort_unstable();
        let mut total = 0;
        self.close(holders.into_iter().filter_map(|((_, bytes), id)| {
            total += bytes;
            (total > budget).then_some(id)
        }));
    }

    fn close_where(&self, is_unwanted: impl Fn(&State) -> bool) {
        self.close(self.survey(|state| is_unwanted(state).then_some(())).into_iter().map(|((), id)| id));
    }

    fn survey<T>(&self, look: impl Fn(&State) -> Option<T>) -> Vec<(T, usize)> {
        self.taken.lock().iter().filter_map(|(id, taken)| Some((look(&taken.state.lock())?, *id))).collect()
    }

    fn close(&self, ids: impl Iterator<Item = usize>) {
        for id in ids {
            let taken = self.taken.lock().remove(&id);
            taken.inspect(|taken| taken.task.abort());
        }
    }
}

impl Drop for Seats {
    fn drop(&mut self) {
        OPEN_PORTS.fetch_sub(1, Relaxed);
    }
}

/// One connection's place.
pub(super) struct Seat {
    seats: Arc<Seats>,
    state: Arc<Mutex<State>>,
}

impl Seat {
    /// Starts the phase's time. The connection holds nothing until it says so again.
    pub fn enter(&self, phase: Phase) {
        *self.state.lock() = State::new(phase, clock::now());
    }

    /// The client has sent or taken this much.
    pub fn credit(&self, bytes: usize) {
        self.state.lock().credit(bytes, clock::now());
    }

    pub fn hold_request(&self, bytes: usize) {
        let before = std::mem::replace(&mut self.state.lock().request_bytes, bytes);
        self.count_growth(bytes.saturating_sub(before));
    }

    pub fn hold_reply(&self, bytes: usize, stored: Option<Stored>) {
        let mut state = self.state.lock();
        (state.reply_bytes, state.stored) = (bytes, stored);
        let own = state.own_reply_bytes();
        drop(state);
        self.count_growth(own);
    }

    /// Enters `Answering` with a request of this size. `None` if so many wait for their answers that they
    /// would leave hits no connections, or take too much memory.
    pub fn wait(&self, bytes: usize) -> Option<[Place<'_>; 2]> {
        self.enter(Phase::Answering);
        Some([self.seats.waiters.enter(Seats::limit() * 3 / 4)?, self.seats.waiting_bytes.take(bytes, WAITING_BYTES)?])
    }

    pub fn is_closing(&self) -> bool {
        self.seats.is_closing.load(Relaxed)
    }

    pub async fn closing(&self) {
        let began = self.seats.began_closing.notified();
        if !self.is_closing() {
            began.await;
        }
    }

    fn count_growth(&self, bytes: usize) {
        if bytes > 0 && self.seats.unswept_bytes.fetch_add(bytes, Relaxed) + bytes > SWEEP_BYTES {
            self.seats.sweep();
        }
    }

    fn id(&self) -> usize {
        Arc::as_ptr(&self.state).addr()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.taken.lock().remove(&self.id());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which a client that moves `rate` bytes a second, after a `burst`, is cut off.
    fn cut_off(phase: Phase, burst: usize, rate: usize) -> Option<u64> {
        let mut state = State::new(phase, 0);
        state.credit(burst, 0);
        (1..1000).find(|second| {
            state.credit(rate, second * 1000);
            state.is_overdue(second * 1000)
        })
    }

    #[test]
    fn a_client_must_keep_pace_and_cannot_save_up() {
        assert_eq!(cut_off(Phase::Idle, 0, 0), Some(76));
        assert_eq!(cut_off(Phase::Receiving, 0, 1), Some(11));
        assert_eq!(cut_off(Phase::Sending, 1 << 20, 0), Some(31));
        assert_eq!(cut_off(Phase::Sending, 0, 2048), Some(61));
        assert_eq!(cut_off(Phase::Sending, 0, 4096), None);
        assert_eq!(cut_off(Phase::Answering, 0, 0), None);
    }
}
