//! Turns a spec into settings, or names all that is wrong with it.

mod grid;
mod layer;
mod source;

use std::{ops::RangeInclusive, time::Duration};

use serde::Deserialize;
use serde_json::Value;

use super::{
    ClusterSpec, DiskSpec, EnvVar, Faults, PoolSpec, ReplicationSpec, fault::printable, parse_duration, shape,
};
use crate::{
    TOKEN_VARIABLE,
    disk::check_size,
    settings::{Autoscaling, Layer, Pool, Replication, Settings, Stamp},
    wire::MAX_MEMBERS,
};

const MINUTE: Duration = Duration::from_mins(1);
const HOUR: Duration = Duration::from_hours(1);
const CAPACITIES: RangeInclusive<u64> = 64 << 10..=16 << 40;
/// Kubernetes puts a stateful set's name and 11 more characters in a label value of at most 63.
const MAX_STATEFUL_SET_NAME: usize = 52;

/// A `TileCacheCluster` that passed validation.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub name: String,
    pub spec: ClusterSpec,
    /// Its pools are in the order of `spec.pools`. The stamp is the default one.
    pub settings: Settings,
}

impl Cluster {
    /// Validates a resource's name and `spec`. Kubernetes' own types within it, `podTemplate` and
    /// `valueFrom`, are left to the operator.
    pub fn validate(name: &str, spec: &Value) -> Result<Self, Faults> {
        let mut faults = Faults::default();
        if !is_dns_label(name) || !name.starts_with(|c: char| c.is_ascii_lowercase()) {
            faults.add(
                "metadata.name",
                "names a Service, so it must be lower-case letters, digits and dashes, and start with a letter",
            );
        }
        let conformed = shape::conform_to::<ClusterSpec>(spec, &mut faults);
        let spec = match ClusterSpec::deserialize(conformed) {
            Ok(spec) => spec,
            Err(error) => {
                faults.add("spec", error);
                return Err(faults);
            }
        };
        let settings = Validator { cluster: name, spec: &spec, faults: &mut faults }.settings();
        if faults.is_empty() { Ok(Self { name: name.into(), spec, settings }) } else { Err(faults) }
    }
}

struct Validator<'a> {
    cluster: &'a str,
    spec: &'a ClusterSpec,
    faults: &'a mut Faults,
}

impl Validator<'_> {
    fn settings(&mut self) -> Settings {
        let spec = self.spec;
        self.unique("spec.layers", spec.layers.iter().map(|layer| &layer.name));
        self.unique("spec.pools", spec.pools.iter().map(|pool| &pool.name));
        self.unique("spec.env", spec.env.iter().flatten().map(|variable| &variable.name));
        for (index, variable) in spec.env.iter().flatten().enumerate() {
            self.variable(&format!("spec.env[{index}]"), variable);
        }
        let grids = self.grids();
        let layers: Vec<Layer> = (spec.layers.iter().enumerate())
            .filter_map(|(index, layer)| self.layer(&format!("spec.layers[{index}]"), layer, &grids))
            .collect();
        let pools: Vec<_> = (spec.pools.iter().enumerate())
            .map(|(index, pool)| self.pool(&format!("spec.pools[{index}]"), pool))
            .collect();
        if !pools.iter().any(|pool| pool.entry) {
            self.faults.add("spec.pools", "every pool has entry: false, so the Service would have no pods");
        }
        let most = |pool: &Pool| pool.autoscaling.map_or(pool.initial_replicas(), |bounds| bounds.max_replicas);
        if pools.iter().map(|pool| usize::from(most(pool))).sum::<usize>() > MAX_MEMBERS {
            self.faults.add("spec.pools", format!("the replicas add up to more than {MAX_MEMBERS}"));
        }
        Settings {
            stamp: Stamp::default(),
            source_limits: self.source_limits(&layers),
            public_url: self.public_url(),
            grids,
            layers,
            pools,
            policy: spec.replacement.as_ref().and_then(|replacement| replacement.policy).unwrap_or_default(),
            replication: self.replication(&spec.replication.clone().unwrap_or_default()),
        }
    }

    fn unique<'n>(&mut self, path: &str, names: impl Iterator<Item = &'n String>) {
        let names: Vec<_> = names.collect();
        for (index, name) in names.iter().enumerate() {
            if let Some(first) = names[..index].iter().position(|other| other == name) {
                let cause = format!("\"{}\" is also the name of {path}[{first}]", printable(name));
                self.faults.add(format!("{path}[{index}].name"), cause);
            }
        }
    }

    fn variable(&mut self, path: &str, variable: &EnvVar) {
        let fits = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
        if variable.name == TOKEN_VARIABLE {
            self.faults.add(format!("{path}.name"), "the operator sets the cluster's token itself");
        } else if !variable.name.chars().all(fits) || variable.name.starts_with(|c: char| c.is_ascii_digit()) {
            self.faults.add(format!("{path}.name"), "must be letters, digits and _.- and not start with a digit");
        }
        if variable.value.is_some() && variable.value_from.is_some() {
            self.faults.add(format!("{path}.valueFrom"), "cannot stand beside value");
        }
    }

    fn public_url(&mut self) -> Option<String> {
        let url = url::Url::parse(self.spec.public_url.as_deref()?).ok().filter(|url| {
            let is_plain = url.query().or(url.fragment()).or(url.password()).is_none() && url.username().is_empty();
            ["http", "https"].contains(&url.scheme()) && is_plain
        });
        if url.is_none() {
            self.faults.add("spec.publicUrl", "must be an HTTP or HTTPS address with no credentials and no query");
        }
        Some(url?.as_str().trim_end_matches('/').into())
    }

    fn pool(&mut self, path: &str, pool: &PoolSpec) -> Pool {
        if !is_dns_label(&pool.name) {
            self.faults.add(format!("{path}.name"), "must be lower-case letters, digits and inner dashes");
        } else if self.cluster.len() + 1 + pool.name.len() > MAX_STATEFUL_SET_NAME {
            let cause =
                format!("with the cluster's name and a dash, must be at most {MAX_STATEFUL_SET_NAME} characters");
            self.faults.add(format!("{path}.name"), cause);
        }
        let capacity = pool.cache_capacity.bytes().and_then(|bytes| {
            CAPACITIES
                .contains(&bytes)
                .then_some(bytes)
                .ok_or(format!("is {bytes} bytes; it must be from 64Ki to 16Ti"))
        });
        Pool {
            name: pool.name.clone(),
            capacity: capacity.map_err(|cause| self.faults.add(format!("{path}.cacheCapacity"), cause)).unwrap_or(0),
            disk: pool.disk.as_ref().and_then(|disk| self.disk(&format!("{path}.disk"), disk)),
            spc: pool.service_processing_capacity,
            replicas: pool.replicas,
            autoscaling: self.autoscaling(path, pool),
            entry: pool.entry.unwrap_or(true),
        }
    }

    fn disk(&mut self, path: &str, disk: &DiskSpec) -> Option<u64> {
        // An empty name asks for a volume that has no class.
        if let Some(class) = &disk.storage_class_name {
            if disk.empty_dir == Some(true) {
                self.faults
                    .add(format!("{path}.storageClassName"), "cannot stand beside emptyDir, which makes no claim");
            } else if !class.is_empty() && !class.split('.').all(is_dns_label) {
                self.faults
                    .add(format!("{path}.storageClassName"), "must be lower-case letters, digits, dashes and dots");
            }
        }
        disk.size.bytes().and_then(check_size).map_err(|cause| self.faults.add(format!("{path}.size"), cause)).ok()
    }

    fn autoscaling(&mut self, path: &str, pool: &PoolSpec) -> Option<Autoscaling> {
        let spec = pool.autoscaling.as_ref()?;
        if pool.replicas.is_some() {
            self.faults.add(format!("{path}.replicas"), "cannot stand beside autoscaling; use autoscaling.minReplicas");
        }
        if pool.service_processing_capacity.is_none() {
            let cause = "is required with autoscaling, which holds demand against it";
            self.faults.add(format!("{path}.serviceProcessingCapacity"), cause);
        }
        let min_replicas = spec.min_replicas.unwrap_or(1);
        // A 0 stands in for a value that was already refused.
        if (1..min_replicas).contains(&spec.max_replicas) {
            let cause = format!("must be at least minReplicas, which is {min_replicas}");
            self.faults.add(format!("{path}.autoscaling.maxReplicas"), cause);
        }
        let field = format!("{path}.autoscaling.scaleDownDelay");
        let delay = self.duration(&field, spec.scale_down_delay.as_deref(), &(Duration::ZERO..=HOUR));
        Some(Autoscaling {
            min_replicas,
            max_replicas: spec.max_replicas,
            target_utilization: spec.target_utilization.unwrap_or(70),
            scale_down_delay: delay.unwrap_or(5 * MINUTE),
        })
    }

    fn replication(&mut self, spec: &ReplicationSpec) -> Replication {
        let defaults = Replication::default();
        let windows = Duration::from_millis(100)..=HOUR;
        Replication {
            budget_percent: spec.budget_percent.unwrap_or(defaults.budget_percent),
            window: self
                .duration("spec.replication.window", spec.window.as_deref(), &windows)
                .unwrap_or(defaults.window),
            sigma: spec.sigma.unwrap_or(defaults.sigma),
        }
    }

    fn duration(&mut self, field: &str, text: Option<&str>, range: &RangeInclusive<Duration>) -> Option<Duration> {
        let checked = parse_duration(text?).and_then(|duration| {
            let [least, most] = [range.start(), range.end()].map(|bound| humantime::format_duration(*bound));
            range.contains(&duration).then_some(duration).ok_or(format!("must be from {least} to {most}"))
        });
        checked.map_err(|cause| self.faults.add(field, cause)).ok()
    }
}

fn is_dns_label(name: &str) -> bool {
    let fits = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    (1..=63).contains(&name.len()) && name.chars().all(fits) && !name.starts_with('-') && !name.ends_with('-')
}
