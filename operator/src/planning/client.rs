//! Calls to a node's admin port.

use std::{error::Error, sync::Arc, time::Duration};

use bytes::Bytes;
use reqwest::{IntoUrl, Method, RequestBuilder, StatusCode, Url, header::CONTENT_TYPE, redirect};
use serde::{Serialize, de::DeserializeOwned};
use tilefleet_core::{
    purge::Excerpt,
    wire::{
        self, MAX_DOCUMENT_BYTES, NodeStatus, PLAN_PATH, PURGES_PATH, Plan, STATUS_PATH, WINDOW_PATH, WindowReport,
        WireError,
    },
};

use super::Endpoint;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
/// Long enough for the largest plan on a busy node.
const PLAN_TIMEOUT: Duration = Duration::from_secs(10);
/// A purge with a long list, or a block of a seed. A slower fetch goes on, and is found by the next order.
const TASK_TIMEOUT: Duration = Duration::from_secs(90);
const MAX_REFUSAL_CHARS: usize = 300;

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("did not answer in time")]
    Timeout,
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("refused the cluster's token")]
    Token,
    #[error("answered {0}")]
    Status(StatusCode),
    #[error("refused: {0}")]
    Refused(String),
    #[error("sent more than {} MiB", MAX_DOCUMENT_BYTES >> 20)]
    TooLarge,
    #[error("sent what cannot be read: {0}")]
    Unreadable(#[from] WireError),
    #[error("is no longer at its address; another node answered there")]
    OtherNode,
}

impl From<reqwest::Error> for CallError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self::Timeout;
        }
        let mut cause: &dyn Error = &error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        Self::Unreachable(cause.to_string())
    }
}

#[derive(Clone)]
pub struct AdminClient {
    http: reqwest::Client,
    token: Arc<str>,
}

impl AdminClient {
    pub fn new(token: String) -> reqwest::Result<Self> {
        // The token must go to the node and nowhere else. Admin ports speak plain HTTP, so no roots are loaded.
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .tls_certs_only([])
            .connect_timeout(CONNECT_TIMEOUT)
            .build()?;
        Ok(Self { http, token: token.into() })
    }

    pub async fn status(&self, node: &Endpoint) -> Result<NodeStatus, CallError> {
        let status = read(self.request(Method::GET, node, STATUS_PATH, STATUS_TIMEOUT)).await?;
        identify(node, &status)?;
        Ok(status)
    }

    pub async fn end_window(&self, node: &Endpoint, timeout: Duration) -> Result<WindowReport, CallError> {
        let report: WindowReport = read(self.request(Method::POST, node, WINDOW_PATH, timeout)).await?;
        identify(node, &report.status)?;
        Ok(report)
    }

    pub async fn plan_in_force(&self, node: &Endpoint) -> Result<Plan, CallError> {
        let plan: Plan = read(self.request(Method::GET, node, PLAN_PATH, PLAN_TIMEOUT)).await?;
        plan.check()?;
        Ok(plan)
    }

    /// The status tells whether the node took the plan or holds a newer one.
    pub async fn push(&self, node: &Endpoint, plan: Bytes) -> Result<NodeStatus, CallError> {
        let request = self.request(Method::PUT, node, PLAN_PATH, PLAN_TIMEOUT);
        let status = read(request.header(CONTENT_TYPE, "application/json").body(plan)).await?;
        identify(node, &status)?;
        Ok(status)
    }

    /// The status tells how far the node's log has come with it.
    pub async fn push_purges(&self, node: &Endpoint, excerpt: &Excerpt) -> Result<NodeStatus, CallError> {
        let body = wire::encode(excerpt);
        let timeout = if body.len() < 64 << 10 { STATUS_TIMEOUT } else { PLAN_TIMEOUT };
        let status = read(self.request(Method::PUT, node, PURGES_PATH, timeout).body(body)).await?;
        identify(node, &status)?;
        Ok(status)
    }

    pub async fn post<T: DeserializeOwned + Send + 'static>(
        &self,
        url: impl IntoUrl,
        document: &impl Serialize,
    ) -> Result<T, CallError> {
        read(self.http.post(url).bearer_auth(&self.token).timeout(TASK_TIMEOUT).body(wire::encode(document))).await
    }

    /// A document from an admin port that is known only by its URL.
    pub async fn get<T: DeserializeOwned + Send + 'static>(&self, url: Url) -> Result<T, CallError> {
        read(self.http.get(url).bearer_auth(&self.token).timeout(PLAN_TIMEOUT)).await
    }

    fn request(&self, method: Method, node: &Endpoint, path: &str, timeout: Duration) -> RequestBuilder {
        self.http.request(method, format!("http://{}{path}", node.address)).bearer_auth(&self.token).timeout(timeout)
    }
}

/// An admin port as a person gave it, maybe behind a proxy's path.
pub struct AdminUrl(pub Url);

impl AdminUrl {
    pub fn at(&self, path: &str) -> Url {
        let mut url = self.0.clone();
        url.set_path(&format!("{}{path}", self.0.path().trim_end_matches('/')));
        url
    }

    pub fn explain(&self, error: &CallError) -> String {
        let is_tile_port = matches!(error, CallError::Status(StatusCode::NOT_FOUND));
        let hint = if is_tile_port { "; is that its admin port?" } else { "" };
        format!("the node at {} {error}{hint}", self.0.origin().ascii_serialization())
    }
}

/// A pod's address can pass to another pod before the member list says so.
fn identify(node: &Endpoint, status: &NodeStatus) -> Result<(), CallError> {
    if status.name == node.name { Ok(()) } else { Err(CallError::OtherNode) }
}

async fn read<T: DeserializeOwned + Send + 'static>(request: RequestBuilder) -> Result<T, CallError> {
    let mut response = request.send().await?;
    match response.status() {
        StatusCode::OK | StatusCode::CONFLICT => {}
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => return Err(CallError::Token),
        StatusCode::UNPROCESSABLE_ENTITY | StatusCode::INSUFFICIENT_STORAGE => {
            let start = response.chunk().await?.unwrap_or_default();
            let text = String::from_utf8_lossy(&start);
            return Err(CallError::Refused(text.chars().filter(|c| !c.is_control()).take(MAX_REFUSAL_CHARS).collect()));
        }
        other => return Err(CallError::Status(other)),
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > MAX_DOCUMENT_BYTES {
            return Err(CallError::TooLarge);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(crate::blocking::off_thread(move || wire::decode(&body)).await?)
}
