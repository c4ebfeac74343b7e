//! A cluster's purge log: exact in the leader's memory, and coarsened where it must be to fit a ConfigMap.

use std::{sync::Arc, time::SystemTime};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{
    Api,
    api::{Patch, PatchParams},
};
use serde_json::json;
use tilefleet_core::{
    purge::{MAX_LOG_BYTES, Position, Purge, PurgeLog},
    wire,
};
use tracing::warn;

use crate::{blocking::off_thread, layout::PURGES_KEY};

/// Of the 1 MiB that a ConfigMap holds.
const MAX_STORED_BYTES: usize = 768 << 10;

/// The clock only makes it unlike every earlier log, and as a rule greater.
fn new_log(above: u32) -> PurgeLog {
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs() as u32);
    PurgeLog::new(now.max(above.saturating_add(1)))
}

pub fn empty_log_text() -> String {
    text(&new_log(0))
}

fn text(log: &PurgeLog) -> String {
    String::from_utf8_lossy(&wire::encode(log)).into()
}

pub struct StoredLog {
    api: Api<ConfigMap>,
    name: String,
    exact: Arc<PurgeLog>,
    stored: PurgeLog,
    /// Of the ConfigMap that holds `stored`. Every write names it, so two leaders never give out one number.
    version: Option<String>,
}

impl StoredLog {
    pub fn new(api: Api<ConfigMap>, name: String) -> Self {
        Self { api, name, exact: Arc::default(), stored: PurgeLog::default(), version: None }
    }

    pub async fn get(&mut self) -> Result<Arc<PurgeLog>, String> {
        if self.version.is_none() {
            self.load().await?;
        }
        Ok(self.exact.clone())
    }

    /// Notices a ConfigMap that someone else has written, or deleted and the reconciler made again.
    pub async fn look_for_changes(&mut self) -> Result<(), String> {
        let found = self.api.get_metadata(&self.name).await.map_err(|error| self.failure("read", &error))?;
        self.version.take_if(|version| found.metadata.resource_version.as_ref() != Some(version));
        Ok(())
    }

    /// No node hears of a purge before this has stored it.
    pub async fn append(&mut self, purge: Arc<Purge>) -> Result<Position, String> {
        let (mut exact, mut stored) = (PurgeLog::clone(&*self.get().await?), self.stored.clone());
        let (exact, stored) = off_thread(move || {
            exact.append(purge.clone(), MAX_LOG_BYTES);
            stored.append(purge, MAX_STORED_BYTES);
            (exact, stored)
        })
        .await;
        self.store(exact, stored).await
    }

    /// A node is at `position`. If the ConfigMap is behind that, as after a restore from a backup, the
    /// log begins anew: nodes would take its next numbers for purges that they already have.
    pub async fn stay_ahead_of(&mut self, position: Position) -> Result<Position, String> {
        if self.get().await?.position() < position {
            self.load().await?;
        }
        if self.exact.position() < position {
            warn!("ConfigMap {} is behind the nodes, so every stored tile is given up", self.name);
            let log = new_log(position.log);
            self.store(log.clone(), log).await?;
        }
        Ok(self.exact.position())
    }

    async fn load(&mut self) -> Result<(), String> {
        let found = self.api.get(&self.name).await.map_err(|error| self.failure("read", &error))?;
        let text = found.data.as_ref().and_then(|data| data.get(PURGES_KEY)).map_or("", String::as_str);
        self.stored = wire::decode(text.as_bytes()).map_err(|error| {
            format!("cannot read ConfigMap {}: {error}; deleting it gives up every stored tile", self.name)
        })?;
        if self.stored.position() != self.exact.position() {
            self.exact = Arc::new(self.stored.clone());
        }
        self.version = found.metadata.resource_version;
        Ok(())
    }

    async fn store(&mut self, exact: PurgeLog, stored: PurgeLog) -> Result<Position, String> {
        // Taken, so that after a write that failed or was dropped, the next use reads what came of it.
        let patch = json!({"metadata": {"resourceVersion": self.version.take()}, "data": {PURGES_KEY: text(&stored)}});
        let written = self.api.patch(&self.name, &PatchParams::default(), &Patch::Merge(patch)).await;
        self.version = written.map_err(|error| self.failure("write", &error))?.metadata.resource_version;
        (self.exact, self.stored) = (Arc::new(exact), stored);
        Ok(self.exact.position())
    }

    fn failure(&self, verb: &str, error: &kube::Error) -> String {
        format!("cannot {verb} ConfigMap {}: {}", self.name, crate::inspect::cause_of(error))
    }
}
