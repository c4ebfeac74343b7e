//! Writes the status when it changed and no more often than it is worth, with an event for each turn.

use std::{sync::Arc, time::Duration};

use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams},
    runtime::events::{Event, EventType, Recorder},
};
use serde_json::json;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::{APPLIED, DEGRADED, READY, condition, is_ready, shorten};
use crate::resource::{Status, TileCacheCluster};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// The least time between writes: of conditions and counts, of copying that began or ended, and of other figures.
const STATE_PAUSE: Duration = Duration::from_secs(1);
const COPYING_PAUSE: Duration = Duration::from_secs(5);
const FIGURES_PAUSE: Duration = Duration::from_secs(30);
/// Added to those after a write that failed.
const FAILURE_PAUSE: Duration = Duration::from_secs(5);
/// How long a new operator may take to hear from the nodes before it takes back an earlier one's Ready.
const SETTLING: Duration = Duration::from_secs(10);
/// The API server's limit.
const MAX_NOTE_BYTES: usize = 1024;

pub struct Writer {
    client: Client,
    resource: Arc<TileCacheCluster>,
    written: Status,
    started: Instant,
    /// What the next write's pause counts from.
    paused_from: Option<Instant>,
}

impl Writer {
    pub fn new(client: Client, resource: Arc<TileCacheCluster>) -> Self {
        let written = resource.status.clone().unwrap_or_default();
        Self { client, resource, written, started: Instant::now(), paused_from: None }
    }

    pub fn written(&self) -> &Status {
        &self.written
    }

    /// Writes the status if that is due. If it is still unwritten afterwards, tells when to offer it again.
    pub async fn offer(&mut self, status: Status) -> Option<Instant> {
        let pause = pause(&self.written, &status)?;
        let due = match self.paused_from {
            Some(last) => last + pause,
            None if is_only_unheard(&self.written, &status) => self.started + SETTLING,
            None => self.started,
        };
        if Instant::now() < due {
            return Some(due);
        }
        let patched = self.patch(&status).await;
        if let Err(error) = patched {
            warn!(error, "cannot write the status");
            self.paused_from = Some(Instant::now() + FAILURE_PAUSE);
            return self.paused_from;
        }
        self.paused_from = Some(Instant::now());
        for notice in notices(&self.written, &status) {
            announce(&self.client, &self.resource, notice).await;
        }
        self.written = status;
        None
    }

    async fn patch(&self, status: &Status) -> Result<(), String> {
        let namespace = self.resource.namespace().unwrap_or_default();
        let api = Api::<TileCacheCluster>::namespaced(self.client.clone(), &namespace);
        // The uid keeps this off a namesake that was made meanwhile.
        let patch = Patch::Merge(json!({"metadata": {"uid": self.resource.uid()}, "status": status}));
        let params = PatchParams { field_manager: Some("tilefleet".into()), ..PatchParams::default() };
        match timeout(CALL_TIMEOUT, api.patch_status(&self.resource.name_any(), &params, &patch)).await {
            Ok(Ok(_)) => Ok(()),
            // The resource was deleted, and its steward is about to be.
            Ok(Err(kube::Error::Api(status))) if status.is_not_found() => Ok(()),
            Ok(Err(kube::Error::Api(status))) => Err(status.message),
            Ok(Err(error)) => Err(error.to_string()),
            Err(elapsed) => Err(elapsed.to_string()),
        }
    }
}

/// How long after the last write this change may be written. `None` if there is no change.
pub(super) fn pause(written: &Status, next: &Status) -> Option<Duration> {
    let state = |status: &Status| Status {
        hit_percent: None,
        requests_per_second: None,
        replicated_tiles: None,
        ..status.clone()
    };
    if written == next {
        None
    } else if state(written) != state(next) {
        Some(STATE_PAUSE)
    } else if (written.replicated_tiles > Some(0)) == (next.replicated_tiles > Some(0)) {
        Some(FIGURES_PAUSE)
    } else {
        Some(COPYING_PAUSE)
    }
}

fn is_only_unheard(written: &Status, next: &Status) -> bool {
    written.observed_generation == next.observed_generation
        && is_ready(written)
        && condition(next, READY).is_some_and(|ready| ready.reason == "AwaitingPlan")
}

#[derive(Debug)]
pub struct Notice {
    pub kind: EventType,
    pub reason: String,
    pub message: String,
}

pub(super) fn notices(written: &Status, next: &Status) -> Vec<Notice> {
    let is_applied = condition(next, APPLIED).is_some_and(|applied| applied.status == "True");
    let was_ready = is_ready(written);
    let is_new_spec = written.observed_generation != next.observed_generation;
    let wanted = |status: &Status| status.pools.iter().map(|pool| pool.replicas).collect::<Vec<_>>();
    let is_expected = is_new_spec || wanted(written) != wanted(next);
    (next.conditions.iter())
        .filter_map(|now| {
            let before = condition(written, &now.type_);
            let is_turn = before.is_none_or(|before| before.reason != now.reason);
            let kind = match (now.type_.as_str(), now.status == "True") {
                (APPLIED, true) if is_turn || is_new_spec => EventType::Normal,
                (APPLIED, false) if is_turn || is_new_spec => EventType::Warning,
                (READY, true) if is_turn => EventType::Normal,
                // An edit or a scaling step leaves nodes unready for a while.
                (READY, false) if was_ready && is_applied && !is_expected && now.reason == "NodesNotReady" => {
                    EventType::Warning
                }
                // Some pool is the last to start.
                (DEGRADED, true) if now.reason == "LayerWithoutHome" && !was_ready => return None,
                (DEGRADED, true) if is_turn => EventType::Warning,
                _ => return None,
            };
            Some(Notice { kind, reason: now.reason.clone(), message: now.message.clone() })
        })
        .collect()
}

/// Logs the notice and records it as an event. Events are best effort.
pub async fn announce(client: &Client, resource: &TileCacheCluster, Notice { kind, reason, message }: Notice) {
    match kind {
        EventType::Normal => info!(reason, "{message}"),
        EventType::Warning => warn!(reason, "{message}"),
    }
    let note = Some(shorten(message, MAX_NOTE_BYTES));
    let event = Event { type_: kind, reason, note, action: "Reconcile".into(), secondary: None };
    // A new recorder each time: one that is kept repeats its first note for every event of that reason.
    let recorder = Recorder::new(client.clone(), "tilefleet".into());
    if let Ok(Err(error)) = timeout(CALL_TIMEOUT, recorder.publish(&event, &resource.object_ref(&()))).await {
        warn!(%error, "cannot record an event");
    }
}
