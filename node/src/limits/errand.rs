//! Whom a fetch is for, and how long it has waited. It goes with the fetch's task, so that a source
//! need not pass it on to each of its requests.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::source::SourceError;

/// How long background work waits for a turn. By then a visitor has moved on.
pub(crate) const BACKGROUND_PATIENCE: Duration = Duration::from_secs(3);

tokio::task_local!(static CURRENT: Arc<Errand>);

pub(crate) struct Errand {
    /// The clients that wait for the result. With none, it is background work.
    clients: watch::Sender<usize>,
    /// How long it waits for turns in all.
    patience: Duration,
    /// What it had waited before its present clients came, which does not count against them.
    forgiven: Mutex<Duration>,
    /// Whether its clients can be given a stale tile, which is better than sitting out a pause.
    pub has_fallback: AtomicBool,
    /// The answers with `Retry-After` that it got.
    pub pauses: AtomicU32,
    /// The waits that are over, and the start of the present one.
    waits: Mutex<(Duration, Option<Instant>)>,
}

/// A client's interest in an errand. Map clients hang up at every pan and zoom.
pub(crate) struct Interest(Arc<Errand>);

impl Drop for Interest {
    fn drop(&mut self) {
        self.0.clients.send_modify(|clients| *clients -= 1);
    }
}

impl Errand {
    /// Urgent for as long as it runs.
    pub fn for_client(patience: Duration) -> Arc<Self> {
        let errand = Self::in_background(patience);
        errand.clients.send_replace(1);
        errand
    }

    pub fn in_background(patience: Duration) -> Arc<Self> {
        Arc::new(Self {
            clients: watch::Sender::new(0),
            patience,
            forgiven: Mutex::default(),
            has_fallback: AtomicBool::new(false),
            pauses: AtomicU32::new(0),
            waits: Mutex::default(),
        })
    }

    pub fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    /// Makes this the current errand while `work` runs.
    pub async fn run<T>(self: &Arc<Self>, work: impl Future<Output = T>) -> T {
        CURRENT.scope(self.clone(), work).await
    }

    /// Keeps it among the clients' requests, even if it is already in line, until the result is dropped.
    pub fn attend(self: &Arc<Self>) -> Interest {
        if !self.is_urgent() {
            *self.forgiven.lock() = self.waited();
        }
        self.clients.send_modify(|clients| *clients += 1);
        Interest(self.clone())
    }

    pub fn is_urgent(&self) -> bool {
        *self.clients.borrow() > 0
    }

    pub(super) async fn urgency_leaves(&self, was_urgent: bool) {
        let _ = self.clients.subscribe().wait_for(|clients| (*clients > 0) != was_urgent).await;
    }

    pub(super) fn would_sit_out(&self, pause: Duration) -> bool {
        !self.has_fallback.load(Relaxed) && self.patience_spent() + pause < self.patience
    }

    fn patience_spent(&self) -> Duration {
        self.waited().saturating_sub(*self.forgiven.lock())
    }

    pub fn waited(&self) -> Duration {
        let (over, since) = *self.waits.lock();
        over + since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Waits with what patience is left. The time does not count against the source's timeout.
    pub async fn wait<T>(&self, turn: impl Future<Output = T>) -> Result<T, SourceError> {
        let before = self.waited();
        *self.waits.lock() = (before, Some(Instant::now()));
        let result = within(self.patience, || self.patience_spent(), turn).await;
        let after = self.waited();
        *self.waits.lock() = (after, None);
        result.ok_or_else(|| if self.is_urgent() { SourceError::NoTurn } else { SourceError::GaveWay })
    }

    /// Runs `work` as this errand for up to `timeout`, not counting its waits for turns.
    pub async fn run_within<T>(self: &Arc<Self>, timeout: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (start, waited) = (Instant::now(), self.waited());
        within(timeout, || (start.elapsed() + waited).saturating_sub(self.waited()), self.run(work)).await
    }
}

/// A timeout by a clock that may stand still or go back.
async fn within<T>(limit: Duration, spent: impl Fn() -> Duration, work: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        while let Some(left) = limit.checked_sub(spent()) {
            tokio::time::sleep(left).await;
        }
    };
    tokio::select! {
        biased;
        result = work => Some(result),
        () = expiry => None,
    }
}
