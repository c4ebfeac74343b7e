//! Runs one generation of a task to its end, and keeps its status true.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams},
};
use serde_json::json;
use tilefleet_core::{
    purge::Purge,
    task::{Job, Seed, SeedOrder, SeedReport, Tally, Task, Work},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tracing::{info, warn};

use super::{
    Desk,
    resource::{Phase, TaskStatus, TileCacheTask},
    seed_summary,
    seeding::{Nodes, drive},
    watch::Surroundings,
};
use crate::{blocking::off_thread, inspect::cause_of, status::shorten};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// The least time between two writes of progress.
const WRITE_PAUSE: Duration = Duration::from_secs(2);
const CALL_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_MESSAGE_BYTES: usize = 2048;
const MAX_NODES_NAMED: usize = 32;

struct Run {
    /// Without its tile list.
    task: Arc<TileCacheTask>,
    api: Api<TileCacheTask>,
    surroundings: Arc<Surroundings>,
    status: watch::Sender<TaskStatus>,
}

type Ending = Result<String, String>;

pub(super) async fn run(task: Arc<TileCacheTask>, surroundings: Arc<Surroundings>) {
    let api = Api::namespaced(surroundings.client.clone(), &task.namespace().unwrap_or_default());
    let observed_generation = task.metadata.generation.unwrap_or(0);
    let is_cancelled = task.spec.0["cancel"] == true;
    let before = if is_cancelled { task.status.as_ref() } else { task.current_status() };
    let before = before.cloned().unwrap_or_else(|| TaskStatus { message: "Starting".into(), ..TaskStatus::default() });
    let status = TaskStatus { observed_generation, ..before };
    let run = Run { task, api, surroundings, status: watch::Sender::new(status) };
    let work = async {
        match if is_cancelled { None } else { Some(run.work().await) } {
            None => run.end(Phase::Cancelled, "The task was cancelled".into()),
            Some(Ok(message)) => run.end(Phase::Succeeded, message),
            Some(Err(message)) => run.end(Phase::Failed, message),
        }
    };
    tokio::join!(biased; work, run.write_until_the_end());
}

impl Nodes for Run {
    fn count(&self) -> usize {
        self.surroundings.desk(&self.task).map_or(0, |desk| desk.members().len())
    }

    async fn order(&self, order: &SeedOrder) -> Result<SeedReport, String> {
        self.surroundings.desk(&self.task).ok_or("the cluster is gone")?.order(order).await
    }
}

impl Run {
    async fn work(&self) -> Ending {
        let spec = loop {
            match timeout(CALL_TIMEOUT, self.api.get(&self.task.name_any())).await {
                Ok(Ok(whole)) if whole.metadata.generation == self.task.metadata.generation => break whole.spec.0,
                // The watch ends this run if the task was edited or deleted.
                _ => sleep(WRITE_PAUSE).await,
            }
        };
        let task = off_thread(move || Task::validate(&spec)).await.map_err(|faults| faults.to_string())?;
        let settings = loop {
            match self.desk().await.settings().filter(|settings| self.surroundings.is_newest(&self.task, settings)) {
                Some(settings) => break settings,
                None => self.wait("Waiting for the cluster to have its spec applied").await,
            }
        };
        let resolve = move || task.resolve(&settings).and_then(|job| task.check_size(&job).map(|()| job));
        let Job { tiles, work } = off_thread(resolve).await.map_err(|faults| faults.to_string())?;
        self.status.send_modify(|status| {
            // Under other settings the blocks that were done are not known.
            if status.tiles.replace(tiles) != Some(tiles) {
                status.set_tally(Tally::default());
            }
        });
        match work {
            Work::Purge(purge) => Ok(self.purge(purge).await),
            Work::Seed(seed) => self.seed(seed).await,
        }
    }

    async fn purge(&self, purge: Arc<Purge>) -> String {
        while self.status.borrow().purge_number.is_none() {
            match self.desk().await.record(purge.clone()).await {
                Ok(position) => self.status.send_modify(|status| {
                    (status.phase, status.purge_number) = (Phase::Running, Some(position.number));
                }),
                Err(cause) => self.wait(&cause).await,
            }
        }
        drop(purge);
        loop {
            let stragglers = match self.desk().await.stragglers().await {
                Ok(stragglers) if stragglers.is_empty() => return "Every node that runs has the purge".into(),
                Ok(stragglers) => stragglers,
                Err(cause) => {
                    self.wait(&cause).await;
                    continue;
                }
            };
            let named = || stragglers.iter().take(MAX_NODES_NAMED);
            self.status.send_modify(|status| status.waiting_for = named().map(|node| node.name.clone()).collect());
            let causes: Vec<_> = named().map(|node| format!("node {} {}", node.name, node.cause)).collect();
            self.wait(&format!("Waiting, since {}", causes.join("; "))).await;
        }
    }

    async fn seed(&self, seed: Seed) -> Ending {
        while let Some(purge) = self.surroundings.earlier_purge(&self.task) {
            self.wait(&format!("Waiting for the purge {purge}")).await;
        }
        while self.count() == 0 {
            self.wait("Waiting for a node to be ready").await;
        }
        let (from, show) = (self.status.borrow().tally(), |tally, cause: Option<&str>| {
            self.status.send_modify(|status| {
                (status.phase, status.message) = (Phase::Running, cause.unwrap_or("Fetching").into());
                status.set_tally(tally);
            });
        });
        show(from, None);
        drive(seed, from, self, show).await.map(seed_summary).map_err(|error| error.to_string())
    }

    async fn desk(&self) -> Arc<Desk> {
        loop {
            match self.surroundings.desk(&self.task) {
                Some(desk) => return desk,
                None => self.wait(&format!("Waiting for TileCacheCluster {}", self.task.field("cluster"))).await,
            }
        }
    }

    async fn wait(&self, why: &str) {
        self.status.send_modify(|status| status.message = shorten(why.into(), MAX_MESSAGE_BYTES));
        sleep(RETRY_PAUSE).await;
    }

    fn end(&self, phase: Phase, message: String) {
        let (message, now) = (shorten(message, MAX_MESSAGE_BYTES), Time(Timestamp::now()));
        info!(task = self.task.name_any(), namespace = self.task.namespace(), ?phase, "{message}");
        self.status.send_modify(|status| {
            status.conditions = vec![Condition {
                type_: if phase == Phase::Succeeded { "Complete" } else { "Failed" }.into(),
                status: "True".into(),
                reason: format!("{phase:?}"),
                message: message.clone(),
                observed_generation: Some(status.observed_generation),
                last_transition_time: now.clone(),
            }];
            (status.phase, status.message, status.finished_at) = (phase, message, Some(now));
            if phase == Phase::Succeeded {
                (status.percent_done, status.waiting_for) = (100, Vec::new());
            }
        });
    }

    /// One write at a time, so that none overtakes the last. A quick task is written only once.
    async fn write_until_the_end(&self) {
        let (mut written, mut statuses) = (self.task.status.clone(), self.status.subscribe());
        // An edited task must not go on showing how its last run ended.
        let is_edited = written.as_ref().is_some_and(|status| status.finished_at.is_some());
        let mut pause = if is_edited { Duration::ZERO } else { RETRY_PAUSE };
        loop {
            let _ = timeout(pause, statuses.wait_for(|status| status.finished_at.is_some())).await;
            let status = self.status.borrow().clone();
            if written.as_ref() != Some(&status) && !self.write(&status).await {
                sleep(WRITE_PAUSE).await;
            } else if status.finished_at.is_some() {
                return;
            } else {
                (written, pause) = (Some(status), WRITE_PAUSE);
            }
        }
    }

    async fn write(&self, status: &TaskStatus) -> bool {
        // The uid keeps this off a namesake that was made meanwhile.
        let patch = Patch::Merge(json!({"metadata": {"uid": self.task.uid()}, "status": status}));
        let params = PatchParams { field_manager: Some("tilefleet".into()), ..PatchParams::default() };
        let cause = match timeout(CALL_TIMEOUT, self.api.patch_status(&self.task.name_any(), &params, &patch)).await {
            Ok(Ok(_)) => return true,
            Ok(Err(error)) => cause_of(&error),
            Err(elapsed) => elapsed.to_string(),
        };
        warn!(task = self.task.name_any(), cause, "cannot write the task's status");
        false
    }
}
