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
use tokio_util::sync::CancellationToken;

use crate::source::SourceError;

tokio::task_local!(static CURRENT: Arc<Errand>);

pub(crate) struct Errand {
    /// Fires once a client waits for the result.
    urgent: CancellationToken,
    /// How long it waits for a turn as background work.
    pub(super) background_patience: Duration,
    /// How long it waits in all.
    patience: Duration,
    /// Whether its clients can be given a stale tile, which is better than sitting out a pause.
    pub has_fallback: AtomicBool,
    /// The answers with `Retry-After` that it got.
    pub pauses: AtomicU32,
    /// The waits that are over, and the start of the present one.
    waits: Mutex<(Duration, Option<Instant>)>,
}

impl Errand {
    pub fn for_client(patience: Duration) -> Arc<Self> {
        let errand = Self::in_background(Duration::ZERO, patience);
        errand.hurry();
        errand
    }

    pub fn in_background(background_patience: Duration, patience: Duration) -> Arc<Self> {
        Arc::new(Self {
            urgent: CancellationToken::new(),
            background_patience,
            patience,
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

    /// Moves it among the clients' requests, even while it is in line.
    pub fn hurry(&self) {
        self.urgent.cancel();
    }

    pub fn is_urgent(&self) -> bool {
        self.urgent.is_cancelled()
    }

    pub(super) async fn hurried(&self) {
        self.urgent.cancelled().await;
    }

    pub(super) fn would_sit_out(&self, pause: Duration) -> bool {
        !self.has_fallback.load(Relaxed) && self.waited() + pause < self.patience
    }

    pub fn waited(&self) -> Duration {
        let (over, since) = *self.waits.lock();
        over + since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Waits with what patience is left. The time does not count against the source's timeout.
    pub async fn wait<T>(&self, turn: impl Future<Output = T>) -> Result<T, SourceError> {
        let before = self.waited();
        *self.waits.lock() = (before, Some(Instant::now()));
        let result = tokio::time::timeout(self.patience.saturating_sub(before), turn).await;
        let after = self.waited();
        *self.waits.lock() = (after, None);
        result.map_err(|_| if self.is_urgent() { SourceError::NoTurn } else { SourceError::GaveWay })
    }
}
