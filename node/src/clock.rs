//! The node's time.

use std::{
    sync::LazyLock,
    time::{Instant, SystemTime},
};

use tilefleet_core::Millis;

/// Unix time as it was at start, plus steady time since: setting the clock ages no tile.
static START: LazyLock<(Instant, Millis)> = LazyLock::new(|| {
    let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (Instant::now(), unix.as_millis() as Millis)
});

pub(crate) fn at(instant: Instant) -> Millis {
    let (start, unix) = *START;
    unix + instant.saturating_duration_since(start).as_millis() as Millis
}

pub(crate) fn now() -> Millis {
    at(Instant::now())
}
