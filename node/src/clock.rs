//! The node's time.

use std::{
    sync::LazyLock,
    time::{Duration, Instant, SystemTime},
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

/// Resolves when a peer has had `length` to answer. It goes in steps, so that a spell in which this
/// process itself was frozen or starved counts as one step, and is not blamed on the peer.
pub(crate) async fn patience(length: Duration) {
    const STEPS: u32 = 8;
    for _ in 0..STEPS {
        tokio::time::sleep(length / STEPS).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_standstill_uses_up_little_patience() {
        let (length, start) = (Duration::from_millis(80), Instant::now());
        tokio::join!(biased; patience(length), async { std::thread::sleep(length) });
        assert!(start.elapsed() >= length + length * 3 / 4);
    }
}
