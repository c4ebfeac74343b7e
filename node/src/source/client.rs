//! HTTP to sources, within bounds.

use std::{
    error::Error,
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use reqwest::{Client, ClientBuilder, RequestBuilder, Response, Url, header::LOCATION, redirect};
use tilefleet_core::settings::Source;
use tokio::sync::Semaphore;

use super::{SourceError, bodies::Bodies};
use crate::limits::{Errand, Gate, Limits, retry_after};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The most requests to sources that are under way at a time.
pub(super) const MAX_FETCHES: usize = 512;
const MAX_REDIRECTS: usize = 5;
/// How often one request is sent again after a `Retry-After`.
const MAX_PAUSES: usize = 2;
/// A kept connection that the server has closed fails within this. One that breaks later was at work.
const CLOSED_WITHIN: Duration = Duration::from_millis(100);
pub(crate) const CONNECT_TIMED_OUT: SourceError = SourceError::Unreachable("connecting timed out");

#[derive(Clone)]
pub(crate) struct SourceClient {
    /// Follows `HTTP_PROXY` and its kin.
    remote: Client,
    loopback: Client,
    pub(super) bodies: Arc<Bodies>,
    pub(super) fetches: Arc<Semaphore>,
    pub(super) limits: Arc<Limits>,
}

impl SourceClient {
    pub fn new(limits: Arc<Limits>) -> reqwest::Result<Self> {
        Ok(Self {
            remote: build(|builder| builder)?,
            loopback: build(ClientBuilder::no_proxy)?,
            bodies: Arc::new(Bodies::new()),
            fetches: Arc::new(Semaphore::new(MAX_FETCHES)),
            limits,
        })
    }

    pub(super) fn get(&self, url: &str, is_loopback: bool) -> RequestBuilder {
        if is_loopback { self.loopback.get(url) } else { self.remote.get(url) }
    }
}

fn build(adjust: fn(ClientBuilder) -> ClientBuilder) -> reqwest::Result<Client> {
    let builder = || {
        adjust(Client::builder())
            .user_agent(concat!("tilefleet/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .redirect(redirect::Policy::none())
            .retry(reqwest::retry::never())
    };
    builder().build().or_else(|error| {
        tracing::warn!(%error, "no CA certificates could be loaded, so HTTPS sources will fail");
        builder().tls_certs_only([]).build()
    })
}

/// The same origin, or the same host's step up from HTTP to HTTPS.
fn is_same_server(from: &Url, to: &Url) -> bool {
    let is_upgrade = from.host() == to.host() && to.scheme() == "https" && (from.port(), to.port()) == (None, None);
    from.origin() == to.origin() || is_upgrade
}

/// Every request on the wire takes a turn of its own, which is why redirects are followed here.
pub(super) async fn send(
    request: RequestBuilder,
    gate: &Arc<Gate>,
    fetches: &Arc<Semaphore>,
) -> Result<Response, SourceError> {
    let errand = Errand::current().unwrap_or_else(|| Errand::for_client(Source::DEFAULT_TIMEOUT));
    let (client, request) = request.build_split();
    let mut request = request.map_err(|error| explain(&error))?;
    let first = request.url().clone();
    let (mut redirects, mut pauses, mut has_broken) = (0, 0, false);
    loop {
        let turn = errand.wait(gate.turn(&errand)).await??;
        // Only now, so that a long line at one server holds up no other.
        let place = errand.wait(fetches.clone().acquire_owned()).await?;
        let start = Instant::now();
        let mut response = match client.execute(request.try_clone().expect("a GET has no body")).await {
            Ok(response) => response,
            // A server may close a kept connection just as we use it (RFC 9112, 9.3.1).
            Err(error) if !error.is_connect() && !has_broken && start.elapsed() < CLOSED_WITHIN => {
                has_broken = true;
                continue;
            }
            // If the second try finds the server gone, this request may be what ended it.
            Err(error) if has_broken || !error.is_connect() => return Err(SourceError::Dropped),
            Err(error) => return Err(explain(&error)),
        };
        let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
        if let Some(pause) = retry_after(response.status(), response.headers()) {
            gate.pause(pause);
            errand.pauses.fetch_add(1, Relaxed);
            pauses += 1;
            if pauses > MAX_PAUSES {
                return Err(SourceError::Paused(pause));
            }
        } else if let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) {
            redirects += 1;
            let next = str::from_utf8(location.as_bytes()).ok().and_then(|location| request.url().join(location).ok());
            let next = next.filter(|next| redirects <= MAX_REDIRECTS && is_same_server(&first, next));
            *request.url_mut() = next.ok_or(SourceError::Redirect)?;
        } else {
            response.extensions_mut().insert(Arc::new((turn, place)));
            return Ok(response);
        }
    }
}

/// Names the cause in our own words, since reqwest's hold the URL.
fn explain(error: &reqwest::Error) -> SourceError {
    let causes = || std::iter::successors(error.source(), |cause| (*cause).source());
    let is_refused = causes()
        .any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::ConnectionRefused));
    let mentions = |word: &str| causes().any(|cause| cause.to_string().contains(word));
    SourceError::Unreachable(match () {
        () if is_refused => "the connection was refused",
        () if error.is_timeout() => return CONNECT_TIMED_OUT,
        () if mentions("dns error") => "its name does not resolve",
        () if mentions("certificate") => "its TLS certificate is not valid or not trusted",
        () => "connecting failed",
    })
}
