//! Reads the manifest that a command was given.

use std::{fmt::Write, path::Path};

use anyhow::{Context, anyhow, bail, ensure};
use serde_json::Value;
use tilefleet_core::{
    manifest::{self, Document, MAX_MANIFEST_BYTES},
    spec::{Cluster, Faults},
    task::Task,
};

#[derive(Default)]
pub struct Manifest {
    pub clusters: Vec<Cluster>,
    /// Their names.
    pub tasks: Vec<String>,
}

/// All that the file holds, or an error with every fault. `-` is standard input.
pub fn load(path: &Path) -> anyhow::Result<Manifest> {
    let name = path.display();
    let bytes = crate::input::read(path, MAX_MANIFEST_BYTES).with_context(|| format!("cannot read {name}"))?;
    let mut documents = manifest::read(&bytes).map_err(|error| anyhow!("{name}: {error}"))?;
    documents.sort_by_key(Document::is_task);
    let (mut valid, mut report) = (Manifest::default(), String::new());
    for document in &documents {
        let checked = if document.is_task() {
            document.validate(|_, spec| check_task(spec, &valid.clusters)).map(|()| valid.tasks.push(document.name()))
        } else {
            document.validate(tilefleet_operator::validate).map(|cluster| valid.clusters.push(cluster))
        };
        let owner = if documents.len() > 1 { format!("{}: ", document.name()) } else { String::new() };
        checked.err().unwrap_or_default().iter().try_for_each(|fault| write!(report, "\n  {owner}{fault}"))?;
    }
    ensure!(report.is_empty(), "{name} is not valid:{report}");
    Ok(valid)
}

pub fn load_one(path: &Path) -> anyhow::Result<Cluster> {
    match <[Cluster; 1]>::try_from(load(path)?.clusters) {
        Ok([cluster]) => Ok(cluster),
        Err(clusters) => bail!("{} holds {} clusters, and this command takes one", path.display(), clusters.len()),
    }
}

fn check_task(spec: &Value, clusters: &[Cluster]) -> Result<(), Faults> {
    let task = Task::validate(spec)?;
    let cluster = clusters.iter().find(|cluster| cluster.name == task.spec.cluster);
    cluster.map_or(Ok(()), |cluster| task.check_size(&task.resolve(&cluster.settings)?))
}
