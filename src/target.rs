//! The running cluster that a command is aimed at.

use anyhow::Context;
use reqwest::Url;
use tilefleet_core::TOKEN_VARIABLE;

use crate::operator::object_name;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("where").required(true))]
pub struct Target {
    /// A cluster on Kubernetes, reached with your kubeconfig's rights
    #[arg(long, value_name = "NAME", group = "where", value_parser = object_name)]
    pub cluster: Option<String>,
    /// Its namespace [default: the kubeconfig's]
    #[arg(long, short, conflicts_with = "admin", value_parser = object_name)]
    pub namespace: Option<String>,
    #[arg(long, value_name = "URL", group = "where", value_parser = admin_url)]
    #[arg(help = "Any node's admin port; the token comes from TILEFLEET_TOKEN")]
    pub admin: Option<Url>,
}

fn admin_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| url.scheme() == "http");
    url.ok_or("must be an HTTP address, such as http://127.0.0.1:9090")
}

pub fn token() -> anyhow::Result<String> {
    let token =
        std::env::var(TOKEN_VARIABLE).ok().map(|token| token.trim().to_owned()).filter(|token| !token.is_empty());
    token.with_context(|| format!("{TOKEN_VARIABLE} must hold the cluster's token; for serve, set it before it starts"))
}
