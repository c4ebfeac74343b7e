//! Drives a seed: orders its blocks from the nodes, tries again what was left, and knows where to resume.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tilefleet_core::task::{Seed, SeedOrder, SeedReport, Setback, Tally};
use tokio::time::{Instant, sleep};

use super::{TaskError, seed_summary};
use crate::blocking::off_thread;

/// Orders under way. There are twice as many as the nodes can work on, since homes fall unevenly.
const MAX_LANES: usize = 256;
/// How many blocks may be finished beyond one that is not.
const MAX_LEAD: usize = 1 << 16;
/// A tile is given up after this many bad answers.
const MAX_ATTEMPTS: u8 = 3;
/// The seed is given up when all has failed for this long: before its first tile, and after.
const PATIENCE: [Duration; 2] = [Duration::from_secs(20), Duration::from_mins(5)];
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// Where orders go.
pub(super) trait Nodes {
    fn count(&self) -> usize;

    /// The error is for a person.
    fn order(&self, order: &SeedOrder) -> impl Future<Output = Result<SeedReport, String>> + Send;
}

/// The present run of failures.
struct Health {
    has_begun: bool,
    failing_since: Option<Instant>,
    cause: String,
}

/// Goes on from `tally`. `show` is given the tally of the blocks before the first unfinished one, which is
/// where a later run resumes, and the cause while all is failing.
pub(super) async fn drive(
    seed: Seed,
    mut tally: Tally,
    nodes: &(impl Nodes + Sync),
    mut show: impl FnMut(Tally, Option<&str>),
) -> Result<Tally, TaskError> {
    let health = Mutex::new(Health { has_begun: tally.done() > 0, failing_since: None, cause: String::new() });
    let (concurrency, done) = (usize::from(seed.concurrency()), tally.done());
    // Finding the place to resume can take seconds.
    let mut orders = off_thread(move || {
        let mut orders = (0usize..).zip(seed.orders(done)).peekable();
        orders.peek();
        orders
    })
    .await;
    let (mut under_way, mut finished, mut next) = (FuturesUnordered::new(), BTreeMap::new(), 0);
    loop {
        while under_way.len() < (2 * concurrency * nodes.count().max(1)).min(MAX_LANES)
            && finished.len() < MAX_LEAD
            && let Some((index, order)) = orders.next()
        {
            let health = &health;
            under_way.push(async move { (index, fill(order, nodes, health).await) });
        }
        tokio::select! {
            done = under_way.next() => match done {
                Some((index, block)) => drop(finished.insert(index, block)),
                None => break,
            },
            () = sleep(Duration::from_secs(1)) => {}
        }
        while let Some(block) = finished.remove(&next) {
            tally.add(block);
            next += 1;
        }
        let health = health.lock();
        let failing_for = health.failing_since.map_or(Duration::ZERO, |since| since.elapsed());
        show(tally, (failing_for > LONGEST_PAUSE).then_some(&health.cause));
        if failing_for > PATIENCE[usize::from(health.has_begun)] {
            let (seconds, cause) = (failing_for.as_secs(), &health.cause);
            return Err(TaskError(format!("no tile could be fetched for {seconds} s: {cause}")));
        }
    }
    match tally.failed {
        0 => Ok(tally),
        _ if health.lock().cause.is_empty() => Err(TaskError(seed_summary(tally))),
        _ => Err(TaskError(format!("{}. The last fault: {}", seed_summary(tally), health.lock().cause))),
    }
}

async fn fill(mut order: SeedOrder, nodes: &impl Nodes, health: &Mutex<Health>) -> Tally {
    let (mut tally, mut attempts, mut pause) = (Tally::default(), HashMap::new(), FIRST_PAUSE);
    loop {
        let report = nodes.order(&order).await.unwrap_or_else(|cause| {
            let mut report = SeedReport::default();
            report.leave(order.tiles.iter().copied(), Setback::Outage, cause);
            report
        });
        health.lock().note(&report);
        tally.add(report.tally);
        order.tiles.clear();
        for (coord, setback) in report.left {
            let count = attempts.entry(coord).or_insert(0);
            *count += u8::from(setback == Setback::BadAnswer);
            if *count < MAX_ATTEMPTS {
                order.tiles.push(coord);
            } else {
                tally.failed += 1;
            }
        }
        if order.tiles.is_empty() {
            return tally;
        }
        sleep(pause).await;
        pause = if report.tally.done() > 0 { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
    }
}

impl Health {
    fn note(&mut self, report: &SeedReport) {
        if let Some(cause) = &report.cause {
            self.cause.clone_from(cause);
        }
        if report.tally.done() > 0 {
            (self.has_begun, self.failing_since) = (true, None);
        } else if report.left.iter().any(|(_, setback)| *setback != Setback::NoTurn) {
            self.failing_since.get_or_insert_with(Instant::now);
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tilefleet_core::{
        spec::Cluster,
        task::{Task, Work},
        tile::Coord,
    };

    use super::*;

    /// Says what becomes of a tile at some time after the start.
    struct Scripted(Instant, fn(Coord, u64) -> Option<Setback>);

    impl Nodes for Scripted {
        fn count(&self) -> usize {
            1
        }

        async fn order(&self, order: &SeedOrder) -> Result<SeedReport, String> {
            let mut report = SeedReport::default();
            for coord in &order.tiles {
                match self.1(*coord, self.0.elapsed().as_secs()) {
                    Some(setback) => report.leave([*coord], setback, "it broke"),
                    None => report.tally.fetched += 1,
                }
            }
            Ok(report)
        }
    }

    /// Of 341 tiles. Gives the last tally that was shown, too.
    async fn run(from: Tally, script: fn(Coord, u64) -> Option<Setback>) -> (Result<u64, String>, Tally) {
        let spec = json!({
            "layers": [{"name": "a", "format": "png", "source": {"xyz": {"url": "http://a/{z}/{x}/{y}"}}}],
            "pools": [{"name": "a", "cacheCapacity": "1Gi"}],
        });
        let task = Task::validate(&json!({"cluster": "a", "action": "Seed", "layer": "a", "maxZoom": 4})).unwrap();
        let job = task.resolve(&Cluster::validate("a", &spec).unwrap().settings).unwrap();
        let (Work::Seed(seed), mut shown) = (job.work, from) else { unreachable!() };
        let result = drive(seed, from, &Scripted(Instant::now(), script), |tally, _| shown = tally).await;
        (result.map(|tally| tally.fetched).map_err(|error| error.0), shown)
    }

    #[tokio::test(start_paused = true)]
    async fn it_waits_out_clients_and_a_restart_and_gives_up_only_a_bad_tile() {
        let start = Tally::default();
        assert_eq!(run(start, |_, seconds| (seconds < 3600).then_some(Setback::NoTurn)).await.0, Ok(341));
        assert_eq!(
            run(start, |tile, seconds| (tile.z > 1 && seconds < 200).then_some(Setback::Outage)).await.0,
            Ok(341)
        );
        let one_bad = run(start, |tile, _| (tile == Coord::new(2, 1, 1)).then_some(Setback::BadAnswer)).await.0;
        assert!(one_bad.is_err_and(|error| error.starts_with("340 fetched") && error.contains("1 failed. The last")));
    }

    #[tokio::test(start_paused = true)]
    async fn it_ends_when_all_keeps_failing_and_resumes_before_the_first_gap() {
        let (result, shown) = run(Tally::default(), |tile, _| (tile.z == 3).then_some(Setback::Outage)).await;
        assert!(
            result.is_err_and(|error| error.starts_with("no tile could be fetched") && error.ends_with("it broke"))
        );
        assert_eq!(shown.done(), 1 + 4 + 16);
        assert_eq!(run(shown, |tile, _| (tile.z < 3).then_some(Setback::BadAnswer)).await.0, Ok(341));
    }
}
