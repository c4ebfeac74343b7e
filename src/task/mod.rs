//! `tilefleet purge` and `tilefleet seed`

mod args;
mod bar;

use std::io::Write;

use anyhow::{Context, anyhow, bail};
use serde_json::Value;
use tilefleet_core::{
    settings::Settings,
    task::{Action, Job, Tally, Task},
};
use tilefleet_operator::tasks::{AdminPort, Progress, TaskApi, seed_summary};

pub use self::args::{PurgeArgs, SeedArgs};
use self::{
    args::{Request, as_flags},
    bar::Bar,
};
use crate::{signal, target};

enum Route {
    Admin(AdminPort),
    Kubernetes(TaskApi),
}

/// What the parts that are finished add up to.
#[derive(Default)]
struct Sum {
    tiles: u64,
    tally: Tally,
}

pub async fn purge(args: PurgeArgs) -> anyhow::Result<()> {
    run(args.request()?).await
}

pub async fn seed(args: SeedArgs) -> anyhow::Result<()> {
    run(args.request()?).await
}

async fn run(request: Request) -> anyhow::Result<()> {
    let (task, aim) = (Task::validate(&request.whole()).map_err(|faults| as_flags(&faults))?, &request.common.target);
    let route = match &aim.admin {
        Some(url) => Route::Admin(AdminPort::connect(url, target::token()?).await?),
        None => Route::Kubernetes(TaskApi::connect(&task.spec.cluster, aim.namespace.as_deref()).await?),
    };
    let settings = match &route {
        Route::Admin(port) => Some(port.settings()),
        Route::Kubernetes(api) => api.settings(),
    };
    let whole = settings.map(|settings| task.resolve(settings)).transpose().map_err(|faults| as_flags(&faults))?;
    let size = whole.as_ref().map_or(Ok(()), |job| task.check_size(job)).map_err(|faults| as_flags(&faults));
    if task.listed_tiles() > 0 && whole.as_ref().is_some_and(|job| job.tiles == 0) {
        eprintln!("warning: no listed tile is at a zoom level of the layer and the task; see --parents and --children");
    }
    if request.common.dry_run {
        let job = whole.context("--dry-run needs the right to get the TileCacheCluster, and a valid spec in it")?;
        if let Err(refusal) = size {
            eprintln!("warning: {refusal}");
        }
        return say(&format!("Would {} {}.", verbs(&task)[0], selection(&task, job.tiles)));
    }
    size?;

    let (tiles, mut bar) = (whole.as_ref().map(|job| job.tiles), Bar::new(task.spec.action));
    let sum = match (&route, whole) {
        (Route::Kubernetes(api), _) => on_kubernetes(api, &request, tiles, &mut bar).await,
        (Route::Admin(port), Some(whole)) if task.spec.action == Action::Seed => {
            direct(port, vec![whole], &mut bar).await
        }
        (Route::Admin(port), _) => direct(port, jobs(&request.parts(), port.settings())?, &mut bar).await,
    }?;
    drop(bar);
    let done = format!("{} {}", verbs(&task)[1], selection(&task, tiles.unwrap_or(sum.tiles)));
    say(&if task.spec.action == Action::Seed { format!("{done}: {}.", seed_summary(sum.tally)) } else { done + "." })
}

fn jobs(parts: &[Value], settings: &Settings) -> anyhow::Result<Vec<Job>> {
    let job = |part| Task::validate(part)?.resolve(settings);
    parts.iter().map(job).collect::<Result<_, _>>().map_err(|faults| as_flags(&faults))
}

async fn direct(port: &AdminPort, jobs: Vec<Job>, bar: &mut Bar) -> anyhow::Result<Sum> {
    let (total, mut sum) = (jobs.iter().map(|job| job.tiles).fold(0, u64::saturating_add), Sum::default());
    let work = async {
        for job in jobs {
            let (tiles, before) = (job.tiles, sum.tiles);
            let show = |progress: Progress| bar.show(before + progress.tally.done(), total, &progress.note);
            sum.tally.add(port.run(job, show).await?);
            sum.tiles += tiles;
        }
        Ok(sum)
    };
    tokio::select! {
        sum = work => sum,
        () = signal::stopped() => bail!("stopped before the task was done"),
    }
}

async fn on_kubernetes(api: &TaskApi, request: &Request, total: Option<u64>, bar: &mut Bar) -> anyhow::Result<Sum> {
    let (mut names, mut ended, mut sum) = (Vec::new(), 0, Sum::default());
    let work = async {
        for part in request.parts() {
            names.push(api.create(part).await?);
        }
        for name in &names {
            let (mut tiles, before) = (0, sum.tiles);
            let show = |progress: Progress| {
                tiles = progress.tiles.unwrap_or(0);
                bar.show(before + progress.tally.done(), total.unwrap_or(0).max(before + tiles), &progress.note);
            };
            let ending = api.follow(name, show).await?;
            ended += 1;
            sum.tally.add(ending?);
            sum.tiles += tiles;
        }
        Ok(sum)
    };
    let failure = tokio::select! {
        sum = work => match sum {
            Ok(sum) => return Ok(sum),
            Err(failure) => failure,
        },
        () = signal::stopped() => anyhow!("stopped before the task was done"),
    };
    let open = names.iter().skip(ended);
    if request.spec.action == Action::Purge {
        open.for_each(|name| eprintln!("TileCacheTask {name} goes on."));
    } else {
        for name in open {
            api.cancel(name).await.with_context(|| failure.to_string())?;
            eprintln!("TileCacheTask {name} is cancelled.");
        }
    }
    Err(failure)
}

fn verbs(task: &Task) -> [&'static str; 2] {
    match (task.spec.action, task.spec.soft) {
        (Action::Seed, _) => ["seed", "Seeded"],
        (Action::Purge, Some(true)) => ["softly purge", "Softly purged"],
        (Action::Purge, _) => ["purge", "Purged"],
    }
}

fn selection(task: &Task, tiles: u64) -> String {
    let layer = &task.spec.layer;
    match tiles {
        _ if task.spec.action == Action::Purge && task.is_whole_layer() => format!("every tile of {layer}"),
        1 => format!("1 tile of {layer}"),
        _ => format!("{tiles} tiles of {layer}"),
    }
}

fn say(line: &str) -> anyhow::Result<()> {
    writeln!(std::io::stdout(), "{line}").context("cannot print the result")
}
