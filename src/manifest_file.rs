//! Reads the manifest that a command was given.

use std::{fmt::Write, path::Path};

use anyhow::{Context, anyhow, bail, ensure};
use tilefleet_core::{
    manifest::{self, MAX_MANIFEST_BYTES},
    spec::Cluster,
};

/// Every cluster in the file, or an error with every fault. `-` is standard input.
pub fn load(path: &Path) -> anyhow::Result<Vec<Cluster>> {
    let name = path.display();
    let bytes = crate::input::read(path, MAX_MANIFEST_BYTES).with_context(|| format!("cannot read {name}"))?;
    let documents = manifest::read(&bytes).map_err(|error| anyhow!("{name}: {error}"))?;
    let (mut clusters, mut report) = (Vec::new(), String::new());
    for document in &documents {
        match document.validate(tilefleet_operator::validate) {
            Ok(cluster) => clusters.push(cluster),
            Err(faults) => {
                let owner = if documents.len() > 1 { format!("{}: ", document.name()) } else { String::new() };
                faults.iter().try_for_each(|fault| write!(report, "\n  {owner}{fault}"))?;
            }
        }
    }
    ensure!(report.is_empty(), "{name} is not valid:{report}");
    Ok(clusters)
}

pub fn load_one(path: &Path) -> anyhow::Result<Cluster> {
    match <[Cluster; 1]>::try_from(load(path)?) {
        Ok([cluster]) => Ok(cluster),
        Err(clusters) => bail!("{} holds {} clusters, and this command takes one", path.display(), clusters.len()),
    }
}
