//! Logs go to standard error, filtered by `RUST_LOG`.

use std::io::{IsTerminal, stderr};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{EnvFilter, filter::filter_fn, prelude::*};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn start(format: Option<Format>) {
    let levels = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    // At their finer levels these log URLs and headers, which hold sources' credentials.
    let no_credentials = filter_fn(|event| {
        let is_http =
            ["reqwest", "hyper", "h2", "tower_http", "log"].iter().any(|name| event.target().starts_with(name));
        !is_http || *event.level() <= LevelFilter::INFO
    });
    // It logs each damaged entry and each step of a start. The node reports for it, but for a failed write's cause.
    let is_foyer_wanted = std::env::var("RUST_LOG").is_ok_and(|levels| levels.contains("foyer"));
    let quiet_foyer = filter_fn(move |event| {
        let is_cause =
            event.target().ends_with("::flusher") && !event.fields().iter().any(|field| field.name() == "indices");
        is_foyer_wanted || !event.target().starts_with("foyer") || is_cause && *event.level() == LevelFilter::ERROR
    });
    let is_terminal = stderr().is_terminal();
    let output = tracing_subscriber::fmt::layer().with_writer(stderr).with_ansi(is_terminal);
    let output = match format.unwrap_or(if is_terminal { Format::Text } else { Format::Json }) {
        Format::Text => output.with_target(false).boxed(),
        Format::Json => output.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(levels).with(no_credentials).with(quiet_foyer).with(output).init();
}
