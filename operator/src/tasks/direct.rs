//! Runs a task through one node's admin port, with no Kubernetes.

use reqwest::Url;
use tilefleet_core::{
    purge::Position,
    settings::Settings,
    task::{Job, SEED_PATH, SeedOrder, SeedReport, Tally, Work},
    wire::{PLAN_PATH, PURGES_PATH, Plan},
};

use super::{
    Progress, TaskError,
    seeding::{Nodes, drive},
};
use crate::planning::client::{AdminClient, AdminUrl, CallError};

pub struct AdminPort {
    client: AdminClient,
    url: AdminUrl,
    plan: Plan,
}

impl AdminPort {
    pub async fn connect(url: &Url, token: String) -> Result<Self, TaskError> {
        let url = AdminUrl(url.clone());
        let failure = |error: CallError| TaskError(url.explain(&error));
        let client = AdminClient::new(token).map_err(|error| failure(error.into()))?;
        let plan = client.get(url.at(PLAN_PATH)).await.map_err(failure)?;
        Ok(Self { client, url, plan })
    }

    pub fn settings(&self) -> &Settings {
        &self.plan.settings
    }

    /// Returns once the job is done. A seed stops when this future is dropped.
    pub async fn run(&self, job: Job, mut show: impl FnMut(Progress)) -> Result<Tally, TaskError> {
        let tiles = Some(job.tiles);
        match job.work {
            Work::Purge(purge) => {
                let done: Result<Position, _> = self.client.post(self.url.at(PURGES_PATH), &*purge).await;
                done.map(|_| Tally::default()).map_err(|error| TaskError(self.url.explain(&error)))
            }
            Work::Seed(seed) => {
                let show =
                    |tally, cause: Option<&str>| show(Progress { tiles, tally, note: cause.unwrap_or("").into() });
                drive(seed, Tally::default(), self, show).await
            }
        }
    }
}

impl Nodes for AdminPort {
    fn count(&self) -> usize {
        self.plan.members.len()
    }

    async fn order(&self, order: &SeedOrder) -> Result<SeedReport, String> {
        self.client.post(self.url.at(SEED_PATH), order).await.map_err(|error| self.url.explain(&error))
    }
}
