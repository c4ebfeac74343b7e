//! The `operator` and `crd` commands.

use std::{io::Write, net::IpAddr, path::PathBuf};

use anyhow::Context;
use clap::builder::NonEmptyStringValueParser;
use tilefleet_operator::{Config, NodeImage, crd};

#[derive(clap::Args)]
pub struct Args {
    /// The image of the cache containers, where a pool's podTemplate names no other
    #[arg(long, value_name = "IMAGE", env = "TILEFLEET_NODE_IMAGE", value_parser = NonEmptyStringValueParser::new())]
    node_image: String,
    /// When that image is pulled [default: as Kubernetes decides]
    #[arg(long, value_name = "POLICY", value_parser = ["Always", "IfNotPresent", "Never"])]
    node_image_pull_policy: Option<String>,
    /// Watch only this namespace; the lease stays in the operator's own [default: all]
    #[arg(long, short, value_parser = object_name)]
    namespace: Option<String>,
    /// The address on which to serve /healthz, /readyz and /metrics
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    address: IpAddr,
    /// Their port
    #[arg(long, default_value_t = 7879)]
    port: u16,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let node_image = NodeImage { reference: args.node_image, pull_policy: args.node_image_pull_policy };
    let config = Config { node_image, namespace: args.namespace, listen: (args.address, args.port).into() };
    Ok(tilefleet_operator::run(config, crate::signal::stopped()).await?)
}

/// Reads the name of a namespace or a cluster.
pub fn object_name(text: &str) -> Result<String, &'static str> {
    let fits = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    let is_label = (1..=63).contains(&text.len()) && text.chars().all(fits) && text.trim_matches('-') == text;
    is_label.then(|| text.into()).ok_or("must be up to 63 lower-case letters, digits and inner dashes")
}

#[derive(clap::Args)]
pub struct CrdArgs {
    /// Write one file for each definition into this folder, and print nothing
    #[arg(long, value_name = "FOLDER")]
    out_dir: Option<PathBuf>,
}

pub fn crd(args: &CrdArgs) -> anyhow::Result<()> {
    for (name, yaml) in crd::definitions() {
        match &args.out_dir {
            Some(folder) => {
                let path = folder.join(format!("{name}.yaml"));
                std::fs::write(&path, yaml).with_context(|| format!("cannot write {}", path.display()))?;
            }
            None => std::io::stdout().write_all(yaml.as_bytes()).context("cannot print the definitions")?,
        }
    }
    Ok(())
}
