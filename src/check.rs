//! `tilefleet check`

use std::{io::Write, path::PathBuf};

use crate::manifest_file;

#[derive(clap::Args)]
pub struct Args {
    /// The manifest, or - for standard input
    #[arg(short, long)]
    file: PathBuf,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let manifest = manifest_file::load(&args.file)?;
    for cluster in manifest.clusters {
        let layers: Vec<_> = cluster.settings.layers.iter().map(|layer| layer.name.as_str()).collect();
        let pools: Vec<_> = cluster.settings.pools.iter().map(|pool| pool.name.as_str()).collect();
        let (name, layers, pools) = (&cluster.name, layers.join(", "), pools.join(", "));
        writeln!(std::io::stdout(), "{name} is valid (layers: {layers}; pools: {pools})")?;
    }
    for name in manifest.tasks {
        writeln!(std::io::stdout(), "{name} is a valid task")?;
    }
    Ok(())
}
