//! The threads that the program runs on.

use std::num::NonZero;

use anyhow::Context;
use tokio::runtime::{Builder, Runtime};

pub fn start() -> anyhow::Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    // Tokio reads the variable itself.
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        builder.worker_threads(cores());
    }
    builder.enable_all().build().context("cannot start threads")
}

/// The cores that the process may run on, or its cgroup's CPU limit rounded up, so that all of 1.5 can be used.
fn cores() -> usize {
    // Both read cgroups v1 and v2. Only the first sees the parents' limits, and it rounds down.
    let whole = std::thread::available_parallelism().map_or(1, NonZero::get);
    num_cpus::get().clamp(whole, whole + 1)
}
