//! What the loopback tests share.

pub mod archives;
pub mod pods;
mod program;
mod source;
mod tiles;
mod wms;

use std::time::{Duration, Instant};

pub use self::{program::*, source::*, tiles::*, wms::*};

/// Polls until `check` holds. The limit is generous, since it is there only to end a failing test.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_mins(1);
    while !check().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
