//! An HTTP server that a layer fetches from, with its credentials filled in.

use std::{cell::RefCell, sync::Arc};

use axum::http::{HeaderMap, HeaderName, HeaderValue, Version, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use reqwest::{RequestBuilder, Response};
use tilefleet_core::{
    settings::Endpoint,
    spec::TileFormat,
    url_template::{BoundUrl, TemplateError, encoded, expand},
};
use tokio::sync::Semaphore;
use url::{Position, Url};

use super::{
    SourceClient, SourceError,
    bodies::{self, Claim},
};
use crate::{
    content::{self, Flaw, MAX_TILE_BYTES},
    limits::Gate,
    tile::Content,
};

/// Shorter values would turn up in honest answers by chance.
const MIN_SECRET_BYTES: usize = 6;
const SECRET_WORDS: [&str; 7] = ["key", "token", "secret", "pass", "auth", "sig", "cookie"];
const PLAIN_PARAMETERS: [&str; 8] =
    ["map", "service", "request", "version", "layers", "styles", "format", "transparent"];

pub(super) struct Server {
    pub url: BoundUrl,
    headers: HeaderMap,
    secrets: Vec<String>,
    client: SourceClient,
    gate: Arc<Gate>,
    share: Semaphore,
}

impl Server {
    pub fn new(endpoint: &Endpoint, client: &SourceClient, token: &str) -> Result<Self, SourceError> {
        let used = RefCell::new(Vec::new());
        let variable =
            |name: &str| std::env::var(name).ok().inspect(|value| used.borrow_mut().push(value.trim().to_owned()));
        let misconfigured = |part: &str, cause: &dyn std::fmt::Display| {
            SourceError::Misconfigured(Arc::from(format!("{part} {cause}")))
        };
        let url = endpoint.url.bind(variable).map_err(|cause| misconfigured("URL", &cause))?;
        let (mut headers, mut secrets) = (HeaderMap::new(), Vec::new());
        for (name, value) in &endpoint.headers {
            let part = format!("header {name}");
            let filled = expand(value, variable)
                .and_then(|(value, open)| open.map_or(Ok(value), |name| Err(TemplateError::Unset(name))));
            let text = filled.map_err(|cause| misconfigured(&part, &cause))?;
            let (Ok(name), Ok(mut value)) = (HeaderName::try_from(name), HeaderValue::try_from(&text)) else {
                return Err(misconfigured(&part, &"must be one line of text"));
            };
            secrets.extend(text.rsplit(' ').next().filter(|_| sounds_secret(name.as_str())).map(String::from));
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        // Under whatever name the token got into the environment, it does not go to a source.
        if used.borrow().iter().any(|value| value.contains(token)) {
            return Err(misconfigured("URL or headers", &TemplateError::Token));
        }
        let base = url.base();
        secrets.extend(in_url(base));
        let values = used.take().into_iter().chain(endpoint.filled.iter().cloned());
        // A server names its own host in many honest answers.
        secrets
            .extend(values.filter(|value| !base[Position::BeforeHost..Position::AfterPort].contains(value.as_str())));
        secrets.retain(|secret| secret.len() >= MIN_SECRET_BYTES);
        let gate = client.limits.gate(base, url.is_loopback());
        Ok(Self { url, headers, secrets, client: client.clone(), gate, share: bodies::share() })
    }

    /// `adjust` adds to the request, which already has the source's own headers. The request counts
    /// as under way until the response is dropped.
    pub async fn get(
        &self,
        url: &str,
        adjust: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response, SourceError> {
        let request = adjust(self.client.get(url, self.url.is_loopback()).headers(self.headers.clone()));
        super::client::send(request, &self.gate, &self.client.fetches).await
    }

    /// The whole body, and its claim on memory.
    pub async fn read(&self, response: Response) -> Result<(Vec<u8>, Claim<'_>), Flaw> {
        self.client.bodies.read(response, MAX_TILE_BYTES, &self.share).await
    }

    /// The tile or metatile in a response of at most `limit` bytes, or `None` if its body is empty.
    pub async fn content(&self, response: Response, format: TileFormat, limit: usize) -> Result<Option<Content>, Flaw> {
        let encoding = response.headers().get(header::CONTENT_ENCODING);
        let is_brotli = encoding.is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"br"));
        let is_framed = is_framed(&response);
        let (body, _claim) = self.client.bodies.read(response, limit, &self.share).await?;
        if body.is_empty() && !is_framed {
            return Err(Flaw::Missing);
        }
        content::inspect(body, format, is_brotli).await
    }

    /// Whether text from the server holds one of its credentials.
    pub fn is_given_away_by(&self, text: &str) -> bool {
        self.secrets.iter().any(|secret| text.contains(secret) || text.contains(&encoded(secret).to_string()))
    }
}

/// Whether the body's end is marked. Otherwise a renderer that dies looks like one that is done (RFC 9112, 6.3).
fn is_framed(response: &Response) -> bool {
    let has = |name| response.headers().contains_key(name);
    response.version() >= Version::HTTP_2 || has(header::CONTENT_LENGTH) || has(header::TRANSFER_ENCODING)
}

/// A parameter that may or may not be a key counts only together with its name.
fn in_url(url: &Url) -> Vec<String> {
    let is_plain = |name: &str| PLAIN_PARAMETERS.iter().any(|plain| plain.eq_ignore_ascii_case(name));
    let pairs = url.query_pairs().filter(|(name, _)| !is_plain(name));
    let mut secrets: Vec<_> = pairs
        .flat_map(|(name, value)| {
            if sounds_secret(&name) {
                vec![value.into()]
            } else {
                vec![format!("{name}={value}"), format!("{name}={}", encoded(&value))]
            }
        })
        .collect();
    if let Some(password) = url.password() {
        let [user, password] = [url.username(), password].map(|text| percent_decode_str(text).decode_utf8_lossy());
        secrets.extend([BASE64_STANDARD.encode(format!("{user}:{password}")), password.into()]);
    }
    secrets
}

fn sounds_secret(name: &str) -> bool {
    SECRET_WORDS.iter().any(|word| name.to_ascii_lowercase().contains(word))
}
