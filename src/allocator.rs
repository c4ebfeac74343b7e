//! The allocator. Small tiles outlive their large neighbours, and the C library's heap keeps the holes between
//! them, up to as much again as the store. jemalloc gives holes back to the system.

use std::{env, os::unix::process::CommandExt, process::Command};

use tikv_jemallocator::Jemalloc;

#[global_allocator]
static ALLOCATOR: Jemalloc = Jemalloc;

const VARIABLE: &str = "_RJEM_MALLOC_CONF";
/// With one arena, what a thread evicts makes room for any other. Freed pages go back at once: even 10 ms of
/// grace took 7 MiB more. Each thread keeps only a few freed blocks of each size.
const OPTIONS: &str = "narenas:1,dirty_decay_ms:0,tcache_nslots_small_max:32";

/// Starts the program afresh in this process, with the options set: jemalloc reads them before `main`, and
/// `cargo install` gives no way to build them in. If that fails, the program goes on with the defaults.
pub fn tune() {
    if env::var_os(VARIABLE).is_none()
        && let Ok(program) = env::current_exe()
    {
        let mut arguments = env::args_os();
        let name = arguments.next().unwrap_or_default();
        let _ = Command::new(program).arg0(name).args(arguments).env(VARIABLE, OPTIONS).exec();
    }
}
