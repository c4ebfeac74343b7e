//! Asks for tasks and follows them, with a person's own rights.

use std::time::Duration;

use kube::{
    Api, Client, ResourceExt,
    api::{Patch, PatchParams, PostParams},
};
use serde_json::{Value, json};
use tilefleet_core::{settings::Settings, task::Tally};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Progress, TaskError,
    resource::{Phase, RawTaskSpec, TileCacheTask},
};
use crate::{inspect::cause_of, resource::TileCacheCluster, validate};

const API_TIMEOUT: Duration = Duration::from_secs(20);
const POLL_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];
/// How long the API server may be out of reach while a task is followed.
const OUTAGE_PATIENCE: Duration = Duration::from_mins(2);
/// A task with no status after this long has no operator.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(5);

pub struct TaskApi {
    api: Api<TileCacheTask>,
    cluster: String,
    settings: Option<Settings>,
}

impl TaskApi {
    /// The namespace defaults to the kubeconfig's.
    pub async fn connect(cluster: &str, namespace: Option<&str>) -> Result<Self, TaskError> {
        let client = Client::try_default().await;
        let client =
            client.map_err(|error| TaskError(format!("cannot find a Kubernetes cluster; set KUBECONFIG: {error}")))?;
        let namespace = namespace.unwrap_or(client.default_namespace()).to_owned();
        let clusters = Api::<TileCacheCluster>::namespaced(client.clone(), &namespace);
        let reading = async {
            match clusters.get(cluster).await {
                // The right to create tasks is enough. The operator then checks them.
                Err(kube::Error::Api(status)) if status.code == 403 => Ok(None),
                found => found.map(Some),
            }
        };
        let found = in_time(&format!("read TileCacheCluster {cluster} in namespace {namespace}"), reading).await?;
        let settings = found.and_then(|found| validate(cluster, &found.spec.0).ok()).map(|valid| valid.settings);
        Ok(Self { api: Api::namespaced(client, &namespace), cluster: cluster.into(), settings })
    }

    /// `None` if the cluster may not be read, or its last edit is not valid.
    pub fn settings(&self) -> Option<&Settings> {
        self.settings.as_ref()
    }

    /// Gives the new task's name.
    pub async fn create(&self, spec: Value) -> Result<String, TaskError> {
        let action = spec["action"].as_str().unwrap_or_default().to_lowercase();
        let mut task = TileCacheTask::new("", RawTaskSpec(spec));
        (task.metadata.name, task.metadata.generate_name) = (None, Some(format!("{}-{action}-", self.cluster)));
        Ok(in_time("create a TileCacheTask", self.api.create(&PostParams::default(), &task)).await?.name_any())
    }

    /// Gives how the task ended. The outer error is that it could not be followed to its end.
    pub async fn follow(
        &self,
        name: &str,
        mut show: impl FnMut(Progress),
    ) -> Result<Result<Tally, TaskError>, TaskError> {
        let (start, mut last_heard, mut pause) = (Instant::now(), Instant::now(), POLL_PAUSES[0]);
        loop {
            match in_time(&format!("read TileCacheTask {name}"), self.read(name)).await {
                Ok(Err(refusal)) => return Err(TaskError(format!("cannot follow TileCacheTask {name}: {refusal}"))),
                Ok(Ok(task)) => {
                    last_heard = Instant::now();
                    let mut status = task.current_status().cloned().unwrap_or_default();
                    if task.status.is_none() && start.elapsed() > OPERATOR_PATIENCE {
                        status.message = "Waiting for an operator to take up the task".into();
                    }
                    let note = if task.is_finished() { String::new() } else { status.message.clone() };
                    show(Progress { tiles: status.tiles, tally: status.tally(), note });
                    match status.phase {
                        Phase::Succeeded => return Ok(Ok(status.tally())),
                        Phase::Failed | Phase::Cancelled => {
                            return Ok(Err(TaskError(format!("{name}: {}", status.message))));
                        }
                        Phase::Pending | Phase::Running => {}
                    }
                }
                Err(error) if last_heard.elapsed() > OUTAGE_PATIENCE => return Err(error),
                Err(_) => {}
            }
            sleep(pause).await;
            pause = POLL_PAUSES[1].min(pause * 3 / 2);
        }
    }

    pub async fn cancel(&self, name: &str) -> Result<(), TaskError> {
        let patch = Patch::Merge(json!({"spec": {"cancel": true}}));
        in_time(&format!("cancel TileCacheTask {name}"), self.api.patch(name, &PatchParams::default(), &patch)).await?;
        Ok(())
    }

    /// The inner error is one that asking again would not mend.
    async fn read(&self, name: &str) -> kube::Result<Result<TileCacheTask, String>> {
        match self.api.get(name).await {
            Err(kube::Error::Api(status)) if matches!(status.code, 403 | 404) => Ok(Err(status.message)),
            found => found.map(Ok),
        }
    }
}

async fn in_time<T>(what: &str, call: impl Future<Output = kube::Result<T>>) -> Result<T, TaskError> {
    let cause = match timeout(API_TIMEOUT, call).await {
        Ok(Ok(answer)) => return Ok(answer),
        Ok(Err(error)) => cause_of(&error),
        Err(_) => "the API server did not answer in time".into(),
    };
    Err(TaskError(format!("cannot {what}: {cause}")))
}
