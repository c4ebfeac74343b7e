//! HTTP to sources, within bounds.

use std::{
    error::Error,
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use reqwest::{Client, ClientBuilder, RequestBuilder, Response, Url, header::LOCATION, redirect};
use tilefleet_core::settings::Source;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::SourceError;
use crate::{
    content::{Flaw, MAX_TILE_BYTES},
    limits::{Errand, Gate, Limits, retry_after},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 5;
/// How often one request is sent again after a `Retry-After`.
const MAX_PAUSES: usize = 2;
/// A body up to this size is read at once. Their number is bounded by the limit on fetches.
const SMALL_BODY_BYTES: usize = 64 << 10;
/// The memory that larger bodies share while they are read.
const LARGE_BODIES_BYTES: usize = 4 * MAX_TILE_BYTES;

#[derive(Clone)]
pub(crate) struct SourceClient {
    /// Follows `HTTP_PROXY` and its kin.
    remote: Client,
    loopback: Client,
    room: Arc<Semaphore>,
    pub(super) limits: Arc<Limits>,
}

impl SourceClient {
    pub fn new(limits: Arc<Limits>) -> reqwest::Result<Self> {
        Ok(Self {
            remote: build(|builder| builder)?,
            loopback: build(ClientBuilder::no_proxy)?,
            room: Arc::new(Semaphore::new(LARGE_BODIES_BYTES)),
            limits,
        })
    }

    pub(super) fn get(&self, url: &str, is_loopback: bool) -> RequestBuilder {
        if is_loopback { self.loopback.get(url) } else { self.remote.get(url) }
    }

    /// The whole body, and its claim on memory. The claim is made once, for all that the body may
    /// come to, so that half-read bodies cannot hold each other up for good.
    pub(super) async fn read(&self, mut response: Response) -> Result<(Vec<u8>, Option<SemaphorePermit<'_>>), Flaw> {
        let announced = response.content_length().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
        let most = announced.unwrap_or(MAX_TILE_BYTES);
        if most > MAX_TILE_BYTES {
            return Err(Flaw::TooLarge);
        }
        let (mut body, mut room) = (Vec::with_capacity(most.min(SMALL_BODY_BYTES)), None);
        while let Some(chunk) = response.chunk().await.map_err(|_| Flaw::CutOff)? {
            let length = body.len() + chunk.len();
            if length > most {
                return Err(Flaw::TooLarge);
            }
            if length > SMALL_BODY_BYTES && room.is_none() {
                room = self.room.acquire_many(most as u32).await.ok();
                body.reserve_exact(announced.unwrap_or(length) - body.len());
            }
            body.extend_from_slice(&chunk);
        }
        Ok((body, room))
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
pub(super) async fn send(request: RequestBuilder, gate: &Arc<Gate>) -> Result<Response, SourceError> {
    let errand = Errand::current().unwrap_or_else(|| Errand::for_client(Source::DEFAULT_TIMEOUT));
    let (client, request) = request.build_split();
    let mut request = request.map_err(|error| explain(&error))?;
    let first = request.url().clone();
    let (mut redirects, mut pauses, mut has_broken) = (0, 0, false);
    loop {
        let turn = errand.wait(gate.turn(&errand)).await??;
        let mut response = match client.execute(request.try_clone().expect("a GET has no body")).await {
            Ok(response) => response,
            // A server may close a kept connection just as we use it (RFC 9112, 9.3.1).
            Err(error) if !error.is_connect() && !std::mem::replace(&mut has_broken, true) => continue,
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
            response.extensions_mut().insert(Arc::new(turn));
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
        () if !error.is_connect() => "the connection broke before an answer",
        () if is_refused => "the connection was refused",
        () if error.is_timeout() => "connecting timed out",
        () if mentions("dns error") => "its name does not resolve",
        () if mentions("certificate") => "its TLS certificate is not valid or not trusted",
        () => "connecting failed",
    })
}
