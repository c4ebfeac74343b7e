//! HTTP to sources, within bounds.

use std::{error::Error, io, sync::Arc, time::Duration};

use reqwest::{Client, ClientBuilder, RequestBuilder, Response, Url, redirect};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::SourceError;
use crate::content::{Flaw, MAX_TILE_BYTES};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 5;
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
}

impl SourceClient {
    pub fn new() -> reqwest::Result<Self> {
        Ok(Self {
            remote: build(|builder| builder)?,
            loopback: build(ClientBuilder::no_proxy)?,
            room: Arc::new(Semaphore::new(LARGE_BODIES_BYTES)),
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
        let redirects = redirect::Policy::custom(|attempt| match attempt.previous() {
            [first, ..] if attempt.previous().len() <= MAX_REDIRECTS && is_same_server(first, attempt.url()) => {
                attempt.follow()
            }
            _ => attempt.error("not followed"),
        });
        adjust(Client::builder())
            .user_agent(concat!("tilefleet/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .redirect(redirects)
            .referer(false)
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

pub(super) async fn send(request: RequestBuilder) -> Result<Response, SourceError> {
    let again = request.try_clone();
    match (request.send().await, again) {
        // A server may close a kept connection just as we use it (RFC 9112, 9.3.1).
        (Err(error), Some(again)) if !error.is_connect() && !error.is_redirect() => again.send().await,
        (result, _) => result,
    }
    .map_err(|error| explain(&error))
}

/// Names the cause in our own words, since reqwest's hold the URL.
fn explain(error: &reqwest::Error) -> SourceError {
    if error.is_redirect() {
        return SourceError::Redirect;
    }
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
