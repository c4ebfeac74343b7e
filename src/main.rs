//! The `tilefleet` program: arguments and wiring.

#[cfg(target_os = "linux")]
mod allocator;
mod check;
mod demo;
mod input;
mod local;
mod logging;
mod manifest_file;
mod node;
mod operator;
mod runtime;
mod serve;
mod signal;
mod simulate;
mod status;
mod target;
mod task;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A map-tile cache that makes unequal nodes act as one.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How to write logs [default: text on a terminal, else json]
    #[arg(long, global = true, display_order = 1000, value_name = "FORMAT")]
    log_format: Option<logging::Format>,
}

#[derive(Subcommand)]
enum Command {
    /// Watch three unequal nodes cache a built-in world map; needs no network
    Demo(demo::Args),
    /// Run a manifest, or cache one source, without Kubernetes
    Serve(serve::Args),
    /// Validate a manifest and name every fault
    Check(check::Args),
    /// Show a running cluster's pools, or its nodes
    Status(status::Args),
    /// Make every node give up a layer's tiles, or those of an area or a list
    Purge(task::PurgeArgs),
    /// Fetch the tiles of an area or a list ahead of any request
    Seed(task::SeedArgs),
    /// Replay a trace or a workload, to compare policies and size a cache
    Simulate(simulate::Args),
    /// Run the Kubernetes operator (what the Helm chart runs)
    Operator(operator::Args),
    /// Print the custom resource definitions
    Crd(operator::CrdArgs),
    /// Run one cache node (what a pool's pods run)
    Node(node::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    #[cfg(target_os = "linux")]
    if matches!(cli.command, Command::Node(_) | Command::Serve(_)) {
        allocator::tune();
    }
    logging::start(cli.log_format);
    match runtime::start().and_then(|runtime| runtime.block_on(run(cli.command))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(args).await,
        Command::Serve(args) => serve::run(args).await,
        Command::Check(args) => check::run(&args),
        Command::Status(args) => status::run(args).await,
        Command::Purge(args) => task::purge(args).await,
        Command::Seed(args) => task::seed(args).await,
        Command::Simulate(args) => simulate::run(args),
        Command::Operator(args) => operator::run(args).await,
        Command::Crd(args) => operator::crd(&args),
        Command::Node(args) => node::run(args).await,
    }
}
