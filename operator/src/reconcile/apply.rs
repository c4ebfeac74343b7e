//! Writes a cluster's objects: only those that changed, only if all are ours, and only once the API
//! server has accepted every one of them in a dry run.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{PersistentVolumeClaimVolumeSource, Pod, Volume},
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, ObjectMeta, Patch, PatchParams, PostParams},
};
use serde::Serialize;
use serde_json::{Value, json};
use tracing::info;

use super::{Failure, claims};
use crate::{
    build::{BudgetApi, Objects},
    resource::{TileCacheCluster, controls},
};

/// Keeps a pool's count once the spec stops giving one. Whatever scales the pool takes it from there.
const HANDOVER_MANAGER: &str = "tilefleet-handover";
/// A replacement is tried under this name, since the API server would refuse it as an edit.
const TRIAL_NAME: &str = "tilefleet-dry-run";

/// What was last written to each object. Even an apply that changes nothing is a write to the API
/// server, and to its webhooks and audit log.
#[derive(Default)]
pub struct Memory(HashMap<String, (Value, Revision)>);

/// Changes whenever someone edits an object, but not with a StatefulSet's status.
#[derive(PartialEq)]
struct Revision {
    uid: Option<String>,
    version: Option<String>,
    labels: BTreeMap<String, String>,
}

impl Revision {
    fn of(object: &DynamicObject) -> Self {
        let generation = object.metadata.generation.map(|generation| generation.to_string());
        Self { uid: object.uid(), version: generation.or(object.resource_version()), labels: object.labels().clone() }
    }
}

/// Tells whether anything was written. The Secret is only ever created, so a token is never replaced.
pub async fn apply(
    client: &Client,
    resource: &TileCacheCluster,
    objects: &Objects,
    budget_api: BudgetApi,
    is_token_new: bool,
    memory: &mut Memory,
) -> Result<bool, Failure> {
    let secret = if is_token_new { Some(Object::find(client, resource, &objects.secret).await?) } else { None };
    let purge_log = Some(Object::find(client, resource, &objects.purge_log).await?).filter(|log| log.live.is_none());
    // Settings go before the pools, so that a new pod never starts from the old ones.
    let mut wanted = vec![Object::find(client, resource, &objects.config_map).await?];
    for service in &objects.services {
        wanted.push(Object::find(client, resource, service).await?);
    }
    wanted.push(Object::find_as(client, resource, &objects.budget, &budget_api.resource()).await?);
    for (index, set) in objects.stateful_sets.iter().enumerate() {
        let object = Object::find(client, resource, set).await?;
        let live = object.live.clone().and_then(|live| live.try_parse().ok());
        let replaced = live.filter(|live| claims::differ(set, live));
        wanted.push(Object { pool_index: Some(index), replaced, ..object });
    }
    memory.0.retain(|title, _| wanted.iter().any(|object| object.title == *title));
    wanted.retain(|object| !object.is_as_written(memory));

    for object in &wanted {
        if let Some(index) = object.pool_index {
            try_pod(client, &objects.stateful_sets[index], index).await?;
        }
        object.expand_claims(client, objects, true).await?;
        object.try_out().await?;
    }
    for object in secret.iter().chain(&purge_log) {
        object.create().await?;
    }
    for object in &mut wanted {
        object.expand_claims(client, objects, false).await?;
        object.make_way(client).await?;
        object.hand_over_replicas().await?;
        let written = object.apply(&object.body, false).await?;
        if object.live.as_ref().map(Revision::of) != Some(Revision::of(&written)) {
            info!("applied {}", object.title);
        }
        memory.0.insert(object.title.clone(), (object.body.clone(), Revision::of(&written)));
    }
    Ok(is_token_new || !wanted.is_empty())
}

struct Object {
    api: Api<DynamicObject>,
    name: String,
    /// Its kind and name.
    title: String,
    manager: String,
    body: Value,
    live: Option<DynamicObject>,
    pool_index: Option<usize>,
    /// The live StatefulSet, if its claim template is not the wanted one.
    replaced: Option<StatefulSet>,
}

impl Object {
    /// Fails if the name is someone else's.
    async fn find<K>(client: &Client, owner: &TileCacheCluster, wanted: &K) -> Result<Self, Failure>
    where
        K: Resource<DynamicType = ()> + Serialize,
    {
        Self::find_as(client, owner, wanted, &ApiResource::erase::<K>(&())).await
    }

    /// The same, in a given version of the object's API.
    async fn find_as<K>(
        client: &Client,
        owner: &TileCacheCluster,
        wanted: &K,
        kind: &ApiResource,
    ) -> Result<Self, Failure>
    where
        K: Resource<DynamicType = ()> + Serialize,
    {
        let namespace = wanted.namespace().unwrap_or_default();
        let api: Api<DynamicObject> = Api::namespaced_with(client.clone(), &namespace, kind);
        let name = wanted.name_any();
        let title = format!("{} {name}", K::kind(&()));
        let live = api.get_opt(&name).await.map_err(|error| Failure::api(&format!("reading {title}"), &error))?;
        if let Some(live) = live.as_ref().filter(|live| !controls(owner, *live)) {
            let other = live.owner_references().iter().find(|reference| reference.controller == Some(true));
            let whose = other.map_or("was not made for this resource".into(), |other| {
                format!("belongs to another {}, {}", other.kind, other.name)
            });
            return Err(Failure::NameTaken(format!("{title} exists and {whose}; delete it or choose another name")));
        }
        // A manager for each resource: if two race for one name, the API server refuses a second controller.
        let manager = format!("tilefleet/{}", owner.name_any());
        let mut body = json!(wanted);
        body["apiVersion"] = json!(kind.api_version);
        Ok(Self { api, name, title, manager, body, live, pool_index: None, replaced: None })
    }

    fn is_as_written(&self, memory: &Memory) -> bool {
        let written = memory.0.get(&self.title).zip(self.live.as_ref());
        written.is_some_and(|((body, revision), live)| *body == self.body && *revision == Revision::of(live))
    }

    async fn try_out(&self) -> Result<DynamicObject, Failure> {
        let mut body = self.body.clone();
        if self.replaced.is_some() {
            body["metadata"]["name"] = json!(TRIAL_NAME);
        }
        self.apply(&body, true).await
    }

    async fn expand_claims(&self, client: &Client, objects: &Objects, dry_run: bool) -> Result<(), Failure> {
        match self.pool_index.filter(|_| self.live.is_none() || self.replaced.is_some()) {
            Some(index) => claims::expand(client, &objects.stateful_sets[index], index, dry_run).await,
            None => Ok(()),
        }
    }

    async fn make_way(&mut self, client: &Client) -> Result<(), Failure> {
        let Some(replaced) = &self.replaced else { return Ok(()) };
        claims::orphan(client, replaced).await?;
        if self.body["spec"]["replicas"].is_null() {
            self.body["spec"]["replicas"] = json!(replaced.spec.as_ref().and_then(|spec| spec.replicas));
        }
        self.live = None;
        Ok(())
    }

    async fn apply(&self, body: &Value, dry_run: bool) -> Result<DynamicObject, Failure> {
        let name = body["metadata"]["name"].as_str().unwrap_or_default();
        let params = PatchParams { dry_run, ..PatchParams::apply(&self.manager).force() };
        self.api.patch(name, &params, &Patch::Apply(body)).await.map_err(|error| self.failure(&error))
    }

    async fn create(&self) -> Result<(), Failure> {
        let params = PostParams { dry_run: false, field_manager: Some(self.manager.clone()) };
        let created = async {
            let object = serde_json::from_value(self.body.clone()).map_err(kube::Error::SerdeError)?;
            self.api.create(&params, &object).await
        };
        created.await.map_err(|error| self.failure(&error))?;
        info!("created {}", self.title);
        Ok(())
    }

    /// A field that its only manager stops applying goes back to its default, and for `replicas` that is 1.
    async fn hand_over_replicas(&self) -> Result<(), Failure> {
        let Some(live) = &self.live else { return Ok(()) };
        let is_ours = (live.managed_fields().iter())
            .filter(|entry| entry.manager.as_ref() == Some(&self.manager))
            .any(|entry| entry.fields_v1.as_ref().is_some_and(|fields| fields.0["f:spec"]["f:replicas"].is_object()));
        if is_ours && self.body["spec"]["replicas"].is_null() {
            let count = json!({
                "apiVersion": self.body["apiVersion"],
                "kind": self.body["kind"],
                "metadata": {"name": self.name, "uid": live.uid()},
                "spec": {"replicas": live.data["spec"]["replicas"]},
            });
            // Not forced, so it fails if the pool was scaled meanwhile.
            let params = PatchParams::apply(HANDOVER_MANAGER);
            self.api.patch(&self.name, &params, &Patch::Apply(count)).await.map_err(|error| self.failure(&error))?;
        }
        Ok(())
    }

    fn failure(&self, error: &kube::Error) -> Failure {
        Failure::api(&format!("writing {}", self.title), error)
    }
}

/// The API server checks little of a StatefulSet's template, and admission looks only at pods. Without
/// this, a bad template would be found after a good pod had been deleted to make room for it.
async fn try_pod(client: &Client, set: &StatefulSet, pool_index: usize) -> Result<(), Failure> {
    let spec = set.spec.clone().unwrap_or_default();
    let mut template = spec.template;
    for name in spec.volume_claim_templates.iter().flatten().map(ResourceExt::name_any) {
        let claim = PersistentVolumeClaimVolumeSource { claim_name: name.clone(), read_only: None };
        let volume = Volume { name, persistent_volume_claim: Some(claim), ..Volume::default() };
        template.spec.get_or_insert_default().volumes.get_or_insert_default().push(volume);
    }
    let metadata =
        ObjectMeta { generate_name: Some(format!("{}-", set.name_any())), ..template.metadata.unwrap_or_default() };
    let pods = Api::<Pod>::namespaced(client.clone(), &set.namespace().unwrap_or_default());
    let dry_run = PostParams { dry_run: true, field_manager: None };
    match pods.create(&dry_run, &Pod { metadata, spec: template.spec, status: None }).await {
        Ok(_) => Ok(()),
        // This pod would be one too many, but the real ones replace others.
        Err(kube::Error::Api(status)) if status.message.contains("exceeded quota") => Ok(()),
        Err(error) => Err(Failure::of_pod(pool_index, &error)),
    }
}
